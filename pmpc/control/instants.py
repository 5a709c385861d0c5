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

Gathered = tuple[Floats, Floats, Floats, Floats]


class InstantReader:
    """Reads only the region's own buses and lines, so its cost does not grow with the grid."""

    def __init__(self, problem: Problem, network: Network, design: Design) -> None:
        self._steps, self._none = problem.horizon_steps, np.zeros(0)
        self.controlled = network.positions(each.bus for each in problem.actuators)
        buses = network.positions(bus.number for bus in problem.buses)
        lines = ints([network.line_positions[line.name] for line in problem.lines])
        ends = unsigned([network.start[lines], network.end[lines]])
        of_buses = unsigned([buses, network.inertia[buses] > 0])
        self._places = ends, network.shift_rad[lines], of_buses, self.controlled, self._steps

        settling = [each.bus for each in problem.actuators if each.follows]
        self._settling, self._settles = network.positions(settling), bool(settling)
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
        frequency, settled = now.frequency_hz, self._none
        if self._settles:
            settled = frequency[self._settling]
        if self._divider is not None:
            settled, frequency = self._divider.settled(frequency), frequency.copy()
            frequency[self._settling] = settled
        softened = self._always_soft.copy()
        finite = _soften_outside(frequency, self._protected, self._bands, held, softened)
        angle, speed, power, before = self._gather(now, forecast, previous)
        if not (finite and len(before)):
            raise InputError(f"the measurement at {now.time_s:g} s holds NaN or infinity")
        return Instant(angle, speed, power, before, softened, False, settled, carried, **devices)

    def _gather(self, now: Measurement, forecast: Floats, previous: Floats) -> Gathered:
        """The region's angles, frequencies, forecast and previous inputs. The last is empty unless
        the others are finite."""
        return _gather(self._places, now.angle_rad, now.frequency_hz, forecast, previous)


class EquivalentReader(InstantReader):
    """For a region's equivalent of the grid. It reads an estimate of the whole."""

    def __init__(self, problem: Problem, network: Network, design: Design) -> None:
        super().__init__(replace(problem, lines=()), network, design)
        self._equivalent, self._start = (
            design.equivalents[problem.region],
            design.system.equilibrium,
        )
        self._incidence = incidence_of(problem)

    def _gather(self, now: Measurement, forecast: Floats, previous: Floats) -> Gathered:
        centres, change = self._equivalent.centres, forecast - self._start.network.injection_pu
        angle = self._incidence @ (centres @ (now.angle_rad - self._start.angle_rad))
        frequency, injection = centres @ now.frequency_hz, change @ self._equivalent.shares.T
        finite = isfinite(angle.sum() + frequency.sum() + injection.sum())
        power = np.broadcast_to(injection, (self._steps, len(frequency)))
        return angle, frequency, power, previous[self.controlled] if finite else self._none


def incidence_of(problem: Problem) -> Floats:
    """D, of a problem without tie lines."""
    at = {bus.number: column for column, bus in enumerate(problem.buses)}
    ends = ints([(at[line.start], at[line.end]) for line in problem.lines]).reshape(-1, 2)
    return incidence(ends[:, 0], ends[:, 1], len(at)).toarray()


@kernel
def _gather(
    places: tuple[Ints, Floats, Ints, Ints, int],
    angle: Floats,
    frequency: Floats,
    forecast: Floats,
    previous: Floats,
) -> Gathered:
    ends, shift, buses, controlled, steps = places
    count = buses.shape[1]
    sines, speeds, powers, total = (
        np.empty(len(shift)),
        np.empty(count),
        np.empty((steps, count)),
        0.0,
    )
    for line in range(len(shift)):
        sines[line] = sin(angle[ends[0, line]] - angle[ends[1, line]] - shift[line])
        total += sines[line]
    for at in range(count):
        speeds[at] = frequency[buses[0, at]] if buses[1, at] else 0.0
        total += speeds[at] + forecast[0, buses[0, at]]
    for k in range(steps):
        row = forecast[min(k, len(forecast) - 1)]
        for at in range(count):
            powers[k, at] = row[buses[0, at]]
    before = np.empty(len(controlled) if isfinite(total) else 0)
    for at in range(len(before)):
        before[at] = previous[controlled[at]]
    return sines, speeds, powers, before


@kernel
def _soften_outside(frequency: Floats, buses: Ints, bands: Floats, held: Bools, out: Bools) -> bool:
    for at, bus in enumerate(buses):
        if isfinite(bands[at, 0]) and not isfinite(frequency[bus]):
            return False
        if not held[at] and (frequency[bus] < bands[at, 0] or frequency[bus] > bands[at, 1]):
            out[at] = True
    return True
