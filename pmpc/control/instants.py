"""From a measurement of the network to the data of one region's problem."""

from dataclasses import replace
from math import isfinite, sin

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints, unsigned
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
from pmpc.control.design import Design
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network, incidence

_ROUNDING_HZ = 1e-7


class InstantReader:
    """Reads only the region's own buses and lines, so its cost does not grow with the grid."""

    def __init__(self, problem: Problem, network: Network, design: Design) -> None:
        self._steps = problem.horizon_steps
        self.controlled = network.positions(each.bus for each in problem.actuators)
        self._buses = network.positions(bus.number for bus in problem.buses)
        self._columns, self._inertial = unsigned(self._buses), network.inertia[self._buses] > 0
        lines = ints([network.line_positions[line.name] for line in problem.lines])
        self._ends = ints([network.start[lines], network.end[lines]]).reshape(2, -1)
        self._shift = network.shift_rad[lines]

        settling = [each.bus for each in problem.actuators if each.follows]
        self._settling = network.positions(settling)
        # An estimate is of the settled frequency already.
        exact = settling and not design.equipment.meters.buses
        self._divider = design.system.divider(network, settling) if exact else None
        self._protected = network.positions(band.bus for band in problem.bands)
        self._always_soft = np.array([band.always_soft for band in problem.bands], dtype=bool)
        self._bands = floats([band.safe_hz for band in problem.bands]).reshape(-1, 2)
        self._bands += np.array([-1, 1]) * (design.control.margin_hz + _ROUNDING_HZ)
        # Where the input sets the frequency at once, it never starts outside.
        jumps = (network.inertia[self._protected] == 0) & ~np.isin(self._protected, self._settling)
        self._bands[jumps] = -np.inf, np.inf

    def read(
        self,
        now: Measurement,
        forecast: Floats,
        previous: Floats,
        held: Bools,
        carried: Floats,
        devices: dict[str, Floats],
    ) -> Instant:
        """κ is the paper's, except that it stays 0 at buses whose band is being `held`."""
        frequency, settled = now.frequency_hz, now.frequency_hz[self._settling]
        if self._divider is not None:
            settled, frequency = self._divider.settled(frequency), frequency.copy()
            frequency[self._settling] = settled
        grid, softened = self._gather(now, forecast), self._always_soft.copy()
        if not (grid and _soften_outside(frequency, self._protected, self._bands, held, softened)):
            raise InputError(f"the measurement at {now.time_s:g} s holds NaN or infinity")
        before = previous[self.controlled]
        return Instant(*grid, before, softened, False, settled, carried, **devices)

    def _gather(self, now: Measurement, forecast: Floats) -> tuple[Floats, Floats, Floats] | None:
        """The region's angles, frequencies and forecast, if they are finite."""
        count = len(self._buses)
        out = np.empty(len(self._shift)), np.empty(count), np.empty((self._steps, count))
        finite = _gather_lines(now.angle_rad, self._ends, self._shift, out[0]) and _gather_buses(
            now.frequency_hz, forecast, self._columns, self._inertial, *out[1:]
        )
        return out if finite else None


class EquivalentReader(InstantReader):
    """For a region's equivalent of the grid. It reads an estimate of the whole."""

    def __init__(self, problem: Problem, network: Network, design: Design) -> None:
        super().__init__(replace(problem, lines=()), network, design)
        self._equivalent, self._start = (
            design.equivalents[problem.region],
            design.system.equilibrium,
        )
        self._incidence = incidence_of(problem)

    def _gather(self, now: Measurement, forecast: Floats) -> tuple[Floats, Floats, Floats] | None:
        centres, change = self._equivalent.centres, forecast - self._start.network.injection_pu
        angle = self._incidence @ (centres @ (now.angle_rad - self._start.angle_rad))
        frequency, injection = centres @ now.frequency_hz, change @ self._equivalent.shares.T
        if not isfinite(angle.sum() + frequency.sum() + injection.sum()):
            return None
        return angle, frequency, np.broadcast_to(injection, (self._steps, len(frequency)))


def reader_for(problem: Problem, network: Network, design: Design) -> InstantReader:
    return (EquivalentReader if design.equivalents else InstantReader)(problem, network, design)


def incidence_of(problem: Problem) -> Floats:
    """D, of a problem without tie lines."""
    at = {bus.number: column for column, bus in enumerate(problem.buses)}
    ends = ints([(at[line.start], at[line.end]) for line in problem.lines]).reshape(-1, 2)
    return incidence(ends[:, 0], ends[:, 1], len(at)).toarray()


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
        row, out = forecast[min(k, len(forecast) - 1)], forecast_out[k]
        for at in range(len(buses)):
            out[at] = row[buses[at]]
    return isfinite(frequency_out.sum() + forecast_out[0].sum())


@kernel
def _soften_outside(frequency: Floats, buses: Ints, bands: Floats, held: Bools, out: Bools) -> bool:
    for at, bus in enumerate(buses):
        if isfinite(bands[at, 0]) and not isfinite(frequency[bus]):
            return False
        if not held[at] and (frequency[bus] < bands[at, 0] or frequency[bus] > bands[at, 1]):
            out[at] = True
    return True
