"""The gap at every active step of a run, by warm solves alone."""

from heapq import heappush, heappushpop
from math import inf, isnan
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.controller import Predictive
from pmpc.adapter.decision import Controller, Decision
from pmpc.control.nonconvex import proved
from pmpc.control.plans import TOLERANCE, Failure, Plan
from pmpc.control.references import Case, References
from pmpc.models.data import Pattern
from pmpc.network.measurement import Measurement
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet
from pmpc.study.gaps.bracket import convexified, cost_of, excess
from pmpc.study.gaps.branching import Branching
from pmpc.study.gaps.states import Spread

COLUMNS = ["time_s", "region", "q_cvx", "q_refined", "q_relaxed", "gap", "gap_at_most"]
COLUMNS += ["reference_status"]
_KEPT = 25  # open states, for each that becomes a row
_CLEARLY = 0.005
_SEARCH_S = 0.2  # for any point of Q_disc, where Q_cvx has none


class _Following(WorkingSet):
    """A separate solver for the reference trajectory, which leaves Q_cvx's active set as it is."""


class GapWatch(Controller):
    """A controller that also screens each of its steps, and keeps the states worth a proof."""

    def __init__(self, controller: Predictive, count: int) -> None:
        self.controller, self.spread, self._count = controller, Spread(count), count
        self._rows: list[tuple[Any, ...]] = []
        self._widest: list[tuple[float, int, Case]] = []  # a heap of the open ones
        self.worst: tuple[float, Case | None] = (-inf, None)  # by the gap that is certain

    def decide(self, now: Measurement) -> Decision:
        cases, decision = self.controller.cases(now), self.controller.decide(now)
        if np.abs(decision.command_pu).max() > TOLERANCE:  # and not a solver's rounding
            self.spread.add(cases)
        if self.controller.active:
            for case in cases:
                self._screen(case)
        return decision

    def table(self) -> pd.DataFrame:
        types = dict.fromkeys(COLUMNS, float) | {"region": str, "reference_status": str}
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
        convex, refined, relaxed, status = _costs(case)
        gap, most = excess(convex, refined), excess(convex, min(relaxed, refined))
        problem = case.planner.problem
        costs = (problem.cost_unit * each for each in (convex, refined, relaxed))
        self._rows.append((case.time_s, problem.region, *costs, gap, most, status))
        if gap > self.worst[0]:
            self.worst = gap, case
        settled = not isnan(refined) if isnan(convex) else proved(refined, relaxed)
        if not (settled or isnan(relaxed)):
            entry = (0.0 if isnan(most) else most, len(self._rows), case)
            full = len(self._widest) >= _KEPT * self._count
            (heappushpop if full else heappush)(self._widest, entry)


def _costs(case: Case) -> tuple[float, float, float, str]:
    """The costs of Q_cvx, the best known point and the relaxation; and the reference's status."""
    planner, references = case.planner, References(case.planner, case.parameters, case.choice)

    def solve(pattern: Pattern) -> Plan | Failure:
        found = planner.solve(pattern, WorkingSet)
        is_inexact = isinstance(found, Failure) and found.missed is not None  # as on a tiny grid
        return planner.solve(pattern, Highs) if is_inexact else found

    around = convexified(references, solve)
    best, relaxed = references.refined(around.plan), references.relaxed
    if isinstance(best, Failure) and isinstance(relaxed, Plan):
        tree = Branching(planner, relaxed, inf)
        tree.search(_SEARCH_S)
        best = references.refined(tree.best)
    status = around.status(planner.evaluate(*around.trajectory, _Following))
    return cost_of(around.plan), cost_of(best), cost_of(relaxed), status
