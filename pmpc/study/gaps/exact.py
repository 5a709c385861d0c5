"""Q_disc in its exact mixed-integer form, for SCIP."""

from dataclasses import replace
from math import isnan, sqrt
from time import perf_counter

import numpy as np
import pyomo.environ as pyo

from pmpc.control.nonconvex import trajectory
from pmpc.control.patterns import pattern_near
from pmpc.control.planner import Planner
from pmpc.control.plans import Plan
from pmpc.models import Parameters
from pmpc.models.data import Pattern
from pmpc.models.problems import q_disc_binary
from pmpc.models.stability import Reach
from pmpc.solvers import scip

_LEAST_S = 0.1


def solve_exactly(
    planner: Planner, parameters: Parameters, relaxed: Plan, best: float, until: float
) -> tuple[scip.ScipAnswer, Pattern | None]:
    """SCIP's bound, and the pattern of any point that it finds to cost less than `best`."""
    reach = None if isnan(best) else reach_of(planner, relaxed, best)
    if reach is None:
        return scip.ScipAnswer("no bound on the inputs"), None
    if until - perf_counter() < _LEAST_S:
        return scip.ScipAnswer("no time left"), None
    model = planner.model(q_disc_binary, parameters, reach)
    # SCIP's tolerances are absolute, so it is given a cost near a thousand.
    scale = 1e3 / (abs(best) or 1.0)
    objective = next(model.component_data_objects(pyo.Objective, active=True))
    objective.expr = scale * objective.expr
    outcome = scip.solve(model, scale * best, until)
    outcome = replace(outcome, bound=outcome.bound / scale)
    if not outcome.found:
        return outcome, None
    return outcome, pattern_near(*trajectory(model), planner.thresholds)


def reach_of(planner: Planner, relaxed: Plan, best: float) -> Reach | None:
    """Bound every input u and frequency ω of the points that cost less than `best`.

    The relaxation is convex with its minimum at z*, so such a point lies in the ellipsoid ½ (z −
    z*)ᵀ H (z − z*) ≤ best − cost(z*)."""
    form, size = planner.condensed, relaxed.inputs.size
    hessian = form.qp.hessian
    # Of a Hessian that is not diagonal, its dominant diagonal part gives a valid ellipsoid.
    curvature = 2 * hessian.diagonal() - abs(hessian).sum(axis=1)
    if (curvature < 0).any() or not curvature[:size].all():
        return None
    radius = 1.001 * sqrt(2 * max(best - relaxed.cost, 0.0)) + 1e-6
    spread = radius / np.sqrt(curvature[:size])
    by_slot = np.linalg.norm(form.qp.rows[:, :size] * spread, axis=1)
    by_slot = np.concatenate([np.zeros(len(form.columns)), by_slot, [0.0]])
    rows = slice(size, 2 * size)
    swing = by_slot[form.target[rows]] * np.abs(form.scale[rows]) + 1e-9
    sides = np.array([-1.0, 1.0])
    return Reach(
        input=relaxed.inputs[..., None] + spread.reshape(*relaxed.inputs.shape, 1) * sides,
        frequency=relaxed.frequency[..., None] + swing.reshape(*relaxed.inputs.shape, 1) * sides,
    )
