"""Branch and bound over patterns, on the compiled problem.

Φ_disc is the union of three pieces at each bus and step. A node fixes the piece at some of them
and drops the stability set at the rest, so its QP bounds all the patterns below it. Warm DAQP
solves one in a fraction of a millisecond, which closes most gaps long before SCIP would.
"""

from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count
from math import inf
from time import perf_counter

import numpy as np

from pmpc.control.patterns import ANYWHERE, PIECES, depth_inside, pattern_near
from pmpc.control.planner import Planner, Solver
from pmpc.control.plans import TOLERANCE, Failure, Plan
from pmpc.models.data import Pattern
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.dual import DualBounds
from pmpc.solvers.highs import Highs

_CLOSE = 1e-7  # relative; a node this near the best cost is not opened
_MOST_VALUES = 20_000_000  # inputs over all open nodes, which bounds the memory


class _WithoutRetry(Daqp):
    """DAQP with no cold restart. When it reports infeasibility, a dual bound confirms that."""

    retries_from_cold = False


class Branching:
    def __init__(
        self, planner: Planner, relaxed: Plan, cutoff: float, branch_s: float = inf
    ) -> None:
        """Search among the points that cost less than `cutoff`. The solve of one branch may take
        `branch_s`, so that a solver which stalls leaves time for the other branches."""
        self._branch_s, self._until = min(branch_s, planner.limit_s), inf
        self._planner, self._cutoff, self._order = planner, cutoff, count()
        form = planner.condensed
        self._duals = DualBounds(form.qp, self._branch_s, form.layout().following)
        self._open = [(relaxed.cost, next(self._order), relaxed)]
        self._closed_at = inf  # the least bound of a node that is not opened further
        self.best: Plan | Failure = Failure("no better point")

    @property
    def bound(self) -> float:
        """The lower bound so far: no point of Q_disc costs less."""
        return min(self._closed_at, self._cutoff, self._open[0][0] if self._open else inf)

    def search(self, limit_s: float, cutoff: float = inf) -> None:
        """Expand the node of least cost repeatedly, for at most `limit_s`. `cutoff` is the cost of
        a point found elsewhere since the last search."""
        self._until = perf_counter() + limit_s
        self._cutoff = min(self._cutoff, cutoff)
        while self._open and not self._is_out_of_time():
            node = self._open[0][2]
            if self._settled(node.cost) or len(self._open) * node.inputs.size > _MOST_VALUES:
                return
            splits = [self._split(node, at) for at in self._candidates(node)]
            solved = [split for split in splits if split is not None]
            if splits and not solved and self._is_out_of_time():
                return  # the node stays open for the next search
            heappop(self._open)
            if solved:
                for child in min(solved, key=self._left_open):
                    heappush(self._open, (child.cost, next(self._order), child))
            else:  # the node is in Φ_disc, or the solver fails on its children
                self._closed_at = min(self._closed_at, node.cost)
                self._offer(node)

    def _is_out_of_time(self) -> bool:
        return perf_counter() >= self._until

    def _solve(self, pattern: Pattern, solver: Solver) -> Plan | Failure:
        return self._planner.solve(pattern, solver, self._branch_s)

    def _settled(self, cost: float) -> bool:
        return cost >= self._cutoff - _CLOSE * abs(self._cutoff)

    def _left_open(self, children: list[Plan]) -> float:
        if self._cutoff == inf:
            return len(children)
        return sum(max(self._cutoff - child.cost, 0.0) for child in children)

    def _candidates(self, node: Plan) -> Iterator[int]:
        """The places to branch on: the node's largest, first and last violation of Φ_disc. No one
        rule suits all problems."""
        inside = depth_inside(node.inputs, node.frequency, self._planner.thresholds)
        missing = (node.pattern == ANYWHERE) & (inside > TOLERANCE)
        if len(places := np.flatnonzero(missing)):
            yield from {
                places[(np.abs(node.inputs) * inside)[missing].argmax()],
                places[0],
                places[-1],
            }

    def _split(self, node: Plan, at: int) -> list[Plan] | None:
        """The children that are feasible, or None if one can be neither solved nor ruled out."""
        children = []
        for side in PIECES:
            if self._is_out_of_time():
                return None
            pattern = node.pattern.copy()
            pattern.flat[at] = side
            child = self._solve(pattern, _WithoutRetry if self._cutoff < inf else Daqp)
            if isinstance(child, Failure):
                if child.infeasible and self._confirmed(pattern, side):
                    continue
                child = self._solve(pattern, Highs)
            if isinstance(child, Failure):
                return None
            children.append(child)
        return children

    def _confirmed(self, pattern: Pattern, side: int) -> bool:
        """Confirm that a pattern reported as infeasible can be pruned. A dual bound shows that only
        if there is a cutoff cost to reach, so without one HiGHS decides."""
        if (bounds := self._planner.bounds(pattern)) is None:
            return True
        if self._cutoff == inf:
            found = self._solve(pattern, Highs)
            return isinstance(found, Failure) and found.infeasible
        return self._duals.reaches(self._cutoff - self._planner.constant, *bounds, side)

    def _offer(self, node: Plan) -> None:
        thresholds = self._planner.thresholds
        pattern = pattern_near(node.inputs, node.frequency, thresholds)
        if isinstance(plan := self._solve(pattern, Daqp), Failure):
            plan = self._solve(pattern, Highs)
        if isinstance(plan, Plan) and plan.cost < self._cutoff:
            self.best, self._cutoff = plan, plan.cost
