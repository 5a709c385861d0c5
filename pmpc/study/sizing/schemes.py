"""Each scheme's row of a sizing, and its rows for each hour."""

from collections import defaultdict
from math import inf, nan

from pmpc.basics.errors import counted
from pmpc.results.data import UNFINISHED
from pmpc.scenario.scenario import describe
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import FORESIGHT, Candidate, RatingShares, tunings
from pmpc.study.sizing.events import Event, event_mw
from pmpc.study.sizing.hours import RESERVES, Hour, each_hour
from pmpc.study.sizing.search import Asking, Found, Trial, covering, side_by_side
from pmpc.study.sizing.storage import with_storage

_CONDENSER_SCALE = 4  # MVA for each MW of the event, as it gives only what its inertia holds
_BOUND_EVENTS = 3  # the most severe; the largest of their bounds is a bound for all
_NOT_NEEDED: Row = {"rating_mw": 0.0, "energy_mwh": 0.0, "status": "not needed"}


class Schemes:
    """The searches for one set of devices and events."""

    def __init__(
        self, devices: RatingShares, events: dict[str, Event], alone: dict[str, Row]
    ) -> None:
        """`alone` has each event's run without storage."""
        self._devices, self._events, self._alone = devices, events, alone
        valid = [event for event, row in alone.items() if row["status"] != "refused"]
        self._by_severity = sorted(
            valid, key=lambda e: (bool(alone[e].get("holds")), -alone[e].get("max_violation_hz", 0))
        )
        self._unsafe = [event for event in self._by_severity if not alone[event].get("holds")]
        self._found: dict[str, Found] = {}  # by scheme, for all events together

    def row(self, scheme: str) -> Asking[Row]:
        """The rating that covers every event."""
        if settled := self._without_a_search(self._unsafe):
            return settled | {"storage_mwh": nan if self._unsafe else 0.0}
        if scheme == "foresight":
            return (yield from _bound(self._unsafe))
        # Other machines run in each hour, beside which a scheme may do harm.
        also = [e for e, row in self._alone.items() if row.get("holds") and self._hour_of(e)]
        events = [*self._unsafe, *also]
        candidates = self._candidates(scheme)
        found = yield from covering(candidates, events, self._scale_mw(scheme))
        storage: Row = {}
        is_relieved = all(self._events[event].scenario.has_secondary_control for event in events)
        if found.candidate and is_relieved and scheme != "condenser":
            found, storage = yield from with_storage(found, candidates, events)
        self._found[scheme], row = found, _row_of(found)
        reasons = filter(None, (row["reason"], storage.get("reason")))
        return row | storage | {"reason": "; ".join(reasons)}

    def hours(self, scheme: str, rows: dict[str, Row]) -> Asking[None]:
        """Enter the row of each hour by itself, as it is found. Call it after `row`."""
        by_hour, open_hours = defaultdict[str, list[str]](list), dict[str, Hour]()
        for event in self._by_severity:
            by_hour[self._hour_of(event)].append(event)
        for hour, events in by_hour.items():
            unsafe = [event for event in events if not self._alone[event].get("holds")]
            if settled := self._without_a_search(unsafe):
                rows[hour] = self._with_reserves(settled, events[0])
            else:
                open_hours[hour] = Hour(events, self._alone[events[0]])
        bounds, found = dict[str, Row](), dict[str, Found]()
        try:
            if scheme == "foresight":
                searches = {hour: _bound(each.events) for hour, each in open_hours.items()}
                yield from side_by_side(searches, bounds)
            elif open_hours:
                candidate, scale_mw = self._settings(scheme)
                yield from each_hour(candidate, open_hours, scale_mw, found)
        finally:
            for hour, row in (bounds | {k: _row_of(each) for k, each in found.items()}).items():
                rows[hour] = self._with_reserves(row, row["event"])

    def _settings(self, scheme: str) -> tuple[Candidate, float]:
        """The settings and the rating for all hours. If none hold, it is the most promising
        settings and the size of the worst event."""
        found = self._found.get(scheme)
        if found and found.candidate:
            return found.candidate, found.rating_mw
        return self._candidates(scheme)[0], self._scale_mw(scheme)

    def _hour_of(self, event: str) -> str:
        return str(self._events[event].values.get("snapshot", ""))

    def _with_reserves(self, row: Row, event: str) -> Row:
        return row | {key: self._alone[event].get(key, nan) for key in RESERVES}

    def _without_a_search(self, unsafe: list[str]) -> Row:
        """The row for these events if they need no storage, or if none can help."""
        for event in unsafe:
            if reason := self._alone[event].get("hopeless"):
                return {"event": event, "status": "no rating holds", "reason": reason}
        return {} if unsafe else _NOT_NEEDED

    def _scale_mw(self, scheme: str) -> float:
        scale_mw = event_mw(self._events[self._unsafe[0]].scenario) / self._devices.total
        return scale_mw * (_CONDENSER_SCALE if scheme == "condenser" else 1)

    def _candidates(self, scheme: str) -> list[Candidate]:
        if scheme == "tuned":
            scenarios = (event.scenario for event in self._events.values())
            unlike = {str(describe([e.control, e.device, e.sensor])): e for e in scenarios}
            return tunings(list(unlike.values()))
        worst = self._unsafe[0]
        first_bus = self._events[worst].scenario.control.protected[0]
        falls = {self._alone[event].get("falls", True) for event in self._unsafe}
        return self._devices.candidates(
            scheme, self._alone[worst].get("worst_bus", first_bus), falls
        )


def _row_of(found: Found) -> Row:
    if found.candidate is None:
        [closest] = found.runs
        if closest["status"] in UNFINISHED:
            return {"status": closest["status"], "reason": closest["reason"], "event": found.event}
        which = "with no limit at all" if found.rating_mw == inf else f"at {found.rating_mw:g} MW"
        reason = f"every rating and setting tried fails; {which}, {closest['reason']}"
        failure = {"event": found.event, "reason": reason, "binding": closest.get("binding", "")}
        return failure | {"status": "no rating holds"}
    most_energy = max(found.runs, key=lambda run: run["energy_mwh"])
    longest = max(found.runs, key=lambda run: run["lasting_mw"])
    fallbacks = sum(run["fallback_steps"] for run in found.runs)
    return {
        "rating_mw": found.rating_mw,
        "energy_mwh": most_energy["energy_mwh"],
        "energy_s": most_energy["energy_s"],
        "lasting_mw": round(longest["lasting_mw"], 6),
        "lasting_at_s": longest["followed_s"],
        "event": found.event,
        "status": "holds",
        "reason": f"it falls back at {counted(fallbacks, 'step')}" * bool(fallbacks),
        "settings": found.candidate.settings,
        "binding": found.binding,
        "droop_pu": found.candidate.unit.get("droop_pu", nan),
        "worst_rocof_hz_per_s": max((run["worst_rocof_hz_per_s"] for run in found.runs), key=abs),
    }


def _bound(events: list[str]) -> Asking[Row]:
    rows = yield [Trial(FORESIGHT, nan, event) for event in events[:_BOUND_EVENTS]]
    event, row = max(zip(events, rows, strict=False), key=lambda pair: pair[1].get("rating_mw", -1))
    if row["status"] != "complete":
        return {"event": event, "status": row["status"], "reason": row["reason"]}
    figures = {key: row[key] for key in ("rating_mw", "energy_mwh", "energy_s")}
    return figures | {
        "event": event,
        "status": "bound",
        "settings": row["reason"],
        "binding": row["binding"],
    }
