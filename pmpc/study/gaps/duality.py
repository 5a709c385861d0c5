"""The bound by duality at one state, and the pattern of the point that it suggests."""

from math import inf
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats
from pmpc.control.nonconvex import proved
from pmpc.control.patterns import ANYWHERE, pattern_near
from pmpc.control.planner import Planner
from pmpc.control.plans import Plan
from pmpc.models.data import Pattern
from pmpc.solvers.lagrangian import Quadratic, checked_bound
from pmpc.solvers.semidefinite import ascent

MOST_DECISIONS = 1_500  # past which a step takes seconds


class Multipliers(NamedTuple):
    """The multipliers of the condensed QP's decisions and rows, and of the two products at each
    input."""

    on_lower: Floats
    on_upper: Floats
    on_low: Floats
    on_high: Floats


class Dual(NamedTuple):
    status: str
    bound: float = -inf
    pattern: Pattern | None = None
    multipliers: Multipliers | None = None


def dual_bound(planner: Planner, relaxed: Plan, best: float, until: float) -> Dual:
    """A lower bound on Q_disc by duality, at the planner's current sample. It stops once it proves
    the cost `best`, or when `perf_counter()` passes `until`."""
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
    pattern = pattern_near(inputs, frequency, planner.thresholds)
    return Dual(status, bound, pattern, _spread(found.multipliers, *_sides(planner, relaxed)))


def _spread(multipliers: Floats, floors: Bools, ceilings: Bools) -> Multipliers:
    """Expand the multipliers to all constraints, with a 0 for each side that was left out."""
    rows = np.count_nonzero(floors) + np.count_nonzero(ceilings)
    on_products, on_rows = np.split(multipliers, [len(multipliers) - rows])
    on_lower, on_upper = np.zeros((2, len(floors)))
    on_lower[floors], on_upper[ceilings] = np.split(on_rows, [np.count_nonzero(floors)])
    return Multipliers(on_lower, on_upper, *np.split(on_products, 2))


class Stated(NamedTuple):
    """Q_disc at the planner's sample: lower ≤ slots z ≤ upper, and ω = free + response z."""

    slots: Floats
    lower: Floats
    upper: Floats
    free: Floats
    response: Floats
    thresholds: Floats  # the low ones and the high ones, in two rows


def stated(planner: Planner) -> Stated | None:
    """Q_disc as matrices, from the compiled model. None if no decision can meet some row."""
    form, (moves, width) = planner.condensed, planner.compiled.shape
    if (bounds := planner.bounds(np.full((moves, width), ANYWHERE))) is None:
        return None
    slots, rows = (
        np.vstack([np.eye(len(form.columns)), form.qp.rows]),
        slice(moves * width, 2 * moves * width),
    )
    target, scale = form.target[rows], form.scale[rows]
    return Stated(
        slots,
        lower=bounds[0].copy(),
        upper=bounds[1].copy(),
        free=planner.foresee(np.zeros(0))[:-1].flatten(),
        response=slots[target] * np.where(target >= 0, scale, 0)[:, None],
        thresholds=np.tile(planner.thresholds.T, moves),
    )


def _sides(planner: Planner, relaxed: Plan) -> tuple[Bools, Bools]:
    """Choose the lower and upper bounds to keep: of each row, the side nearer to the relaxation's
    solution, or both if they are equal. Leaving a side out can only weaken the dual bound."""
    form, size = planner.condensed, relaxed.inputs.size
    bounds = planner.bounds(relaxed.pattern)
    assert bounds, "the relaxation has a solution"
    (lower, upper), z = bounds, relaxed.decisions[form.columns]
    values = np.append(z, form.qp.rows @ z)
    below, above = values - lower, upper - values
    floors = np.isfinite(lower) & ((below <= above) | (lower == upper))
    ceilings = np.isfinite(upper) & ((above < below) | (lower == upper))
    floors[:size], ceilings[:size] = np.isfinite(lower[:size]), np.isfinite(upper[:size])
    return floors, ceilings


def program_of(planner: Planner, relaxed: Plan) -> Quadratic:
    whole, (floors, ceilings) = stated(planner), _sides(planner, relaxed)
    assert whole
    return Quadratic(
        planner.condensed.qp.hessian.toarray(),
        planner.condensed.qp.gradient,
        planner.constant,
        rows=np.vstack([-whole.slots[floors], whole.slots[ceilings]]),
        limits=np.concatenate([-whole.lower[floors], whole.upper[ceilings]]),
        free=whole.free,
        response=whole.response,
        thresholds=whole.thresholds,
    )
