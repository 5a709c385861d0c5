"""Solves a user's Pyomo model with the solvers that pmpc has."""

from dataclasses import dataclass
from math import inf, nan
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from pmpc.basics.errors import InputError, suggestion
from pmpc.control.nonconvex import RELAXATIONS, trajectory
from pmpc.solvers import scip
from pmpc.solvers.ipopt import ipopt_for
from pmpc.solvers.nl import load_values
from pmpc.solvers.qp import INFEASIBLE, OPTIMAL, TIME_OUT

_SOLVERS = ("ipopt", "scip", "highs")
_MISS = 1e-7  # by which a starting point may miss a constraint, and still count as a solution
_SCIP_LARGEST = 1e19  # past which SCIP takes a cost for infinite


@dataclass(frozen=True)
class Solution:
    """The outcome of `pmpc.solve`."""

    status: str  # "optimal", "infeasible", "time limit reached", or another reason for no solution
    cost: float  # NaN without a solution
    solver: str
    is_local: bool = False  # whether a cheaper solution may exist elsewhere


def solve(model: Any, solver: str | None = None, limit_s: float = 30) -> Solution:
    """Solve a model from `open_loop_model`, however you have changed it, and load its values.

    Args:
        model: A Pyomo model with one active objective. Its values are where Ipopt starts.
        solver: "ipopt", "scip" or "highs". By default, SCIP takes a model with integer variables,
            and Ipopt any other.
        limit_s: The time that the solver may take.

    Returns:
        An object with the attributes `status`, `cost` and `solver`. `is_local` is true of Ipopt's
        answer to a model with nonlinear constraints, such as Q_disc. If there is no solution,
        the cost is NaN and the model keeps its values.

    Example:
        >>> found = pmpc.solve(pmpc.open_loop_model("gap-wide", "q_disc"))
        >>> found.status, round(found.cost, 1)
        ('optimal', 390.6)
    """
    if not isinstance(model, pyo.Block) or model.nobjectives() != 1:
        raise InputError("solve needs a Pyomo model with one active objective")
    if not (isinstance(limit_s, Real) and 0 < limit_s < inf):
        raise InputError(f"limit_s is {limit_s!r}; give a positive number of seconds")
    variables = [each for each in model.component_data_objects(pyo.Var) if not each.fixed]
    usual = "ipopt" if all(each.is_continuous() for each in variables) else "scip"
    if (name := str(solver or usual).lower()) not in _SOLVERS:
        raise InputError(f"solver: {suggestion(name, _SOLVERS)}")
    start = [each.value for each in variables]
    by = {"ipopt": _by_ipopt, "scip": _by_scip, "highs": _by_highs}[name]
    found = by(model, variables, perf_counter() + limit_s)
    if np.isnan(found.cost):
        load_values(variables, start)
    return found


def _objective(model: Any) -> Any:
    return next(model.component_data_objects(pyo.Objective, active=True))


def _by_ipopt(model: Any, variables: list[Any], until: float) -> Solution:
    """Q_disc is tried from its start, and again by tightening its stability set step by step."""
    rows = list(model.component_data_objects(pyo.Constraint, active=True))
    is_local = any(row.body.polynomial_degree() not in (0, 1) for row in rows)
    ipopt, objective, start = ipopt_for(model), _objective(model), [v.value for v in variables]
    points = [(pyo.value(objective), start)] if is_local and _is_solution(rows, variables) else []
    paths: list[list[float | None]] = [[None]]
    if is_local and hasattr(model, "relaxation") and model.relaxation.fixed:
        inputs, frequency = (np.nan_to_num(np.abs(each)).max() or 1.0 for each in trajectory(model))
        paths.append([*(inputs * frequency * each for each in RELAXATIONS), model.relaxation.value])
    statuses = []
    for path in paths:
        load_values(variables, start)
        for relaxation in path:
            if relaxation is not None:
                model.relaxation.fix(relaxation)
            status = ipopt.solve(until - perf_counter())
        statuses.append(status)
        if status == OPTIMAL:
            points.append((pyo.value(objective), [each.value for each in variables]))
    if not points:
        return Solution(INFEASIBLE if "infeasible" in status else status, nan, ipopt.name, is_local)
    cost, values = min(points, key=lambda point: objective.sense * point[0])
    load_values(variables, values)
    return Solution(OPTIMAL if OPTIMAL in statuses else status, cost, ipopt.name, is_local)


def _is_solution(rows: list[Any], variables: list[Any]) -> bool:
    for each in (each for each in variables if each.value is not None):
        low, high = each.bounds
        if (low is not None and each.value < low) or (high is not None and each.value > high):
            return False
    return all(row(exception=False) is not None and row.slack() >= -_MISS for row in rows)


def _by_scip(model: Any, variables: list[Any], until: float) -> Solution:
    if not scip.available():
        raise InputError(f"this model needs SCIP: {scip.INSTALL}")
    answer = scip.solve(model, _objective(model).sense * _SCIP_LARGEST, until)
    if not answer.found:
        return Solution(INFEASIBLE if answer.status == OPTIMAL else answer.status, nan, "SCIP")
    return Solution(answer.status, pyo.value(_objective(model)), "SCIP", answer.status != OPTIMAL)


def _by_highs(model: Any, variables: list[Any], until: float) -> Solution:
    rows = model.component_data_objects(pyo.Constraint, active=True)
    for row in (row for row in rows if row.body.polynomial_degree() not in (0, 1)):
        raise InputError(f"HiGHS takes only linear constraints, and '{row.name}' is not one")
    quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    results = SolverFactory("highs").solve(model, time_limit=until - perf_counter(), **quiet)
    ending = results.termination_condition.name
    if ending != "convergenceCriteriaSatisfied":
        known = {"provenInfeasible": INFEASIBLE, "maxTimeLimit": TIME_OUT}
        return Solution(known.get(ending, ending), nan, "HiGHS")
    results.solution_loader.load_vars()
    return Solution(OPTIMAL, pyo.value(_objective(model)), "HiGHS")
