"""Storage that recharges, and the storage of grid-forming units, against closed forms."""

import numpy as np
import pytest
from small_grids import triangle

import pmpc

STEP = {"kind": "step", "bus": 5, "power_mw": -50, "start_s": 1}


def recharging(seconds, changes=None, **device):
    return pmpc.Scenario(
        network={"case": "ieee9"},
        control={"protected": [1, 2], "margin_hz": 0.01, "step_s": 0.02},
        device={"energy_mwh": 0.3, "recharge_mw": 1.5} | device,
        disturbance=[STEP],
        response=[{"kind": "secondary", "bus": 3, "time_constant_s": 20}],
        simulation={"duration_s": seconds},
    ).replace(changes or {})


def run(scenario):
    result = pmpc.run(scenario, uncontrolled=False)
    return result, result.trajectory.set_index("time_s")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("after_s", [None, 12])
def test_it_returns_at_its_power_once_frequency_has_been_quiet(sign, after_s):
    changes = {"disturbance.0.power_mw": sign * 50, "device.recharge_after_s": after_s}
    result, rows = run(recharging(320, changes, efficiency=0.9))
    power_mw = 100 * rows.recharge_pu_2
    quiet_s = rows.index[rows.deviation_hz_2.abs() >= 0.1][-1]
    times_s = rows.index[power_mw != 0]
    assert times_s[0] == pytest.approx(quiet_s + (after_s or 30), abs=0.05)
    assert power_mw[times_s].median() == pytest.approx(sign * 1.5)
    used_mwh = 0.3 * (rows.charge_2 - 0.5).abs().max()
    assert np.ptp(times_s) == pytest.approx(3600 * used_mwh * 0.9**sign / 1.5, rel=0.01)
    assert rows.filter(regex="^charge").iloc[-1].tolist() == pytest.approx([0.5, 0.5], abs=1e-9)
    assert result.summary["safe"] and not result.summary["guarantees_broken"]


@pytest.mark.parametrize("recharge_mw", [8, 500])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"sensor.kind": "pmu", "device.delay_s": 0.06, "network.machine_reactance": True},
        {"response": [], "disturbance.0.end_s": 20},
        {"limits.rocof_hz_per_s": 0.5, "limits.at": "protected"},
        {"control.scheme": "barrier", "device.recharge_after_s": 1},
    ],
)
def test_no_power_starts_a_cycle_with_the_controller(recharge_mw, changes):
    _, rows = run(recharging(260, changes, recharge_mw=recharge_mw))
    is_on = rows.filter(like="recharge_pu").any(axis=1)
    later = rows[rows.index >= is_on.idxmax()]
    assert not later.filter(like="command_pu").any(axis=None)
    assert later.filter(regex="^charge").diff().min(axis=None) >= 0
    assert later.filter(regex="^charge").iloc[-1].tolist() == pytest.approx([0.5, 0.5], abs=1e-6)


def test_it_stops_at_a_second_event_and_the_controller_uses_what_it_has_gained():
    """Both events together take more than the storage holds."""
    events = [STEP, STEP | {"start_s": 170, "power_mw": -45}]
    scenario = recharging(260, {"disturbance": events}, energy_mwh=0.07, charge=1.0)
    result, rows = run(scenario)
    assert result.summary["max_violation_between_hz"] == 0
    assert rows.recharge_pu_2[169] < 0 and not rows.recharge_pu_2.loc[170.5:200].any()
    assert run(scenario.replace({"device.recharge_mw": None}))[0].summary["max_violation_hz"] > 0.01


def test_it_keeps_a_limit_that_is_tighter_than_the_thresholds():
    limits = {"limits.steady_hz": 0.04, "limits.steady_after_s": 80}
    result, rows = run(recharging(300, limits, recharge_mw=40, recharge_after_s=60))
    assert result.summary["safe"] and rows.charge_2.iloc[-1] == pytest.approx(0.5)


def test_droop_behind_a_device_recharges_too():
    droop = {"kind": "droop", "buses": [2, 3], "power_mw": 40, "device": True}
    droop |= {"dead_band_hz": 0.12, "full_hz": 0.2}
    scenario = recharging(400, {"control.scheme": "none"})
    result, rows = run(scenario.replace({"response": [*scenario.response, droop]}))
    taken_mwh = -rows.recharge_pu_2.sum() * 100 * 0.02 / 3600
    assert taken_mwh == pytest.approx(result.responses.energy_mwh[1], rel=1e-6) and taken_mwh > 0


@pytest.mark.parametrize("key", ["recharge_mw", "recharge_after_s"])
def test_a_power_or_time_that_is_not_positive_is_refused(key):
    with pytest.raises(pmpc.InputError, match=f"device.{key}"):
        recharging(1, **{key: 0})


def with_unit(seconds, power_mw=-20, **keys):
    unit = {"kind": "grid-forming", "bus": 3, "rating_mva": 10, "droop_pu": 0.004, "inertia_s": 2}
    return pmpc.Scenario(
        network={"case": triangle()},
        control={"scheme": "none"},
        limits={"deviation_hz": 0.5},
        unit=[unit | {"energy_mwh": 0.1} | keys],
        disturbance=[{"kind": "step", "bus": 3, "power_mw": power_mw, "start_s": 1}],
        simulation={"duration_s": seconds},
    )


@pytest.mark.parametrize(("sign", "column"), [(-1, "emptied_s"), (1, "filled_s")])
def test_a_unit_gives_what_its_storage_holds_and_then_nothing(sign, column):
    result, rows = run(with_unit(80, sign * 40, charge=0.5, efficiency=0.8))
    room_mwh = 0.05 * 0.8**-sign
    ends_s = result.units[column][0]
    assert rows.unit_mw_3.abs().max() == pytest.approx(10) and ends_s > 3600 * room_mwh / 10
    assert result.units.energy_mwh[0] == pytest.approx(room_mwh, rel=0.005)
    assert rows.unit_mw_3.loc[ends_s + 0.1 :].abs().max() < 1e-6
    assert rows.unit_charge_3.iloc[-1] == pytest.approx((1 + sign) / 2, abs=1e-9)
    alone = pmpc.run(with_unit(80, sign * 40).replace({"unit": []})).summary
    assert result.summary["final_hz"] == pytest.approx(alone["final_hz"], rel=0.01)
    assert f"at bus 3 at {ends_s:.3g} s" in " ".join(str(result).split())


def test_its_dispatch_draws_on_its_storage():
    result, rows = run(with_unit(30, power_mw=0.0, generation_mw=9, charge=0.5))
    assert result.units.emptied_s[0] == pytest.approx(3600 * 0.05 / 9, abs=0.05)
    assert rows.unit_mw_3.iloc[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("energy_mwh", [0.1, 10])
def test_a_run_whose_unit_will_run_empty_is_not_safe(energy_mwh):
    keys = {"rating_mva": 50, "droop_pu": 0.002, "energy_mwh": energy_mwh}
    scenario = with_unit(4, power_mw=-45, **keys).replace({"limits.deviation_hz": 0.2})
    summary = pmpc.run(scenario).summary
    assert summary["unsettled"] == ["storage"] and not summary["limits_broken"]
    assert pmpc.run(scenario.replace({"unit.0.energy_mwh": None})).summary["safe"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"energy_mwh": 0}, "unit.0.energy_mwh"),
        ({"charge": 50}, "unit.0.charge"),
        ({"efficiency": 0}, "unit.0.efficiency"),
        ({"kind": "condenser"}, "a condenser has no storage"),
    ],
)
def test_bad_storage_of_a_unit_is_refused(keys, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        with_unit(1, **keys)
