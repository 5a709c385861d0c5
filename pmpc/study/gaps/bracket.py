"""The gap at one state: lower_bound ≤ q_disc ≤ q_refined ≤ q_cvx ≤ reference_cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, isnan, nan
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.control.nonconvex import PROVED_WITHIN, ZERO_COST, Nonconvex, proved
from pmpc.control.patterns import ANYWHERE
from pmpc.control.plans import Failure, Plan
from pmpc.control.references import Case, References, ReferenceTrajectory
from pmpc.control.refinement import refine
from pmpc.models.data import Pattern
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet
from pmpc.study.gaps.branching import Branching
from pmpc.study.gaps.certificates import certificate_of
from pmpc.study.gaps.duality import Dual, dual_bound
from pmpc.study.gaps.exact import solve_exactly

Found = Plan | Failure

_COSTS = ["reference_cost", "q_cvx", "q_disc", "q_disc_ipopt", "lower_bound", "q_refined"]
_COSTS += ["q_relaxed", "reference_cost_anyway", "duality_bound"]
_OWN_SHARE = 0.6  # of the time limit, for branching; duality may take longer if it must
_DUAL_SHARE = 0.8
_FIRST_TRY = 0.06  # share of the time limit for a first try at branching, before duality
_BRANCH_SHARE = 0.05  # for the solve of one branch
_SMALL = 200  # the most inputs for which branching gets that first try


class Convexified(NamedTuple):
    trajectory: ReferenceTrajectory
    plan: Found  # of Q_cvx around it
    is_stand_in: bool  # whether the barrier law has served for the chosen reference

    def status(self, followed: Found) -> str:
        """The row's `reference_status`. `followed` is the reference, evaluated as a plan."""
        return (
            "replaced" if self.is_stand_in else "valid" if isinstance(followed, Plan) else "invalid"
        )


def convexified(references: References, solve: Callable[[Pattern], Found]) -> Convexified:
    """Solve Q_cvx around the chosen reference trajectory. As in the closed loop, the barrier law is
    the reference if the chosen one gives no plan."""
    chosen = references.named(references.choice.chosen)
    if chosen is not None:
        plan = solve(chosen.pattern)
        if isinstance(plan, Plan) or chosen is references.barrier:
            return Convexified(chosen, plan, False)
    return Convexified(references.barrier, solve(references.barrier.pattern), True)


class Bracket:
    """Works out one row of a gap study."""

    def __init__(self, case: Case, nonconvex: Nonconvex) -> None:
        self._planner, self._nonconvex, self._parameters = case.planner, nonconvex, case.parameters
        self._seconds = dict.fromkeys(
            ("q_cvx", "refinement", "ipopt", "branching", "scip", "duality"), 0.0
        )
        self._dual = Dual("not run")
        self._references = References(case.planner, case.parameters, case.choice)
        self._reference = self._references.barrier.inputs
        self._convex_by = "HiGHS"
        self._relaxed: Found = Failure("not run")
        self._points: dict[str, Found] = {}
        nonconvex.move_to(case.parameters)

    def row(self, limit_s: float, ipopt: bool = True) -> dict[str, Any]:
        """Compute the costs and bounds at this state. Q_cvx, the relaxation and the refinement
        always run, and the other solvers share `limit_s`."""
        started = perf_counter()
        planner, verified = self._planner, self._nonconvex.verified
        around = convexified(self._references, self._convex)
        self._reference, convex_by = around.trajectory.inputs, self._convex_by
        followed = planner.evaluate(*around.trajectory, WorkingSet)
        reference, convex = verified(followed), verified(around.plan)
        if cost_of(reference) < cost_of(convex) * (1 - 1e-9) - ZERO_COST:
            reference = Failure("it is cheaper than Q_cvx only by the tolerance of the check")
        relaxed = self._relaxed = self._polish(np.full_like(around.trajectory.pattern, ANYWHERE))
        with self._timed("refinement"):
            refined = self._references.refined(convex)
        points = {convex_by: convex, "refinement": verified(refined)}
        bounds = {
            "relaxation": inf
            if isinstance(relaxed, Failure) and relaxed.infeasible
            else cost_of(relaxed)
        }

        def is_open() -> bool:
            bound = max(bounds.values())
            return isinstance(relaxed, Plan) and bound < inf and not proved(_best(points)[1], bound)

        until = perf_counter() + limit_s
        if limit_s and is_open() and isinstance(relaxed, Plan):
            self._prove(relaxed, points, bounds, limit_s)
        local: Found = Failure("not run")
        if ipopt:
            end = (until + perf_counter()) / 2 if is_open() else until
            local = verified(
                self._search(
                    convex, relaxed, reference, max(bounds.values()), end if limit_s else inf
                )
            )
        points = {convex_by: convex, self._nonconvex.solver_name: local} | points
        scip_status = "not run" if is_open() else "not needed"
        if limit_s and is_open() and isinstance(relaxed, Plan):
            scip_status = self._ask_scip(relaxed, points, bounds, until)
        self._points = points | {"Q_cvx": convex}

        best_by, best = _best(points)
        # A bound above a verified point is wrong. Only the relaxation's can then still be trusted.
        ceiling = best + PROVED_WITHIN * abs(best) + ZERO_COST
        if max(bounds.values()) > ceiling:
            scip_status = f"a bound of {max(bounds.values()):.8g} is above a point, and is not used"
            bounds = {"relaxation": bounds["relaxation"] if cost_of(relaxed) <= ceiling else nan}
        bound_by = max(bounds, key=bounds.__getitem__)
        bound = min(bounds[bound_by], best)
        row: dict[str, Any] = {
            "reference_cost": cost_of(reference),
            "q_cvx": cost_of(convex),
            "q_disc": best,
            "q_disc_ipopt": cost_of(local),
            "lower_bound": bound,
            "gap": excess(cost_of(convex), best),
            "gap_at_most": excess(cost_of(convex), bound),
            "status": _verdict(cost_of(convex), best, bound),
            "q_refined": cost_of(points["refinement"]),
            "q_relaxed": cost_of(relaxed),
            "q_cvx_solver": convex_by,
            "q_disc_solver": best_by,
            "bound_solver": "" if isnan(bound) else bound_by,
            "reference_status": around.status(reference),
            "q_cvx_status": _status(convex),
            "ipopt_status": _status(local) if self._seconds["ipopt"] or not ipopt else "not needed",
            "scip_status": scip_status,
            **{f"{name}_seconds": s for name, s in self._seconds.items() if name != "duality"},
            "seconds": perf_counter() - started,
            "reference_cost_anyway": followed.cost,
            "reference_miss": followed.amount if isinstance(followed, Failure) else 0.0,
            "duality_bound": bounds["duality"] if bounds.get("duality", -inf) > -inf else nan,
            "duality_status": self._dual.status,
            "duality_seconds": self._seconds["duality"],
            "q_cvx_effort": self._effort(convex),
            "q_disc_effort": self._effort(points.get(best_by)),
        }
        return row | {key: planner.problem.cost_unit * row[key] for key in _COSTS}

    def certificate(self, limit_s: float) -> bytes | None:
        """The row's certificate file; call `row` first. If the row was proved without the dual
        bound, that bound gets `limit_s` of its own here."""
        if not isinstance(relaxed := self._relaxed, Plan):
            return certificate_of(self._planner, None, None, None)
        best = self._points.get(_best(self._points)[0])
        if isinstance(best, Plan) and isinstance(exact := self._polish(best.pattern), Plan):
            best = exact if exact.cost <= best.cost * (1 + PROVED_WITHIN) else best
        cutoff = _cutoff(self._points)
        if self._dual.status == "not run" and limit_s and not proved(cutoff, relaxed.cost):
            self._dual = dual_bound(self._planner, relaxed, cutoff, perf_counter() + limit_s)
        plan = best if isinstance(best, Plan) else None
        return certificate_of(self._planner, plan, relaxed, self._dual.multipliers)

    def _convex(self, pattern: Pattern) -> Found:
        with self._timed("q_cvx"):
            convex, self._convex_by = self._planner.solve(pattern, Highs), "HiGHS"
        if isinstance(convex, Failure):
            self._convex_by = f"DAQP (HiGHS: {convex.reason})"
            return self._planner.solve(pattern, Daqp)
        return convex

    def _effort(self, found: Found | None) -> float:
        """A plan's control effort Σ c u², summed over the steps."""
        if not isinstance(found, Plan):
            return nan
        problem = self._planner.problem
        weights = [each.effort_weight for each in problem.actuators]
        return float(list(problem.moves.values()) @ found.inputs**2 @ weights)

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
    ) -> None:
        """Tighten the lower bound by branching and duality, the cheaper first. Branching closes
        most small problems at once, and no large one."""
        started = perf_counter()
        tree = Branching(self._planner, relaxed, _cutoff(points), _BRANCH_SHARE * limit_s)

        def branch(seconds: float) -> bool:
            with self._timed("branching"):
                tree.search(seconds, _cutoff(points))
            if isinstance(found := self._nonconvex.verified(tree.best), Plan):
                points["branching"] = found
            bounds["branching"] = tree.bound
            return tree.bound == inf or proved(_best(points)[1], tree.bound)

        if relaxed.inputs.size <= _SMALL and branch(_FIRST_TRY * limit_s):
            return
        with self._timed("duality"):
            until = started + _DUAL_SHARE * limit_s
            dual = dual_bound(self._planner, relaxed, _cutoff(points), until)
        bounds["duality"], self._dual = dual.bound, dual
        if proved(_best(points)[1], dual.bound):
            return
        if dual.pattern is not None and isinstance(start := self._polish(dual.pattern), Plan):
            with self._timed("refinement"):
                better = refine(self._planner, start, WorkingSet)
            points["duality"] = self._nonconvex.verified(better)
        if not proved(_best(points)[1], dual.bound):
            branch(started + _OWN_SHARE * limit_s - perf_counter())

    def _ask_scip(
        self, relaxed: Plan, points: dict[str, Found], bounds: dict[str, float], until: float
    ) -> str:
        with self._timed("scip"):
            outcome, pattern = solve_exactly(
                self._planner, self._parameters, relaxed, _best(points)[1], until
            )
        bounds["SCIP"] = outcome.bound
        if pattern is not None:
            points["SCIP"] = self._nonconvex.verified(self._polish(pattern))
        return outcome.status

    def _search(
        self, convex: Found, relaxed: Found, reference: Found, bound: float, until: float
    ) -> Found:
        """Ipopt's best point. Ipopt is not given the refined point, so the two can be compared."""
        if (
            isinstance(convex, Plan)
            and convex.multipliers is None
            and convex.cost <= cost_of(relaxed)
        ):
            return convex  # no input at all is needed
        starts = [each for each in (convex, relaxed, reference) if isinstance(each, Plan)]
        with self._timed("ipopt"):
            found = self._nonconvex.search(starts, self._polish, bound, until)
        # A local search that ends above its start has found the start.
        return convex if isinstance(found, Plan) and found.cost > cost_of(convex) else found

    def plans(self, time_s: float) -> pd.DataFrame:
        """After `row`: the plans of the reference, of Q_cvx, and of the best point of Q_disc."""
        planner, problem = self._planner, self._planner.problem
        inputs = {"reference": self._reference}
        for name, key in (("q_cvx", "Q_cvx"), ("q_disc", _best(self._points)[0])):
            if isinstance(plan := self._points.get(key), Plan):
                inputs[name] = plan.inputs
        starts_s = time_s + problem.step_s * np.array(list(problem.moves))
        places = {
            "region": problem.region,
            "time_s": np.repeat(starts_s.round(12), len(problem.actuators)),
            "bus": np.tile([each.bus for each in problem.actuators], len(starts_s)),
        }
        sides = dict(
            zip(
                ("threshold_low_hz", "threshold_high_hz"),
                np.tile(planner.thresholds.T, len(starts_s)),
                strict=True,
            )
        )
        return pd.concat(
            [
                pd.DataFrame(
                    {
                        "plan": name,
                        **places,
                        "input_pu": u.ravel(),
                        "frequency_hz": planner.foresee(u)[:-1].flatten(),
                        **sides,
                    }
                )
                for name, u in inputs.items()
            ],
            ignore_index=True,
        )


def cost_of(found: Found) -> float:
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


def _cutoff(points: dict[str, Found]) -> float:
    return inf if isnan(best := _best(points)[1]) else best


def excess(cost: float, base: float) -> float:
    """(cost − base) / base. Over a base of zero it is 0 if the cost is zero too, else infinite."""
    if abs(base) <= ZERO_COST and not isnan(cost):
        return 0.0 if cost <= ZERO_COST else inf
    return (cost - base) / abs(base) if base else nan
