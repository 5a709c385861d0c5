"""What a sizing keeps of a run, and whether that run has settled."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf, isfinite
from typing import NamedTuple, Self

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.unit_record import UnitRecord
from pmpc.assessment.verdict.criteria import Deviation
from pmpc.assessment.verdict.judge import Judge
from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.responses import Relay
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import system_of
from pmpc.scenario.trips import Trip

WINDOW_S = 5.0  # longer than the period of any inter-area oscillation
_TIME_CONSTANTS = 8  # after which a transient has died away
_LONGEST_S = 600.0  # that a run is followed once its disturbances have ended


def lasting(scenario: Scenario, duration_s: float) -> Scenario:
    return with_simulation(scenario, duration_s=duration_s)


def with_simulation(scenario: Scenario, **keys: float) -> Scenario:
    """A copy of the scenario with keys of [simulation] changed. It is not checked, since the limits
    on a run's length only bound the size of its record."""
    return scenario.model_copy(update={"simulation": scenario.simulation.model_copy(update=keys)})


class Patience(NamedTuple):
    """For how long a run is followed past its end."""

    quiet_s: float  # from when the disturbances stay as they are, and every limit counts
    ends: bool  # whether they do; else `quiet_s` is only where the waiting stops
    slowest_s: float  # the grid's longest time constant
    last_s: float

    @property
    def settling_s(self) -> float:
        """The time in which a transient dies away."""
        return min(_TIME_CONSTANTS * self.slowest_s, _LONGEST_S)

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Work out how long to follow a scenario, waiting for every event that has an end."""
        system, duration_s = system_of(scenario), scenario.simulation.duration_s
        trips_s = [each.start_s for each in scenario.disturbance if isinstance(each, Trip)]
        events_s = [*system.schedule.breaks_s[-1:], *trips_s]
        ends = system.schedule.constant_from_s < inf
        quiet_s = max([*events_s, system.schedule.constant_from_s if ends else 2 * duration_s])
        relays = [each.duration_s or 0 for each in scenario.response if isinstance(each, Relay)]
        if any(relays):  # a relay may fire late in the run
            quiet_s = max(quiet_s, duration_s) + max(relays)
        if scenario.limits and scenario.limits.steady_hz:
            first_s = min([system.first_event_s, *trips_s, quiet_s])
            quiet_s = max(quiet_s, first_s + scenario.limits.steady_after_s)
        what, remedy = "steps until the last event", "give that event no end, or an earlier one"
        limits.require_at_most(quiet_s / scenario.control.step_s, limits.STEPS, what, remedy)

        network = system.network_at(inf)
        masses, dampings = (
            np.bincount(network.island, x) for x in (network.inertia, network.unlimited_damping)
        )
        drift_s = (masses / np.maximum(dampings, 1e-12)).max()
        slowest_s = float(max(WINDOW_S, min(drift_s, _LONGEST_S), *network.governor_lag_s))
        found = cls(float(quiet_s), bool(ends), slowest_s, 0.0)
        return found._replace(last_s=max(quiet_s, duration_s) + found.settling_s)


class Window(NamedTuple):
    mean_hz: Floats  # of each centre of inertia
    room_hz: float  # the least distance from the band's edge, or from a limit in Hz
    power_pu: float  # the mean of what all controlled buses deliver


class Watch:
    """Accumulates what a sizing needs from every step, and passes the steps on to the judge."""

    def __init__(self, buses: ControlledBuses, judge: Judge) -> None:
        control, base_mva = buses.control, buses.system.network.base_mva
        self.judge, self.rocof = judge, judge.rocof("machines")
        self._limits = floats([control.actuator(b, base_mva).limit_pu for b in control.actuated]).T
        self._rows: list[Floats] = []
        self._most_pu = inf  # that all devices could give, each on the side that it is on
        self.peak_pu = np.zeros(len(control.actuated))
        self.units = UnitRecord(buses.system)
        self.energy_pu_s = 0.0
        self.fallback_steps = 0
        self.starts_outside = False

    @property
    def closest_s(self) -> float:
        """The last time at which a criterion came nearest to its bounds."""
        times_s = (each.worst_s[each.past.argmax()] for each in self.judge.criteria)
        return float(np.fmax.reduce([0.0, *times_s]))

    def add(self, steps: StepTable) -> None:
        frequencies, power = self.judge.add(steps), np.abs(steps.input_pu)
        self.rocof.add(frequencies)
        self.units.add(steps)
        if steps.time_s[0] == 0:
            bounded = (each for each in self.judge.criteria if isinstance(each, Deviation))
            firsts = ((each, frequencies.traces[each.at].hz[0]) for each in bounded)
            self.starts_outside = any(c.beyond(hz, hz).max() > ROUNDING_HZ for c, hz in firsts)
        self.peak_pu = np.maximum(self.peak_pu, power.max(axis=0))
        self.energy_pu_s += float(steps.held_s @ power.sum(axis=1))
        self.fallback_steps += len({each.time_s for each in steps.fallbacks})
        limits = np.abs(np.where(steps.input_pu[-1] < 0, self._limits[0], self._limits[1]))
        self._most_pu = float(limits[steps.present].sum())
        room = np.min([each.room for each in self.judge.criteria if each.is_level], axis=0)
        centres = np.nan_to_num(frequencies.traces["centre"].hz)
        self._rows.append(np.column_stack([steps.time_s, room, power.sum(axis=1), centres]))

    def windows(self, from_s: float) -> list[Window]:
        """The last three whole windows of `WINDOW_S` since `from_s`, or as many as there are."""
        self._rows = [rows := np.vstack(self._rows)]
        edges_s = [rows[-1, 0] - back * WINDOW_S for back in (3, 2, 1, 0)]
        edges = [np.searchsorted(rows[:, 0], each, "right") for each in edges_s if each >= from_s]
        parts = (rows[start:end] for start, end in pairwise(edges) if end > start)
        return [Window(p[:, 3:].mean(axis=0), p[:, 1].min(), p[:, 2].mean()) for p in parts]

    def settled(self, patience: Patience) -> bool:
        """Whether frequency stays on its side of the band's edge, and the devices within their
        limits, if their latest trends go on for the grid's longest time constant. A decaying
        transient can move no further than that."""
        if len(windows := self.windows(patience.quiet_s)) < 2:
            return False
        (before, last), times = windows[-2:], patience.slowest_s / WINDOW_S
        moved_hz = max(np.abs(last.mean_hz - before.mean_hz).max(), before.room_hz - last.room_hz)
        # A controller holds frequency still while its input climbs to the limit.
        climb = times * (last.power_pu - before.power_pu)
        has_power = not isfinite(self._most_pu) or climb <= 1.000001 * self._most_pu - last.power_pu
        return bool(has_power and times * moved_hz <= abs(last.room_hz) + ROUNDING_HZ)


def creeps(windows: Sequence[Window]) -> bool:
    """Whether frequency steadily nears the band's edge, unlike noise or a sustained oscillation."""
    return all(b.room_hz < a.room_hz - ROUNDING_HZ for a, b in pairwise(windows))
