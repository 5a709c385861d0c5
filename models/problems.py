"""The problems. They differ only in the stability set."""

import pyomo.environ as pyo

from .constraints import (
    cost,
    initial_state,
    input_limits,
    line_limits,
    long_moves,
    safe_band,
    settling,
)
from .data import Parameters, Pattern, Problem
from .devices import lag, move_cost, ramp, stored_energy
from .dynamics import dynamics
from .index_sets import index_sets
from .stability import (
    Reach,
    binary_stability,
    convex_stability,
    quadratic_stability,
    smooth_stability,
)
from .variables import declare_parameters, fix_parameters, unknowns

SHARED = (
    *(index_sets, declare_parameters, unknowns, cost),
    *(initial_state, dynamics, settling, long_moves),
    *(input_limits, line_limits, safe_band),
    *(lag, ramp, stored_energy, move_cost),
)


def shared_model(
    name: str, problem: Problem, parameters: Parameters | None = None
) -> pyo.ConcreteModel:
    """The model without the stability set. If `parameters` is None, they stay open for
    compiling."""
    m = pyo.ConcreteModel(name=name)
    for block in SHARED:
        block(m, problem)
    if parameters is not None:
        fix_parameters(m, problem, parameters)
    return m


def q_disc(problem: Problem, parameters: Parameters | None) -> pyo.ConcreteModel:
    """Q_disc, the non-convex problem, in the smooth form that Ipopt takes."""
    m = shared_model("Q_disc", problem, parameters)
    smooth_stability(m, problem)
    return m


def q_cvx(problem: Problem, parameters: Parameters | None, pattern: Pattern) -> pyo.ConcreteModel:
    """Q_cvx, the convex part of Q_disc around a reference trajectory with this pattern."""
    m = shared_model("Q_cvx", problem, parameters)
    convex_stability(m, problem, pattern)
    return m


def q_disc_quadratic(problem: Problem, parameters: Parameters | None) -> pyo.ConcreteModel:
    """Q_disc with two quadratic constraints at each bus and move, and no further variable."""
    m = shared_model("Q_disc", problem, parameters)
    quadratic_stability(m, problem)
    return m


def q_disc_binary(
    problem: Problem, parameters: Parameters | None, reach: Reach
) -> pyo.ConcreteModel:
    """Q_disc as a mixed-integer quadratic program, exact for points within `reach`."""
    m = shared_model("Q_disc", problem, parameters)
    binary_stability(m, problem, reach)
    return m
