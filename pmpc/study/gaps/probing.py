"""Tightening the relaxation before any branching, by ruling out pieces of Φ_disc.

A known cost caps every input, and so every frequency. A piece whose QP is infeasible, or no cheaper
than that cost, holds no better point. What is left at that bus and move is one piece, or the convex
hull of two. Going forward in time lets each finding narrow the next.
"""

from time import perf_counter

import numpy as np

from pmpc.control.patterns import ANYWHERE, HULLS, PIECES_OF
from pmpc.control.planner import Planner
from pmpc.control.plans import Plan
from pmpc.solvers.working_set import WorkingSet


def tightened(planner: Planner, relaxed: Plan, cutoff: float, limit_s: float) -> Plan | None:
    """The best point of a relaxation that holds every point of Q_disc that costs less than
    `cutoff`, or None if there is no such point."""
    until, best, pattern = perf_counter() + limit_s, relaxed, relaxed.pattern.copy()

    def alive(at: int, piece: int) -> bool:
        trial = pattern.copy()
        trial.flat[at] = piece
        found = planner.solve(trial, WorkingSet)
        return found.cost < cutoff if isinstance(found, Plan) else not found.infeasible

    narrowed = True
    while narrowed and perf_counter() < until:
        narrowed = False
        for at in np.flatnonzero(np.isin(pattern, list(PIECES_OF))).tolist():
            if perf_counter() > until:
                break
            before = int(pattern.flat[at])
            left = tuple(piece for piece in PIECES_OF[before] if alive(at, piece))
            if not left:
                return None
            pattern.flat[at] = left[0] if len(left) == 1 else HULLS.get(left, ANYWHERE)
            narrowed |= bool(pattern.flat[at] != before)
        found = planner.solve(pattern.copy(), WorkingSet)
        if isinstance(found, Plan):
            best = found
        elif found.infeasible:
            return None
    return best
