"""The gap at one state: lower_bound ≤ q_disc ≤ q_refined ≤ q_cvx ≤ reference_cost."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, isnan, nan
from time import perf_counter
from typing import Any

import numpy as np

from pmpc.control.nonconvex import PROVED_WITHIN, ZERO_COST, Nonconvex, proved
from pmpc.control.patterns import ANYWHERE
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.control.refinement import refine
from pmpc.models import Instant
from pmpc.models.data import Pattern
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.study.branching import Branching
from pmpc.study.exact import solve_exactly

Found = Plan | Failure


class Bracket:
    """Works out one row of a gap study."""

    def __init__(self, planner: Planner, nonconvex: Nonconvex, instant: Instant) -> None:
        self._planner, self._nonconvex, self._instant = planner, nonconvex, instant
        self._seconds = dict.fromkeys(("q_cvx", "refinement", "ipopt", "branching", "scip"), 0.0)
        self._reference, self._pattern = planner.start(instant)
        nonconvex.move_to(instant)

    def row(self, proof_limit_s: float) -> dict[str, Any]:
        started = perf_counter()
        planner, verified = self._planner, self._nonconvex.verified
        reference = verified(planner.evaluate(self._reference, self._pattern, Highs))
        with self._timed("q_cvx"):
            convex, convex_by = planner.solve(self._pattern, Highs), "HiGHS"
        if isinstance(convex, Failure):
            convex_by = f"DAQP (HiGHS: {convex.reason})"
            convex = planner.solve(self._pattern, Daqp)
        convex = verified(convex)
        if _cost(reference) < _cost(convex) * (1 - 1e-9) - ZERO_COST:
            reference = Failure("it is cheaper than Q_cvx only by the tolerance of the check")
        relaxed = self._polish(np.full_like(self._pattern, ANYWHERE))

        with self._timed("refinement"):
            refined = refine(planner, convex, Daqp) if isinstance(convex, Plan) else convex
        local, local_by = self._search(convex, relaxed, reference)
        points = {convex_by: convex, local_by: verified(local), "refinement": verified(refined)}

        bounds, scip_status = {"relaxation": _cost(relaxed)}, "not needed"
        if isinstance(relaxed, Plan):
            scip_status = self._prove(relaxed, points, bounds, proof_limit_s)
        elif relaxed.infeasible:
            bounds["relaxation"] = inf
        best_by, best = _best(points)
        # A bound above a verified point is wrong. Only the relaxation's can then still be trusted.
        ceiling = best + PROVED_WITHIN * abs(best) + ZERO_COST
        if max(bounds.values()) > ceiling:
            scip_status = f"a bound of {max(bounds.values()):.8g} is above a point, and is not used"
            bounds = {"relaxation": bounds["relaxation"] if _cost(relaxed) <= ceiling else nan}
        bound_by = max(bounds, key=bounds.__getitem__)
        bound = min(bounds[bound_by], best)
        return {
            "reference_cost": _cost(reference),
            "q_cvx": _cost(convex),
            "q_disc": best,
            "q_disc_ipopt": _cost(points[local_by]),
            "lower_bound": bound,
            "gap": _excess(_cost(convex), best),
            "gap_at_most": _excess(_cost(convex), bound),
            "status": _verdict(_cost(convex), best, bound),
            "q_refined": _cost(points["refinement"]),
            "q_relaxed": _cost(relaxed),
            "q_cvx_solver": convex_by,
            "q_disc_solver": best_by,
            "bound_solver": "" if isnan(bound) else bound_by,
            "reference_status": "valid" if isinstance(reference, Plan) else "invalid",
            "q_cvx_status": _status(convex),
            "ipopt_status": _status(points[local_by]) if self._seconds["ipopt"] else "not needed",
            "scip_status": scip_status,
            **{f"{name}_seconds": seconds for name, seconds in self._seconds.items()},
            "seconds": perf_counter() - started,
        }

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        started = perf_counter()
        yield
        self._seconds[name] += perf_counter() - started

    def _polish(self, pattern: Pattern) -> Found:
        found = self._planner.solve(pattern, Daqp)
        if isinstance(found, Failure) and not found.infeasible:
            return self._planner.solve(pattern, Highs)
        return found

    def _prove(
        self, relaxed: Plan, points: dict[str, Found], bounds: dict[str, float], limit_s: float
    ) -> str:
        """Add what branching finds in half the time, and SCIP in the rest, for as long as the gap
        is open. Returns SCIP's status."""
        verified, best = self._nonconvex.verified, _best(points)[1]
        if proved(best, relaxed.cost):
            return "not needed"
        if limit_s == 0:
            return "not run"
        with self._timed("branching"):
            tree = Branching(self._planner, relaxed, inf if isnan(best) else best)
            tree.search(limit_s / 2)
        points["branching"], bounds["branching"] = verified(tree.best), tree.bound
        if tree.bound == inf or proved(best := _best(points)[1], tree.bound):
            return "not needed"
        with self._timed("scip"):
            left_s = max(limit_s - self._seconds["branching"], 0.0)
            outcome, pattern = solve_exactly(self._planner, self._instant, relaxed, best, left_s)
        bounds["SCIP"] = outcome.bound
        if pattern is not None:
            points["SCIP"] = verified(self._polish(pattern))
        return outcome.status

    def _search(self, convex: Found, relaxed: Found, reference: Found) -> tuple[Found, str]:
        """Ipopt's best. It is not given the refined point, so that the two can be compared."""
        if (
            isinstance(convex, Plan)
            and convex.multipliers is None
            and convex.cost <= _cost(relaxed)
        ):
            return convex, "Ipopt"  # no input at all is needed
        name = self._nonconvex.ipopt.name
        starts = [each for each in (convex, relaxed, reference) if isinstance(each, Plan)]
        with self._timed("ipopt"):
            found = self._nonconvex.search(starts, self._polish, _cost(relaxed))
        # A local search that ends above its start has found the start.
        worse = isinstance(found, Plan) and found.cost > _cost(convex)
        return (convex if worse else found), name


def _cost(found: Found) -> float:
    return found.cost if isinstance(found, Plan) else nan


def _status(found: Found) -> str:
    return "optimal" if isinstance(found, Plan) else found.reason


def _verdict(q_cvx: float, q_disc: float, bound: float) -> str:
    if bound == inf:
        return "infeasible"
    if isnan(q_disc) or isnan(bound):
        return "failed"
    if not proved(q_disc, bound):
        return "bracketed"
    return "zero cost" if abs(q_cvx) <= ZERO_COST else "proved"


def _best(points: dict[str, Found]) -> tuple[str, float]:
    """The least cost, and the first solver that reached it."""
    costs = {name: found.cost for name, found in points.items() if isinstance(found, Plan)}
    least = min(costs.values(), default=nan)
    return next((name for name in costs if costs[name] <= least + 1e-8 * abs(least)), ""), least


def _excess(cost: float, base: float) -> float:
    """(cost − base) / base. Over a base of zero it is 0 if the cost is zero too, else infinite."""
    if abs(base) <= ZERO_COST and not isnan(cost):
        return 0.0 if cost <= ZERO_COST else inf
    return (cost - base) / abs(base) if base else nan
