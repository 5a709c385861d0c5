"""The bound by duality at one state, and the pattern of the point that it suggests."""

from math import inf
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pmpc.control.nonconvex import proved
from pmpc.control.patterns import pattern_near
from pmpc.control.planner import Planner
from pmpc.control.plans import Plan
from pmpc.models.data import Pattern
from pmpc.solvers.lagrangian import Quadratic, checked_bound
from pmpc.solvers.semidefinite import ascent

MOST_DECISIONS = 1_500  # past which a step takes seconds


class Dual(NamedTuple):
    status: str
    bound: float = -inf
    pattern: Pattern | None = None


def dual_bound(planner: Planner, relaxed: Plan, best: float, until: float) -> Dual:
    """For the planner's sample. It stops once it proves the cost `best`, or at a time of
    `perf_counter`."""
    if (count := len(planner.condensed.columns)) > MOST_DECISIONS:
        return Dual(f"skipped: {count:,} decisions are more than {MOST_DECISIONS:,}")
    program, status, found, bound = program_of(planner, relaxed), "optimal", None, -inf
    for point in ascent(program, abs(best if best < inf else relaxed.cost) or 1.0):
        # The last ones may be too near the edge of convexity to pass, so each is checked.
        if point.bound > bound and (checked := checked_bound(program, point.multipliers)) > bound:
            found, bound = point, checked
        if best < inf and proved(best, bound):
            break
        if perf_counter() > until:
            status = "time limit reached"
            break
    if found is None:
        return Dual("skipped: the cost is not strictly convex")
    inputs = found.minimizer[: relaxed.inputs.size].reshape(relaxed.inputs.shape)
    frequency = (program.free + program.response @ found.minimizer).reshape(inputs.shape)
    return Dual(status, bound, pattern_near(inputs, frequency, planner.thresholds))


def program_of(planner: Planner, relaxed: Plan) -> Quadratic:
    """From the compiled model. To leave a row out can only weaken a bound, so of a row's two sides,
    only the one that is nearer to the relaxation's answer is kept, and both if they meet."""
    form, size = planner.condensed, relaxed.inputs.size
    bounds = planner.bounds(relaxed.pattern)
    assert bounds, "the relaxation has a solution"
    (lower, upper), slots = bounds, np.vstack([np.eye(len(form.columns)), form.qp.rows])
    values = slots @ relaxed.decisions[form.columns]
    below, above = values - lower, upper - values
    floors = np.isfinite(lower) & ((below <= above) | (lower == upper))
    ceilings = np.isfinite(upper) & ((above < below) | (lower == upper))
    floors[:size], ceilings[:size] = np.isfinite(lower[:size]), np.isfinite(upper[:size])

    target, scale = form.target[size : 2 * size], form.scale[size : 2 * size]
    return Quadratic(
        form.qp.hessian.toarray(),
        form.qp.gradient,
        planner.compiled.constant,
        rows=np.vstack([-slots[floors], slots[ceilings]]),
        limits=np.concatenate([-lower[floors], upper[ceilings]]),
        free=planner.foresee(np.zeros(0))[:-1].flatten(),
        response=slots[target] * np.where(target >= 0, scale, 0)[:, None],
        thresholds=np.tile(planner.thresholds.T, len(relaxed.inputs)),
    )
