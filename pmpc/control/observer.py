"""From a measurement of the network to the data of one region's problem."""

from math import isfinite, sin

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network

_ROUNDING_HZ = 1e-7


class Observer:
    """Reads only the region's own buses and lines, so its cost does not grow with the grid."""

    def __init__(self, problem: Problem, network: Network, margin_hz: float) -> None:
        self._steps = problem.horizon_steps
        self.controlled = network.positions(each.bus for each in problem.actuators)
        self._buses = network.positions(bus.number for bus in problem.buses)
        lines = ints([network.line_positions[line.name] for line in problem.lines])
        self._ends = ints([network.start[lines], network.end[lines]]).reshape(2, -1)
        self._shift = network.shift_rad[lines]

        self._protected = network.positions(band.bus for band in problem.bands)
        saturates = {each.bus: each.saturates for each in problem.actuators}
        self._always_soft = np.array([saturates[band.bus] for band in problem.bands], dtype=bool)
        self._bands = floats([band.safe_hz for band in problem.bands]).reshape(-1, 2)
        self._bands += np.array([-1, 1]) * (margin_hz + _ROUNDING_HZ)
        # Without inertia the input sets the frequency at once, so it never starts outside.
        self._bands[network.inertia[self._protected] == 0] = -np.inf, np.inf
        self._inertial = network.inertia[self._buses] > 0

    def observe(
        self, now: Measurement, forecast: Floats, previous_input: Floats, held: Bools
    ) -> Instant:
        """κ is the paper's, except that it stays 0 at buses whose band is being `held`."""
        instant = Instant(
            angle=np.empty(len(self._shift)),
            frequency=np.empty(len(self._buses)),
            forecast=np.empty((self._steps, len(self._buses))),
            previous_input=previous_input[self.controlled],
            softened=self._always_soft.copy(),
        )
        if not (
            _gather_lines(now.angle_rad, self._ends, self._shift, instant.angle)
            and _gather_buses(
                now.frequency_hz,
                forecast,
                self._buses,
                self._inertial,
                instant.frequency,
                instant.forecast,
            )
        ):
            raise InputError(f"the measurement at {now.time_s:g} s holds NaN or infinity")
        _soften_outside(now.frequency_hz, self._protected, self._bands, held, instant.softened)
        return instant


@kernel
def _gather_lines(angle: Floats, ends: Ints, shift: Floats, out: Floats) -> bool:
    for line in range(len(out)):
        out[line] = sin(angle[ends[0, line]] - angle[ends[1, line]] - shift[line])
    return isfinite(out.sum())


@kernel
def _gather_buses(
    frequency: Floats,
    forecast: Floats,
    buses: Ints,
    inertial: Bools,
    frequency_out: Floats,
    forecast_out: Floats,
) -> bool:
    for at, bus in enumerate(buses):
        frequency_out[at] = frequency[bus] if inertial[at] else 0.0
    for k in range(len(forecast_out)):
        row = min(k, len(forecast) - 1)
        for at, bus in enumerate(buses):
            forecast_out[k, at] = forecast[row, bus]
    return isfinite(frequency_out.sum() + forecast_out[0].sum())


@kernel
def _soften_outside(frequency: Floats, buses: Ints, bands: Floats, held: Bools, out: Bools) -> None:
    for at, bus in enumerate(buses):
        if not held[at] and (frequency[bus] < bands[at, 0] or frequency[bus] > bands[at, 1]):
            out[at] = True
