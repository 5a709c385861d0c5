"""Disturbances count on the user's grid, act together, and are integrated between samples."""

import pytest

import pmpc


@pytest.mark.parametrize(
    ("name", "changes", "step_mw"),
    [
        ("amplitude", {}, -10),
        ("amplitude", {"disturbance.0.bus": 4}, -70),
        ("amplitude", {"disturbance.0.bus": None, "disturbance.0.buses": "non-generator"}, -80),
        ("star", {}, -20),
        ("star", {"network.case": "capacitor.raw"}, -20),
    ],
)
def test_a_size_counts_on_the_users_grid(faults, name, changes, step_mw):
    trajectory = pmpc.run(pmpc.load_scenario(faults / f"{name}.toml", changes)).trajectory
    assert 100 * trajectory.injection_change_pu.iloc[-1] == pytest.approx(step_mw)


@pytest.mark.parametrize("order", [1, -1])
def test_events_of_one_instant_act_together(faults, order):
    scenario = pmpc.load_scenario(faults / "order.toml", {"network.governors": "linear"})
    summary = pmpc.run(scenario.replace({"disturbance": scenario.disturbance[::order]})).summary
    assert summary["status"] == "complete"
    assert summary["nadir_hz"] == pytest.approx(-1.613, abs=1e-3)


@pytest.mark.parametrize(
    ("event", "integral"),
    [
        ({"kind": "step", "bus": 4, "power_mw": -80, "start_s": 1.003, "end_s": 1.007}, -0.0032),
        ({"kind": "generator-trip", "bus": 3, "start_s": 1.003}, -2 * 0.997),
        ({"kind": "ramp", "bus": 4, "power_pu": 1, "start_s": 1.001, "end_s": 1.005}, 0.997),
        ({"kind": "sine", "bus": 4, "power_pu": 1, "period_s": 0.008, "end_s": 0.004}, 0.0025465),
    ],
)
def test_the_integral_counts_events_between_samples(faults, event, integral):
    scenario = pmpc.load_scenario(faults / "pulse.toml", {"disturbance": [event]})
    assert pmpc.run(scenario).summary["injection_integral"] == pytest.approx(integral, rel=1e-5)


def test_the_floor_on_damping_is_reported(faults):
    notes = pmpc.inspect_grid(faults / "three.raw", faults / "three.dyr")["assumptions"]
    assert any("raised it at 3 buses, by 0.1 MW/Hz" in note for note in notes)
