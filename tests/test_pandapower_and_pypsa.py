"""Networks of pandapower and PyPSA, against each tool's own DC power flow."""

import sys
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmpc
from pmpc.network.equilibrium import _linear_angles
from pmpc.scenario.inspection import model_of
from pmpc.scenario.scenario import NetworkSettings

pp = pytest.importorskip("pandapower")
bundled = pytest.importorskip("pandapower.networks")
pypsa = pytest.importorskip("pypsa")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def assert_same_flows(case, theirs):
    """`theirs` has (bus, bus, MW). Lines in parallel count together."""
    running, network = model_of(NetworkSettings(case=case))
    power = network.injection_pu
    flows = network.susceptance * network.line_angles(_linear_angles(network, power))
    ours = zip(*network.line_buses.tolist(), flows * network.base_mva, strict=True)
    ours, theirs = (by_ends(each) for each in (ours, theirs))
    kept = set(running.buses.bus) - set(network.reduced)
    near = {bus for shares in network.reduced.values() for bus in shares}
    pairs = [ends for ends in theirs if kept >= set(ends) and not near >= set(ends)]
    assert pairs
    largest = max(abs(theirs[ends]) for ends in pairs)
    assert {e: ours[e] for e in pairs} == pytest.approx(
        {e: theirs[e] for e in pairs}, abs=0.01 * largest
    )


def by_ends(flows):
    total = Counter()
    for a, b, power_mw in flows:
        total[min(a, b), max(a, b)] += np.sign(b - a) * np.nan_to_num(power_mw)
    return total


def assert_init_runs(path):
    scenario = pmpc.Scenario(**tomllib.loads(pmpc.draft_scenario(path)))
    summary = pmpc.run(scenario.replace({"simulation.duration_s": 1.2}), uncontrolled=False).summary
    assert summary["status"] == "complete"


def pandapower_flows(net):
    pp.rundcpp(net)
    ends = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv")}
    return [
        each
        for kind, (a, b) in ends.items()
        for each in zip(
            net[kind][f"{a}_bus"].astype(int) + 1,
            net[kind][f"{b}_bus"].astype(int) + 1,
            net[f"res_{kind}"][f"p_{a}_mw"],
            strict=True,
        )
    ]


def triangle():
    net = pp.create_empty_network()
    for index, name in ((4, "north"), (1, "south"), (7, "city")):
        pp.create_bus(net, 380, name, index)
    for a, b in ((4, 7), (1, 7), (4, 1)):
        pp.create_line(net, a, b, 100, "490-AL1/64-ST1A 380.0")
    pp.create_ext_grid(net, 4)
    pp.create_gen(net, 1, 200, sn_mva=600)
    pp.create_load(net, 7, 500)
    return net


def coupled(net, **switch):
    pp.create_switch(net, 4, bus := pp.create_bus(net, 380), "b", **switch)
    pp.create_line(net, bus, 7, 3, "490-AL1/64-ST1A 380.0")


def three_windings(net):
    middle, low = pp.create_bus(net, 110), pp.create_bus(net, 20)
    ratings, impedances = (300, 200, 100), (12, 10, 14, 0.3, 0.3, 0.3)
    pp.create_transformer3w_from_parameters(
        net, 7, middle, low, 380, 110, 20, *ratings, *impedances, 0, 0, shift_lv_degree=150
    )
    pp.create_transformer_from_parameters(
        net, 1, middle, 200, 380, 110, 0.3, 12, 0, 0, shift_degree=3
    )
    pp.create_load(net, middle, 120)
    pp.create_sgen(net, low, 40)


PLAIN = {
    "nothing": lambda net: None,
    "storage": lambda net: pp.create_storage(net, 7, -100, 400),
    "an export": lambda net: pp.create_sgen(net, 7, 320),
    "scaling": lambda net: pp.create_load(net, 1, 100, scaling=0.5),
    "a DC line": lambda net: pp.create_dcline(net, 1, 7, 150, 10, 5, 1, 1),
    "a shunt": lambda net: pp.create_shunt(net, 1, 0, 40, step=2, max_step=2),
    "a closed switch": lambda net: pp.create_switch(net, 4, 2, "l"),
}
FURTHER = {
    "an open switch": lambda net: pp.create_switch(net, 4, 2, "l", closed=False),
    "a DC line in reverse": lambda net: pp.create_dcline(net, 1, 7, -150, 10, 5, 1, 1),
    "a coupler": coupled,
    "a coupler with impedance": lambda net: coupled(net, z_ohm=20),
    "three windings": three_windings,
    "an impedance": lambda net: pp.create_impedance(net, 4, 7, 0, 0.02, 100),
    "a motor": lambda net: pp.create_motor(net, 1, 90, 0.9, efficiency_percent=90),
    "a ward": lambda net: pp.create_ward(net, 1, 60, 0, 30, 0),
    "an extended ward": lambda net: pp.create_xward(net, 1, 60, 0, 30, 0, 1, 10, 1),
    "a second slack": lambda net: pp.create_ext_grid(net, 7, va_degree=-1),
}


@pytest.mark.parametrize("kind", PLAIN | FURTHER)
def test_each_element_of_pandapower(kind, monkeypatch):
    (PLAIN | FURTHER)[kind](net := triangle())
    pp.to_json(net, "n.json")
    grid = pmpc.Grid.from_pandapower(net)
    assert net.res_bus.empty, "the user's network is left alone"
    assert grid.buses.set_index("name").bus[["north", "south", "city"]].tolist() == [5, 2, 8]
    flows = pandapower_flows(net)
    for case in (grid, "n.json"):
        assert_same_flows(case, flows)
    if kind in ("storage", "an export", "three windings", "a second slack"):
        assert_init_runs("n.json")
    monkeypatch.setitem(sys.modules, "pandapower", None)
    if kind in PLAIN:
        assert_same_flows("n.json", flows)
    else:
        with pytest.raises(pmpc.InputError, match=r"\w+ 0 needs the extra pandapower"):
            pmpc.read_grid("n.json")


@pytest.mark.parametrize(
    "name",
    [
        *("example_multivoltage", "GBreducednetwork", "iceland", "example_simple"),
        *("case39", "case89pegase", "create_cigre_network_mv", "mv_oberrhein"),
    ],
)
def test_pandapowers_own_networks(name):
    pp.to_json(net := getattr(bundled, name)(), "n.json")
    assert_same_flows("n.json", pandapower_flows(net))
    assert_init_runs("n.json")


def test_init_holds_its_band_on_three_thousand_buses():
    pp.to_json(bundled.case3120sp(), "n.json")
    Path("s.toml").write_text(pmpc.draft_scenario("n.json"))
    summary = pmpc.run(pmpc.load_scenario("s.toml", {"simulation.duration_s": 6})).summary
    assert summary["status"] == "complete"
    assert summary["max_violation_hz"] == 0 < summary["uncontrolled"]["max_violation_hz"]


def test_a_network_with_no_slack_or_with_unbalanced_loads():
    net = triangle()
    net.ext_grid["in_service"] = False
    pp.create_asymmetric_load(net, 4, 10, 20, 30)
    assert pmpc.inspect_grid(pmpc.Grid.from_pandapower(net))["largest_unit_mw"] == pytest.approx(
        560
    )


def test_what_pandapowers_dc_flow_leaves_out_is_refused():
    pp.create_tcsc(net := triangle(), 4, 7, 1, -10, 100, 150)
    with pytest.raises(pmpc.InputError, match="tcsc 0"):
        pmpc.Grid.from_pandapower(net)


def test_no_object_that_a_file_names_is_built():
    net = triangle()
    net["note"] = "here"
    built = '{"_module": "pathlib", "_class": "Path", "_object": "x"}'
    Path("n.json").write_text(pp.to_json(net).replace('"here"', built))
    assert (
        "Left out the Python objects in 'note', which are not run."
        in pmpc.read_grid("n.json").notes
    )


def market(snapshots=3):
    """A cheap and a dear unit, wind, two kinds of store, a link, a standard type, a shifter."""
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=snapshots, freq="h"))
    n.add("Bus", ["north", "south", "city"], v_nom=380)
    n.add("Bus", "town", v_nom=110)
    n.add("Bus", "cells", carrier="battery")
    ends = {"bus0": ["north", "south"], "bus1": ["city", "city"]}
    n.add("Line", ["a", "b"], **ends, x=30, r=3, s_nom=900)
    n.add(
        "Line",
        "c",
        bus0="north",
        bus1="south",
        type="Al/St 240/40 4-bundle 380.0",
        length=80,
        s_nom=900,
    )
    n.add("Transformer", "t", bus0="city", bus1="town", type="160 MVA 380/110 kV")
    n.add(
        "Transformer",
        "u",
        bus0="south",
        bus1="town",
        x=0.12,
        s_nom=200,
        tap_ratio=1.05,
        phase_shift=2,
    )
    n.add("Generator", "coal", bus="north", p_nom=450, marginal_cost=10)
    n.add("Generator", "gas", bus="south", p_nom_extendable=True, capital_cost=1, marginal_cost=50)
    n.add("Generator", "oil", bus="city", p_nom_extendable=True, capital_cost=1e3, marginal_cost=99)
    n.add("Generator", "mills", bus="south", p_nom=200, carrier="onwind", p_max_pu=[0.9, 0.1, 0.3])
    n.add("Load", "d", bus="city", p_set=[300, 800, 600])
    n.add("Load", "e", bus="town", p_set=90)
    n.add("StorageUnit", "pump", bus="city", p_nom=60, max_hours=4)
    n.add("Store", "stack", bus="cells", e_nom=100)
    n.add("Link", "inverter", bus0="city", bus1="cells", p_nom=50, p_min_pu=-1)
    n.add("Link", "dc", bus0="north", bus1="city", p_nom=100, marginal_cost=-5, efficiency=0.97)
    return n


def pypsa_flows(n, snapshot):
    number = pd.Series(range(1, len(n.buses) + 1), n.buses.index)
    return [
        (number[row.bus0], number[row.bus1], series.p0.loc[snapshot].get(name, 0))
        for table, series in ((n.lines, n.lines_t), (n.transformers, n.transformers_t))
        for name, row in table.iterrows()
    ]


def test_an_optimized_network_with_links_and_storage():
    n = market()
    n.transformers["phase_shift"] = 0.0  # which its optimization would ignore
    assert n.optimize(log_to_console=False)[0] == "ok"
    assert min(n.storage_units_t.p.abs().max().pump, n.links_t.p0.abs().max().min()) > 10
    for snapshot in n.snapshots:
        assert_same_flows(pmpc.Grid.from_pypsa(n, str(snapshot)), pypsa_flows(n, snapshot))
    built = n.generators.p_nom_opt
    inertia = pmpc.inspect_grid(pmpc.Grid.from_pypsa(n))["inertia_mws"]
    assert built.oil == 0 and inertia == pytest.approx(4 * (built.coal + built.gas) / 0.9)
    n.export_to_netcdf("n.nc")
    n.export_to_csv_folder("folder")
    for path in ("n.nc", "folder"):
        assert_same_flows(path, pypsa_flows(n, n.snapshots[0]))
        assert_init_runs(path)


def test_set_points_give_pypsas_linear_flow():
    n = market()
    n.generators["p_set"] = [0, 150, 0, 100.0]
    n.storage_units["p_set"], n.links["p_set"] = -40.0, [20.0, 80.0]
    n.add("ShuntImpedance", "s", bus="south", g=2e-4)
    n.add("Line", "off", bus0="north", bus1="city", x=5, active=False)
    grid = pmpc.Grid.from_pypsa(n)
    assert n.lines.x["c"] == 0, "the user's network is left alone"
    n.lpf()
    assert_same_flows(grid, pypsa_flows(n, n.snapshots[0]))
    assert_same_flows(pmpc.Grid.from_pypsa(n), pypsa_flows(n, n.snapshots[0]))


def test_an_undispatched_network_has_no_unit_past_its_capacity():
    n = market()
    n.generators.loc["gas", "p_nom"] = 500
    n.remove("Generator", "oil")
    running, _ = model_of(NetworkSettings(case=pmpc.Grid.from_pypsa(n, n.snapshots[1])))
    assert running.machines.generation_mw.tolist() == pytest.approx([450, 440, 0])


def test_a_wrong_snapshot_or_object_is_refused():
    with pytest.raises(pmpc.InputError, match=r"no single snapshot '2031'.*2030-01-01"):
        pmpc.Grid.from_pypsa(market(), "2031")
    for build in (pmpc.Grid.from_pypsa, pmpc.Grid.from_pandapower):
        with pytest.raises(pmpc.InputError, match="not a str"):
            build("n.json")
