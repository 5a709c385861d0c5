"""What a user brings: additions to the model, a forecast, a controller, a plant."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pmpc

RAMP_PU = 0.05


def ramp_limit(m):
    @m.Constraint(m.controlled, m.steps)
    def ramp(m, i, k):
        before = m.input[i, k - 1] if k else m.previous_input[i]
        return m.input[i, k] - before <= RAMP_PU


def run(**control):
    changes = {f"control.{key}": value for key, value in control.items()}
    scenario = pmpc.load_scenario("ieee39-loss", changes | {"simulation.duration_s": 3})
    return pmpc.run(scenario, uncontrolled=False)


def steepest(result):
    return result.trajectory.filter(like="control_pu").diff().max().max()


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_a_ramp_limit_holds_on_the_fast_path(scheme):
    limited = run(scheme=scheme, extension=ramp_limit)
    assert steepest(run(scheme=scheme)) > 2 * RAMP_PU
    assert steepest(limited) == pytest.approx(RAMP_PU, abs=1e-7)
    assert set(limited.fallbacks.rung) <= {"soft band"}


def test_a_bound_a_new_variable_and_a_cost_reach_the_solver():
    def extension(m):
        m.input[3, :].setub(0.1)
        m.peak = pyo.Var(bounds=(0, 0.3))
        m.under_peak = pyo.Constraint(m.steps, rule=lambda m, k: m.input[7, k] <= m.peak)
        m.cost.expr += m.peak + sum(m.frequency[30, k] ** 2 for k in m.samples)

    free, held = (
        run(extension=each).controllers.set_index("bus").peak_mw for each in (None, extension)
    )
    assert free[3] > 10 and free[7] > 30
    assert held[3] <= 10 + 1e-5 and held[7] <= 30 + 1e-5


def test_an_extension_reaches_every_solver_of_a_gap_study():
    def idle_at_8(m):
        m.idle = pyo.Constraint(m.steps, rule=lambda m, k: m.input[8, k] == 0)

    changes = {"control.controlled": [1, 2, 3, 8], "control.extension": idle_at_8}
    [row] = pmpc.gap(pmpc.load_scenario("gap-none", changes), at=0).gap.itertuples()
    assert row.status == "proved"
    assert (row.q_disc, row.q_relaxed) == pytest.approx((187.674, 133.353), rel=1e-4)


def test_a_bound_on_the_violation_does_not_soften_a_hard_band():
    def capped(m):
        m.violation[:, :].setub(0.05)

    model = pmpc.open_loop_model(pmpc.load_scenario("gap-wide", {"control.extension": capped}))
    SolverFactory("highs").solve(model)
    assert pyo.value(model.cost) == pytest.approx(612.963, rel=1e-5)


def test_an_extension_that_nothing_meets_is_infeasible():
    scenario = pmpc.load_scenario("gap-wide", {"control.extension": lambda m: m.input.setub(0.01)})
    assert pmpc.gap(scenario, at=0).gap.status.tolist() == ["infeasible"]


def constraint(rule):
    return lambda m: m.add_component("added", pyo.Constraint(rule=rule))


def variable(m, index):
    m.added = pyo.Var(index)
    return m.added


def singular(m):
    m.a, m.b = pyo.Var(), pyo.Var()
    m.once = pyo.Constraint(expr=m.a + m.b == m.input[3, 0])
    m.twice = pyo.Constraint(expr=2 * m.a + 2 * m.b == m.input[7, 0])
    m.swing[30, 0].set_value(m.frequency[30, 1] == m.a)


def binary(m):
    m.on = pyo.Var(within=pyo.Binary)
    m.switch = pyo.Constraint(expr=m.input[3, 0] <= m.on)


@pytest.mark.parametrize(
    ("extension", "cause"),
    [
        (constraint(lambda m: m.input[3, 0] * m.input[7, 0] <= 1), "'added' is not linear"),
        (constraint(lambda m: m.input[3, 0] <= m.forecast[3, 0] ** 2), "'added' is not linear"),
        (constraint(lambda m: m.input[3, 0] <= pyo.value(m.forecast[3, 0])), "freeze"),
        (lambda m: m.softened[30].value and m.input[3, :].setub(1), "freeze"),
        (lambda m: m.input[3, 0].setub(m.previous_input[3].value), "freeze"),
        (lambda m: pyo.Constraint(expr=m.input[3, 0] <= 1), "not part of the model"),
        (lambda m: [m.input[3, 0] <= 1], "not part of the model"),
        (lambda m: m.add_component("raising", pyo.Var()), "uses the name 'raising'"),
        (binary, "'on' is not continuous"),
        (lambda m: m.cost.set_value(-m.cost.expr), "not convex"),
        (lambda m: m.swing.deactivate(), r"leaves '.*' with no unique value"),
        (singular, r"leaves 'b' with no|leaves 'a' with no"),
        (lambda m: m.swing[30, 0].set_value(m.frequency[30, 1] ** 3 == 0), "not linear"),
        (lambda m: pmpc.carry(variable(m, range(16))), r"leaves 'added\[1\]' with no"),
        (lambda m: pmpc.carry(variable(m, ["x"])), "last index of 'added' must be"),
    ],
)
def test_what_cannot_be_compiled_is_refused(extension, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        run(extension=extension)


def test_a_forecast_of_the_users():
    held = run(forecast=lambda now, times: np.tile(now.injection_pu, (len(times), 1)))
    assert held.summary["control_cost"] == pytest.approx(run().summary["control_cost"])
    with pytest.raises(pmpc.InputError, match="shape"):
        run(forecast=lambda now, times: np.zeros(3))


def test_a_loop_of_the_users_gives_the_same_inputs():
    plant, controller = pmpc.make_plant("ieee39-loss"), pmpc.make_controller("ieee39-loss")
    totals = []
    for step in range(300):
        inputs = controller.step(plant.measure())
        plant.advance(inputs, 0.01 * (step + 1))
        totals.append(inputs.sum())
    recorded = run().trajectory.filter(like="control_pu").sum(axis=1)
    assert max(totals) > 1
    assert totals == pytest.approx(recorded.tolist(), abs=1e-5)


def test_a_measurement_with_nan_is_refused():
    now = pmpc.make_plant("ieee39-loss").measure()
    broken = pmpc.Measurement(
        0, now.network, now.angle_rad * np.nan, now.frequency_hz, now.injection_pu
    )
    with pytest.raises(pmpc.InputError, match="NaN"):
        pmpc.make_controller("ieee39-loss").step(broken)


def test_a_measurement_of_another_length_is_refused():
    now = pmpc.make_plant("ieee39-loss").measure()
    with pytest.raises(pmpc.InputError, match=r"frequency_hz .* each of 39 buses"):
        pmpc.Measurement(0, now.network, now.angle_rad, [0] * 10, now.injection_pu)


def test_an_input_at_a_bus_that_is_not_controlled_is_refused():
    with pytest.raises(pmpc.InputError, match="acts at bus 4"):
        pmpc.run("gap-none", controller=SimpleNamespace(step=lambda now: np.eye(9)[3]))


@pytest.mark.parametrize("subsamples", [np.zeros(9), np.full((1, 9), np.nan)])
def test_a_plant_must_give_rows_of_frequencies(subsamples):
    plant = SimpleNamespace(
        measure=pmpc.make_plant("gap-none").measure, advance=lambda *_: subsamples
    )
    with pytest.raises(pmpc.InputError, match="rows of 9 finite"):
        pmpc.run("gap-none", plant=plant)


def test_an_error_in_a_users_function_keeps_the_run_so_far():
    result = run(forecast=lambda now, times: {True: now.injection_pu}[now.time_s < 1])
    assert (result.summary["status"], len(result.trajectory)) == ("failed", 100)
    assert "KeyError: False (test_extensions.py, line" in result.summary["message"]


def test_a_controller_cannot_change_the_measurement():
    with pytest.raises(ValueError, match="read-only"):
        pmpc.run("gap-none", controller=SimpleNamespace(step=lambda now: now.frequency_hz.fill(0)))


def test_a_plant_serves_one_run():
    plant = pmpc.make_plant("gap-none")
    plant.advance(np.zeros(9), 0.1)
    with pytest.raises(pmpc.InputError, match=r"already at 0\.1 s"):
        pmpc.run("gap-none", plant=plant)
