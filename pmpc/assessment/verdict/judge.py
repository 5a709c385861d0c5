"""Watches a run, and says whether it kept its band and its limits, and whether it is over."""

from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.causes import RocofCause
from pmpc.assessment.verdict.criteria import Criterion, Deviation, Rocof, SafeBand, Steady
from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places
from pmpc.assessment.verdict.unsettled import Tail
from pmpc.basics.frames import table_of
from pmpc.network.measurement import Measurement
from pmpc.scenario import values
from pmpc.scenario.limits import Limits
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.scenario import Scenario

_COLUMNS = {
    **{"limit": str, "status": str, "at": str, "low": float, "high": float, "worst": float},
    **{"bus": "Int64", "island": "Int64", "time_s": float, "first_s": float},
}


class Verdict(NamedTuple):
    summary: dict[str, Any]
    limits: pd.DataFrame  # a row for the band, and for each limit
    unsettled: list[str]  # in words
    notes: list[str]
    warnings: list[str]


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
        self.band = SafeBand(self.places, "protected", bands)
        self.limits = self._limits(scenario.limits or Limits(), buses.system.first_event_s)
        self.criteria = [self.band, *self.limits] if control.protected else self.limits
        rocofs = (each for each in self.limits if isinstance(each, Rocof))
        self._causes = [RocofCause(each, self._window, self.places, buses) for each in rocofs]
        self._tail = Tail(scenario, buses, response_units, own_plant)
        self._end_s = 0.0

    def _limits(self, limits: Limits, first_event_s: float) -> list[Criterion]:
        places, found = self.places, list[Criterion]()
        if limits.deviation_hz is not None:
            sizes = (
                values.at_bus(limits.deviation_hz, bus, inf) for bus in places.buses(limits.at)
            )
            found.append(Deviation(places, limits.at, [values.interval(each) for each in sizes]))
        if limits.rocof_hz_per_s is not None:
            found.append(self.rocof(limits.at, limits.rocof_hz_per_s))
        if limits.steady_hz is not None:
            from_s = first_event_s + limits.steady_after_s if first_event_s < inf else 0.0
            found.append(Steady(places, limits.steady_hz, from_s))
        return found

    def rocof(self, at: str, limit: float = 0.0) -> Rocof:
        """Without a limit, a gauge."""
        return Rocof(self.places, at, self._window, self.window_s, limit)

    def add(self, steps: StepTable) -> JudgedFrequencies:
        frequencies = self.places.frequencies(steps)
        self._tail.add(steps, frequencies)
        self._end_s = steps.end_s
        self._judged(frequencies)
        for cause in self._causes:
            cause.add(steps, frequencies)
        return frequencies

    def close(self, end: Measurement) -> JudgedFrequencies:
        """Take in the state after the last step."""
        return self._judged(self.places.last(end))

    def _judged(self, frequencies: JudgedFrequencies) -> JudgedFrequencies:
        for criterion in self.criteria:
            criterion.add(frequencies)
        return frequencies

    @property
    def broken(self) -> list[Criterion]:
        """In the order of time."""
        broken = [each for each in self.criteria if each.status == "broken"]
        return sorted(broken, key=lambda each: each.first_s.min())

    @property
    def rocof_cause(self) -> str:
        """A key of `ROCOF_CAUSES`, if that limit is broken under control for a clear cause."""
        return "".join(each.found for each in self._causes)

    def verdict(self, complete: bool = True) -> Verdict:
        """Of a run that is not `complete`, nothing is known to be unsettled, or safe."""
        unsettled, notes = self._tail.unsettled() if complete else ({}, [])
        unreached = [each for each in self.limits if each.status == "not reached"]
        summary = {
            "safe": complete and not (self.broken or unsettled or unreached),
            "limits_broken": [each.key for each in self.limits if each.status == "broken"],
            "limits_not_reached": [each.key for each in unreached],
            "rocof_cause": self.rocof_cause,
            "unsettled": list(unsettled),
            "largest_angle_deg": self._tail.largest_deg,
            "largest_angle_line": self._tail.largest_line,
        }
        warnings = [f"The run is unsettled at its end: {said}." for said in unsettled.values()]
        warnings += map(self._on_unreached, unreached)
        rows = [self._row(each) for each in self.criteria]
        table = table_of([[row[key] for key in _COLUMNS] for row in rows], _COLUMNS)
        return Verdict(summary, table, list(unsettled.values()), notes, warnings)

    def _on_unreached(self, criterion: Criterion) -> str:
        from_s = criterion.from_s if isinstance(criterion, Steady) else self.window_s
        return (
            f"limits.{criterion.key} is not judged: it counts from {from_s:g} s, and the run ends "
            f"at {self._end_s:g} s. Raise simulation.duration_s."
        )

    def _row(self, criterion: Criterion) -> dict[str, Any]:
        at, places = int(criterion.past.argmax()), self.places
        first_s = criterion.first_s.min()
        return {
            "limit": criterion.key,
            "status": criterion.status,
            "at": criterion.at,
            "low": criterion.low[at],
            "high": criterion.high[at],
            "worst": criterion.worst[at],
            "bus": None if criterion.at == "centre" else places.buses(criterion.at)[at],
            "island": places.island[places.nodes[criterion.at][at]] + 1,
            "time_s": criterion.worst_s[at],
            "first_s": first_s if first_s < inf else nan,
        }

    def broken_in(self, island: int) -> list[str]:
        """The keys of the criteria, by the island's number from 0."""
        islands = self.places.island
        return [
            each.key
            for each in self.criteria
            if np.any((each.first_s < inf) & (islands[self.places.nodes[each.at]] == island))
        ]
