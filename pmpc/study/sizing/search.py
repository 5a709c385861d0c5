"""The search for the least rating. It only asks for trials, so that many searches share one pool.

A short trial runs to the scenario's end, and can only rule a rating out. A full trial (`for_good`)
runs on until the grid settles. A rating is accepted once it holds every event in full trials and 5%
less does not: holding need not be monotone in the rating."""

from collections.abc import Callable, Generator, Mapping, Sequence
from math import inf, sqrt
from typing import Any, NamedTuple, TypeAlias, TypeVar

from pmpc.results.data import UNFINISHED
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import Candidate

LESS = 0.95
_CLOSE = 0.99  # ratio of a failing rating to a holding one at which bisection stops
_BETTER = 0.98  # of the leader's rating, with which a rival must hold
_FEW = 2  # tied candidates that get full trials; with noise, each takes many runs
# Times the size of the event, at which a first rating is looked for. Too large a relay overshoots,
# so the ratings that hold can be few.
_FIRST_TRIES = (1, 2, 4, 0.5, 8, 0.7, 1.4, 2.8, 0.35)
_WORST_FEW = 3  # events
_FLOOR = 1e-4  # of the first rating; below it, less is not tried

K = TypeVar("K")
T = TypeVar("T")


class Trial(NamedTuple):
    candidate: Candidate
    rating_mw: float
    event: str
    for_good: bool = False
    to_its_end: bool = False  # of the input. A full trial with storage always goes on to that


Asking: TypeAlias = Generator[list[Trial], list[Row], T]
Test: TypeAlias = Callable[[Candidate, float], Asking[bool]]


class Found(NamedTuple):
    candidate: Candidate | None  # None if no rating holds
    rating_mw: float
    event: str  # that binds, or that no rating holds
    runs: list[Row]  # of every event at that rating, or the failure at the largest
    binding: str = ""  # what a smaller rating fails on


def rounded(rating_mw: float) -> float:
    return float(f"{rating_mw:.3g}")


def side_by_side(searches: Mapping[K, Asking[T]], found: dict[K, T]) -> Asking[None]:
    """Run many searches as one, which asks for the next trials of all. Each outcome is entered in
    `found` as soon as it is known."""
    answers: dict[K, Any] = dict.fromkeys(searches)
    while answers:
        asked = {}
        for key, rows in answers.items():
            try:
                asked[key] = searches[key].send(rows)
            except StopIteration as end:
                found[key] = end.value
        every = iter((yield [trial for trials in asked.values() for trial in trials]))
        answers = {key: [next(every) for _ in trials] for key, trials in asked.items()}


def covering(
    candidates: Sequence[Candidate], events: Sequence[str], scale_mw: float
) -> Asking[Found]:
    """Size on the worst few events, check that answer on all, and add any that fail."""
    few, others = list(events[:_WORST_FEW]), list(events[_WORST_FEW:])
    while (found := (yield from Search(candidates, few, scale_mw).run())).candidate:
        runs, failing, count = list(found.runs), list[str](), _WORST_FEW
        while not failing and (some := others[len(runs) - len(few) :][:count]):
            rows = yield [Trial(found.candidate, found.rating_mw, event, True) for event in some]
            failing = [e for e, row in zip(some, rows, strict=True) if not row.get("holds")]
            runs, count = runs + rows, 2 * count
        if not failing:
            return found._replace(runs=runs)
        few = [*failing[:_WORST_FEW], *few]
        others = sorted((e for e in others if e not in few), key=lambda e: e not in failing)
    return found


class Search:
    def __init__(
        self, candidates: Sequence[Candidate], events: Sequence[str], scale_mw: float
    ) -> None:
        """The most promising candidate comes first, and so does the most severe event."""
        self._candidates, self._events, self._scale_mw = candidates, list(events), scale_mw
        self._failures: list[Found] = []

    def run(self) -> Asking[Found]:
        if (first := (yield from self._first())) is None:
            last = [each for each in reversed(self._failures) if each.event == self._events[0]]
            return max(last, key=lambda each: each.rating_mw)
        leader, rating_mw = yield from self._race(first[0], (yield from self._least(*first)))
        floor = _FLOOR * self._scale_mw
        # The last of these also puts the event that binds first.
        while (yield from self._holds(leader, LESS * rating_mw)) and rating_mw > floor:
            rating_mw *= LESS
        runs = yield [Trial(leader, rating_mw, event, True) for event in self._events]
        [smaller] = yield [Trial(leader, LESS * rating_mw, self._events[0], True)]
        return Found(leader, rating_mw, self._events[0], runs, smaller.get("binding", ""))

    def _race(self, leader: Candidate, rating_mw: float) -> Asking[tuple[Candidate, float]]:
        """Find the best candidate and its rating. A rival replaces the leader if it holds with less
        power, or else with less energy."""
        left, beaten = list(self._candidates), set[Candidate]()
        while True:
            near = [each for each in left if each.is_near(leader) and each is not leader]
            level = yield from self._passing(near, rating_mw)
            left = [each for each in left if each in level or each not in near]
            less = rounded(_BETTER * rating_mw)
            ahead = yield from self._passing([c for c in level if c not in beaten], less)
            rival = yield from self._any(ahead, less)
            beaten.update(ahead[: ahead.index(rival)] if rival else ahead)
            if rival:
                leader, rating_mw = rival, (yield from self._least(rival, less))
                continue
            own, *rows = yield [Trial(c, rating_mw, self._events[0]) for c in (leader, *level)]
            energy = {each: row["energy_mwh"] for each, row in zip(level, rows, strict=True)}
            cheaper = [each for each in level if energy[each] < own.get("energy_mwh", inf)]
            cheaper.sort(key=energy.__getitem__)
            if not (rival := (yield from self._any(cheaper[:_FEW], rating_mw))):
                return leader, rating_mw
            left.remove(leader)
            leader = rival

    def _first(self) -> Asking[tuple[Candidate, float] | None]:
        """Any candidate and rating that hold."""
        best, *others = self._candidates
        ratings = [rounded(step * self._scale_mw) for step in _FIRST_TRIES]
        if best.control:  # a controller shows what it takes without limits
            [row] = yield from self._tried([Trial(best, inf, self._events[0])])
            if row["status"] in UNFINISHED and not others:
                return None
            if row.get("holds") and row["rating_used_mw"]:
                ratings[:0] = [rounded(step * row["rating_used_mw"]) for step in (1.05, 2, 4, 8)]
        for rating_mw in ratings:
            for some in ([best], [each for each in others if each.is_near(best)]):
                passing = yield from self._passing(some, rating_mw)
                if (found := (yield from self._any(passing, rating_mw))) is not None:
                    return found, rating_mw
        return None

    def _least(self, candidate: Candidate, holding: float) -> Asking[float]:
        """Find a candidate's least rating, from one that holds. Go down by short trials, and then
        up until full trials hold."""
        failing, rating_mw, stride = 0.0, holding, 2.0
        while not failing and rating_mw > _FLOOR * holding:
            less, stride = rounded(rating_mw / stride), stride**1.5
            passes = yield from self._passes(candidate, less)
            failing, rating_mw = (0.0, less) if passes else (less, rating_mw)
        rating_mw = yield from _halved(self._passes, candidate, failing or rating_mw, rating_mw)
        failing, stride = rating_mw, 1.02
        while not (yield from self._holds(candidate, rating_mw)):
            failing, rating_mw = rating_mw, min(holding, rounded(stride * rating_mw))
            stride **= 3
        return (yield from _halved(self._holds, candidate, failing, rating_mw))

    def _passing(self, among: Sequence[Candidate], rating_mw: float) -> Asking[list[Candidate]]:
        """The candidates that a short trial of the binding event does not rule out."""
        rows = yield from self._tried([Trial(each, rating_mw, self._events[0]) for each in among])
        return [each for each, row in zip(among, rows, strict=True) if row.get("holds")]

    def _passes(self, candidate: Candidate, rating_mw: float) -> Asking[bool]:
        return bool((yield from self._passing([candidate], rating_mw)))

    def _any(self, among: Sequence[Candidate], rating_mw: float) -> Asking[Candidate | None]:
        """The first candidate that holds every event at this rating, or None."""
        for each in among:
            if (yield from self._holds(each, rating_mw)):
                return each
        return None

    def _holds(self, candidate: Candidate, rating_mw: float) -> Asking[bool]:
        """Whether full trials of every event hold. A failing event is tried first from now on."""
        for events in (self._events[:1], self._events[1:]):
            rows = yield from self._tried([Trial(candidate, rating_mw, e, True) for e in events])
            for event, row in zip(events, rows, strict=True):
                if not row.get("holds"):
                    self._events.insert(0, self._events.pop(self._events.index(event)))
                    return False
        return True

    def _tried(self, trials: list[Trial]) -> Asking[list[Row]]:
        rows = yield trials
        for trial, row in zip(trials, rows, strict=True):
            if not row.get("holds"):
                self._failures.append(Found(None, trial.rating_mw, trial.event, [row]))
        return rows


def _halved(test: Test, candidate: Candidate, failing: float, passing: float) -> Asking[float]:
    while failing < _CLOSE * passing:
        if not failing < (middle := rounded(sqrt(failing * passing))) < passing:
            break
        passes = yield from test(candidate, middle)
        failing, passing = (failing, middle) if passes else (middle, passing)
    return passing
