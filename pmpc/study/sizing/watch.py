"""What a sizing measures in a run, and for how long it may follow that run."""

from math import inf
from typing import NamedTuple, Self

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.unit_record import UnitRecord
from pmpc.assessment.verdict.criteria import Deviation
from pmpc.assessment.verdict.judge import Judge
from pmpc.assessment.verdict.projection import slowest_time_constant_s
from pmpc.basics import limits
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.responses import Relay
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import system_of
from pmpc.scenario.trips import Trip

_TIME_CONSTANTS = 8  # after which a transient has died away
_SETTLING_S = (40.0, 600.0)  # the least and the most that this is taken to be


class TrialTimes(NamedTuple):
    """For how long a trial may be followed past the scenario's end."""

    quiet_s: float  # from when the disturbances are constant, and every limit counts
    ends: bool  # whether they become constant; if not, `quiet_s` is only where the waiting stops
    last_s: float

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        """Work out how long to follow a scenario, waiting for every event that has an end."""
        system, duration_s = system_of(scenario), scenario.simulation.duration_s
        trips_s = [each.start_s for each in scenario.disturbance if isinstance(each, Trip)]
        events_s = [*system.schedule.breaks_s[-1:], *trips_s, *system.failures_s]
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

        slowest_s = slowest_time_constant_s(system.network_at(inf))
        settling_s = float(np.clip(_TIME_CONSTANTS * slowest_s, *_SETTLING_S))
        return cls(float(quiet_s), bool(ends), max(quiet_s, duration_s) + settling_s)


class Watch:
    """Takes in every step, and hands it on to the judge."""

    def __init__(self, buses: ControlledBuses, judge: Judge) -> None:
        self.judge, self.rocof = judge, judge.rocof("machines")
        self.peak_pu = np.zeros(len(buses.control.actuated))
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
