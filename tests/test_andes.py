"""The closed loop on ANDES's full model."""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from common import public_scenarios

import pmpc

pytestmark = pytest.mark.slow  # ANDES first generates its code, which takes a minute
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


@needs_andes
def test_a_line_opens_in_andes(three):
    trip = {"kind": "line-trip", "from_bus": 1, "to_bus": 4, "circuit": "1", "start_s": 0.1}
    assert pmpc.run(scenario(three, disturbance=[trip])).summary["zenith_hz"] > 0.05


@needs_andes
def test_a_run_that_andes_cannot_finish_keeps_what_it_has(three):
    result = pmpc.run(scenario(three, **{"disturbance.0.power_mw": -9000}))
    assert result.summary["status"] == "failed" and len(result.trajectory) == 10
    assert "ANDES fails to converge at 0.105 s" in result.summary["message"]


@needs_andes
def test_real_devices_hold_the_band_of_kundur(kundur):
    real = pmpc.load_scenario("ieee39-real")
    changes = {"control.scheme": "centralized", "device": real.device, "sensor": real.sensor}
    summary = pmpc.run(kundur.replace(changes | {"simulation.duration_s": 8})).summary
    assert summary["max_violation_hz"] == 0 < summary["uncontrolled"]["max_violation_hz"]
    assert "Left out 1 event of kundur_full.dyr." in summary["assumptions"]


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


ON_ANDES = {"simulation.andes_loads": "power", "network.load_damping": 0}
ON_ANDES |= {"network.machine_reactance": True, "control.step_s": 0.02, "simulation.duration_s": 6}
GOVERNORS = {
    "TGOV1": ".05 .5 1 0 2 7 0",
    "IEESGO": ".1 0 .2 .3 7 .5 20 .7 .4 1 0",
    "HYGOV": ".05 .3 5 .05 .5 .2 1 0 1.25 1.2 .2 .08",
    "IEEEG1": "0 0 20 .2 0 .2 .02 -1 1 0 .3 .25 0 7 .35 0 .5 .3 0 0 0 0",
}
GGOV1 = "1 1 .04 1 .05 -.05 10 2 0 1 1 .15 .5 1.5 .2 .1 0 0 3 2 .67 1 0 .1 -.1 0 .1 10 .1 300 "
GGOV1 += "0 4 5 99 -99"
ROUND = "7 .03 .5 .05 5 0 1.8 1.7 .3 .55 .2 .15 .05 .3"


def written(faults, edits=(), governor="TGOV1", machine="'GENCLS' 1 5 0"):
    raw = (faults / "three.raw").read_text()
    for old, new in edits:
        assert old in raw
        raw = raw.replace(old, new)
    Path("a.raw").write_text(raw)
    constants = GOVERNORS.get(governor, GGOV1)
    records = [f"{b} {machine} /\n{b} '{governor}' 1 {constants} /\n" for b in (1, 2, 3)]
    Path("a.dyr").write_text("".join(records))
    return scenario(("a.raw", "a.dyr"), **ON_ANDES)


def agreeing(case, within=0.01):
    """Each machine of ANDES follows ours, swings and all."""
    theirs, ours = pmpc.run(case), pmpc.run(case.replace({"simulation.plant": "swing"}))
    apart = (theirs.trajectory - ours.trajectory).filter(like="deviation_hz").abs().max(axis=None)
    assert apart < within * -ours.summary["nadir_hz"]
    # Without dampers, some of these governors do feed the machines' swing.
    return [each for each in theirs.summary["warnings"] if "unstable by itself" not in each]


DC_LINE = """'DC1',1,0.0,200.0,500.0,0.0,0.0,0.0,'I',0.0,20,1.0
2,1,30.0,5.0,0.0,5.0,230.0,1.0,1.0,1.5,0.51,0.00625,0,0,0,'1',0.0
4,1,30.0,15.0,0.0,5.0,230.0,1.0,1.0,1.5,0.51,0.00625,0,0,0,'1',0.0
0 / END OF TWO-TERMINAL"""
SECOND = "1,'2',0,0,300,-300,1,0,500,0,0.2,0,0,1,1,100,400,0,1,1,0,1,0,1,0,1,{},1\n"
SECOND += "0 / END OF GENERATOR"


@needs_andes
@pytest.mark.parametrize("governor", GOVERNORS)
def test_a_machine_on_its_own_base_gives_the_right_answer(faults, governor):
    assert agreeing(written(faults, governor=governor), within=0.02) == []


@needs_andes
@pytest.mark.parametrize(
    ("edits", "warning"),
    [
        ([("0, 100.00", "0, 200.00"), (",0.04,", ",0.08,"), ("'2',0.0,0.2", "'2',0.0,0.4")], ""),
        ([("60.00", "50.00")], ""),
        ([("0.0,0.2,0.0,0.0,1.0,1,100", "0.0,0.2,0.0,0.1,1.0,1,100")], ""),
        ([("0 / END OF GENERATOR", SECOND.format(1))], ""),
        ([("0 / END OF GENERATOR", SECOND.format(0))], "a classical machine with the defaults"),
        ([("0 / END OF TWO-TERMINAL", DC_LINE)], "1 DC line at constant power"),
    ],
    ids=["system base", "50 Hz", "step-up", "converter", "no model", "DC line"],
)
def test_andes_runs_the_grid_of_the_file(faults, edits, warning):
    case = written(faults, edits).replace({"network.default_damper_s": 0})
    said = agreeing(case, within=0.03)
    assert warning in said[-1] if warning else said == []


@needs_andes
@pytest.mark.parametrize(
    ("governor", "constants"),
    [
        ("IEESGO", "0 1 .5 .3 7 .5 20 .7 .4 1 0"),
        ("IEESGO", ".5 1 0 .3 7 .5 20 .7 .4 1 0"),
        ("IEEEG1", "0 0 20 .2 0 0 1 -1 1 0 .3 .25 0 7 .35 0 .5 .4 0 0 0 0"),
    ],
)
def test_a_lag_of_zero_loses_no_lead_on_andes(faults, governor, constants, monkeypatch):
    monkeypatch.setitem(GOVERNORS, governor, constants)
    assert agreeing(written(faults, governor=governor), within=0.02) == []


@needs_andes
@pytest.mark.parametrize("shunts", ["0.5,0.0,0.0,0.0", "0.0,0.0,0.0,1.5"], ids=["GI", "BJ"])
def test_a_shunt_at_the_end_of_a_line_is_one_at_its_bus_on_andes(faults, shunts):
    def angles(edits):
        case = written(faults, edits).replace({"network.machine_reactance": False})
        return np.diff(pmpc.make_plant(case).measure().angle_rad)

    line = "3,4,'1',0.0,0.04,0.0,0.0,0.0,0.0,"
    fixed = "3,'1',1,50,0" if shunts.startswith("0.5") else "4,'1',1,0,150"
    on_the_line = angles([(f"{line}0.0,0.0,0.0,0.0", line + shunts)])
    assert on_the_line == pytest.approx(
        angles([("0 / END OF FIXED", f"{fixed}\n0 / END OF FIXED")])
    )
    assert on_the_line != pytest.approx(angles([]), rel=1e-3)


@needs_andes
def test_andes_keeps_the_flow_of_a_dc_line(faults):
    case = written(faults, [("0 / END OF TWO-TERMINAL", DC_LINE)])
    now = pmpc.make_plant(case.replace({"network.machine_reactance": False})).measure()
    assert np.sin(now.angle_rad[1] - now.angle_rad[3]) / 0.04 == pytest.approx(1, rel=0.02)


@needs_andes
def test_a_model_that_andes_lacks_gets_a_warning(faults):
    case = written(faults, governor="GGOV1", machine=f"'GENROE' 1 {ROUND}")
    said = " ".join(pmpc.run(case.replace({"simulation.duration_s": 0.2})).summary["warnings"])
    assert "lacks GGOV1" in said and "lacks GENROE" in said


@needs_andes
def test_revision_35_runs_on_andes(faults):
    case = written(faults)
    Path("a.raw").write_text((faults / "revision-35.raw").read_text())
    assert agreeing(case, within=0.02) == []


@needs_andes
@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_power_meters_hold_the_band_on_andes(public_grids, kundur, scheme):
    ieee14 = public_scenarios(public_grids)["ieee14"]
    real = {"device": ieee14.device, "sensor": ieee14.sensor, "network.machine_reactance": True}
    changes = {"control.scheme": scheme, "simulation.plant": "andes", "simulation.duration_s": 5}
    for case in (ieee14, kundur.replace(real)):
        summary = pmpc.run(case.replace(changes), uncontrolled=False).summary
        assert summary["status"] == "complete" and summary["peak_mw"] > 0
        assert summary["max_violation_hz"] == summary["fallback_steps"] == 0


@needs_andes
def test_the_two_sides_of_kundur_part_as_in_andes(kundur):
    """Under the whole split, ANDES's voltages collapse. So 150 MW of load change sides with it."""
    split = {"kind": "line-trip", "from_bus": 7, "to_bus": 8, "start_s": 0.5}
    moved = [
        {"kind": "step", "bus": bus, "power_mw": power_mw, "start_s": 0.5}
        for bus, power_mw in ((7, -150), (8, 150))
    ]
    network = {"network.machine_reactance": True, "network.losses": True, "network.load_damping": 0}
    run = {"simulation.islands": "follow", "simulation.andes_loads": "power"}
    scenario = kundur.replace(network | run | {"simulation.duration_s": 8})
    theirs, ours, whole = (
        pmpc.run(scenario.replace({"simulation.plant": plant, "disturbance": events})).islands
        for plant, events in (
            ("andes", [split, *moved]),
            ("swing", [split, *moved]),
            ("swing", [split]),
        )
    )
    assert theirs.final_hz[1] < -0.1 < 0.1 < theirs.final_hz[0]
    for key in ("nadir_hz", "zenith_hz", "final_hz", "rocof_hz_per_s"):
        assert (ours[key] - theirs[key]).abs().max() < 0.1 * whole[key].abs().max()


@needs_andes
def test_a_step_on_which_andes_diverges_is_not_shown(three, monkeypatch):
    from andes.routines.tds import TDS

    sound = TDS.itm_step

    def diverging(routine):
        done = sound(routine)
        if routine.system.dae.t > 0.5:
            routine.system.dae.x[routine.system.GENCLS.omega.a] = -50
            routine.system.dae.x[routine.system.GENROU.omega.a] = -50
        return done

    monkeypatch.setattr(TDS, "itm_step", diverging)
    summary = pmpc.run(scenario(three)).summary
    assert summary["status"] == "failed" and -1 < summary["nadir_hz"] < -0.01


def with_converters(line="3 4"):
    """Two at one bus, on a base of their own. Only the second answers to frequency."""
    units = [(1, 1, 300, 500), (2, 1, 300, 500), (3, 1, 40, 100), (3, 2, 160, 400)]
    Path("c.raw").write_text(
        "0,100,33,0,1,60\n\n\n1,'A',230,3\n2,'B',230,2\n3,'C',230,2\n4,'D',230,1\n0 /\n"
        "4,'1',1,1,1,800,0\n0 /\n0 /\n"
        + "".join(
            f"{bus},'{name}',{mw},0,300,-300,1,0,{mva},0,.2,0,0,1,1,100,{0.9 * mva},0\n"
            for bus, name, mw, mva in units
        )
        + "0 /\n"
        + "".join(f"{bus},4,'1',0,0.04\n" for bus in (1, 2, 3))
        + "0 /\n0 /\nQ\n"
    )
    records = [f"{b} 'GENCLS' 1 5 0 /\n{b} 'TGOV1' 1 .05 .5 1 0 1 1 0 /" for b in (1, 2)]
    for name, flag in ((1, 0), (2, 1)):
        records += [
            f"3 'REGCA1' {name} 0 .02 10 .9 .4 1.22 1.2 .2 .05 -1.3 .02 .7 99 -99 .7 /",
            f"3 'REECB1' {name} 0 0 1 0 0 -99 99 .02 -.05 .05 0 1.05 -1.05 0 .02 .6 -.6 1.2 .8 0 .1"
            " 0 40 .02 99 -99 1 0 1.3 .02 /",
            f"3 'REPCA1' {name} 0 {line} '1' 0 1 {flag} .02 1 1 0 .05 0 0 0 0 .1 -.1 0 0 .6 -.6"
            " .5 1 .05 0 0 99 -99 1 0 .1 20 20 /",
        ]
    Path("c.dyr").write_text("\n".join(records) + "\n")
    return "c.raw", "c.dyr"


@needs_andes
def test_each_plant_controller_drives_its_own_converter_on_its_own_base():
    changes = {"simulation.andes_loads": "power", "simulation.duration_s": 10}
    full = scenario(with_converters(), **changes, **{"network.load_damping": 0})
    settled_hz = -80 * 60 / (2 * 500 / 0.05 + 400 * 20)
    for each in (full, full.replace({"simulation.plant": "swing"})):
        assert pmpc.run(each).summary["final_hz"] == pytest.approx(settled_hz, rel=0.02)


@needs_andes
def test_what_andes_cannot_run_of_converters_is_refused_by_name():
    with pytest.raises(pmpc.InputError, match="REPCA1 at bus 3"):
        pmpc.run(scenario(with_converters("0 0")))
    unit = [{"kind": "grid-forming", "bus": 4, "rating_mva": 50}]
    with pytest.raises(pmpc.InputError, match=r"\[\[unit\]\]"):
        pmpc.run(scenario(with_converters(), unit=unit))
