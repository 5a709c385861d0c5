"""Devices that trip, and meters that fail."""

import numpy as np
import pytest

import pmpc

STEP = {"kind": "step", "bus": 16, "power_mw": -900, "start_s": 1}
TRIP = {"kind": "device-trip", "bus": 32, "start_s": 8}
OUTAGE = {"kind": "meter-outage", "bus": 32, "start_s": 8, "end_s": 11}
METERS = {
    "pmu": {},
    "power": {"sensor": {"noise_hz": 0.002, "power": True}},
    "frequency": {"sensor": {"noise_hz": 0.002}},
    "exact": {"sensor": None},
    "ideal": {"sensor": None, "device": None},
}


def scenario(*failures, seconds=20, **changes):
    changes |= {"disturbance": [STEP, *failures], "simulation.duration_s": seconds}
    return pmpc.load_scenario("ieee39-pmu", {"control.limit_mw": 600} | changes)


def rows_of(given):
    return pmpc.run(given, uncontrolled=False).trajectory.set_index("time_s")


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
@pytest.mark.parametrize("meters", METERS)
def test_the_others_take_over_and_the_estimate_does_not_count_on_it(meters, scheme):
    changes = METERS[meters] | {"control.scheme": scheme}
    rows, whole = (rows_of(scenario(*each, **changes)) for each in ([TRIP], []))
    assert rows.control_pu_32[7.9] > 0.3 and not rows.control_pu_32.loc[8:].any()
    assert not rows.filter(regex="command_pu_32").loc[8.05:].any(axis=None)
    total, wanted = (
        each.filter(like="control_pu").loc[17:].sum(axis=1).mean() for each in (rows, whole)
    )
    assert total == pytest.approx(wanted, rel=0.1)
    assert rows.filter(regex="^deviation_hz").loc[14:].min(axis=None) > -0.2
    if meters in ("pmu", "power"):
        errors = ((each.estimate_hz_32 - each.deviation_hz_32).loc[14:] for each in (rows, whole))
        assert next(errors).mean() == pytest.approx(next(errors).mean(), abs=0.002)


def test_a_device_keeps_its_storage_while_it_is_out_and_comes_back():
    rows = rows_of(scenario(TRIP | {"end_s": 12}, seconds=25, **{"device.energy_mwh": 20}))
    assert np.ptp(rows.charge_32.loc[8:12]) == 0
    power = rows.filter(like="control_pu").loc[23:].mean()
    assert power.control_pu_32 == pytest.approx(power.mean(), rel=0.05)


def test_one_mass_falls_as_without_the_droop_whose_device_has_tripped():
    droop = {"kind": "droop", "bus": 1, "power_mw": 2000, "full_hz": 0.5, "device": True}
    step = {"kind": "step", "bus": 1, "power_mw": -470}
    changes = {"control.scheme": "none", "response": [droop], "simulation.duration_s": 50}
    changes["disturbance"] = [step, {"kind": "device-trip", "bus": 1, "start_s": 30}]
    hertz = rows_of(pmpc.load_scenario("gb-2019", changes | {"device": {}})).coi_deviation_hz.loc[
        30:
    ]
    settled, inertia = -470 / 700, 2 * 215_000 / 50
    expected = settled + (-0.1 - settled) * np.exp(-700 / inertia * (hertz.index - 30))
    assert np.abs(hertz - expected).max() < 1e-3


def test_a_trip_after_the_run_is_not_overlooked():
    given = scenario(TRIP | {"start_s": 20}, seconds=6)
    given = given.replace({"disturbance.0": {"kind": "generator-trip", "bus": 39, "start_s": 1}})
    summary = pmpc.run(given, uncontrolled=False).summary
    assert summary["max_violation_hz"] == 0 and not summary["safe"]


@pytest.mark.parametrize("meters", ["pmu", "power"])
def test_a_region_without_its_meter_runs_down_and_comes_back(meters):
    changes = METERS[meters] | {"sensor.buses": [30, 32, 35, 38]}
    result = pmpc.run(scenario(OUTAGE, **changes), uncontrolled=False)
    rows = result.trajectory.set_index("time_s")
    readings = rows.filter(regex="^(phase_deg|frequency_hz|machine_mw)_32")
    assert readings.loc[8:10.99].isna().all(axis=None) and readings.loc[11:].notna().all(axis=None)
    assert not rows.command_pu_32.loc[9:10.99].any()
    assert rows.control_pu_32.loc[18:].mean() == pytest.approx(
        rows.control_pu_35.loc[18:].mean(), rel=0.1
    )
    assert "clock" not in " ".join(result.summary["warnings"])


def test_a_replay_gives_the_commands_of_a_run_with_failures_and_recharging():
    changes = {"device.energy_mwh": 1, "device.recharge_mw": 100, "device.recharge_after_s": 0.5}
    given = scenario(TRIP | {"start_s": 2, "end_s": 3}, seconds=14, **changes)
    given = given.replace({"disturbance.0.end_s": 4})
    run = pmpc.run(given, uncontrolled=False).trajectory
    assert run.recharge_pu_30.any()
    again = pmpc.replay(given, run).trajectory
    assert (again - run).filter(like="command_pu").abs().max(axis=None) < 1e-6


@pytest.mark.parametrize(
    ("failure", "changes", "cause"),
    [
        (TRIP | {"bus": 31}, {}, "disturbance.1: bus 31 has no device; there is one at bus 30"),
        (OUTAGE | {"bus": 31}, {}, "disturbance.1: bus 31 has no meter"),
        (OUTAGE, {"sensor": None}, "the scenario has none"),
        (TRIP | {"end_s": 8}, {}, "end_s"),
        (TRIP | {"start_s": -1}, {}, "disturbance.1.start_s"),
    ],
)
def test_a_failure_of_what_is_not_there_is_refused(failure, changes, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.run(scenario(failure, **changes))
