"""The multipliers that give the best Lagrangian bound: a semidefinite program, by a barrier method.

It maximizes  bound(y) + t (log det Hessian(y) + Σ log y)  for a falling t, with Newton's step in
closed form. Nothing here needs to be right for a bound to be: `checked_bound` decides that.
"""

from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.solvers.lagrangian import Quadratic

_FALL = 0.15  # of t, once Newton's method is near its aim
_RIDGE = 1e-13
_FARTHEST = 1e7  # times its start: a drag keeps a multiplier that costs nothing from passing that
_LAST = 1e-7  # of the cost, that the barrier may still take from the bound
_ITERATIONS = 200


class Point(NamedTuple):
    multipliers: Floats
    bound: float
    minimizer: Floats
    factor: Any  # of the Lagrangian's Hessian


def ascent(program: Quadratic, scale: float) -> Iterator[Point]:
    """Ever better multipliers. `scale` is about the least cost. There are none unless the cost is
    strictly convex."""
    size, curvature = len(program.free), program.hessian.diagonal()
    if not (curvature > 0).all():
        return
    reach = np.sqrt(scale / curvature)  # about how large each decision can be
    coupling = np.abs(program.response) * reach * reach[:size, None]
    start = np.concatenate(
        [
            np.full(
                2 * size, 0.05 * scale / max(coupling.sum(0).max(), coupling.sum(1).max(), 1e-300)
            ),
            scale / len(program.rows.T) / (np.linalg.norm(program.rows * reach, axis=1) + 1e-300),
        ]
    )
    # Where no input moves a frequency, the thresholds set the scale.
    start[: 2 * size] = np.minimum(
        start[: 2 * size], scale / (reach[:size] * np.abs(program.thresholds)).ravel()
    )
    if (point := _point(program, start)) is None:
        return
    t = max(scale, scale - point.bound) / len(start)
    drag, slack = 1 / (_FARTHEST * start), t / start
    for _ in range(_ITERATIONS):
        yield point
        y = point.multipliers
        rise, bend, rise_of_log, bend_of_log = _derivatives(program, point)
        both = np.tile(bend_of_log, (2, 2))
        bend[: 2 * size, : 2 * size] += t * both
        bend[np.diag_indices_from(bend)] = bend.diagonal() * (1 + _RIDGE) + slack / y
        try:
            factors = linalg.cho_factor(bend, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return
        pull = rise_of_log + 1 / y - drag
        step = linalg.cho_solve(factors, rise + t * pull, check_finite=False)
        if step @ (rise + t * pull) < 0.1 * t * len(y):
            if t * len(y) < _LAST * scale:
                return
            t *= _FALL
            step = linalg.cho_solve(factors, rise + t * pull, check_finite=False)
        if (found := _line_search(program, point, step, t, drag)) is None:
            return
        change = t / y - slack - slack / y * step
        point, slack = found, slack + _longest(slack, change) * change
        slack = np.clip(slack, 1e-4 * t / point.multipliers, 1e4 * t / point.multipliers)


def _point(program: Quadratic, multipliers: Floats) -> Point | None:
    hessian, gradient, constant = program.lagrangian(multipliers)
    try:
        factor = linalg.cholesky(hessian, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return None
    minimizer = -linalg.cho_solve((factor, True), gradient, check_finite=False)
    return Point(multipliers, float(constant + gradient @ minimizer / 2), minimizer, factor)


def _derivatives(program: Quadratic, point: Point) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradient and the negative Hessian of the bound, and then those of log det."""
    size, z = len(program.free), point.minimizer
    inverse = linalg.lapack.dtrtri(point.factor, lower=True)[0]
    of_input, of_frequency = inverse[:, :size], inverse @ program.response.T
    apart = program.free + program.response @ z - program.thresholds
    slopes = [of_input * side + of_frequency * z[:size] for side in apart]
    slopes_of_all = np.hstack([*slopes, inverse @ program.rows.T])
    mixed = of_frequency.T @ of_input
    rise_of_log = np.zeros(len(point.multipliers))
    rise_of_log[: 2 * size] = np.tile(2 * mixed.diagonal(), 2)
    bend_of_log = 2 * (mixed * mixed.T + (of_input.T @ of_input) * (of_frequency.T @ of_frequency))
    return program.constraints(z), slopes_of_all.T @ slopes_of_all, rise_of_log, bend_of_log


def _longest(values: Floats, step: Floats) -> float:
    """The share of a step, up to 1, that keeps them positive."""
    return min(1.0, 0.99 / max(float((-step / values).max()), 1e-300))


def _line_search(
    program: Quadratic, point: Point, step: Floats, t: float, drag: Floats
) -> Point | None:
    def merit(at: Point | None) -> float:
        if at is None:
            return -inf
        logs = 2 * np.log(at.factor.diagonal()).sum() + np.log(at.multipliers).sum()
        return float(at.bound + t * (logs - drag @ at.multipliers))

    share, before = _longest(point.multipliers, step), merit(point)
    for _ in range(30):
        if merit(trial := _point(program, point.multipliers + share * step)) > before:
            return trial
        share /= 2
    return None
