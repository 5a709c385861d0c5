"""Wrong beliefs and bad readings. Each test asserts what the frequency does."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import pmpc

ALONE_HZ = 0.366  # of ieee39-real
NINE = {
    "network": {"case": "ieee9"},
    "control": {"protected": [1, 2, 3], "margin_hz": 0.015, "limit_mw": 60},
    "device": {"delay_s": 0.06, "lag_s": 0.05},
    "sensor": {"noise_hz": 0.002},
    "disturbance": [{"kind": "step", "bus": 5, "power_mw": -40, "start_s": 0.5}],
}
POWER = {"sensor.power": True, "network.machine_reactance": True}
both_kinds = pytest.mark.parametrize("meters", [{}, POWER], ids=["frequency", "power"])


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
@pytest.mark.parametrize(
    "wrong",
    [{"belief.delay_s": 0, "belief.lag_s": 0}, {"device.delay_s": 0.15, "belief.delay_s": 0.06}],
)
def test_a_wrong_delay_makes_the_controller_back_off_and_say_so(scheme, wrong):
    kept = {"control.scheme": scheme, "belief.adapt": False}
    result = pmpc.run(pmpc.load_scenario("ieee39-real", wrong | kept))
    summary, cuts = result.summary, result.fallbacks.query("rung == 'cut back'")
    assert summary["status"] == "complete"
    assert max(-summary["nadir_hz"], summary["zenith_hz"]) < 1.7 * ALONE_HZ
    assert "switches to its backup" in " ".join(str(result).split("\n\nFigures")[0].split())
    assert 0 <= cuts.share.min() < 0.5 and cuts.share.max() < 1


def test_a_run_that_is_worse_than_none_or_out_of_step_says_so():
    def pushing(gain):
        return SimpleNamespace(step=lambda now: gain * np.eye(39)[29] * now.frequency_hz)

    worse = pmpc.run("ieee39-real", controller=pushing(10)).summary
    assert worse["nadir_hz"] < -1.1 * ALONE_HZ and "Control makes it worse" in worse["warnings"][0]
    lost = pmpc.run("ieee39-real", controller=pushing(200)).summary
    assert lost["status"] == "out of step" and lost["audit"]["the grid stays in step"] == "broken"


def looped(changes, spoil=lambda k, now: now, steps=300):
    """The frequencies of the machines, the commands in MW, and the controller."""
    scenario = pmpc.Scenario(**NINE).replace(changes)
    controller, plant, seen, sent = (
        pmpc.make_controller(scenario),
        pmpc.make_plant(scenario),
        [],
        [],
    )
    for k in range(steps):
        if (now := spoil(k, plant.measure())) is not None:
            command = controller.step(now)
        seen.append(plant.advance(command, 0.01 * (k + 1))[0, :3])
        sent.append(100 * command[:3])
    return np.array(seen), np.array(sent), controller


def reading(name, value, when=lambda k: True, buses=(2,)):
    def spoil(k, now):
        there = np.isin(now.network.buses, buses) & when(k)
        return replace(now, **{name: np.where(there, value, getattr(now, name))})

    return spoil


@both_kinds
@pytest.mark.parametrize("origin_s", [0.01, -3.005, 1.8e9])
def test_a_reading_counts_whatever_the_origin_of_the_clock(meters, origin_s):
    def moved(k, now):
        return None if k % 2 else replace(now, time_s=now.time_s + origin_s)

    hertz, _, controller = looped(meters | {"sensor.interval_s": 0.02}, moved)
    assert hertz.min() > -0.2 and controller.warnings == []


@both_kinds
def test_without_any_reading_the_commands_run_down(meters):
    blind = reading("frequency_hz", np.nan, lambda k: k > 90, buses=(1, 2, 3))
    hertz, sent, controller = looped(meters | {"disturbance.0.end_s": 1.0}, blind, 600)
    assert np.abs(hertz).max() < 0.2 and sent[:100].any() and not sent[170:].any()
    assert "its meters are lost" in controller.warnings[0]


@pytest.mark.parametrize("changes", [{}, {"sensor": None, "device": None}])
def test_absolute_frequencies_are_refused(changes):
    with pytest.raises(pmpc.InputError, match="not a deviation"):
        looped(changes, lambda k, now: replace(now, frequency_hz=now.frequency_hz + 60))


@pytest.mark.parametrize(
    ("name", "value"),
    [("frequency_hz", -60), ("frequency_hz", -0.5), ("machine_pu", 0), ("machine_pu", 999)],
)
def test_one_bad_frame_has_no_effect(name, value):
    meters = POWER if name == "machine_pu" else {}
    _, sent, controller = looped(
        meters | {"disturbance": []}, reading(name, value, lambda k: k == 100), 150
    )
    assert not sent.any() and controller.missing_readings == 1
    assert "at bus 2 gives a reading that cannot be true" in controller.warnings[0]


@pytest.mark.parametrize(
    ("meters", "name", "value"),
    [({}, "frequency_hz", 0), (POWER, "frequency_hz", 0), (POWER, "machine_pu", 1.63)],
)
def test_a_stuck_meter_counts_as_missing(meters, name, value):
    (stuck, _, controller), (lost, *_) = (looped(meters, reading(name, v)) for v in (value, np.nan))
    assert stuck.min() == pytest.approx(lost.min(), abs=0.005) and stuck.min() > -0.21
    assert "at bus 2 is stuck" in controller.warnings[0]


def test_a_device_that_reports_what_it_was_never_asked_for_is_not_believed():
    hertz, _, _ = looped(POWER, reading("delivered_pu", 50))
    assert hertz.min() > -0.2


def test_the_audit_sees_a_store_that_takes_too_much():
    scenario = pmpc.Scenario(**NINE).replace({"device.energy_mwh": 0.001, "disturbance": []})
    plant = pmpc.make_plant(scenario.replace({"device.energy_mwh": 1}))
    taking = SimpleNamespace(step=lambda now: -0.01 * np.eye(9)[0])
    audit = pmpc.run(scenario, controller=taking, plant=plant).audit.set_index("check")
    assert "past its storage" in audit.detail["devices keep their limits"]
