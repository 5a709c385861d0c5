"""Control through late devices and noisy meters."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import pmpc

SHORT = {"simulation.duration_s": 3.5}


def run(changes=None, **options):
    scenario = pmpc.load_scenario("ieee39-real", changes)
    return pmpc.run(scenario, uncontrolled=False, **options)


@pytest.fixture(scope="module")
def real():
    return run()


def test_the_band_holds_at_little_more_energy_than_with_ideal_devices(real):
    ideal = run({"device": None, "sensor": None}).summary
    assert real.summary["max_violation_between_hz"] == real.summary["fallback_steps"] == 0
    assert real.summary["energy_mwh"] <= 1.15 * ideal["energy_mwh"]
    assert real.summary["travel_mw"] <= 5000
    assert real.summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "within_hz"),
    [
        ({"sensor.noise_hz": 0.005, "device.delay_s": 0.15}, 0),
        ({"sensor.interval_s": 0.04, "device.delay_s": {"default": 0.035, "31": 0.1}}, 0),
        ({"disturbance": [{"kind": "step", "bus": 20, "power_mw": 1030}]}, 0),
        (
            {"control.protected": [16, 35], "control.controlled": None, "control.effort_weight": 1},
            0,
        ),
        ({"sensor": None}, 0),
        ({"device.delay_s": 0.09, "belief.delay_s": 0.06}, 0.03),
        ({"device.delay_s": 0.03, "belief.delay_s": 0.06}, 0.03),
        ({"belief.inertia_scale": 0.7}, 0.03),
        ({"belief.inertia_scale": 1 / 0.7}, 0.03),
        ({"control.scheme": "distributed"}, 0.05),
        ({"control.scheme": "barrier"}, 0.01),
    ],
)
def test_other_equipment_and_events(changes, within_hz):
    summary = run(SHORT | changes).summary
    assert summary["status"] == "complete" and summary["peak_mw"] > 100
    assert summary["max_violation_hz"] <= within_hz
    assert summary["guarantees_broken"] == 0


def test_a_trip_that_the_controller_is_not_told_of():
    trip = {"kind": "generator-trip", "bus": 38, "start_s": 0.2}
    changes = {"network": {"case": "ieee39"}, "disturbance": [trip], "control.effort_weight": 1}
    result = pmpc.run(pmpc.load_scenario("ieee39-real", SHORT | changes))
    alone_hz = result.summary["uncontrolled"]["max_violation_hz"]
    assert result.summary["max_violation_hz"] <= 0.1 * alone_hz and result.fallbacks.empty


@pytest.mark.parametrize("scheme", ["centralized", "distributed", "barrier"])
def test_noise_alone_draws_no_input(scheme):
    changes = {"disturbance": [], "sensor.noise_hz": 0.005, "control.scheme": scheme}
    result = run(SHORT | changes)
    assert result.summary["peak_mw"] == 0
    assert 0 < result.trajectory.estimate_hz_30.std() < 0.005


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_a_step_needs_only_the_time_and_the_readings(scheme):
    scenario = pmpc.load_scenario("ieee39-real", SHORT | {"control.scheme": scheme})
    plant, controller = (
        pmpc.make_plant(scenario),
        pmpc.make_controller(scenario.replace({"disturbance": []})),
    )
    unknown, commands = np.full(39, np.nan), []
    for k in range(350):
        seen = plant.measure()
        readings = np.where(seen.network.inertia > 0, seen.frequency_hz, np.nan)
        command = controller.step(
            pmpc.Measurement(0.01 * k, seen.network, unknown, readings, unknown)
        )
        plant.advance(command, 0.01 * (k + 1))
        commands.append(command[29])
    assert commands == pytest.approx(pmpc.run(scenario).trajectory.command_pu_30.tolist(), abs=1e-4)


def test_a_region_reads_only_its_own_meters():
    scenario = pmpc.load_scenario("ieee39-real", {"control.scheme": "distributed"})
    plant, (one, other) = pmpc.make_plant(scenario), (pmpc.make_controller(scenario) for _ in "ab")
    for k in range(200):
        now = plant.measure()
        wrong = replace(now, frequency_hz=np.where(now.network.buses == 30, now.frequency_hz, 1))
        command = one.step(now)
        assert other.step(wrong)[29] == command[29]
        plant.advance(command, 0.01 * (k + 1))
    assert command[29] > 0


@pytest.mark.slow
def test_missing_readings_are_skipped_and_counted():
    controller, random = pmpc.make_controller("ieee39-real"), np.random.default_rng(0)
    step, lost = controller.step, []

    def lossy(now):
        gone = (random.random(39) < 0.2) | (now.network.buses == 33)
        lost.append(gone[29:].sum())
        return step(replace(now, frequency_hz=np.where(gone, np.nan, now.frequency_hz)))

    controller.step = lossy
    result = run(SHORT, controller=controller)
    assert result.summary["missing_readings"] == sum(lost) > 800
    assert result.summary["max_violation_hz"] == 0
    assert f"skipped {sum(lost):,} missing readings" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_an_estimator_of_the_users(scheme):
    scenario = pmpc.load_scenario("ieee39-real", SHORT | {"control.scheme": scheme})
    plant = pmpc.make_plant(scenario)
    oracle = SimpleNamespace(step=lambda now, delivered_pu: plant.truth)
    result = pmpc.run(scenario.replace({"control.estimator": lambda ours: oracle}), plant=plant)
    assert result.trajectory.estimate_hz_30.tolist() == result.trajectory.deviation_hz_30.tolist()
    own = pmpc.run(scenario, uncontrolled=False).summary
    assert result.summary["max_violation_hz"] < own["max_violation_hz"] + 0.02


def test_the_audit_calls_only_what_applies_held(real):
    held = set(real.audit.check[real.audit.status == "held"])
    assert held == {"command opposes the predicted deviation", "devices keep their limits"}
    assert set(real.audit.status) == {"held", "not applicable"}
    stored = run(SHORT | {"sensor": None, "device": {"energy_mwh": 0.05}})
    assert stored.summary["audit"]["no input inside the thresholds"] == "held"
    assert stored.summary["audit"]["band is invariant"] == "not applicable"


def test_the_audit_sees_a_command_out_of_turn():
    wrong = SimpleNamespace(step=lambda now: np.eye(39)[29], foreseen_hz=np.zeros(39))
    audit = run({"simulation.duration_s": 0.1}, controller=wrong).summary["audit"]
    assert audit["command opposes the predicted deviation"] == "broken"


@pytest.mark.slow
def test_limits_ramps_and_stores_hold_in_closed_loop():
    changes = {"control.limit_mw": 150, "device.ramp_mw_per_s": 600, "device.energy_mwh": 0.08}
    result = run(changes)
    power = 100 * result.trajectory.filter(like="control_pu")
    assert power.max().max() <= 150 + 1e-9 and power.diff().abs().max().max() <= 6 + 1e-9
    assert result.controllers.energy_mwh.max() == pytest.approx(0.04, rel=1e-3)
    assert "The storage runs empty at bus" in str(result)
    assert {"commands", "estimates", "charge"} < set(result.figures())


@pytest.mark.slow
def test_what_was_chosen_is_reported_and_runs_again(real):
    control = real.summary["scenario"]["control"]
    assert control["horizon_s"] > 0.11 and control["move_weight"]["30"] > 0
    assert "Chosen for this equipment: smoothing_s" in str(real)
    again = pmpc.run(pmpc.Scenario(**real.summary["scenario"]), uncontrolled=False)
    assert again.summary["control_cost"] == real.summary["control_cost"]


@pytest.mark.slow
def test_too_few_meters_get_a_warning():
    changes = {"sensor.buses": [30, 39], "disturbance": [], "simulation.duration_s": 0.05}
    [warning] = run(changes).summary["warnings"]
    assert "too few meters to observe bus 31" in warning


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"device.delay_s": -0.01}, "device.delay_s is -0.01: give a number from 0 to 2 s"),
        ({"device.delay_s": 60}, "device.delay_s is 60: give a number from 0 to 2 s"),
        ({"belief.lag_s": {"30": -1}}, "belief.lag_s"),
        ({"sensor.interval_s": -1}, "sensor.interval_s"),
        ({"device.charge": 1.5}, "device.charge is 1.5: give a number from 0 to 1"),
        ({"device.efficiency": 0}, "device.efficiency"),
        ({"device.lag_s": {"4": 0.1}}, "device.lag_s names bus 4, which is not controlled"),
        ({"sensor.buses": [30, 99]}, "sensor.buses: .* no bus 99"),
        ({"sensor.buses": [30], "control.scheme": "distributed"}, "region 31 has no meter"),
        ({"device.dely_s": 0.1}, "did you mean 'delay_s'"),
        ({"sensor": None, "control.estimator": print}, "needs a .sensor. table"),
    ],
)
def test_bad_equipment_is_refused_by_name(changes, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        run(changes)
