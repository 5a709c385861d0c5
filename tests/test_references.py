"""Other references for Q_cvx, states of the user's own, and headlines that are true of a run."""

import pickle
import time
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pmpc
from pmpc.control.patterns import depth_inside
from pmpc.control.plans import Plan
from pmpc.models import q_cvx
from pmpc.solvers import scip
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet
from pmpc.study.gaps.bracket import Bracket
from pmpc.study.gaps.branching import Branching

WIDE = pmpc.load_scenario("gap-wide", {"simulation.duration_s": 0.2})
NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [2, 3], "margin_hz": 0.015},
    disturbance=[{"kind": "ramp", "bus": 8, "power_mw": -70, "start_s": 0.1, "end_s": 0.6}],
    simulation={"duration_s": 1.2},
)
LATE = {"device": {"delay_s": 0.06, "lag_s": 0.05}}
EQUIPMENT = {
    "ideal": {"control.discretization": "midpoint", "control.softening": "paper"},
    "late": LATE,
    "frequency": LATE | {"sensor": {"noise_hz": 0.01}},
    "regions": LATE | {"sensor": {"noise_hz": 0.01}, "control.scheme": "distributed"},
    "power": LATE | {"sensor": {"noise_hz": 0.01, "power": True}, "control.sharing": True},
}


def run(scenario, **keys):
    changes = {f"control.{key}": value for key, value in keys.items()}
    return pmpc.run(scenario.replace(changes), uncontrolled=False)


def cases_of(scenario):
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    for k in range(scenario.clock.steps):
        yield from controller.cases(now := plant.measure())
        plant.advance(controller.step(now), scenario.clock.time_s(k + 1))


@pytest.mark.parametrize("kind", EQUIPMENT)
def test_a_valid_reference_lies_in_q_cvx_and_both_problems_have_one_stability_set(kind):
    valid = 0
    for _, planner, parameters, _ in cases_of(NINE.replace(EQUIPMENT[kind])):
        inputs, pattern = planner.start(parameters)
        # Q_disc allows an input exactly where the pattern does.
        frequency, sign = planner.foresee(inputs)[:-1], np.where(pattern > 0, -1.0, 1.0)
        allowed = depth_inside(sign, frequency, planner.thresholds) <= 0
        assert (allowed == (pattern != 0)).all()
        followed = planner.evaluate(inputs, np.full_like(pattern, 2), WorkingSet)
        if isinstance(followed, Plan) and inputs.any():
            convex, valid = planner.solve(pattern, WorkingSet), valid + 1
            assert isinstance(planner.evaluate(inputs, pattern, WorkingSet), Plan)
            assert convex.cost <= followed.cost * (1 + 1e-6)
    assert valid or kind == "ideal"


def test_the_models_of_an_idle_bus_wait_for_twice_the_noise():
    scenario = NINE.replace(EQUIPMENT["power"])
    _, planner, parameters, _ = next(cases_of(scenario))
    convex = planner.model(q_cvx, parameters, -np.ones(planner.compiled.shape, dtype=int))
    smooth = pmpc.open_loop_model(scenario, "q_disc")
    for model, row in ((convex, convex.stable_frequency), (smooth, smooth.raise_only_below)):
        for variable in model.frequency.values():
            variable.set_value(-0.12)
        for variable in smooth.raising.values():
            variable.set_value(1)
        assert row[2, 0].slack() == pytest.approx(0, abs=1e-12)


def test_noise_opens_no_gap():
    full = pmpc.load_scenario("ieee39-full", {"simulation.duration_s": 1.4})
    assert pmpc.gap(full, samples=1, closed_loop=False, jobs=1).summary["worst_gap"] < 1e-4


def test_returning_the_barrier_law_changes_nothing():
    own = run(WIDE, reference=lambda asked: asked.input_pu).trajectory
    assert np.abs(own - run(WIDE).trajectory).max(axis=None) < 1e-9


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
@pytest.mark.parametrize("size", [0, 1, 1e3])
def test_any_reference_keeps_the_plan_in_the_stability_set(scheme, size):
    random = np.random.default_rng(0)

    def wild(asked):
        assert asked.foresee(asked.input_pu).shape == (15, len(asked.buses))
        return size * random.normal(size=asked.input_pu.shape)

    result = run(NINE, reference=wild, scheme=scheme)
    for bus in (2, 3):
        given, hertz = (
            result.trajectory[f"{kind}_{bus}"] for kind in ("control_pu", "deviation_hz")
        )
        assert (hertz[given > 0] < -0.1 + 1e-6).all() and (hertz[given < 0] > 0.1 - 1e-6).all()
    assert result.summary["peak_mw"] > 0
    assert size < 1e3 or "barrier reference" in set(result.fallbacks.rung)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda asked: asked.input_pu.T, r"returned the shape \(2, 15\), not moves × buses"),
        (lambda asked: np.nan * asked.input_pu, "returned NaN or infinity at 0 s"),
        (lambda asked: None, "returned None"),
        (lambda asked: "barrier", "returned a str"),
        (lambda asked: asked.foresee([1]), "foresee got the shape"),
        ("prevous", "previous"),
    ],
)
def test_a_bad_reference_is_a_clear_error(function, words):
    with pytest.raises(pmpc.InputError, match=words):
        run(NINE, reference=function)


def test_a_reference_that_gives_the_best_plan_closes_the_gap():
    plans = pmpc.gap(WIDE, at=0).plans.query("plan == 'q_disc'")
    best = plans.pivot(index="time_s", columns="bus", values="input_pu")
    # A plan holds frequency right on its threshold, so a little less input leaves it past that.
    scenario = WIDE.replace({"control.reference": lambda asked: 0.9999 * best[asked.buses]})
    assert pmpc.gap(WIDE, at=0).gap.gap[0] > 0.5 > 0.05 > pmpc.gap(scenario, at=0).gap.gap[0]


@pytest.mark.parametrize("reference", ["previous", "relaxed"])
def test_a_gap_study_takes_the_plan_that_the_controller_does(reference):
    scenario = WIDE.replace({"control.reference": reference})
    plans = pmpc.gap(scenario, at=0.1, proof_limit_s=1).plans.query("plan == 'q_cvx'")
    applied = run(scenario).trajectory.set_index("time_s").loc[0.1]
    for row in plans[plans.time_s == 0.1].itertuples():
        assert row.input_pu == pytest.approx(applied[f"control_pu_{row.bus}"], abs=1e-5)


@pytest.mark.slow
def test_the_refinement_starts_from_the_best_reference():
    assert run(pmpc.load_scenario("gap-wide"), method="refined").summary["control_cost"] <= 112


def test_schemes_are_compared_at_one_state_of_the_users():
    plant = pmpc.make_plant(NINE)
    plant.advance(np.zeros(len(plant.measure().frequency_hz)), 0.55)
    late = NINE.replace({"control.start_s": 0.55})
    now = plant.measure()
    assert pmpc.gap(NINE, at=now).gap.q_cvx[0] == pytest.approx(
        pmpc.gap(late, at=0.55).gap.q_cvx[0], rel=1e-4
    )
    metered = NINE.replace(EQUIPMENT["power"] | {"control.scheme": "distributed"})
    model = pmpc.open_loop_model(metered, at=now, region=2)
    assert model.measured_frequency[2].value == now.frequency_hz[1]
    with pytest.raises(pmpc.InputError, match="another network"):
        pmpc.gap("gap-wide", at=now)
    with pytest.raises(pmpc.InputError, match="NaN"):
        pmpc.gap(NINE, at=replace(now, angle_rad=np.nan * now.angle_rad))


@pytest.mark.slow
@pytest.mark.skipif(not scip.available(), reason="SCIP is not installed")
def test_the_mixed_integer_model_has_the_optimum_of_q_disc(faults):
    model = pmpc.open_loop_model(faults / "gaps/branching.toml", "q_disc_miqp", at=0.05)
    assert scip.solve(model, 1e6, scip.perf_counter() + 60).status == "optimal"
    assert pyo.value(model.cost) == pytest.approx(26.814, rel=1e-3)


@pytest.mark.parametrize("problem", ["q_cvx", "q_disc", "q_disc_miqp"])
def test_a_model_can_be_pickled(problem):
    def extension(m):
        m.mine = pyo.Constraint(m.steps, rule=lambda m, k: m.input[2, k] <= 50)

    model = pmpc.open_loop_model(WIDE.replace({"control.extension": extension}), problem)
    again = pickle.loads(pickle.dumps(model))
    assert str(again.swing[2, 0].expr) == str(model.swing[2, 0].expr) and len(again.mine)


def test_branching_closes_a_bus_without_inertia_by_itself(faults, monkeypatch):
    monkeypatch.setattr(Bracket, "_ask_scip", None)
    [row] = pmpc.gap(faults / "gaps/branching.toml", at=0.05).gap.itertuples()
    assert (row.status, row.q_disc) == ("proved", pytest.approx(26.814, abs=1e-3))


def test_a_solver_that_stalls_on_one_branch_leaves_the_proof_its_time(faults, monkeypatch):
    """The stall is simulated: HiGHS reports that it has used all the time that it was given."""
    solve, search, granted_s = Highs.solve, Branching.search, []

    def stall_once(solver, lower, upper):
        if granted_s:
            return solve(solver, lower, upper)
        granted_s.append(solver.limit_s)
        time.sleep(min(solver.limit_s, 2))
        return pmpc.QpAnswer("time limit reached")

    def search_with_a_stall(*arguments):
        monkeypatch.setattr(Highs, "solve", stall_once)
        search(*arguments)

    monkeypatch.setattr(Branching, "search", search_with_a_stall)
    monkeypatch.setattr(Bracket, "_ask_scip", None)
    [row] = pmpc.gap(faults / "gaps/branching.toml", at=0.05, proof_limit_s=20).gap.itertuples()
    assert granted_s == [1]
    assert (row.status, row.q_disc) == ("proved", pytest.approx(26.814, abs=1e-3))


def test_highs_does_not_cycle_whatever_the_last_bit_of_its_data(faults, monkeypatch):
    """Other processors round otherwise. On these QPs, that makes about one solve in 150 cycle."""
    solve, asked = Highs.solve, []

    def remember(solver, lower, upper):
        asked.append((solver._qp, lower.copy(), upper.copy()))
        return solve(solver, lower, upper)

    with monkeypatch.context() as patch:
        patch.setattr(Highs, "solve", remember)
        pmpc.gap(faults / "gaps/branching.toml", at=0.05)
    random, statuses = np.random.default_rng(0), set()
    for qp, lower, upper in 40 * asked:
        rounded = replace(qp, rows=qp.rows * (1 + 2e-16 * random.standard_normal(qp.rows.shape)))
        statuses.add(Highs(rounded, 5).solve(lower, upper).status)
    assert statuses == {"optimal"}


@pytest.mark.slow
def test_a_sweep_reports_the_worst_state_of_the_run_in_full():
    scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 1.6})
    study = pmpc.gap(
        scenario.replace({"network.inertia_scale": 0.5}), samples=2, closed_loop=False, jobs=1
    )
    [worst] = study.worst.itertuples()
    assert (worst.time_s, worst.gap) == (1.32, pytest.approx(0.70, abs=0.01))
    assert worst.status == "proved" and worst.ipopt_status == "optimal" and len(study.gap) == 2
    assert list(study.worst) == list(study.gap) and set(study.row_plans.row) == {0, 1}
    assert set(study.steps.reference_status) <= {"valid", "invalid"}
    assert (study.gap.q_cvx_effort <= study.gap.q_cvx * (1 + 1e-9)).all()

    swept = pmpc.sweep(scenario, {"network.inertia_scale": [0.5]}, gap={"samples": 2}, jobs=1)
    assert swept.sweep.worst_gap.tolist() == pytest.approx([worst.gap] * 2)
    assert f"at worst {worst.gap:.3%} more" in " ".join(repr(swept).split())


def test_a_run_with_a_controller_of_the_users_says_so():
    class Still:
        def step(self, now):
            return np.zeros(len(now.frequency_hz))

    text = repr(pmpc.run(NINE, controller=Still(), uncontrolled=False))
    assert "your own (Still)" in text and "centralized" not in text
