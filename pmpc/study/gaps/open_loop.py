"""The problem that a region faces at one state, as an ordinary Pyomo model."""

from math import inf
from typing import Any, Literal

import pyomo.environ as pyo

from pmpc.basics.errors import InputError, listing
from pmpc.control.nonconvex import load_plan
from pmpc.control.plans import Failure, Plan
from pmpc.control.references import Case, References
from pmpc.models import q_cvx, q_disc
from pmpc.models.problems import q_disc_binary
from pmpc.models.stability import Reach
from pmpc.network.measurement import Measurement
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.simulation.setup import resolve
from pmpc.solvers.working_set import WorkingSet
from pmpc.study.gaps.bracket import convexified
from pmpc.study.gaps.branching import Branching
from pmpc.study.gaps.exact import reach_of
from pmpc.study.gaps.states import listed_states, states_of

_PROBLEMS = ("q_cvx", "q_disc", "q_disc_miqp")
_ROOM = 4  # times the cost of a known plan, up to which the mixed-integer form is exact
_SEARCH_S = 5.0  # for such a plan, where no reference gives one


def open_loop_model(
    scenario: ScenarioSource,
    problem: Literal["q_cvx", "q_disc", "q_disc_miqp"] = "q_cvx",
    *,
    at: float | Measurement = 0.0,
    region: str | int | None = None,
) -> Any:
    """Build the optimization problem of one region at one state, to inspect or solve yourself.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        problem: "q_cvx" for the convex problem, "q_disc" for the nonconvex one, or "q_disc_miqp"
            for the mixed-integer form of Q_disc.
        at: The state: a time of the closed-loop run in seconds, or a `Measurement` of your own.
        region: The number of the region's protected bus or, if the scenario lists its regions,
            its place from 1. It may be left out if there is only one region.

    Returns:
        An ordinary Pyomo model for `pmpc.solve`, whose values are the best plan that pmpc knows.

    Example:
        >>> model = pmpc.open_loop_model("paper-ieee9", "q_cvx", at=0.1)
        >>> model.nobjectives()
        1
    """
    if problem not in _PROBLEMS:
        raise InputError(f"problem is {problem!r}; choose from {', '.join(_PROBLEMS)}")
    if len(wanted := listed_states(at)) != 1:
        raise InputError("at: give one time in seconds, or one pmpc.Measurement")
    [state] = states_of(resolve(load_scenario(scenario)), wanted, progress=False)
    regions = {case.planner.problem.region: case for case in state}
    name = next(iter(regions)) if region is None and len(regions) == 1 else str(region)
    if name not in regions:
        raise InputError(f"region is {region!r}; choose from {listing(regions)}")
    return _without_rules(_model(regions[name], problem))


def _model(case: Case, problem: str) -> Any:
    _, planner, parameters, choice = case
    references = References(planner, parameters, choice)
    around = convexified(references, lambda pattern: planner.solve(pattern, WorkingSet))
    best = around.plan if problem == "q_cvx" else _best(references, around.plan)
    if problem == "q_cvx":
        model = planner.model(q_cvx, parameters, around.trajectory.pattern)
    elif problem == "q_disc":
        model = planner.model(q_disc, parameters)
    else:
        model = planner.model(q_disc_binary, parameters, _reach(references, best))
    if isinstance(best, Plan):
        load_plan(planner, best, model, [label.on(model) for label in planner.compiled.variables])
    if (unit := planner.problem.cost_unit) != 1:
        for objective in model.component_data_objects(pyo.Objective, active=True):
            objective.expr = unit * objective.expr
    return model


def _best(references: References, convex: Plan | Failure) -> Plan | Failure:
    best, relaxed = references.refined(convex), references.relaxed
    if isinstance(relaxed, Plan) and isinstance(best, Failure):
        (tree := Branching(references.planner, relaxed, inf)).search(_SEARCH_S)
        return tree.best
    return best


def _reach(references: References, best: Plan | Failure) -> Reach:
    relaxed, reach = references.relaxed, None
    if isinstance(relaxed, Plan) and isinstance(best, Plan):
        reach = reach_of(references.planner, relaxed, _ROOM * abs(best.cost) + 1)
    if reach is None:
        raise InputError(
            "the mixed-integer form takes its bounds from a plan and from a cost on every input, "
            "and at this state one of them is lacking; use q_disc"
        )
    return reach


def _without_rules(model: Any) -> Any:
    """Drop a model's construction rules, which are no longer needed and would prevent pickling."""
    for component in model.component_objects((pyo.Constraint, pyo.Objective, pyo.Expression)):
        component._rule = None
    model.feeds = []
    return model
