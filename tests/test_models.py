"""The Pyomo models, solved as a user would, and against the compiled problem."""

import ast
import io
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from random_networks import random_scenario

import pmpc
from pmpc import models
from pmpc.control.plans import Plan
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet


def solved(model):
    options = {"qp_regularization_value": 1e-12, "time_limit": 60}
    try:
        SolverFactory("highs").solve(model, solver_options=options)
    except NoOptimalSolutionError:  # HiGHS loses values under 1e-4; see docs/solvers.md
        SolverFactory("highs").solve(model, solver_options=options | {"user_bound_scale": 10})
    return pyo.value(model.cost), [model.input[i, 0].value for i in model.controlled]


def lone_machine(*, softened=False, frequency=-0.15, **actuator):
    """M = 2, E = 1, p = −3 and T = 0.1, for one step: ω(1) = ω₀ + (u − 3 − ω₀) / 20."""
    problem = models.Problem(
        buses=(models.Bus(1, inertia=2.0, damping=1.0),),
        lines=(),
        actuators=(models.Actuator(1, (-0.1, 0.1), effort_weight=3.0, **actuator),),
        bands=(models.Band(1, (-0.2, 0.2), recovery_hz=0.01, violation_weight=400.0),),
        step_s=0.1,
        horizon_steps=1,
        angle_rate=1.0,
        discretization="euler",
    )
    arrays = np.zeros(0), np.array([frequency]), np.array([[-3.0]]), np.zeros(1)
    return models.q_cvx(problem, models.Parameters(*arrays, np.array([softened])), np.array([[-1]]))


def test_a_hard_band_takes_the_least_input_that_holds_it():
    assert solved(lone_machine()) == (pytest.approx(3 * 1.85**2), [pytest.approx(1.85)])


def test_a_soft_limit_is_paid_for():
    cost, _ = solved(lone_machine(limit_pu=(-1, 1), soft_limit=True, excess_weight=7.0))
    assert cost == pytest.approx(3 * 1.85**2 + 7 * 0.85**2)


def test_a_soft_band_trades_input_against_violation():
    # γ = 0.1975 + δ − u / 20 − 0.01 at ω₀ = −0.25, so 6 u = 800 γ / 20.
    shortfall = 0.25 + 2.75 / 20 - 0.2 + 0.01
    _, [first] = solved(lone_machine(softened=True, frequency=-0.25))
    assert first == pytest.approx(40 * shortfall / 8, rel=1e-5)


def test_a_hard_limit_caps_the_input():
    _, [first] = solved(lone_machine(softened=True, frequency=-0.25, limit_pu=(-1, 0.5)))
    assert first == pytest.approx(0.5)


def test_a_user_prints_changes_and_solves_the_model():
    model, printed = pmpc.open_loop_model("gap-wide"), io.StringIO()
    model.pprint(printed)
    assert "stable_frequency" in printed.getvalue()
    assert solved(model)[0] == pytest.approx(612.963, rel=1e-5)
    model.stable_input.deactivate()
    model.stable_frequency.deactivate()
    assert solved(model)[0] == pytest.approx(309.571, rel=1e-5)


def test_the_two_problems_differ_only_in_the_stability_set():
    def blocks(problem):
        return set(pmpc.open_loop_model("gap-wide", problem).component_map(pyo.Constraint))

    assert blocks("q_cvx") - blocks("q_disc") == {"stable_input", "stable_frequency"}
    assert blocks("q_disc") - blocks("q_cvx") == {"split", "raise_only_below", "lower_only_above"}


def test_a_region_has_its_own_buses_and_tie_lines():
    model = pmpc.open_loop_model("paper-ieee39", region=30)
    assert set(model.buses) == {1, 2, 3, 25, 30}
    assert set(model.controlled) == {3, 25, 30}
    assert set(model.tie_lines) == {"1-39", "3-4", "3-18", "25-26", "25-37"}
    with pytest.raises(pmpc.InputError, match="choose from 30, 31"):
        pmpc.open_loop_model("paper-ieee39")


def test_the_models_import_nothing_else_of_pmpc():
    files = list(Path(models.__file__).parent.glob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports
    assert not [line for line in imports if "pmpc" in line or "from .." in line]


@pytest.mark.parametrize("seed", range(40))
def test_pyomo_highs_and_warm_daqp_agree(seed):
    scenario = random_scenario(seed).replace({"control.step_s": 0.01})
    plant, controller = pmpc.make_plant(scenario), pmpc.make_controller(scenario)
    for step in range(91):
        now = plant.measure()
        for planner, parameters in controller.open_loop(now) if step % 30 == 0 else ():
            _, pattern = planner.start(parameters)
            cost, first = solved(models.q_cvx(planner.problem, parameters, pattern))
            for solver in (Highs, Daqp, WorkingSet):
                plan = planner.solve(pattern, solver)
                assert plan.cost == pytest.approx(cost, rel=1e-6, abs=1e-9)
                assert plan.inputs[0] == pytest.approx(first, abs=1e-5)
        plant.advance(controller.step(now), 0.01 * (step + 1))


def test_highs_solves_the_centralized_39_bus_problem():
    changes = {
        "control.scheme": "centralized",
        "simulation.initial_deviation_hz": -0.199,
        "disturbance": [{"kind": "step", "buses": "non-generator", "amplitude": 0.25}],
    }
    scenario = pmpc.load_scenario("paper-ieee39", changes)
    now = pmpc.make_plant(scenario).measure()
    [(planner, parameters)] = pmpc.make_controller(scenario).open_loop(now)
    _, pattern = planner.start(parameters)
    highs, daqp = planner.solve(pattern, Highs), planner.solve(pattern, Daqp)
    assert isinstance(highs, Plan), highs
    assert highs.cost > 0
    assert highs.cost == pytest.approx(daqp.cost, rel=1e-6)
