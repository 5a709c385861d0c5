"""Tightening the relaxation before any branching, by ruling out pieces of Φ_disc.

A known cost caps every input, and so every frequency. A piece whose dual bound reaches that cost
holds no better point. What is left at that bus and move is one piece, or the convex hull of two.
Going forward in time lets each finding narrow the next.
"""

from collections.abc import Hashable
from time import perf_counter

import numpy as np

from pmpc.control.patterns import HULLS, INSIDE, PIECES_OF, depth_inside
from pmpc.control.planner import Planner
from pmpc.control.plans import TOLERANCE, Failure, Plan
from pmpc.models.data import ABOVE, BELOW, Pattern
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.dual import DualBounds

_STRIDE = 10  # moves between two solves of the relaxation as it stands


class Prober:
    """Of a planner at one sample."""

    def __init__(self, planner: Planner) -> None:
        self._planner, form = planner, planner.condensed
        self._duals = DualBounds(form.qp, planner.limit_s, form.layout().following)

    def rules_out(self, pattern: Pattern, cutoff: float, family: Hashable = None) -> bool:
        """Whether it is proved that no point with this pattern costs less than `cutoff`."""
        bounds, cost = self._planner.bounds(pattern), cutoff - self._planner.compiled.constant
        return bounds is None or self._duals.reaches(cost, *bounds, family)

    def tightened(self, relaxed: Plan, known: Plan, cutoff: float, limit_s: float) -> Plan | None:
        """The best point of a relaxation that holds every point of Q_disc that costs less than
        `cutoff`, or None if there is no such point. `known` is the best point of Q_disc so far."""
        until, best, pattern = perf_counter() + limit_s, relaxed, relaxed.pattern.copy()
        likely = np.where(known.frequency < self._planner.thresholds.mean(axis=1), BELOW, ABOVE)
        first, fresh = 0, True  # whether anything has been ruled out since the last pass began
        while perf_counter() < until and (first or fresh):
            fresh &= bool(first)
            missing = depth_inside(best.inputs, best.frequency, self._planner.thresholds)
            for at in np.ndindex(pattern.shape):
                due = first <= at[0] < first + _STRIDE and perf_counter() < until
                if due and pattern[at] in PIECES_OF:
                    # To keep a piece untried is always safe. The likely one is seldom ruled out,
                    # and INSIDE matters only where the relaxation misses Φ_disc.
                    kept = [int(likely[at])] + [INSIDE] * bool(missing[at] <= TOLERANCE)
                    if not (left := self._left(pattern, at, kept, cutoff)):
                        return None
                    pattern[at] = HULLS[left]
            if (pattern != best.pattern).any():
                found, fresh = self._planner.solve(pattern.copy(), Daqp), True
                if isinstance(found, Failure):
                    return None if self.rules_out(pattern, cutoff) else best
                if (best := found).cost >= cutoff:
                    return None
            first = first + _STRIDE if first + _STRIDE < len(pattern) else 0
        return best

    def _left(
        self, pattern: Pattern, at: tuple[int, ...], kept: list[int], cutoff: float
    ) -> tuple[int, ...]:
        """The pieces at a move and bus that may hold a point below `cutoff`."""

        def is_left(piece: int) -> bool:
            trial = pattern.copy()
            trial[at] = piece
            return piece in kept or not self.rules_out(trial, cutoff, (at[1], piece))

        return tuple(filter(is_left, PIECES_OF[pattern[at]]))
