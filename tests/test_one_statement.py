"""A change of the Pyomo model reaches the loop and the gap study. HiGHS on that model judges."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from test_models import solved

import pmpc
from pmpc.design import euler
from pmpc.models import problems
from pmpc.simulation.setup import resolve
from pmpc.solvers.compiler import compile_problem
from pmpc.solvers.recurrence import fill, solving

SHORT = {"control.horizon_steps": 12, "control.step_s": 0.04, "control.discretization": "implicit"}


def more_damping(m):
    for (i, k), row in m.swing.items():
        left, right = row.expr.args
        row.set_value(left == right - 2 * m.frequency[i, k])


def new_swing_rows(m):
    m.swing.deactivate()

    @m.Constraint(m.inertial, m.steps)
    def heavier(m, i, k):
        left, right = m.swing[i, k].expr.args
        return 1.2 * left == right


def governor(m):
    m.valve = pyo.Var(m.inertial, m.samples)
    pmpc.carry(m.valve, start=0.1)

    @m.Constraint(m.inertial, m.steps)
    def opening(m, i, k):
        return m.valve[i, k + 1] == 0.9 * m.valve[i, k] - 0.5 * m.frequency[i, k + 1]

    for (i, k), row in m.swing.items():
        left, right = row.expr.args
        row.set_value(left == right + m.valve[i, k + 1])


def double_the_damping(monkeypatch):
    def dynamics(m, problem):
        buses = tuple(replace(bus, damping=2 * bus.damping) for bus in problem.buses)
        problems.dynamics(m, replace(problem, buses=buses))

    blocks = [dynamics if each is problems.dynamics else each for each in problems.SHARED]
    monkeypatch.setattr(problems, "SHARED", blocks)


def assert_all_follow_the_model(scenario, at, plain):
    [row] = pmpc.gap(scenario, at=at).gap.itertuples()
    model = pmpc.open_loop_model(scenario, at=at)
    cost, first = solved(model)
    assert abs(cost / plain - 1) > 0.02
    assert row.q_cvx == pytest.approx(cost, rel=1e-5)
    model.stable_input.deactivate()
    model.stable_frequency.deactivate()
    assert row.q_relaxed == pytest.approx(solved(model)[0], rel=1e-5)
    # Pyomo has checked each of these points against Q_disc as written.
    assert (row.status, row.ipopt_status) == ("proved", "optimal")
    assert row.q_relaxed <= row.q_disc + 1e-6 <= row.q_refined + 2e-6 <= row.q_cvx + 3e-6
    assert not row.reference_cost < row.q_cvx

    trajectory = pmpc.run(scenario, uncontrolled=False).trajectory.set_index("time_s")
    assert any(first)
    assert trajectory.filter(like="control_pu").loc[at].tolist() == pytest.approx(first, abs=1e-4)


@pytest.fixture(scope="module")
def plain():
    return solved(pmpc.open_loop_model(pmpc.load_scenario("gap-wide", SHORT), at=0.24))[0]


@pytest.mark.parametrize("extension", [more_damping, new_swing_rows, governor])
def test_an_extension_changes_the_dynamics_everywhere(extension, plain):
    scenario = pmpc.load_scenario("gap-wide", SHORT | {"control.extension": extension})
    assert_all_follow_the_model(scenario, 0.24, plain)


def test_a_change_in_the_models_alone_does_too(plain, monkeypatch):
    double_the_damping(monkeypatch)
    assert_all_follow_the_model(pmpc.load_scenario("gap-wide", SHORT), 0.24, plain)


def test_long_moves_are_the_same_problem_in_pyomo(plain):
    scenario = pmpc.load_scenario("gap-wide", SHORT | {"control.horizon_s": 1.0})
    assert_all_follow_the_model(scenario, 0.24, plain)
    model = pmpc.open_loop_model(scenario)
    assert (len(model.steps), list(model.move_steps)[11:]) == (25, [11, 12, 13, 15, 17, 19, 22])


@pytest.mark.slow
def test_a_longer_look_by_long_moves_costs_what_a_uniform_one_does():
    def cost(**control):
        changes = {f"control.{key}": value for key, value in control.items()}
        return pmpc.run(pmpc.load_scenario("ieee39-loss", changes)).summary["control_cost"]

    assert cost(horizon_s=0.5) == pytest.approx(cost(horizon_steps=50), rel=0.05)
    assert cost(horizon_s=0.5) < 0.92 * cost()


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_an_added_state_is_carried_through_the_run_and_a_trip(scheme):
    def budget(m):
        m.left = pyo.Var(m.controlled, m.samples, bounds=(0, None))
        pmpc.carry(m.left, start={3: 0.02, 7: 9, 25: 9, 30: 99, 31: 99})

        @m.Constraint(m.controlled, m.steps)
        def spending(m, i, k):
            return m.left[i, k + 1] == m.left[i, k] - 0.01 * m.input[i, k]

    scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 3})
    trip = {"kind": "line-trip", "from_bus": 1, "to_bus": 2, "start_s": 2.2}
    changes = {"control.scheme": scheme, "disturbance": [*scenario.disturbance, trip]}
    free, held = (
        pmpc.run(scenario.replace(changes | {"control.extension": each})).controllers
        for each in (None, budget)
    )
    assert free.control_integral[0] > 0.1
    assert held.control_integral[0] == pytest.approx(0.02, abs=1e-6)


def test_an_added_equation_in_the_states_stays_a_constraint():
    def aim(m):
        m.aim = pyo.Constraint(expr=m.frequency[2, 12] == m.frequency[3, 12] + 0.01)

    scenario = pmpc.load_scenario("gap-wide", SHORT | {"control.extension": aim})
    cost = solved(pmpc.open_loop_model(scenario))[0]
    assert pmpc.gap(scenario, at=0, proof_limit_s=0).gap.q_cvx[0] == pytest.approx(cost, rel=1e-5)


def largest_step(changes):
    setup = resolve(pmpc.load_scenario("gap-none", changes))
    problem = setup.design.problem(setup.system.network)
    return euler.largest_stable_step(problem, compile_problem(problem))


def test_eulers_test_reads_the_model(monkeypatch):
    nominal, damped = largest_step({}), largest_step({"network.damping_pu_per_hz": 2})
    assert damped > 1.5 * nominal
    double_the_damping(monkeypatch)
    assert largest_step({}) == pytest.approx(damped)


def test_the_bound_for_large_networks_lies_below_the_exact_step(monkeypatch):
    exact = largest_step({})
    monkeypatch.setattr(euler, "_EXACT_UP_TO", 0)
    assert exact / 3 < largest_step({}) <= exact


@pytest.mark.parametrize("seed", range(20))
def test_a_recurrence_solves_any_sparse_system(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 40))
    square = random.normal(size=(count, count)) * (random.random((count, count)) < 1.5 / count)
    square[np.diag_indices(count)] = random.uniform(0.05, 2, count)
    on_known, known = random.normal(size=(count, 3)), random.normal(size=3)
    recurrence, places = solving(sparse.csr_array(on_known), sparse.csr_array(square))
    values = np.append(known, np.full(recurrence.sums.shape[0], np.nan))
    fill(recurrence.rows, values)
    assert values[places] == pytest.approx(np.linalg.solve(square, -on_known @ known), rel=1e-8)
