"""The gap at every active step of a run, by warm solves alone."""

from heapq import heappush, heappushpop
from math import inf, isnan, nan
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.controller import Predictive
from pmpc.adapter.decision import Controller, Decision
from pmpc.control.nonconvex import proved
from pmpc.control.patterns import ANYWHERE, pattern_near
from pmpc.control.planner import Planner
from pmpc.control.plans import TOLERANCE, Failure, Plan
from pmpc.control.refinement import refine
from pmpc.models import Instant
from pmpc.network.measurement import Measurement
from pmpc.solvers.working_set import WorkingSet
from pmpc.study.gaps.bracket import cost_of, excess
from pmpc.study.gaps.branching import Branching
from pmpc.study.gaps.states import Case, Spread, State

COLUMNS = ["time_s", "region", "q_cvx", "q_refined", "q_relaxed", "gap", "gap_at_most"]
_KEPT = 25  # open states, for each that becomes a row
_CLEARLY = 0.005
_SEARCH_S = 0.2  # for any point of Q_disc, where Q_cvx has none


class _Relaxing(WorkingSet):
    """A solver of its own keeps the relaxation's active set from step to step."""


class GapWatch(Controller):
    """A controller that also screens each of its steps, and keeps the states worth a proof."""

    def __init__(self, controller: Predictive, count: int) -> None:
        self.controller, self.spread, self._count = controller, Spread(count), count
        self._rows: list[tuple[Any, ...]] = []
        self._widest: list[tuple[float, int, Case]] = []  # a heap of the open ones
        self.worst: tuple[float, Case | None] = (-inf, None)  # by the gap that is certain

    def decide(self, now: Measurement) -> Decision:
        regions, decision = self.controller.open_loop(now), self.controller.decide(now)
        if np.abs(decision.command_pu).max() > TOLERANCE:  # and not a solver's rounding
            self.spread.add(State(now.time_s, regions))
        if self.controller.active:
            for planner, instant in regions:
                self._screen(Case(now.time_s, planner, instant))
        return decision

    def table(self) -> pd.DataFrame:
        types = dict.fromkeys(COLUMNS, float) | {"region": str}
        return pd.DataFrame(self._rows, columns=COLUMNS).astype(types)

    def candidates(self) -> list[Case]:
        """The states that could be the worst, the likeliest first, and then those at which it is
        open whether Q_disc has any solution. Past the first few, only those that could be clearly
        worse."""
        return [
            case
            for rank, (most, _, case) in enumerate(sorted(self._widest, reverse=True))
            if most > self.worst[0] + _CLEARLY * (rank >= self._count)
            or (most == 0 and rank < self._count)
        ]

    def _screen(self, case: Case) -> None:
        convex, refined, relaxed = _costs(case.planner, case.instant)
        gap, most = excess(convex, refined), excess(convex, min(relaxed, refined))
        self._rows.append(
            (case.time_s, case.planner.problem.region, convex, refined, relaxed, gap, most)
        )
        if gap > self.worst[0]:
            self.worst = gap, case
        settled = not isnan(refined) if isnan(convex) else proved(refined, relaxed)
        if not (settled or isnan(relaxed)):
            entry = (0.0 if isnan(most) else most, len(self._rows), case)
            full = len(self._widest) >= _KEPT * self._count
            (heappushpop if full else heappush)(self._widest, entry)


def _costs(planner: Planner, instant: Instant) -> tuple[float, float, float]:
    """Of Q_cvx, of the best point at hand, and of the relaxation."""
    pattern = planner.start(instant)[1]
    convex = best = planner.solve(pattern, WorkingSet)
    relaxed = planner.solve(np.full_like(pattern, ANYWHERE), _Relaxing)
    if isinstance(convex, Failure) and isinstance(relaxed, Plan):
        best = planner.solve(
            pattern_near(relaxed.inputs, relaxed.frequency, planner.thresholds), WorkingSet
        )
        if isinstance(best, Failure):
            tree = Branching(planner, relaxed, inf)
            tree.search(_SEARCH_S)
            best = tree.best
    if isinstance(best, Plan) and not proved(best.cost, cost_of(relaxed)):
        best = refine(planner, best, WorkingSet)
    return cost_of(convex), cost_of(best), cost_of(relaxed) if isinstance(relaxed, Plan) else nan
