"""A gap study of a whole run: its steps, its headline, its plans and its closed loops."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from common import machine_trip

import pmpc
from pmpc.control.nonconvex import Nonconvex
from pmpc.control.plans import Failure
from pmpc.simulation.setup import resolve
from pmpc.study.foresight import foresight_of

SHORT = {"simulation.duration_s": 2}


@pytest.fixture(scope="module")
def scenario():
    return pmpc.load_scenario("ieee39-loss", SHORT)


@pytest.fixture(scope="module")
def study(scenario):
    return pmpc.gap(scenario, samples=3, proof_limit_s=5)


def test_every_active_step_is_screened(scenario, study):
    inputs = pmpc.run(scenario).trajectory.set_index("time_s").filter(like="control_pu")
    steps = study.steps
    acting = set(inputs.index[inputs.any(axis=1)])
    assert acting <= set(steps.time_s) <= acting | {1.77}  # whose inputs all come later
    assert (steps.q_cvx > 0).all()
    assert len(study.gap) == 3 and set(study.gap.time_s) < acting
    assert (steps.q_relaxed <= steps.q_refined + 1e-9).all() and (
        steps.gap <= steps.gap_at_most
    ).all()
    assert f"all {len(steps)} active steps" in str(study)


def test_a_step_whose_inputs_all_come_later_is_screened_too():
    short = pmpc.load_scenario("gap-wide", {"simulation.duration_s": 0.02})
    summary = pmpc.gap(short, samples=1, closed_loop=False).summary
    assert pmpc.run(short).summary["peak_mw"] == pytest.approx(0, abs=1e-12)
    assert summary["worst_gap"] == pytest.approx(612.963 / 390.615 - 1, rel=1e-5)


@pytest.mark.slow
def test_the_worst_gap_is_that_of_the_worst_step(scenario, study):
    summary = study.summary
    rows = pmpc.gap(scenario, at=[1.76, summary["worst_time_s"]], proof_limit_s=5)
    assert rows.gap.gap[0] == pytest.approx(0.08868, abs=1e-5)
    assert summary["worst_gap_at_most"] >= summary["worst_gap"] >= rows.gap.gap[0]
    assert summary["worst_gap"] == pytest.approx(rows.gap.gap.iloc[-1], abs=1e-5)
    assert rows.steps.empty and rows.summary["closed_loop_cost"] is None


def test_the_plans_are_those_of_the_worst_step(study):
    plans, time_s = study.plans, study.summary["worst_time_s"]
    weights = np.where(plans.bus >= 30, 2, 1)
    costs = (weights * plans.input_pu**2).groupby(plans.plan).sum()
    assert plans.time_s.min() == time_s and "reference" in costs
    assert costs.q_cvx / costs.q_disc - 1 == pytest.approx(study.summary["worst_gap"], rel=1e-5)
    assert set(study.figures()) == {"gaps", "steps", "plans"}


@pytest.mark.slow
def test_a_reference_that_breaks_a_constraint_still_has_a_cost(scenario):
    rows = pmpc.gap(scenario, at=[1.9, 1.91, 1.92], proof_limit_s=0).gap
    invalid = rows[rows.reference_status == "invalid"]
    assert len(invalid) and invalid.reference_cost.isna().all()
    assert (invalid.reference_cost_anyway > 0).all() and (invalid.reference_miss > 0).all()


def test_the_closed_loops_cost_what_their_runs_do(scenario, study):
    costs = study.summary["closed_loop_cost"]
    refined = pmpc.run(scenario.replace({"control.method": "refined"})).summary["control_cost"]
    assert costs["refined"] == refined and 0 < costs["foresight"] < refined < costs["convex"]


def test_it_loads_back(study):
    study.save("o", report=False)
    loaded = pmpc.load_result("o")
    pd.testing.assert_frame_equal(loaded.steps, study.steps)
    pd.testing.assert_frame_equal(loaded.plans, study.plans)


@pytest.mark.slow
def test_the_least_cost_with_foresight():
    least = foresight_of(resolve(pmpc.load_scenario("ieee39-loss"))).least_cost()
    assert least == pytest.approx(7.3, abs=0.05)


@pytest.mark.slow
def test_states_that_only_q_disc_solves_are_in_the_headline():
    def back_inside(m):  # where the reference is still past the threshold
        m.back = pyo.Constraint(expr=m.frequency[2, 29] >= -0.09)

    changes = {"control.extension": back_inside, "simulation.duration_s": 0.03}
    result = pmpc.gap(
        pmpc.load_scenario("gap-wide", changes), samples=1, proof_limit_s=2, closed_loop=False
    )
    lost = result.steps[result.steps.q_cvx.isna() & result.steps.q_disc.notna()]
    assert result.summary["only_q_disc_solved"] == len(lost) > 0
    assert "Q_cvx has no solution and Q_disc has one" in " ".join(str(result).split())


@pytest.mark.slow
def test_rows_on_two_processes_are_the_same():
    one, two = (pmpc.gap("gap-none", at=[0, 0.02, 0.04, 0.06], jobs=n).gap for n in (1, 2))
    costs = ["time_s", "q_cvx", "q_disc", "status"]
    pd.testing.assert_frame_equal(one[costs], two[costs], rtol=1e-6)


@pytest.mark.slow
def test_hard_rows_are_proved_without_ipopt_or_scip(monkeypatch):
    monkeypatch.setattr(Nonconvex, "search", lambda *_: Failure("left out"))
    scenario = machine_trip({"control.horizon_steps": 50})
    table = pmpc.gap(scenario, at=[1.5, 2.5], proof_limit_s=30).gap
    assert table.status.tolist() == 2 * ["proved"] and set(table.bound_solver) == {"duality"}
    assert (table.q_relaxed < 0.85 * table.q_disc).all()
