"""Each kind of fault in reading a grid, with its right value."""

from pathlib import Path

import pandas as pd
import pytest
from grid_files import MATPOWER, PST

import pmpc

GENCLS = "".join(f"{bus} 'GENCLS' 1 5 0 /\n" for bus in (1, 2))
IEEEG1 = "20 0 0 .2 1 -1 1 0 .3 .3 0 7 0 .7 0 0 0 0 0 0"


def inspect(case, dynamics=None, **keys):
    facts = pmpc.inspect_grid(case, dynamics, **keys)
    return facts | {"notes": " ".join(facts["assumptions"])}


def written(name, text):
    Path(name).write_text(text, "utf-8")
    return name


@pytest.mark.parametrize(
    ("case", "dynamics", "right"),
    [
        ("wind.raw", "two.dyr", {"inertia_mws": 5000, "governors": 2}),
        ("three.raw", "svc.dyr", {"inertia_mws": 5000, "governors": 2}),
        ("offline.raw", "offline.dyr", {"inertia_mws": 5000}),
        ("title.raw", "three.dyr", {"inertia_mws": 7500, "buses": 4}),
        ("three.raw", "trate.dyr", {"response_mw_per_hz": 363.4}),
        ("three.raw", "turbine-damping.dyr", {"response_mw_per_hz": 563.4}),
        ("three.raw", "unlisted.dyr", {"governors": 3}),
        ("arithmetic.m", None, {"load_mw": 80, "base_mva": 100}),
        ("default-winding.raw", "three.dyr", {"largest_angle_deg": 11.5}),
        ("dgen.raw", "three.dyr", {"load_mw": 1100}),
        ("three.raw", "headroom.dyr", {"headroom_mw": 310}),
    ],
)
def test_the_right_value(faults, case, dynamics, right):
    facts = inspect(faults / case, dynamics and faults / dynamics)
    assert {key: facts[key] for key in right} == pytest.approx(right, abs=0.1)


def test_the_converters_of_a_public_grid_get_no_inertia(public_grids):
    files = (public_grids / "psse" / f"ACTIVSg2000{end}" for end in (".RAW", "_dynamics.dyr"))
    grid = pmpc.read_grid(*files)
    running = grid.machines[grid.machines.in_service > 0]
    assert (running.inertia_s * running.rating_mva).sum() == pytest.approx(381_337, abs=1)
    assert (running.inertia_s == 0).sum() == 81
    assert "No inertia is given for 17 machines; took 4 s. That is 1% of" in inspect(grid)["notes"]


@pytest.mark.parametrize(
    "record",
    [
        "3 'USRMDL' 1 'REGCAU1' 101 1 1 14 3 4 1 0.02 /",
        "3 'USRMDL' 1 'ACME_WIND' 101 1 0 1 1 1 0.5 /",
        "3 'DERA1' 1 0 1 /",
        "3 'REGCA1' 1 0 0.02 /\n3 'REECA1' 1 0 0 /",
    ],
)
def test_any_converter_model_means_no_machine(faults, record):
    facts = inspect(faults / "three.raw", written("a.dyr", GENCLS + record))
    assert (facts["inertia_mws"], facts["governors"]) == (5000, 0)


@pytest.mark.parametrize("more", ["mpc.gentype = {'ST'; 'PV'};", "mpc.genfuel = {'coal'; 'wind'};"])
def test_matpowers_types_mean_no_machine(more):
    assert inspect(written("a.m", MATPOWER + more))["governors"] == 1


def test_a_dispatchable_load_is_no_machine(faults):
    text = (
        (faults / "arithmetic.m").read_text().replace("150 0]", "150 0; 2 -5 0 0 0 1 200 1 0 -9]")
    )
    assert inspect(written("a.m", text))["inertia_mws"] == 4 * 200


@pytest.mark.parametrize(
    ("code", "load_mw"),
    [
        ("mpc.bus(3, [PD QD]) = 2 * mpc.bus(3, [PD QD]);", 300),
        ("k = sqrt(4);\nmpc.bus(2:end, 3) = mpc.bus(2:end, 3) ./ k;", 75),
    ],
)
def test_rows_and_columns_are_scaled(code, load_mw):
    assert pmpc.read_grid(written("a.m", MATPOWER + code)).buses.load_mw.sum() == load_mw


def test_a_unit_at_a_load_bus_is_named(faults):
    facts = inspect(faults / "load-bus-unit.raw", faults / "three.dyr")
    assert facts["inertia_mws"] == 5000 and "unit at bus 3 id 1 is left out" in facts["notes"]


@pytest.mark.parametrize(("circuit", "left", "warned"), [(1, 5, True), ("1", 25, False)])
def test_a_circuit_by_its_place_or_its_id(faults, circuit, left, warned):
    scenario = pmpc.Scenario(
        network={"case": faults / "circuits.raw"},
        control={"protected": [1], "scheme": "none"},
        disturbance={"kind": "line-trip", "from_bus": 1, "to_bus": 4, "circuit": circuit},
        simulation={"duration_s": 0.01},
    )
    assert pmpc.make_plant(scenario).measure().network.susceptance[0] == pytest.approx(left)
    assert ("whose id is 2" in str(pmpc.run(scenario).summary["warnings"])) == warned


def test_the_toolboxs_hydro_layout_has_its_droop():
    text = PST[: PST.index("tg_con")] + "tg_con = [2 1 1 .04 .4 1 .16 -.16 .07 3.3 .2 8 1];"
    assert pmpc.read_grid(written("a.m", text)).machines.droop_pu.tolist() == [0.04, 0]


def test_a_cross_compound_governor_drives_two_machines(faults):
    grid = pmpc.read_grid(
        faults / "three.raw", written("a.dyr", f"{GENCLS}1 'IEEEG1' 1 2 '1' {IEEEG1} /")
    )
    assert (1 / grid.machines.droop_pu[:2]).tolist() == pytest.approx([20 * 0.3, 20 * 0.7])


def test_wsieg1_is_read(faults):
    record = f"{GENCLS}1 'WSIEG1' 1 0 0 {IEEEG1} {' 0' * 14} /"
    unit = pmpc.read_grid(faults / "three.raw", written("a.dyr", record)).machines.iloc[0]
    assert (unit.governor[:6], unit.droop_pu) == ("WSIEG1", pytest.approx(0.05))


def test_dc_lines_have_losses(faults):
    line = "mpc.dcline = [1 3 1 50 0 0 0 1 1 0 99 0 0 0 0 1 0.02];"
    assert pmpc.read_grid(written("a.m", MATPOWER + line)).buses.generation_mw.tolist() == [
        -50,
        0,
        48,
    ]
    ends = "".join(f"{bus},2,25,5,0,10,230,0.5,1,1.5,0.5,0.00625,0,0,0,'1',0\n" for bus in (1, 4))
    record = f"'DC',1,25.0,100,500,0,0,0,'I',0,20,1\n{ends}0 / END OF TWO-T"
    text = (faults / "three.raw").read_text().replace("0 / END OF TWO-T", record)
    buses = pmpc.read_grid(written("a.raw", text)).buses
    assert (buses.generation_mw.min(), buses.generation_mw.sum()) == pytest.approx(
        (-100, -1), abs=0.03
    )


@pytest.mark.parametrize("header", ["0, 100.00, 30, 0, 1, 60.00", "0 100.00 / PSS/E-29"])
def test_an_old_revision_is_named(faults, header):
    text = header + "\n" + (faults / "three.raw").read_text().partition("\n")[2]
    with pytest.raises(pmpc.InputError, match=r"line 1: .*revision.*32 to 35"):
        pmpc.read_grid(written("a.raw", text))


def two_units(rating_mva):
    units = {"bus": 1, "generation_mw": [30, 10], "max_mw": [45, 15], "rating_mva": rating_mva}
    return pmpc.Grid(pd.DataFrame({"bus": [1], "load_mw": 41}), pd.DataFrame(), pd.DataFrame(units))


def test_one_row_for_a_bus_is_shared_among_its_machines():
    table = pd.DataFrame({"bus": [1], "rating_mva": 80, "inertia_s": 5})
    assert pmpc.read_grid(two_units(50), table).machines.rating_mva.tolist() == pytest.approx(
        [60, 20]
    )


def test_an_inertia_does_not_land_on_a_placeholder():
    facts = inspect(two_units(100), pd.DataFrame({"bus": [1], "inertia_s": 3}))
    assert facts["inertia_mws"] == pytest.approx(3 * 60 / 0.9)
    assert "as generation falls short" in facts["notes"] and "absorb" not in facts["notes"]
    assert "19 MW of headroom, which is less than the largest unit" in facts["warnings"][0]


def test_the_shares_that_rest_on_defaults_are_given(faults):
    notes = inspect(faults / "three.raw", faults / "two.dyr")["notes"]
    assert "29% of the inertia" in notes and "33% of the governors' response" in notes
