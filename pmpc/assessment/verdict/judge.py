"""Watches a run, and says whether it kept its band and its limits, and whether it has settled."""

from copy import copy
from itertools import compress
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.causes import RocofCause
from pmpc.assessment.verdict.criteria import (
    Angle,
    Criterion,
    Deviation,
    LostLoad,
    Rocof,
    SafeBand,
    Steady,
)
from pmpc.assessment.verdict.events import Events
from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places
from pmpc.assessment.verdict.outlook import Outlook, Prospects
from pmpc.assessment.verdict.unsettled import Tail
from pmpc.basics.frames import table_of
from pmpc.network.measurement import Measurement
from pmpc.plant.plant import InnerState
from pmpc.results.data import UNSETTLED_AT_END
from pmpc.scenario import values
from pmpc.scenario.limits import Limits
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.scenario import Scenario

_LONGEST_WINDOW = 100  # times the run; a longer window of RoCoF would hold only the time before 0 s
_COLUMNS = {
    **{"limit": str, "status": str, "at": str, "low": float, "high": float, "worst": float},
    **{"bus": "Int64", "island": "Int64", "time_s": float, "first_s": float, "line": str},
}


class Verdict(NamedTuple):
    summary: dict[str, Any]
    limits: pd.DataFrame  # a row for the band, and for each limit
    unsettled: list[str]  # in words
    notes: list[str]
    warnings: list[str]
    threatened: str = ""  # the key of the criterion that is going to be broken, if one is

    def with_coming(self, kind: str, said: str, key: str = "") -> "Verdict":
        """With one more kind of `unsettled`, its words, and the criterion that it threatens."""
        summary = {"safe": False, "unsettled": [*self.summary["unsettled"], kind]}
        return self._replace(
            summary=self.summary | summary,
            unsettled=[*self.unsettled, said],
            threatened=key,
            warnings=[_on_unsettled(said), *self.warnings],
        )


def _on_unsettled(said: str) -> str:
    return f"{UNSETTLED_AT_END}{said}."


class Judge:
    def __init__(
        self,
        scenario: Scenario,
        buses: ControlledBuses,
        response_units: ResponseUnits,
        own_plant: bool,
    ) -> None:
        control = scenario.control
        self.places = Places(buses)
        self._window = scenario.rocof_window
        self.window_s = round(self._window * control.step_s, 12)
        bands = [control.band_hz(bus) for bus in self.places.buses("protected")]
        self.band = SafeBand(self.places, bands)
        self.stated = stated = scenario.limits or Limits()
        self.limits = self._limits(scenario, buses.system.first_event_s)
        self._follows_islands = scenario.simulation.islands == "follow"
        self.lost_load = LostLoad(self.places, buses.system, stated.lost_mw)
        self.criteria = [self.band, *self.limits] if control.protected else self.limits
        rocofs = (each for each in self.limits if isinstance(each, Rocof))
        self._causes = [RocofCause(each, self._window, self.places, buses) for each in rocofs]
        self._events = Events(scenario, buses.system, response_units.units)
        self._tail = Tail(scenario, buses, response_units, own_plant)
        self._prospects = Prospects(buses, self.places, response_units.units, self._events)
        self._end_s = 0.0

    def _limits(self, scenario: Scenario, first_event_s: float) -> list[Criterion]:
        limits, places, found = self.stated, self.places, list[Criterion]()
        if limits.deviation_hz is not None:
            sizes = (
                values.at_bus(limits.deviation_hz, bus, inf) for bus in places.buses(limits.at)
            )
            found.append(Deviation(places, limits.at, [values.interval(each) for each in sizes]))
        if limits.rocof_hz_per_s is not None:
            found.append(self._rocof_limit(scenario, limits.rocof_hz_per_s, first_event_s))
        if limits.steady_hz is not None:
            from_s = first_event_s + limits.steady_after_s if first_event_s < inf else 0.0
            found.append(Steady(places, limits.steady_hz, from_s))
        if limits.angle_deg is not None:
            found.append(Angle(places, limits.angle_deg))
        return found

    def _rocof_limit(self, scenario: Scenario, limit: float, first_event_s: float) -> Rocof:
        """It keeps its whole window, also in a run that is shorter than that."""
        step_s, simulation = scenario.control.step_s, scenario.simulation
        window = max(1, round(simulation.rocof_window_s / step_s))
        window_s = round(window * step_s, 12)
        from_s = first_event_s + window_s if first_event_s < simulation.duration_s else 0.0
        kept = min(window, _LONGEST_WINDOW * scenario.clock.steps)
        return Rocof(self.places, self.stated.at, kept, window_s, limit, from_s)

    def rocof(self, at: str) -> Rocof:
        """A gauge of RoCoF."""
        return Rocof(self.places, at, self._window, self.window_s)

    def add(self, steps: StepTable) -> JudgedFrequencies:
        frequencies = self.places.frequencies(steps)
        self._tail.add(steps, frequencies)
        self._end_s = steps.end_s
        self._judged(frequencies)
        self._prospects.add(steps, frequencies, self.criteria)
        for cause in self._causes:
            cause.add(steps, frequencies)
        return frequencies

    def close(self, end: Measurement) -> JudgedFrequencies:
        """Take in the state after the last step."""
        return self._judged(self.places.last(end))

    def _judged(self, frequencies: JudgedFrequencies) -> JudgedFrequencies:
        for criterion in self.criteria:
            criterion.add(frequencies)
        if self._follows_islands:
            self.lost_load.add(frequencies)
        return frequencies

    def fork(self) -> "Judge":
        """A judge that can take further steps, and leave this one's figures as they are. Ask this
        one for its verdict first, as the two share their record of the last seconds."""
        other = copy(self)
        other.band, other.lost_load = copy(self.band), copy(self.lost_load)
        other.limits = [copy(each) for each in self.limits]
        other.criteria = [other.band] * (self.band in self.criteria) + other.limits
        other._causes = []
        return other

    def outlook(self, now: Measurement, inner: InnerState | None) -> Outlook:
        """What is to be expected after `now`, which is the end of the last step."""
        return self._prospects.outlook(now, inner, self.criteria)

    @property
    def broken(self) -> list[Criterion]:
        """In the order of time."""
        broken = [each for each in (*self.criteria, self.lost_load) if each.status == "broken"]
        return sorted(broken, key=lambda each: each.first_s.min())

    @property
    def rocof_cause(self) -> str:
        """A key of `ROCOF_CAUSES`, if that limit is broken under control for a clear cause."""
        return "".join(each.found for each in self._causes)

    def verdict(self, inner: InnerState | None, complete: bool = True) -> Verdict:
        """On the run so far. `simulation/follow_up.py` adds what is still to come. Of a run that is
        not `complete`, nothing is known to be unsettled, or safe."""
        events_s = self._events.of_equipment(inner)
        unsettled, notes = self._tail.unsettled(events_s, inner) if complete else ({}, [])
        shown = [self.lost_load] * bool(self.lost_load.highest[0] > 0)
        unreached = [each for each in self.limits if each.status == "not reached"]
        summary = {
            "safe": complete and not (self.broken or unsettled or unreached),
            "limits_broken": [each.key for each in self.limits + shown if each.status == "broken"],
            "dead_buses": list(compress(self.places.buses("protected"), self.band.dead)),
            "limits_not_reached": [each.key for each in unreached],
            "rocof_cause": self.rocof_cause,
            "unsettled": list(unsettled),
            "largest_angle_deg": self._tail.largest_deg,
            "largest_angle_line": self._tail.largest_line,
        }
        warnings = [*map(_on_unsettled, unsettled.values()), *map(self._on_unreached, unreached)]
        rows = [self._row(each) for each in self.criteria + shown]
        table = table_of([[row[key] for key in _COLUMNS] for row in rows], _COLUMNS)
        return Verdict(summary, table, list(unsettled.values()), notes, warnings)

    def _on_unreached(self, criterion: Criterion) -> str:
        from_s = criterion.from_s if isinstance(criterion, Steady | Rocof) else 0.0
        return (
            f"limits.{criterion.key} is not judged: it counts from {from_s:g} s, and the run ends "
            f"at {self._end_s:g} s. Raise simulation.duration_s."
        )

    def _row(self, criterion: Criterion) -> dict[str, Any]:
        at, places = int(criterion.past.argmax()), self.places
        first_s = criterion.first_s.min()
        is_at_a_bus = criterion.at not in ("centre", "grid", "lines")
        return {
            "limit": criterion.key,
            "status": criterion.status,
            "at": criterion.at,
            "low": criterion.low[at],
            "high": criterion.high[at],
            "worst": criterion.worst[at],
            "bus": places.buses(criterion.at)[at] if is_at_a_bus else None,
            "island": places.island[places.nodes[criterion.at][at]] + 1,
            "time_s": criterion.worst_s[at],
            "first_s": first_s if first_s < inf else nan,
            "line": criterion.line if isinstance(criterion, Angle) else "",
        }

    def broken_in(self, island: int) -> list[str]:
        """The keys of the criteria, by the island's number from 0."""
        islands = self.places.island
        return [
            each.key
            for each in self.criteria
            if np.any((each.first_s < inf) & (islands[self.places.nodes[each.at]] == island))
        ]
