"""What a unit is taken to be where its file gives no inertia, and what its limits are."""

import sys
from pathlib import Path

import pandas as pd
import pytest

import pmpc
from pmpc.grids import unit_types


@pytest.mark.parametrize(
    "name",
    [
        *("storage", "BESS", "rooftop PV", "pv_utility", "fuel cell", "offwind-ac", "H2 Fuel Cell"),
        *("distpv", "Li-ion", "VOLL", "unserved energy", "load_shedding", "DSR", "import"),
    ],
)
def test_these_do_not_spin(name):
    assert unit_types.is_converter(name)


@pytest.mark.parametrize(
    "name", ["solar thermal", "CSP", "pumped storage", "PHS", "hydro", "coal", "biomass", "process"]
)
def test_these_spin(name):
    assert not unit_types.is_converter(name)


@pytest.mark.parametrize(
    ("kind", "name", "converts"),
    [("", "Wind farm 2", True), (None, "pv_7", True), ("", "Windsor", False), ("gas", "pv", False)],
)
def test_a_name_counts_where_no_type_is_given(kind, name, converts):
    assert unit_types.is_converter(kind, name) == converts


@pytest.fixture
def network():
    network = pytest.importorskip("pypsa").Network()
    network.add("Bus", ["a", "b"], v_nom=220)
    network.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=9999)
    network.add("Generator", "coal", bus="a", p_nom=360, marginal_cost=30, carrier="coal")
    network.add("Load", "town", bus="b", p_set=300)
    return network


def solved(network, **options):
    network.optimize(log_to_console=False)
    return pmpc.inspect_grid(pmpc.Grid.from_pypsa(network), **options)


def test_an_unbuilt_site_is_no_slack_and_has_no_inertia(network):
    network.add("Generator", "site", bus="b", p_nom_extendable=True, control="Slack")
    facts = pmpc.inspect_grid(pmpc.Grid.from_pypsa(network))
    assert (facts["inertia_mws"], facts["headroom_mw"]) == (1600, 60)


def test_a_stand_in_for_lost_load_and_a_wind_farm_without_a_carrier_have_no_inertia(network):
    network.add("Generator", "last resort", bus="b", p_nom=1e6, marginal_cost=1e4, carrier="VOLL")
    network.add("Generator", "north wind", bus="b", p_nom=90)
    assert solved(network)["inertia_mws"] == 1600


def test_reservoirs_and_links_from_a_fuel_spin_and_batteries_do_not(network):
    store = {"bus": "b", "p_nom": 90, "state_of_charge_initial": 999, "max_hours": 99}
    network.add("StorageUnit", "dam", carrier="hydro", **store)
    network.add("StorageUnit", "cells", carrier="battery", **store)
    network.add("Bus", "fuel", carrier="gas")
    network.add("Generator", "well", bus="fuel", p_nom=999, carrier="gas")
    network.add("Link", "turbine", bus0="fuel", bus1="b", p_nom=90, efficiency=0.5, carrier="OCGT")
    facts = solved(network)
    assert facts["inertia_mws"] == pytest.approx((360 + 90 + 45) / 0.9 * 4)
    assert facts["load_mw"] == pytest.approx(300)


def test_only_the_modules_that_are_on_spin(network):
    modular = {"p_nom_extendable": True, "committable": True, "p_nom_mod": 90, "p_nom_max": 900}
    network.add("Generator", "gas", bus="b", marginal_cost=50, p_nom_min=900, **modular)
    network.loads.loc["town", "p_set"] = 400
    network.generators.loc["gas", "stand_by_cost"] = 10
    assert solved(network)["inertia_mws"] == pytest.approx(2000)


def test_load_behind_a_link_to_a_distribution_bus_is_load(network):
    network.add("Bus", "street", carrier="low voltage")
    network.add("Link", "feeder", bus0="b", bus1="street", p_nom=99, efficiency=0.9)
    network.add("Load", "homes", bus="street", p_set=45)
    facts = solved(network)
    assert (facts["load_mw"], facts["largest_unit_mw"]) == pytest.approx((345, 350))


def test_idle_machines_are_told_with_both_figures_and_can_be_left_out(network):
    network.add("Generator", "oil", bus="b", p_nom=180, marginal_cost=99)
    assert "2,400 MW·s if idle machines spin, and 1,600 if not" in solved(network)["warnings"][0]
    assert solved(network, idle_machines="off")["inertia_mws"] == 1600


def test_a_name_may_start_with_a_hash(network):
    network.add("Generator", "#2 unit", bus="b", p_nom=180, p_set=100)
    network.export_to_csv_folder("folder")
    assert pmpc.inspect_grid("folder")["inertia_mws"] == 2400


@pytest.mark.parametrize("columns", [{"kind": ["converter", "machine"]}, {"inertia_s": [0, 4]}])
def test_a_table_overrules_a_guess_either_way(network, columns):
    network.add("Generator", "tower", bus="b", p_nom=180, p_set=100, carrier="solar")
    grid = pmpc.Grid.from_pypsa(network)
    assert pmpc.inspect_grid(grid)["kinds"]["converter"]["guessed_mw"] == 100
    facts = pmpc.inspect_grid(grid, pd.DataFrame({"bus": [1, 2]} | columns))
    assert (facts["inertia_mws"], facts["governors"], facts["headroom_mw"]) == (800, 1, 80)
    assert facts["kinds"]["converter"]["guessed_units"] == 0


def test_the_headroom_of_the_unit_that_trips_does_not_count():
    machines = pd.DataFrame({"bus": 1, "generation_mw": [150, 70], "max_mw": [400, 80]})
    buses = pd.DataFrame({"bus": [1], "load_mw": 250, "generation_mw": 30})
    facts = pmpc.inspect_grid(pmpc.Grid(buses, pd.DataFrame(), machines))
    assert "the others have 10 MW of headroom for its 150 MW" in facts["warnings"][0]
    assert facts["kinds"]["machine"]["generation_mw"] + facts["other_sources_mw"] == 250


@pytest.mark.parametrize(
    ("columns", "said"),
    [({"inertia": 5}, "Did you mean inertia_s?"), ({"inertia_s": 720}, "not MW·s")],
)
def test_a_slip_in_the_inertia_is_pointed_out(columns, said):
    machines = pd.DataFrame({"bus": [1], "generation_mw": 100, "rating_mva": 120} | columns)
    grid = pmpc.Grid(pd.DataFrame({"bus": [1], "load_mw": 100}), pd.DataFrame(), machines)
    assert said in " ".join(pmpc.inspect_grid(grid)["assumptions"])


def test_a_table_may_write_an_id_as_a_float():
    Path("machines.csv").write_text("bus,id,inertia_s\n1.0,1.0,7\n2.0,1.0,3\n")
    assert pmpc.read_grid(raw(), "machines.csv").machines.inertia_s.tolist() == [7, 3]


def test_a_table_gives_the_limits_that_a_grid_lacks():
    machines = pd.DataFrame({"bus": 1, "generation_mw": [30, 90]})
    grid = pmpc.Grid(pd.DataFrame({"bus": [1], "load_mw": 120}), pd.DataFrame(), machines)
    table = pd.DataFrame({"bus": [1], "max_mw": 200, "min_mw": 40})
    read = pmpc.read_grid(grid, table)
    assert read.machines.max_mw.tolist() == pytest.approx([50, 150])
    assert read.machines.min_mw.tolist() == pytest.approx([10, 30])
    assert pmpc.inspect_grid(grid, table)["headroom_mw"] == pytest.approx(80)
    assert "max_mw" in pmpc.read_grid(read, table.assign(max_mw=300)).notes[-1]


@pytest.fixture
def pandapower():
    return pytest.importorskip("pandapower")


def test_a_converted_case_keeps_all_its_machines(pandapower):
    net = pytest.importorskip("pandapower.networks").case24_ieee_rts()
    assert pmpc.inspect_grid(pmpc.Grid.from_pandapower(net))["kinds"]["machine"]["units"] == 33


def test_set_points_names_shunts_and_dead_couplers_of_pandapower(pandapower):
    net = pandapower.create_empty_network()
    a, b, dead = (pandapower.create_bus(net, 220, in_service=on) for on in (True, True, False))
    pandapower.create_line_from_parameters(net, a, b, 10, 0, 0.4, 0, 1)
    pandapower.create_switch(net, b, dead, "b", z_ohm=0.1)
    for bus, power_mw in ((a, 150), (b, 250)):
        pandapower.create_gen(net, bus, power_mw, vm_pu=1.05, slack=True)
    pandapower.create_sgen(net, b, 100, name="pv_module_1")
    pandapower.create_load(net, b, 480)
    pandapower.create_shunt(net, b, 0, p_mw=20)
    pandapower.to_json(net, "net.json")
    grid = pmpc.read_grid("net.json")
    assert grid.machines.generation_mw.tolist() == [150, 250, 100]
    assert grid.buses.load_mw.sum() == pytest.approx(500)


def raw(name="'EAST'", output=100, least=0, line_g=0):
    Path("two.raw").write_text(
        f"0, 100, 33, 0, 1, 50\n\n\n1,'WEST',110,3\n2,{name},110,2\n0 /\n"
        f"2,'1',1,1,1,{100 + output},0\n0 /\n0 /\n"
        "1,'1',100,0,99,-99,1,0,200,0,0.25,0,0,1,1,100,180,0\n"
        f"2,'1',{output},0,99,-99,1,0,200,0,0.25,0,0,1,1,100,180,{least}\n0 /\n"
        f"1,2,'1',0,0.05,0,0,0,0,{line_g},0,0,0,1\n0 /\n0 /\nQ\n"
    )
    return "two.raw"


def stepped(case, power_mw, record=None):
    network = {"case": case, "damping_pu_per_hz": 1e-4}
    if record:
        lines = (f"{bus} 'GENCLS' 1 4 0 /\n{bus} {record} /\n" for bus in (1, 2))
        Path("two.dyr").write_text("".join(lines))
        network["dynamics"] = "two.dyr"
    step = {"kind": "step", "bus": 2, "power_mw": power_mw}
    control, simulation = {"scheme": "none", "protected": [1]}, {"duration_s": 100}
    tables = {"network": network, "control": control, "simulation": simulation}
    return pmpc.run(pmpc.Scenario(**tables, disturbance=[step])).trajectory.coi_deviation_hz


def test_a_raw_file_keeps_apostrophes_and_the_shunts_of_lines():
    grid = pmpc.read_grid(raw("'O'HARA'", line_g=0.5))
    assert grid.buses.name.tolist() == ["WEST", "O'HARA"]
    assert grid.buses.load_mw.tolist() == [50, 200]


def test_the_default_governor_stops_at_the_least_output():
    assert stepped(raw(least=95), 40).iloc[-1] == pytest.approx(35 / 80, rel=0.01)


@pytest.mark.parametrize(
    "record",
    [
        "'TGOV1D' 1 .05 .5 1 0 0 0 0 .002 -.001 250",
        "'USRMDL' 1 'TGOV1DU' 5 0 0 10 2 2 .05 .5 1 0 0 0 0 .002 -.001 250",
        "'IEEEG1SDU' 1 20 0 0 .5 0 0 1 0 0 1 0 0 0 0 0 0 0 0 0 0 .002 -.001 250",
        "'IEESGOD' 1 0 0 .5 0 0 0 20 0 0 1 0 .002 -.001 250",
        "'GASTD' 1 .05 .5 0 3 1 2 1 0 0 .002 -.001 250",
    ],
)
def test_a_variant_has_its_dead_band_and_its_own_base(record):
    ends_hz = [stepped(raw(), power_mw, record).iloc[-1] for power_mw in (-20, 20)]
    assert ends_hz == pytest.approx([-0.05 - 0.1, 0.1 + 0.1], rel=0.01)


def test_a_lead_counts_whichever_lag_is_zero():
    nadirs = [
        stepped(raw(), -20, f"'IEESGO' 1 {t1} 1 {t3} .3 7 .5 20 .7 .4 1 0").min()
        for t1, t3 in ((0, 0.5), (0.5, 0))
    ]
    assert nadirs[0] == pytest.approx(nadirs[1], rel=5e-3)


def test_a_pump_starts_outside_its_governors_limits():
    machines = "1 'GENCLS' 1 4 0 /\n2 'GENCLS' 1 4 0 /\n"
    Path("pump.dyr").write_text(f"{machines}2 'HYGOV' 1 .05 .4 5 .05 .2 .2 1 0 1 1.1 .5 .08 /")
    notes = pmpc.inspect_grid(raw(output=-40), "pump.dyr")["assumptions"]
    assert any("starts outside its limits at bus 2" in note for note in notes)


def test_a_share_of_zero_in_the_toolbox_is_zero():
    rest = "0 0 0 0.3 0 0 0 0 0 0 0 0 5 0 0 1 0 0"
    Path("share.m").write_text(
        "bus = [1 1 0 4 0 0 0 0 0 1; 2 1 0 0 0 4 0 0 0 3];\nline = [1 2 0 0.05 0 1 0];\n"
        f"mac_con = [1 1 500 {rest} 1 0.5; 2 1 125 {rest} 0 0.5];"
    )
    assert pmpc.read_grid("share.m").machines.generation_mw.tolist() == [400, 0]


@pytest.mark.parametrize(
    ("kind", "keys", "cause"),
    [
        ("ShuntImpedance", {"g": 1e-4, "sign": 1}, "the sign of 'odd'"),
        ("StorageUnit", {"p_nom": 90, "carrier": "hydro"}, "the plant 'odd'"),
    ],
)
def test_without_pypsa_what_would_be_misread_is_refused(network, kind, keys, cause, monkeypatch):
    network.add(kind, "odd", bus="b", **keys)
    network.export_to_csv_folder("folder")
    monkeypatch.setitem(sys.modules, "pypsa", None)
    with pytest.raises(pmpc.InputError, match=f"{cause}.*needs the extra"):
        pmpc.read_grid("folder")


def test_a_second_tap_changer_counts_or_is_refused(pandapower, monkeypatch):
    net = pandapower.create_empty_network()
    high, low = (pandapower.create_bus(net, kilovolts) for kilovolts in (220, 110))
    second = {"side": "hv", "neutral": 0, "min": -9, "max": 9, "step_percent": 2, "pos": 5}
    keys = {f"tap2_{key}": value for key, value in (second | {"changer_type": "Ratio"}).items()}
    pandapower.create_transformer_from_parameters(
        net, high, low, 100, 220, 110, 0, 10, 0, 0, **keys
    )
    pandapower.create_ext_grid(net, high)
    pandapower.create_load(net, low, 50)
    pandapower.to_json(net, "net.json")
    assert pmpc.read_grid("net.json").lines.tap.tolist() == pytest.approx([1.1])
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(pmpc.InputError, match=r"second tap changer.*needs the extra"):
        pmpc.read_grid("net.json")
