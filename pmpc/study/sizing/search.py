"""The search for the least rating. It only asks for runs, so that many searches share one pool.

Holding the band need not be monotone in the rating. So an answer counts only once a run at it holds
every event, and a run at 5% less does not.
"""

from collections.abc import Generator, Sequence
from math import inf, sqrt
from typing import NamedTuple, TypeAlias, TypeVar

from pmpc.study.points import Row
from pmpc.study.sizing.candidates import Candidate

LESS = 0.95
_CLOSE = 0.97  # of a failing rating to a holding one, where the halving stops
# Times the size of the event, at which a first rating is looked for. Too large a relay overshoots,
# so the ratings that hold can be few.
_FIRST_TRIES = (1, 2, 4, 0.5, 8, 0.7, 1.4, 2.8, 0.35)
_FLOOR = 1e-4  # of the first rating; below it, less is not tried
_ROUNDS = 8

T = TypeVar("T")


class Trial(NamedTuple):
    candidate: Candidate
    rating_mw: float
    event: str


Asking: TypeAlias = Generator[list[Trial], list[Row], T]


class Found(NamedTuple):
    candidate: Candidate | None  # None if no rating holds
    rating_mw: float
    event: str  # that binds, or that no rating holds
    runs: list[Row]  # of every event at that rating, or the failure at the largest


def rounded(rating_mw: float) -> float:
    return float(f"{rating_mw:.3g}")


class Search:
    def __init__(
        self, candidates: Sequence[Candidate], events: Sequence[str], scale_mw: float
    ) -> None:
        """`events` are those that need an input, the most severe first."""
        self._candidates, self._events, self._scale_mw = candidates, list(events), scale_mw
        self._failures: list[Found] = []

    def run(self) -> Asking[Found]:
        if (first := (yield from self._first())) is None:
            last = (each for each in self._failures if each.event == self._events[0])
            return max(last, key=lambda each: each.rating_mw)
        leader, rating_mw = first[0], (yield from self._least(*first))
        # The others race it: only one that holds with less gets a search of its own.
        rivals = [each for each in self._candidates if each is not leader]
        while rivals:
            less = rounded(LESS * rating_mw)
            rivals = yield from self._holding(rivals, less)
            if rivals and (yield from self._holds(rival := rivals.pop(0), less)):
                leader, rating_mw = rival, (yield from self._least(rival, less))
        yield from self._holds(leader, LESS * rating_mw)  # puts the event that binds first
        runs = yield [Trial(leader, rating_mw, event) for event in self._events]
        return Found(leader, rating_mw, self._events[0], runs)

    def _first(self) -> Asking[tuple[Candidate, float] | None]:
        """Any candidate and rating that hold."""
        ratings = [rounded(step * self._scale_mw) for step in _FIRST_TRIES]
        if not self._candidates[0].responses:  # a controller shows what it takes without limits
            [row] = yield from self._tried([Trial(self._candidates[0], inf, self._events[0])])
            if row["status"] == "refused":
                return None
            if row.get("holds"):
                ratings[:0] = [rounded(step * row["rating_used_mw"]) for step in (1.05, 2, 4, 8)]
        for rating_mw in ratings:
            for each in (yield from self._holding(self._candidates, rating_mw)):
                if (yield from self._holds(each, rating_mw)):
                    return each, rating_mw
        return None

    def _least(self, candidate: Candidate, holding: float) -> Asking[float]:
        """From a rating that holds every event. Halving looks only at the event that binds."""
        floor, failing = _FLOOR * holding, 0.0
        for _ in range(_ROUNDS):
            high = holding
            while failing < _CLOSE * high and high > floor:
                middle = rounded(sqrt(failing * high) if failing else high / 2)
                [row] = yield [Trial(candidate, middle, self._events[0])]
                failing, high = (failing, middle) if row.get("holds") else (middle, high)
            if not (yield from self._holds(candidate, high)):
                failing = high
                continue
            holding = high
            break
        while holding > floor and (yield from self._holds(candidate, LESS * holding)):
            holding *= LESS
        return holding

    def _holding(
        self, candidates: Sequence[Candidate], rating_mw: float
    ) -> Asking[list[Candidate]]:
        """Those that hold the event that binds, by the energy that they take."""
        rows = yield from self._tried([Trial(c, rating_mw, self._events[0]) for c in candidates])
        held = [pair for pair in zip(rows, candidates, strict=True) if pair[0].get("holds")]
        return [each for _, each in sorted(held, key=lambda pair: pair[0]["energy_mwh"])]

    def _holds(self, candidate: Candidate, rating_mw: float) -> Asking[bool]:
        """Whether it holds every event. One that it does not is tried first from now on."""
        for events in (self._events[:1], self._events[1:]):
            rows = yield from self._tried([Trial(candidate, rating_mw, event) for event in events])
            for event, row in zip(events, rows, strict=True):
                if not row.get("holds"):
                    self._events.insert(0, self._events.pop(self._events.index(event)))
                    return False
        return True

    def _tried(self, trials: list[Trial]) -> Asking[list[Row]]:
        rows = yield trials
        for (_, rating_mw, event), row in zip(trials, rows, strict=True):
            if not row.get("holds"):
                self._failures.append(Found(None, rating_mw, event, [row]))
        return rows
