"""The controller finds its devices' delay and lag from their reports, and goes by them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from random_equipment import WORSE_HZ, rows, worst_hz

import pmpc
from pmpc.basics.arrays import records
from pmpc.control.timing import DeviceTiming, follow_timing, note_command, start_timing
from pmpc.design.timing import trying
from pmpc.devices.bank import Device

FAULTS = Path(__file__).parent / "faults" / "loop"
NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [1, 2, 3], "margin_hz": 0.015},
    device={"delay_s": 0.06, "lag_s": 0.05},
    sensor={"noise_hz": 0.002, "power": True},
    disturbance=[{"kind": "step", "bus": 5, "power_mw": -50, "start_s": 0.5}],
    simulation={"duration_s": 5},
)
METERS = {
    "power": {},
    "frequency": {"sensor.power": False},
    "PMU": {"sensor": {"kind": "pmu"}},
    "exact": {"sensor": None},
}


def found_of(report, noise=0.0):
    """What is found of a device whose power is this function of the time since a unit step."""
    finder = trying([Device(0.05, 0.05)], 0.01, 0.005).replace(
        timings=records(DeviceTiming, [(0.05, 0.05, 0.1)]),
        sooner_s=0.03,
        later_s=0.03,
        slower_s=[0, -0.08, 0.08, 0.4],
    )
    memory, random = start_timing(finder), np.random.default_rng(0)
    for k in range(200):
        power = report(0.01 * k - 0.2) + noise * random.standard_normal(1)
        follow_timing(finder, memory, 0.01 * k, 0.01, power)
        note_command(finder, memory, 0.01 * k, np.array([float(k >= 20)]))
    return memory.fits[0].delay_s, memory.fits[0].lag_s, finder.slower_s[memory.wanted]


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    ("delay_s", "lag_s"), [(0, 0.02), (0.05, 0.05), (0.173, 0.02), (0.3, 0.22)]
)
def test_the_closed_form_of_a_step_gives_its_timing(delay_s, lag_s, noise):
    found = found_of(lambda t: 1 - np.exp(-max(t - delay_s, 0) / lag_s), noise)
    assert found[:2] == pytest.approx((delay_s, lag_s), abs=0.025)
    assert found[2] == pytest.approx(delay_s + lag_s - 0.1, abs=0.03)


@pytest.mark.parametrize("power", [0.0, np.nan, 0.4, -1.0])
def test_reports_that_no_timing_explains_say_nothing(power):
    delay_s, _, slower_s = found_of(lambda t: power * (t > 0.05))
    assert np.isnan(delay_s) and slower_s == 0


@pytest.mark.parametrize("meters", METERS)
@pytest.mark.parametrize(("true_s", "believed_s"), [(0.22, 0), (0.02, 0.25)])
def test_a_wrong_belief_is_found_and_is_no_worse_than_no_control(meters, true_s, believed_s):
    timing = {"device.delay_s": true_s, "belief.delay_s": believed_s}
    result = pmpc.run(NINE.replace(METERS[meters] | timing))
    assert worst_hz(result.summary) < worst_hz(result.summary["uncontrolled"])
    assert result.controllers.measured_delay_s.tolist() == pytest.approx([true_s] * 3, abs=0.03)
    assert "rule out the believed timing" in " ".join(result.summary["warnings"])


@pytest.mark.parametrize("meters", METERS)
def test_with_right_beliefs_it_changes_no_command(meters):
    scenario = NINE.replace(METERS[meters] | {"device.delay_s": 0.067, "simulation.duration_s": 3})
    ours, fixed = (pmpc.run(scenario.replace({"belief.adapt": each})) for each in (True, False))
    assert (ours.trajectory - fixed.trajectory).abs().max(axis=None) < 1e-11
    assert ours.summary["peak_mw"] > 10
    assert ours.controllers.measured_delay_s.tolist() == pytest.approx([0.067] * 3)
    assert ours.controllers.measured_lag_s.tolist() == pytest.approx([0.05] * 3)


def test_a_long_delay_that_is_believed_short_stays_within_twice_the_band():
    changes = {"device.delay_s": 0.27, "belief.delay_s": 0.05}
    assert worst_hz(pmpc.run(pmpc.load_scenario("ieee39-full", changes)).summary) < 0.4


def test_a_device_absorbs_nothing_during_a_loss_of_generation():
    [file] = (FAULTS / "wrong-delay").glob("*.toml")
    result = pmpc.run(pmpc.load_scenario(file, {"simulation.duration_s": 2}))
    assert result.trajectory.filter(like="control_pu").min(axis=None) > -0.01
    assert "cannot be true" not in " ".join(result.summary["warnings"])


def looped(scenario, spoil, every=1, steps=400):
    controller, plant, lowest = pmpc.make_controller(scenario), pmpc.make_plant(scenario), 0.0
    for k in range(0, steps, every):
        command = controller.step(spoil(plant.measure()))
        lowest = min(lowest, plant.advance(command, 0.01 * (k + every))[0, :3].min())
    return lowest, controller


def test_without_reports_it_keeps_its_beliefs():
    scenario = NINE.replace({"device.delay_s": 0.15, "belief.delay_s": 0.06, "sensor.power": False})
    lowest, silent = looped(scenario, lambda now: replace(now, delivered_pu=None))
    assert silent.measured_timing == {}
    assert lowest == looped(scenario.replace({"belief.adapt": False}), lambda now: now)[0] > -0.4


def test_calls_at_another_pace_than_the_step_are_named():
    _, controller = looped(NINE, lambda now: now, every=4, steps=40)
    assert "called every 40 ms" in " ".join(controller.warnings)


@pytest.mark.parametrize("seed", [3, *(pytest.param(s, marks=pytest.mark.slow) for s in (4, 5, 6))])
def test_a_second_event_is_no_oscillation(seed):
    result = pmpc.run(pmpc.load_scenario(FAULTS / "second-event.toml", {"simulation.seed": seed}))
    assert result.summary["nadir_hz"] > -0.36 and result.fallbacks.empty


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_share_of_the_random_cases(seed):
    for found in rows(seed, "timing"):
        assert found["worst_hz"] <= found["alone_hz"] + WORSE_HZ and found["delay_error_s"] < 0.03
