"""Equipment, events and places that can make a controller swing. Each asserts what the run does."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from common import public_scenarios
from equipment import DELAYS_S, LAGS_S, timing_row
from random_equipment import WORSE_HZ, random_case, rows, worst_hz

import pmpc
from pmpc.design import choice

FAULTS = Path(__file__).parent / "faults" / "loop"
QUICK = {"device.delay_s": 0.1, "device.lag_s": 0.02}


def run(name, changes=None):
    source = name if name.startswith("ieee") else FAULTS / f"{name}.toml"
    return pmpc.run(pmpc.load_scenario(source, changes), uncontrolled=False)


def ripple_mw(result):
    last = result.trajectory.query("time_s > time_s.max() - 2").filter(like="control_pu")
    return 100 * np.ptp(last.to_numpy(), axis=0).max()


@pytest.mark.slow
def test_the_check_finds_settings_with_which_a_quick_device_settles():
    result = run("ieee39-full", QUICK)
    assert ripple_mw(result) < 50 and result.summary["max_violation_hz"] == 0
    assert result.fallbacks.empty and result.summary["margins"]["later_s"] >= 0.03
    assert result.summary["scenario"]["control"]["look_ahead_s"] < 0.12


def test_settings_of_the_users_are_kept_with_a_warning_that_comes_true():
    fixed = {"control.look_ahead_s": 0.12, "control.smoothing_s": 0, "control.approach_s": 0.39}
    result = run("ieee39-full", QUICK | fixed | {"simulation.duration_s": 8})
    assert result.summary["scenario"]["control"]["look_ahead_s"] == 0.12
    assert "The loop is unstable with these settings" in " ".join(result.summary["warnings"])
    assert (result.fallbacks.rung == "cut back").any()


def test_another_rating_or_event_reuses_the_check(monkeypatch):
    first = run("ieee39-full", {"simulation.duration_s": 0.1}).summary
    monkeypatch.delattr(choice, "_choose")
    changes = {"simulation.duration_s": 0.1, "control.limit_mw": 80, "disturbance": []}
    assert run("ieee39-full", changes).summary["margins"] == first["margins"]


def test_no_swing_lasts():
    result = run("lasting-swing", {"simulation.duration_s": 20})
    assert ripple_mw(result) < 3 and result.fallbacks.empty


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_a_second_event_is_not_taken_for_a_swing(seed):
    result = run("two-events", {"simulation.seed": seed})
    assert result.summary["nadir_hz"] > -0.36 and result.fallbacks.empty


@pytest.mark.parametrize("power", [False, True])
def test_the_band_is_kept_at_substations(power):
    result = run("load-buses", {"sensor": {"noise_hz": 0.002, "power": True}} if power else {})
    assert worst_hz(result.summary) < (0.2 if power else 0.22) and result.fallbacks.empty
    assert "frequency alone" not in " ".join(result.summary["assumptions"])


def test_devices_at_substations_protect_machines_that_have_none():
    result = run("ieee39-full", {"control.controlled": [3, 8, 16, 26]})
    given = result.controllers.set_index("bus").energy_mwh
    assert result.summary["max_violation_hz"] == 0
    assert (given[[3, 8, 16, 26]] > 0).all() and not given[[30, 32, 35, 38]].any()


def test_with_the_exact_state_the_audit_says_what_lapses_without_a_device():
    changes = {"control.controlled": [3, 8, 16, 26], "simulation.duration_s": 2}
    audit = run("ieee39-loss", changes).audit.set_index("check")
    assert audit.status["band is invariant"] == "not applicable"


def test_devices_that_are_later_than_believed_end_calm():
    result = run("late")
    assert worst_hz(result.summary) < 0.65 and ripple_mw(result) < 100
    assert "swing" not in result.summary["unsettled"]


def test_a_device_without_a_lag_gets_no_jumps():
    """Its jumps came just before a reading, which then showed a push that was not there."""
    scenario = random_case(17).scenario.replace({"simulation.duration_s": 5})
    summary = pmpc.run(scenario, uncontrolled=False).summary
    assert summary["max_violation_hz"] == summary["fallback_steps"] == 0


def test_power_meters_without_noise_are_not_taken_as_stuck():
    changes = {"sensor.noise_mw": 0, "simulation.duration_s": 3}
    assert run("ieee39-full", changes).summary["warnings"] == []


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(20, 40))]
)
def test_a_share_of_the_random_cases(seed):
    for found in rows(seed):
        assert found["worst_hz"] <= found["alone_hz"] + WORSE_HZ
        assert not found["oscillates"] and not found["out_of_step"]


@pytest.mark.slow
@pytest.mark.parametrize("pair", list(enumerate(product(DELAYS_S, LAGS_S))))
def test_a_share_of_the_public_grids_with_other_devices(public_grids, pair):
    scenarios = [s for name, s in public_scenarios(public_grids).items() if name != "data16m"]
    assert timing_row(scenarios[pair[0] % len(scenarios)], *pair[1])["ripple"] < 0.1
