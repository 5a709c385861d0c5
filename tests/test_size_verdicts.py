"""Ratings against plain long runs: stores, one-sided devices, late events and limits."""

import pytest
from sized_runs import FIRST_SEED, check

import pmpc


def sized(faults, name, changes, scheme):
    scenario = pmpc.load_scenario(faults / "verdict" / name, changes)
    result = pmpc.size(scenario, schemes=[scheme], jobs=1)
    return scenario, result.size.iloc[0], result.summary["warnings"]


def is_safe(scenario, rating_mw, duration_s):
    changes = {"control.limit_mw": rating_mw, "simulation.duration_s": duration_s}
    return pmpc.run(scenario.replace(changes), uncontrolled=False).summary["safe"]


@pytest.mark.slow
@pytest.mark.parametrize("energy_mwh", [0.3, 30])
def test_a_rating_holds_once_one_of_the_stores_is_empty(faults, energy_mwh):
    changes = {"disturbance.0.power_mw": -60, "device.energy_mwh.1": energy_mwh}
    scenario, row, _ = sized(faults, "nine.toml", changes, "centralized")
    emptying = scenario.replace({"device.energy_mwh.1": 0.3})
    assert is_safe(emptying, row.rating_mw, 100) and not is_safe(emptying, 0.8 * row.rating_mw, 100)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["droop", "relay"])
def test_devices_that_cannot_take_power_hold_no_rise(faults, scheme):
    changes = {"disturbance.0.power_mw": 40, "control.limit_mw": [0, 10]}
    assert sized(faults, "nine.toml", changes, scheme)[1].status == "no rating holds"


@pytest.mark.slow
def test_a_late_event_that_has_an_end_is_waited_for(faults):
    ramp = {"kind": "ramp", "bus": 5, "power_mw": -60, "start_s": 1, "end_s": 61}
    scenario, row, _ = sized(faults, "nine.toml", {"disturbance": [ramp]}, "centralized")
    assert row.total_mw == pytest.approx(34, rel=0.03) and is_safe(scenario, row.rating_mw, 150)


@pytest.mark.slow
def test_a_device_that_goes_with_its_machine_is_warned_of(faults):
    _, lost, [warning] = sized(faults, "island.toml", {}, "droop")
    _, kept, warnings = sized(faults, "island.toml", {"control.devices_stay": True}, "droop")
    assert "device at bus 1 is lost" in warning and warnings == []
    assert kept.total_mw == pytest.approx(lost.total_mw / 2, rel=0.03)
    assert kept.binding == "band" and kept.worst_rocof_hz_per_s < -0.9


@pytest.mark.slow
@pytest.mark.parametrize(("key", "limit"), [("rocof_hz_per_s", 0.6), ("steady_hz", 0.2)])
def test_a_limit_that_needs_more_sets_the_rating(faults, key, limit):
    changes = {"control.devices_stay": True, f"limits.{key}": limit, "control.step_s": 0.02}
    _, row, _ = sized(faults, "island.toml", changes, "droop")
    assert row.binding == key and row.total_mw > 27
    assert key != "rocof_hz_per_s" or -limit < row.worst_rocof_hz_per_s < -0.95 * limit


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + 3))
def test_a_random_sizing_holds_for_ten_times_as_long(seed):
    found = check(seed)
    assert found["status"] != "holds" or found["safe"]


@pytest.mark.slow
def test_a_store_that_ends_long_after_a_second_event_is_sized_for():
    assert check(60_013)["safe"]
