"""Files as pandapower, PyPSA, PowSyBl, PSLF and PSS/E write them, and names for buses."""

import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from grid_files import RAW

import pmpc
from pmpc.cli.parser import _change, _variation
from pmpc.network.equilibrium import _linear_angles
from pmpc.scenario.inspection import model_of
from pmpc.scenario.scenario import NetworkSettings


def figures(case, dynamics=None):
    """Those of `inspect`, and the DC flow between each two buses."""
    _, network = model_of(NetworkSettings(case=case, dynamics=dynamics))
    flows = network.susceptance * network.line_angles(_linear_angles(network, network.injection_pu))
    found = dict.fromkeys(["1-2", "1-3", "2-3"], 0.0)
    for a, b, flow in zip(*network.line_buses.tolist(), flows * network.base_mva, strict=True):
        found[f"{min(a, b)}-{max(a, b)}"] = abs(flow)
    return found | pmpc.inspect_grid(case, dynamics)


PLAIN = {
    "placeholder.epc": {"inertia_mws": 2222},
    "unrated.zip": {"load_mw": 500},
    "plain.xiidm": {"load_mw": 500},
    "battery.xiidm": {"load_mw": 500},
    "dc.epc": {"load_mw": 500},
    "pypsa-storage": {"load_mw": 500},
    "short-line.json": {"largest_angle_deg": 0.253},
    "slack.json": {"load_mw": 500},
}
WITH_EXTRAS = {
    "pypsa-link": {"1-3": 200},
    "pypsa-built": {"inertia_mws": 4444},
    "pypsa-line-type": {"1-2": 232.4},
    "pypsa.nc": {"load_mw": 500},
    "open-switch.json": {"1-2": 0},
    "motor-ward.json": {"1-3": 233.3},
}


@pytest.fixture
def without_extras(monkeypatch):
    for name in ("pandapower", "pypsa"):
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.parametrize("file", PLAIN | WITH_EXTRAS)
def test_without_the_extras_a_file_is_read_right_or_refused(file, faults, without_extras):
    try:
        found, right = figures(faults / "files" / file), (PLAIN | WITH_EXTRAS)[file]
        assert {key: found[key] for key in right} == pytest.approx(right, rel=2e-3)
    except pmpc.InputError as error:
        assert file in WITH_EXTRAS and "needs the extra" in str(error)


@pytest.mark.slow
@pytest.mark.parametrize("file", PLAIN | WITH_EXTRAS)
def test_with_the_extras_it_is_read_right_and_its_draft_runs(file, faults):
    pytest.importorskip("pandapower"), pytest.importorskip("pypsa")
    found, right = figures(case := faults / "files" / file), (PLAIN | WITH_EXTRAS)[file]
    assert {key: found[key] for key in right} == pytest.approx(right, rel=2e-3)
    scenario = pmpc.Scenario(**tomllib.loads(pmpc.draft_scenario(case)))
    assert (
        pmpc.run(scenario.replace({"simulation.duration_s": 1.1})).summary["status"] == "complete"
    )


def test_what_a_file_does_not_limit_is_not_limited(faults, without_extras):
    assert figures(faults / "files/no-limit.json")["headroom_mw"] == float("inf")


def test_a_short_dyr_record_has_its_last_constants_at_zero(faults):
    found = figures(faults / "files/three.raw", faults / "files/short-record.dyr")
    assert found["governors"] == 3 and any("Took as 0" in each for each in found["assumptions"])


def test_a_vsc_line_is_a_pair_of_injections(faults):
    buses = pmpc.read_grid(faults / "files/vsc.raw").buses.set_index("bus")
    assert (buses.generation_mw - buses.load_mw)[[2, 4]].tolist() == pytest.approx([-1300, -100])


def test_a_bus_on_another_island_names_the_key(faults):
    with pytest.raises(pmpc.InputError, match=r"network\.island = 3"):
        pmpc.run(faults / "files/other-island.toml")


@pytest.mark.parametrize(
    ("generation_mw", "load_mw"), [(103, 103), (90, 100), (134, 100), (0, 100)]
)
def test_loads_absorb_only_what_can_be_losses(generation_mw, load_mw):
    buses = pd.DataFrame({"bus": [1], "load_mw": 100})
    machines = pd.DataFrame({"bus": [1], "generation_mw": generation_mw})
    facts = pmpc.inspect_grid(pmpc.Grid(buses, pd.DataFrame(), machines))
    assert (facts["load_mw"], facts["largest_unit_mw"]) == pytest.approx((load_mw, load_mw))


def named(*names):
    buses = pd.DataFrame({"bus": [1, 2, 3], "name": names, "load_mw": [0, 0, 150]})
    lines = pd.DataFrame({"from_bus": [1, 2], "to_bus": 3, "reactance_pu": 0.1})
    machines = pd.DataFrame({"bus": [1, 2], "generation_mw": 75, "rating_mva": 200})
    return pmpc.Grid(buses, lines, machines)


def scenario(grid, a, b, c):
    return pmpc.Scenario(
        network={"case": grid},
        control={"protected": [a], "controlled": [a, b], "limit_mw": {b: 5}, "safe_hz": {a: 0.1}},
        device={"delay_s": {a: 0.02}},
        sensor={"buses": [a, b]},
        disturbance=[{"kind": "step", "bus": c, "power_mw": -40}],
        response=[{"kind": "droop", "bus": c, "meter_bus": b, "power_mw": 3, "full_hz": 0.2}],
        simulation={"duration_s": 0.5, "record_buses": [c]},
    )


def test_a_name_serves_wherever_a_number_does_and_stays_text():
    grid = named("<b>north</b>", "=south()", "$city")
    result = pmpc.run(scenario(grid, "<b>North</b>", "=south()", "$city"))
    pd.testing.assert_frame_equal(result.trajectory, pmpc.run(scenario(grid, 1, 2, 3)).trajectory)
    result.save("o")
    page = Path("o/report.html").read_text("utf-8")
    assert "&lt;b&gt;north" in page and "<b>north" not in page
    assert "'=south()" in Path("o/controllers.csv").read_text("utf-8")
    assert pmpc.load_result("o").controllers.bus_name.tolist() == ["<b>north</b>", "=south()"]


@pytest.mark.parametrize(
    ("names", "given", "cause"),
    [
        (("north", "south", "city"), "nort", "the nearest is 'north', bus 1"),
        (("plant", "plant", "city"), "plant", "any of the buses 1"),
        (("2", "south", "city"), "2", "any of the buses 2"),
    ],
)
def test_an_unknown_or_ambiguous_name_is_refused(names, given, cause):
    with pytest.raises(pmpc.InputError, match=cause):
        pmpc.Scenario(network={"case": named(*names)}, control={"protected": [given]})


def test_names_in_a_list_need_no_quotes_on_the_command_line():
    assert _change("control.protected=[north, 2]")[1] == ["north", 2]
    assert _variation("control.protected=[north],[north,south]")[1] == [
        ["north"],
        ["north", "south"],
    ]


def test_inspect_lists_numbers_and_names(cli):
    Path("g.raw").write_text(RAW)
    names = pmpc.inspect_grid("g.raw")["bus_names"]
    assert len(names) == 3 and all(name in cli("inspect", "g.raw").out for name in names.values())


def test_a_transformers_impedance_follows_its_correction_table(faults):
    text = (faults / "star.raw").read_text().replace("0.9,33,0,0", "0.9,33,1,0", 1)
    Path("g.raw").write_text(text.replace("0 / END OF IMP", "1,0.9,1.0,1.1,2.0\n0 / END OF IMP"))
    plain, corrected = (pmpc.read_grid(each).lines for each in (faults / "star.raw", "g.raw"))
    assert (corrected.reactance_pu / plain.reactance_pu).tolist() == pytest.approx(
        [1, 1, 1, 1, 1.5, 1, 1]
    )


def test_a_bus_that_a_table_names_twice_is_refused():
    both = {"control.limit_mw": {"north": 5, "1": 50}}
    with pytest.raises(pmpc.InputError, match="names bus 1 twice"):
        pmpc.run(scenario(named("north", "south", "city"), 1, 2, 3).replace(both))
