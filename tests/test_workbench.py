"""Changing the problem: the discrete reference, fed data, policies, and solving a model."""

from copy import deepcopy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from convexification import instance
from references import statuses

import pmpc
from pmpc.solvers import scip

LOSS = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 3})
NINE = pmpc.Scenario(
    network={"case": "ieee9"},
    control={"protected": [2, 3], "controlled": [2, 3, 5], "margin_hz": 0.005},
    disturbance=[{"kind": "step", "bus": 8, "power_mw": -70, "start_s": 0.1}],
    simulation={"duration_s": 2},
)
DISCRETE = {"control.reference": "discrete"}
METERS = {"network.machine_reactance": True, "device": {"delay_s": 0.04}, "sensor": {"kind": "pmu"}}


def run(changes=None, scenario=NINE):
    return pmpc.run(scenario.replace(changes or {}), uncontrolled=False)


def inputs(result):
    return result.trajectory.filter(like="control_pu").to_numpy()


@pytest.mark.parametrize("step_s", [0.01, 0.05])
def test_the_discrete_reference_is_valid_at_any_step(step_s):
    scenario = LOSS.replace({"control.step_s": step_s, "control.horizon_steps": 6})
    assert (statuses(scenario.replace(DISCRETE)) == "valid").mean() >= 0.99
    assert (statuses(scenario) == "valid").mean() < 0.9


@pytest.mark.parametrize("seed", range(6))
def test_it_is_valid_at_both_edges_of_the_hard_instances(seed):
    scenario = instance(seed).replace(DISCRETE)
    assert set(statuses(scenario)) == {"valid"}


@pytest.mark.parametrize("sign", [-1, 1])
def test_it_is_valid_at_a_bus_without_inertia(sign):
    changes = {"control.protected": [2, 3, 5], "disturbance.0.power_mw": 70 * sign}
    found = statuses(NINE.replace(DISCRETE | changes))
    assert len(found) > 50 and (found == "valid").mean() >= 0.99


def test_it_keeps_seven_tenths_of_the_distance_to_the_edge():
    plans = pmpc.gap(LOSS.replace(DISCRETE), at=2.5, proof_limit_s=0).plans
    for bus in LOSS.control.protected:
        own = plans[(plans.plan == "reference") & (plans.bus == bus)]
        distance = own.frequency_hz.to_numpy() + 0.2 - LOSS.control.margin_hz
        acts, kept = own.input_pu.to_numpy()[:-1] > 0, distance[1:] - 0.7 * distance[:-1]
        assert kept.min() > -1e-9 and kept[acts] == pytest.approx(0, abs=1e-9)
    assert plans[plans.plan == "reference"].input_pu.max() > 0


def test_solve_finds_the_proved_costs():
    for problem, cost in (("q_cvx", 612.963), ("q_disc", 390.615)):
        model = pmpc.open_loop_model("gap-wide", problem)
        found = pmpc.solve(model)
        assert (found.status, found.is_local) == ("optimal", problem == "q_disc")
        assert found.cost == pytest.approx(cost, rel=1e-5) == pyo.value(model.cost)


def test_solve_keeps_an_edit_and_says_when_there_is_no_solution():
    model = pmpc.open_loop_model("gap-wide", "q_disc")
    largest = max(model.input.values(), key=lambda each: abs(each.value))
    most = 0.5 * abs(largest.value)
    model.mine = pyo.Constraint(expr=(-most, largest, most))
    assert pmpc.solve(model).cost > 390.62 and abs(largest.value) <= most + 1e-6
    assert model.relaxation.value == 0
    before, model.never = largest.value, pyo.Constraint(expr=largest >= 2 * most)
    found = pmpc.solve(model)
    assert found.status == "infeasible" and np.isnan(found.cost) and largest.value == before


@pytest.mark.skipif(not scip.available(), reason="SCIP is not installed")
def test_three_solvers_agree():
    short = NINE.replace({"control.horizon_steps": 3})
    asked = [("q_cvx", "highs"), ("q_cvx", None), ("q_disc_miqp", None)]
    found = [pmpc.solve(pmpc.open_loop_model(short, p, at=1.5), s) for p, s in asked]
    assert [each.solver[:4] for each in found] == ["HiGH", "Ipop", "SCIP"]
    assert [each.cost for each in found] == pytest.approx([found[0].cost] * 3, rel=1e-3)


def capped(function, form="row"):
    def extension(m):
        m.most = pyo.Param([2, 5], mutable=True, initialize=9)
        pmpc.feed(m.most, function)
        if form == "bound":
            for k in m.steps:
                m.input[5, k].setub(m.most[5])
        else:
            m.cap = pyo.Constraint(
                m.steps, rule=lambda m, k: (-m.most[2], m.input[5, k], m.most[5])
            )

    return {"control.extension": extension}


@pytest.mark.parametrize("form", ["row", "bound"])
def test_a_fed_limit_is_kept_at_each_sample(form):
    result = run(capped(lambda now: {2: 1, 5: 0.02 * now.time_s}, form))
    table = result.trajectory.dropna()
    assert (table.control_pu_5 - 0.02 * table.time_s).max() == pytest.approx(0, abs=1e-6)
    assert table.control_pu_5.max() > 0.02 and result.fallbacks.empty
    assert "pmpc.feed" not in str(result.summary["warnings"])


def test_a_gap_study_has_the_fed_values_of_its_state():
    def fixed(m):
        m.cap = pyo.Constraint(m.steps, rule=lambda m, k: (-0.03, m.input[5, k], 0.03))

    plant = pmpc.make_plant(NINE)
    plant.advance(np.zeros(9), 0.9)
    ways = capped(lambda now: now.time_s / 30), {"control.extension": fixed}
    fed, same = (pmpc.gap(NINE.replace(w), at=plant.measure()).gap.iloc[0] for w in ways)
    assert [fed.q_cvx, fed.q_disc] == pytest.approx([same.q_cvx, same.q_disc]) and fed.q_cvx > 0


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (capped(lambda now: np.nan), "feeds 'most' returned NaN"),
        (capped(lambda now: {2: 1}), "no value for the index 5"),
        ({"control.extension": lambda m: pmpc.feed(m.input, print)}, "mutable=True"),
        ({"control.policy": lambda now: [1, 2]}, r"shape \(2,\)"),
        ({"control.policy": lambda now: np.full(9, np.nan)}, "policy returned NaN"),
        ({"control.policy": lambda now: None}, "NoneType"),
    ],
)
def test_bad_data_are_a_clear_error(changes, said):
    with pytest.raises(pmpc.InputError, match=said):
        run(changes)


def test_a_parameter_that_nothing_feeds_is_pointed_out():
    def extension(m):
        m.most = pyo.Param(mutable=True, initialize=1)
        m.cap = pyo.Constraint(expr=m.input[5, 0] <= m.most)

    assert "pmpc.feed" in str(run({"control.extension": extension}).summary["warnings"])


def test_a_limit_that_cannot_be_kept_is_named_with_how_far_it_was_passed():
    def extension(m):
        m.least = pyo.Constraint(m.steps, rule=lambda m, k: m.input[5, k] >= 0.1)

    result = run({"control.extension": extension})
    short = 0.1 - result.trajectory.control_pu_5.dropna()
    [said] = (each for each in result.summary["warnings"] if "'least'" in each)
    assert f"at {(short > 1e-6).sum()} steps, by up to {short.max():.3g}" in said


@pytest.mark.parametrize("changes", [{}, {"control.scheme": "distributed"}, METERS])
def test_a_policy_of_zero_changes_nothing(changes):
    zero = run(changes | {"control.policy": lambda now: np.zeros(9)})
    assert inputs(zero) == pytest.approx(inputs(run(changes)), abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("seed", range(8))
def test_no_random_policy_breaks_the_band_or_the_stability_condition(seed):
    """On nine buses, inputs as large as the whole load can break it; see docs/extending.md."""
    random, size = np.random.default_rng(seed), 10.0 ** (seed % 4 - 1)
    bias = random.normal(0, size, 39)
    changes = {"control.policy": lambda now: bias + random.normal(0, size, 39)}
    step = {"kind": "step", "bus": 16, "power_mw": 800 if seed >= 4 else -800, "start_s": 0.1}
    result = run(changes | {"control.margin_hz": 0.005, "disturbance": [step]}, LOSS)
    assert result.summary["peak_mw"] > 10
    assert result.summary["max_violation_hz"] == 0 and result.summary["fallback_steps"] == 0
    assert result.audit.status[:2].tolist() == ["held", "held"]


def test_a_safe_policy_is_followed_exactly_without_the_stability_set():
    changes = {"control.policy": lambda now: np.full(9, 0.01), "control.stability": False}
    result = run(changes | {"disturbance.0.power_mw": -5})
    assert inputs(result)[:-1] == pytest.approx(0.01, abs=1e-8)
    lapsed = result.audit[result.audit.detail.str.contains("control.stability is false")]
    assert "no input inside the thresholds" in set(lapsed.check)
    assert set(lapsed.status) == {"not applicable"} and not result.summary["guarantees_broken"]


def test_a_plain_mpc_solves_the_relaxation():
    plain = pmpc.load_scenario("gap-wide", {"control.stability": False})
    row, usual = (pmpc.gap(each, at=0, proof_limit_s=0).gap.iloc[0] for each in (plain, "gap-wide"))
    assert [row.q_cvx, row.q_disc] == pytest.approx([usual.q_relaxed] * 2)
    assert pmpc.solve(pmpc.open_loop_model(plain, "q_disc")).cost == pytest.approx(row.q_cvx)


def test_a_gap_with_a_policy_is_proved_and_certified():
    changes = {"control.policy": lambda now: np.full(9, 0.5), "control.horizon_steps": 8}
    scenario = pmpc.load_scenario("gap-wide", changes)
    study = pmpc.gap(scenario, at=0, certificates=True)
    row, model = study.gap.iloc[0], pmpc.open_loop_model(scenario, "q_cvx")
    assert row.status == "proved" and pmpc.solve(model).cost == pytest.approx(row.q_cvx, rel=1e-6)
    study.save("study", report=False)
    with np.load(next(Path("study").rglob("*.npz"))) as file:
        assert row.q_relaxed * (1 - 1e-6) <= file["bound"] <= file["cost"] * (1 + 1e-9)
        assert file["cost"] == pytest.approx(row.q_disc)


def test_a_controller_with_a_policy_can_be_copied():
    scenario = NINE.replace({"control.policy": lambda now: np.full(9, 0.3)})
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    for k in range(100):
        plant.advance(controller.step(plant.measure()), 0.01 * (k + 1))
    copied = deepcopy(controller).step(plant.measure())
    assert copied == pytest.approx(controller.step(plant.measure())) and copied.any()
