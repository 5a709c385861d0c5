"""Solvers that fail, stall or lie in the middle of a run."""

from threading import Event
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import pmpc
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import DenseQp
from pmpc.solvers.working_set import WorkingSet

SHORT = {"simulation.duration_s": 3}


def run(changes=None):
    return pmpc.run(pmpc.load_scenario("ieee39-loss", SHORT | (changes or {})), uncontrolled=False)


def assert_stable_to_the_end(result):
    assert result.summary["status"] == "complete"
    assert result.summary["audit"]["no input inside the thresholds"] == "held"
    assert result.summary["audit"]["input opposes the deviation"] == "held"
    assert f"fell back at {result.summary['fallback_steps']} step" in str(result)


def going_wrong(fault):
    """A solver that is right twenty times, and from then on gives `fault` of the right answer."""

    class Faulty(Daqp):
        solves = 0

        def solve(self, lower, upper):
            self.solves += 1
            answer = super().solve(lower, upper)
            return answer if self.solves <= 20 else fault(answer)

    return Faulty


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda _: pmpc.QpAnswer("infeasible"), "infeasible"),
        (lambda _: 1 / 0, "ZeroDivisionError"),
        (lambda _: None, "not a QpAnswer"),
        (lambda _: Event().wait(), "time limit reached"),
        (lambda right: right._replace(solution=right.solution * np.nan), "not finite"),
        (lambda right: right._replace(solution=right.solution - 1), "misses stable_input"),
        (lambda right: right._replace(solution=right.solution * 0.5), "misses band_floor"),
    ],
)
def test_the_next_solver_takes_over(fault, reason):
    result = run({"control.solver": going_wrong(fault), "control.solver_limit_s": 2})
    assert_stable_to_the_end(result)
    assert set(result.fallbacks.rung) == {"other solver"}
    assert reason in result.fallbacks.reason[0]
    assert result.summary["control_cost"] == pytest.approx(run().summary["control_cost"], rel=1e-6)


def test_with_no_solver_left_the_barrier_law_acts(monkeypatch):
    for solver in (Daqp, Highs):
        monkeypatch.setattr(solver, "solve", lambda *_: pmpc.QpAnswer("made to fail"))
    result = run({"control.solver": "daqp"})
    assert_stable_to_the_end(result)
    assert set(result.fallbacks.rung) == {"barrier law"}
    assert result.summary["nadir_hz"] > -0.205


def test_a_step_too_coarse_for_the_band_softens_it():
    changes = {"disturbance.0": {"kind": "step", "bus": 3, "power_pu": -80, "end_s": 0.02}}
    result = pmpc.run(pmpc.load_scenario("gap-none", changes), uncontrolled=False)
    assert_stable_to_the_end(result)
    first = result.fallbacks.iloc[0]
    assert (first.time_s, first.rung, first.bus, first.bound_hz) == (0, "soft band", 3, -0.2)
    assert first.amount_hz >= 0.02 * 80 / 6.02 - 0.2 - 1e-9  # one Euler step with no input


def test_highs_drives_the_loop_too():
    result = run({"control.solver": "highs"})
    assert result.summary["fallback_steps"] == 0
    assert result.summary["control_cost"] == pytest.approx(run().summary["control_cost"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gap-none", "gap-wide", "ieee39-loss"])
@pytest.mark.parametrize("few", [1, 32])
def test_leaving_rows_and_bounds_out_changes_no_input(name, few, monkeypatch):
    whole = pmpc.run(pmpc.load_scenario(name, {"control.solver": Daqp}), uncontrolled=False)
    monkeypatch.setattr("pmpc.solvers.working_set._FEW", few)
    part = pmpc.run(pmpc.load_scenario(name, {"control.solver": "daqp"}), uncontrolled=False)
    assert part.fallbacks.empty
    assert part.trajectory.to_numpy() == pytest.approx(whole.trajectory.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("limit_mw", [None, 60])
def test_many_inputs_get_the_plans_of_highs(limit_mw):
    changes = {
        "control.controlled": list(range(15, 40)),
        "control.protected": [30, 33, 35, 37],
        "control.horizon_steps": 20,
        "control.effort_weight": 1,
        "control.limit_mw": limit_mw,
    }
    scenario = pmpc.load_scenario("ieee39-loss", changes)
    plant, controller, costs = pmpc.make_plant(scenario), pmpc.make_controller(scenario), []
    for step in range(150):
        now = plant.measure()
        [(planner, parameters)] = controller.open_loop(now)
        if step % 5 == 0:
            pattern = planner.start(parameters)[1]
            costs.append([planner.solve(pattern, each).cost for each in (WorkingSet, Highs)])
        plant.advance(controller.step(now), 0.01 * (step + 1))
    ours, theirs = np.transpose(costs)
    assert np.count_nonzero(theirs) > 5
    assert ours == pytest.approx(theirs, rel=1e-5)


def test_bounds_that_daqp_fails_to_take_give_no_answer_for_the_last_ones():
    solver = Daqp(DenseQp(sparse.eye_array(1), np.zeros(1), np.ones((1, 1))), limit_s=1)
    assert solver.solve(np.ones(2), np.full(2, 5.0)).solution == pytest.approx([1])
    solver._model = SimpleNamespace(update=lambda **_: -1, solve=solver._model.solve)
    assert solver.solve(np.full(2, 2.0), np.full(2, 5.0)).status == "infeasible"
