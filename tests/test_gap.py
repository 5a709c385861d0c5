"""Gap studies: against brute force, and with each thing that can go wrong."""

from functools import cache
from itertools import pairwise, product

import numpy as np
import pytest
from scipy import sparse

import pmpc
from pmpc.control import refinement
from pmpc.control.nonconvex import Nonconvex
from pmpc.control.patterns import ANYWHERE, PIECES
from pmpc.control.plans import Failure, Plan
from pmpc.solvers import scip
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.dual import DualBounds
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import DenseQp, QpAnswer
from pmpc.study.gaps import duality
from pmpc.study.gaps.branching import Branching

ORDER = ["lower_bound", "q_disc", "q_refined", "q_cvx", "reference_cost"]


def tiny(seed):
    """Two inputs and four steps: 6,561 patterns."""
    random = np.random.default_rng(seed)
    sign, helper = (-1) ** seed, int(random.choice([8, 9]))
    changes = {
        "control.protected": [3],
        "control.controlled": [3, helper],
        "control.effort_weight": {3: 10, helper: random.uniform(0.2, 1)},
        "control.horizon_steps": 4,
        "control.step_s": 0.02,
        "control.threshold_hz": {3: 0.1, helper: random.uniform(0.02, 0.15)},
        "disturbance.0": {"kind": "step", "bus": 3, "power_pu": sign * random.uniform(4, 8)},
        "simulation.initial_deviation_hz": {3: sign * random.uniform(0.15, 0.19)},
    }
    return pmpc.load_scenario("gap-wide", changes)


def problem_at_start(scenario):
    now = pmpc.make_plant(scenario).measure()
    [(planner, parameters)] = pmpc.make_controller(scenario).open_loop(now)
    return planner, parameters, planner.start(parameters)[1]


def row_of(scenario, **options):
    [row] = pmpc.gap(scenario, at=0, **options).gap.itertuples()
    return row


@cache
def every_plan(seed):
    """The planner, and the best point of each feasible pattern, cheapest first."""
    planner, _, pattern = problem_at_start(tiny(seed))
    every = product(PIECES, repeat=pattern.size)
    plans = (planner.solve(np.reshape(each, pattern.shape), Daqp) for each in every)
    return planner, sorted((p for p in plans if isinstance(p, Plan)), key=lambda plan: plan.cost)


@pytest.mark.parametrize("seed", range(8))
def test_q_disc_equals_brute_force_over_all_patterns(seed):
    least = every_plan(seed)[1][0].cost
    row = row_of(tiny(seed))
    assert row.status == "proved"
    assert row.q_disc == pytest.approx(least, rel=1e-5)
    assert row.lower_bound <= least * (1 + 1e-6)
    assert all(getattr(row, a) <= getattr(row, b) * (1 + 1e-8) for a, b in pairwise(ORDER))


@pytest.mark.parametrize("seed", range(8))
def test_a_dual_bound_never_passes_the_optimum_and_comes_close(seed):
    planner, plans = every_plan(seed)
    form = planner.condensed
    duals = DualBounds(form.qp, 30, form.layout().following)

    def reaches(plan, share):
        cost = share * plan.cost - planner.compiled.constant
        return duals.reaches(cost, *planner.bounds(plan.pattern), None)

    assert not any(reaches(plan, 1.000001) for plan in plans[:50])
    assert reaches(plans[0], 0.999)


def test_any_multipliers_give_a_valid_bound():
    random = np.random.default_rng(0)
    for _ in range(50):
        root, rows = random.normal(size=(4, 4)), random.normal(size=(3, 4))
        qp = DenseQp(sparse.csr_array(root @ root.T + np.eye(4)), random.normal(size=4), rows)
        inside = np.vstack([np.eye(4), rows]) @ random.normal(size=4)
        lower, upper = inside - random.choice([0, 1, np.inf], 7), inside + random.random(7)
        z = Highs(qp, 30).solve(lower, upper).solution
        least, duals = z @ qp.hessian @ z / 2 + qp.gradient @ z, DualBounds(qp, 30, np.arange(7))
        assert duals.bound(random.normal(size=7), lower, upper) <= least + 1e-6
        assert duals.reaches(least - 1e-3, lower, upper, None)


def test_a_solver_that_wrongly_says_infeasible_proves_nothing(monkeypatch):
    planner, _, pattern = problem_at_start(pmpc.load_scenario("gap-wide"))
    relaxed = planner.solve(np.full_like(pattern, ANYWHERE), Daqp)
    monkeypatch.setattr(Daqp, "solve", lambda *_: QpAnswer("infeasible"))
    monkeypatch.setattr(Highs, "solve", lambda *_: QpAnswer("infeasible"))
    tree = Branching(planner, relaxed, 612.963)
    tree.search(limit_s=300)
    assert tree.bound == relaxed.cost


def test_an_unbounded_problem_is_not_called_optimal():
    qp = DenseQp(sparse.csr_array(np.diag([1.0, 0])), np.array([0, -1.0]), np.ones((1, 2)))
    lower, upper = np.zeros(3), np.array([1, np.inf, np.inf])
    assert Daqp(qp, 30).solve(lower, upper).status != "optimal"
    upper[1] = 5
    assert Daqp(qp, 30).solve(lower, upper).solution == pytest.approx([0, 5], abs=1e-5)


def test_each_iterate_of_the_refinement_is_in_q_disc_and_costs_less(monkeypatch):
    planner, parameters, pattern = problem_at_start(pmpc.load_scenario("gap-wide"))
    iterates, moves = [], refinement._moves
    monkeypatch.setattr(refinement, "_moves", lambda p, at: iterates.append(at) or moves(p, at))
    refinement.refine(planner, planner.solve(pattern, Daqp), Daqp)
    check = Nonconvex(planner, parameters, None)
    assert all(isinstance(check.verified(plan), Plan) for plan in iterates)
    assert all(later.cost < earlier.cost for earlier, later in pairwise(iterates))
    assert iterates[-1].cost == pytest.approx(390.615, rel=0.02)


def test_the_check_refuses_a_point_outside_the_stability_set():
    planner, parameters, pattern = problem_at_start(pmpc.load_scenario("gap-wide"))
    relaxed = planner.solve(np.full_like(pattern, ANYWHERE), Daqp)
    found = Nonconvex(planner, parameters, None).verified(relaxed)
    assert found == Failure("its point is not in the stability set")


@pytest.fixture
def no_branching(monkeypatch):
    monkeypatch.setattr(Branching, "search", lambda *_: None)
    monkeypatch.setattr(duality, "MOST_DECISIONS", 0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "q_disc"), [("gap-wide", 390.615), ("gap-none", 187.674)])
def test_scip_proves_what_branching_leaves_open(name, q_disc, no_branching, monkeypatch):
    monkeypatch.setattr(Nonconvex, "search", lambda *_: Failure("made to fail"))
    monkeypatch.setattr(refinement, "_SOLVES", 0)
    row = row_of(name, proof_limit_s=300)
    assert (row.status, row.bound_solver) == ("proved", "SCIP")
    assert (row.q_disc, row.lower_bound) == pytest.approx((q_disc, q_disc), rel=1e-4)


def test_branching_finds_the_optimum_unaided():
    planner, _, pattern = problem_at_start(pmpc.load_scenario("gap-wide"))
    tree = Branching(planner, planner.solve(np.full_like(pattern, ANYWHERE), Daqp), np.inf)
    tree.search(limit_s=300)
    assert (tree.best.cost, tree.bound) == pytest.approx((390.615, 390.615), rel=1e-5)


def test_a_failed_solve_is_never_taken_for_a_bound(monkeypatch):
    planner, _, pattern = problem_at_start(pmpc.load_scenario("gap-wide"))
    relaxed = planner.solve(np.full_like(pattern, ANYWHERE), Daqp)
    monkeypatch.setattr(Daqp, "solve", lambda *_: QpAnswer("cycling"))
    monkeypatch.setattr(Highs, "solve", lambda *_: QpAnswer("cycling"))
    tree = Branching(planner, relaxed, 612.963)
    tree.search(limit_s=300)
    assert tree.bound == relaxed.cost


def test_without_scip_an_open_gap_is_bracketed_and_says_how_to_get_it(no_branching, monkeypatch):
    monkeypatch.setattr(scip, "available", lambda: False)
    result = pmpc.gap("gap-wide", at=0)
    [row] = result.gap.itertuples()
    assert (row.status, row.bound_solver) == ("bracketed", "relaxation")
    assert row.gap_at_most == pytest.approx(612.963 / 309.571 - 1, rel=1e-4)
    assert "[scip]" in str(result)


@pytest.mark.parametrize(
    ("script", "status"),
    [("import time; time.sleep(1e6)", "stopped at the time limit"), ("1 / 0", "crashed")],
)
def test_a_scip_that_overruns_or_crashes_leaves_a_bracket(
    script, status, no_branching, tmp_path, monkeypatch
):
    (tmp_path / "worker.py").write_text(script)
    monkeypatch.setattr(scip, "_WORKER", tmp_path / "worker.py")
    row = row_of("gap-none", proof_limit_s=1)
    assert row.status == "bracketed"
    assert row.scip_status.startswith(status)


def test_zero_cost_is_a_gap_of_zero():
    row = row_of("ieee39-loss")
    assert (row.status, row.q_cvx, row.gap, row.gap_at_most) == ("zero cost", 0, 0, 0)


def test_an_invalid_reference_is_shown():
    # The step is so long that frequency jumps from inside the thresholds to outside the band.
    changes = {"disturbance.0": {"kind": "step", "bus": 3, "power_pu": -80}}
    result = pmpc.gap(pmpc.load_scenario("gap-none", changes), at=0)
    [row] = result.gap.itertuples()
    assert (row.status, row.reference_status) == ("infeasible", "invalid")
    assert row.q_cvx_status.startswith("infeasible")
    assert "Q_cvx has no solution" in str(result)


def test_a_failure_of_highs_is_named(monkeypatch):
    monkeypatch.setattr(Highs, "solve", lambda *_: QpAnswer("solve error"))
    row = row_of("gap-none", proof_limit_s=0)
    assert row.q_cvx_solver == "DAQP (HiGHS: solve error)"
    assert row.q_cvx == pytest.approx(187.674, rel=1e-5)


@pytest.mark.parametrize("method", ["refined", "nonconvex"])
def test_the_other_methods_close_the_loop_on_a_cheaper_plan(method):
    scenario = pmpc.load_scenario("gap-wide", {"simulation.duration_s": 0.1})
    convex = pmpc.run(scenario, uncontrolled=False)
    other = pmpc.run(scenario.replace({"control.method": method}), uncontrolled=False)
    assert other.summary["fallback_steps"] == other.summary["guarantees_broken"] == 0
    assert other.summary["control_cost"] != pytest.approx(convex.summary["control_cost"], rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"at": 99}, "not within the run"), ({"samples": 0}, "samples is 0")],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.gap("gap-wide", **options)
