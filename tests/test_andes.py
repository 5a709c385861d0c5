"""The closed loop on ANDES's full model."""

import sys
from importlib.util import find_spec

import pytest

import pmpc

needs_andes = pytest.mark.skipif(not find_spec("andes"), reason="the andes extra is not installed")


def scenario(files, **changes):
    tables = {
        "network": {"case": files[0], "dynamics": files[1]},
        "control": {"protected": [1, 2], "scheme": "none"},
        "disturbance": [{"kind": "step", "bus": 4, "power_mw": -80, "start_s": 0.105}],
        "simulation": {"plant": "andes", "duration_s": 4},
    }
    return pmpc.Scenario(**tables).replace(changes)


@pytest.fixture
def three(faults):
    return faults / "three.raw", faults / "three.dyr"


@pytest.fixture
def kundur(public_grids):
    files = public_grids / "psse/kundur.raw", public_grids / "psse/kundur_full.dyr"
    step = {"kind": "step", "bus": 7, "power_mw": -300, "start_s": 0.5}
    changes = {"control.protected": [1, 2, 3, 4], "control.margin_hz": 0.015, "disturbance": [step]}
    return scenario(files, **changes)


@pytest.mark.slow
@needs_andes
@pytest.mark.parametrize(
    "event",
    [
        {"kind": "step", "bus": 4, "power_mw": -80, "start_s": 0.105},
        {"kind": "generator-trip", "bus": 3, "start_s": 0.1},
    ],
)
def test_andes_and_the_swing_model_agree_on_a_small_grid(three, event):
    changes = {"simulation.andes_loads": "power", "network.load_damping": 0, "disturbance": [event]}
    theirs = pmpc.run(scenario(three, **changes)).summary
    ours = pmpc.run(scenario(three, **changes, **{"simulation.plant": "swing"})).summary
    assert theirs["status"] == "complete"
    assert theirs["nadir_hz"] == pytest.approx(ours["nadir_hz"], rel=0.03)


@pytest.mark.slow
@needs_andes
def test_a_line_opens_in_andes(three):
    trip = {"kind": "line-trip", "from_bus": 1, "to_bus": 4, "circuit": "1", "start_s": 0.1}
    assert pmpc.run(scenario(three, disturbance=[trip])).summary["zenith_hz"] > 0.05


@pytest.mark.slow
@needs_andes
def test_a_run_that_andes_cannot_finish_keeps_what_it_has(three):
    result = pmpc.run(scenario(three, **{"disturbance.0.power_mw": -9000}))
    assert result.summary["status"] == "failed" and len(result.trajectory) == 10
    assert "ANDES fails to converge at 0.105 s" in result.summary["message"]


@pytest.mark.slow
@needs_andes
def test_real_devices_hold_the_band_of_kundur(kundur):
    real = pmpc.load_scenario("ieee39-real")
    changes = {"control.scheme": "centralized", "device": real.device, "sensor": real.sensor}
    summary = pmpc.run(kundur.replace(changes | {"simulation.duration_s": 8})).summary
    assert summary["max_violation_hz"] == 0 < summary["uncontrolled"]["max_violation_hz"]
    assert "Left out 1 event of kundur_full.dyr." in summary["assumptions"]


@pytest.mark.slow
@needs_andes
def test_distributed_control_does_not_chatter_on_kundur(kundur):
    one, many = (
        pmpc.run(kundur.replace({"control.scheme": scheme}), uncontrolled=False).summary
        for scheme in ("centralized", "distributed")
    )
    assert 0 < many["travel_mw"] < 3 * one["travel_mw"]
    assert many["max_violation_hz"] == one["max_violation_hz"] == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"network": {"case": "ieee9"}}, r"needs a \.raw file as network.case"),
        ({"network.dynamics": None}, r"needs a \.dyr file"),
        ({"disturbance.0.kind": "ramp", "disturbance.0.end_s": 1}, "disturbance.0 is a ramp"),
        ({"network.inertia_scale": 0.5}, "cannot follow network.inertia_scale"),
        ({}, r'pip install ".\[andes\]"'),
    ],
)
def test_what_andes_cannot_do_is_refused_by_name(three, changes, cause, monkeypatch):
    monkeypatch.setitem(sys.modules, "andes", None)
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.run(scenario(three, **changes))
