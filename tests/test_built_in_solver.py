"""The built-in QP solver against DAQP and HiGHS, and in the loop."""

import numpy as np
import pytest
from scipy import sparse

import pmpc
from pmpc.solvers import built_in
from pmpc.solvers.built_in import BuiltIn
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import DenseQp


def random_qp(random):
    """With repeated rows and more rows than decisions, so that active sets become dependent."""
    count = int(random.integers(1, 15))
    root = np.eye(count) + random.normal(size=(count, count)) * (random.random() < 0.5) * 0.3
    root *= 10.0 ** random.uniform(-1, 1, count)
    rows = random.normal(size=(2 * count, count)) * (random.random((2 * count, count)) < 0.6)
    rows = np.vstack([rows, rows[:2]])
    rows = rows[rows.any(axis=1)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return DenseQp(sparse.csr_array(root.T @ root), np.zeros(count), rows)


@pytest.mark.parametrize("seed", range(40))
def test_one_workspace_follows_daqp_through_changing_bounds(seed):
    random = np.random.default_rng(seed)
    qp = random_qp(random)
    ours, slots, solved = BuiltIn(qp), np.vstack([np.eye(len(qp.gradient)), qp.rows]), 0
    for turn in range(12):
        middle = slots @ random.normal(size=len(qp.gradient))
        middle += random.normal(size=len(slots)) * (turn % 4 == 3)  # which may leave no solution
        widths = random.choice([0, 0.1, 1, np.inf], (2, len(slots)), p=[0.1, 0.3, 0.3, 0.3])
        lower, upper = middle - widths[0], middle + widths[1]
        answer, theirs = ours.solve(lower, upper), Daqp(qp, 1).solve(lower, upper)
        if answer.status != theirs.status:
            theirs = Highs(qp, 1).solve(lower, upper)
        assert answer.status == theirs.status
        if answer.status == "optimal":
            solved += 1
            assert answer.solution == pytest.approx(theirs.solution, abs=1e-6)
            slope = qp.hessian @ answer.solution + slots.T @ answer.multipliers
            assert slope == pytest.approx(0, abs=1e-6 * max(np.abs(answer.multipliers).max(), 1))
    assert solved >= 9


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("ieee39-loss", {}),
        ("ieee39-loss", {"control.limit_mw": 60}),
        ("ieee39-real", {"control.limit_mw": 150, "device.ramp_mw_per_s": 900}),
        ("ieee39-pmu", {"control.limit_mw": 100, "device.energy_mwh": 0.05}),
    ],
)
def test_the_loop_gives_the_commands_of_daqp(name, changes):
    scenario = pmpc.load_scenario(name, changes | {"simulation.duration_s": 2.5})
    ours, theirs = (
        pmpc.run(each, controller=pmpc.make_controller(each), uncontrolled=False)
        for each in (scenario, scenario.replace({"control.solver": "daqp"}))
    )
    assert list(ours.fallbacks.rung) == list(theirs.fallbacks.rung) and ours.summary["peak_mw"] > 50
    inputs = [each.trajectory.filter(like="control_pu").to_numpy() for each in (ours, theirs)]
    assert inputs[0] == pytest.approx(inputs[1], abs=1e-5)


def test_past_its_bound_on_iterations_daqp_takes_over_and_the_run_says_so(monkeypatch):
    scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 2})
    cost = pmpc.run(scenario).summary["control_cost"]
    monkeypatch.setattr(built_in, "ITERATIONS_PER_ROW", 0)
    result = pmpc.run(scenario)
    assert set(result.fallbacks.reason) == {"the built-in solver: iteration limit"}
    assert result.summary["control_cost"] == pytest.approx(cost, rel=1e-6)
