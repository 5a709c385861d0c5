"""The readers: every format, as people save it, and when it is damaged."""

import json
import re
from math import prod
from pathlib import Path

import pytest
from grid_files import DYR, FILES, MATPOWER, PST, RAW, READ_AS, write_all
from small_grids import at_rest

import pmpc


@pytest.fixture(autouse=True)
def files(tmp_path):
    write_all(tmp_path)


def read(name, text=None):
    if text is not None:
        Path(name).write_text(text, "utf-8")
    return pmpc.read_grid(*READ_AS[name])


def assert_is_the_triangle(grid):
    network = at_rest(grid).network
    assert network.inertia == pytest.approx([1 / 3, 1 / 3, 0])
    assert network.injection_pu == pytest.approx([1, 0.5, -1.5])
    assert network.susceptance == pytest.approx([5, 10, 10])
    assert network.governor_gain == pytest.approx([2 / (0.04 * 60)] * 2)
    assert network.governor_lag_s == pytest.approx([6, 6])


SAVED = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "unmarked UTF-16": lambda text: text.encode("utf-16-le"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "stray spaces": lambda text: text.replace("\n", "  \n ").replace(",", " , ").encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "title": lambda text: f"Exported grid data\n{text}".encode(),
    "semicolons": lambda text: re.sub(r"(?<=\d)\.", ",", text.replace(",", ";")).encode(),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", READ_AS)
def test_a_grid_as_people_save_it(name, way):
    Path(name).write_bytes(SAVED[way](FILES[name]))
    if way == "semicolons" and not name.endswith(".csv"):
        with pytest.raises(pmpc.InputError, match=r"line \d+: .*decimal"):
            read(name)
    else:
        assert_is_the_triangle(read(name))


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", ["s.toml", "load.csv"])
def test_a_scenario_and_a_series_as_people_save_them(name, way):
    clean = pmpc.run("s.toml").summary["final_hz"]
    Path("TABLES").symlink_to("tables"), Path("LOAD.CSV").symlink_to("load.csv")
    Path(name).write_bytes(SAVED[way](FILES[name]))
    if name == "s.toml" and way in ("title", "semicolons"):
        with pytest.raises(pmpc.InputError, match=r"line \d+: .*(title|decimals)"):
            pmpc.run("s.toml")
    else:
        assert pmpc.run("s.toml").summary["final_hz"] == clean < 0


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("matpower.m", MATPOWER[:200], "line 5: a bracket opens here and never closes"),
        ("matpower.m", MATPOWER.replace("2 50 0", "9 50 0"), "line 12: bus 9 is not among"),
        ("matpower.m", MATPOWER.replace("0 0.2", "0 NaN"), "line 15: column 4"),
        ("matpower.m", MATPOWER + "mpc = scale_load(2, mpc);", "line 19: .* is code"),
        ("matpower.m", MATPOWER + "if true, mpc.bus(3, 3) = 1; end", "line 19: .* is code"),
        ("matpower.m", MATPOWER + "system('touch ran');", "line 19: .* is code"),
        ("pst.m", PST + "bus(:, 6) = 2 + bus(:, 6);", "line 12: .* is code"),
        ("grid.raw", RAW[: RAW.index("2,3,'1'")], "line 15: .*cut short"),
        ("grid.raw", RAW.replace("150.0", "lots"), "line 8"),
        ("grid.raw", RAW.replace("1,3,'1'", "1,8,'1'"), "line 15: branch at bus 8"),
        ("grid.dyr", DYR[:-3], "line 6: .*cut short"),
        ("grid.dyr", DYR.replace("5.0 0.0 /", "/"), "line 1: GENCLS takes 2"),
        ("tables/buses.csv", "bus,load_mw\n1,0\n2,0\n3,1,5\n", "line 4: .*decimal mark"),
        ("tables/buses.csv", "bus;load_mw\n1;0\n2;0\n3;1.500\n", "line 4: .*over a thousand"),
        ("tables/buses.csv", "bus,load_mw\n1,0\n2,0\n2,9\n", "line 4: bus 2 is listed twice"),
        ("tables/buses.csv", "bus,load_mw\n1,0\n2,0\n3,9\n#REF!,9\n", "line 5: bus is '#REF!'"),
        ("matpower.m", MATPOWER + "mpc.bus(:, 3) *= 2;", "line 19: .* is code"),
        ("matpower.m", MATPOWER + "k = 2;\nK = 3;", "line 20: .*differ only in"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_damaged_file_is_refused_with_its_line(name, text, cause):
    with pytest.raises(pmpc.InputError, match=f"{name}, {cause}"):
        read(name, text)
    assert not Path("ran").exists()


def test_arithmetic_and_unit_conversions_in_a_matpower_file_are_applied():
    in_kw = MATPOWER.replace("150", "150e3").replace("= 100;", "= 300/3;")
    conversion = "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD] = idx_bus;\n"
    conversion += "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
    grid = read("matpower.m", in_kw + conversion)
    assert (grid.base_mva, grid.buses.load_mw.sum()) == (100, 150)


def test_a_series_ignores_remarks_but_no_column_of_power():
    clean = pmpc.run("s.toml").summary["final_hz"]
    Path("load.csv").write_text("time_s,power_mw_3,remarks\n0.05,-1.5,checked\n0.15,-12.25,\n")
    summary = pmpc.run("s.toml").summary
    assert summary["final_hz"] == clean
    assert "Ignored columns of load.csv: remarks." in summary["assumptions"]
    Path("load.csv").write_text("time_s,power_mw_3,load_mw_2\n0.05,-1.5,2\n")
    with pytest.raises(pmpc.InputError, match="load_mw_2"):
        pmpc.run("s.toml")


def test_a_metered_end_is_read_and_a_facts_device_is_refused_if_it_bears_on_a_flow():
    text = RAW.replace("1,3,'1'", "1,-3,'1'").replace("Q\n", 9 * "0\n" + "'F',1,2,1,50\n0\nQ\n")
    with pytest.raises(pmpc.InputError, match="series FACTS device 'F'"):
        read("grid.raw", text)
    grid = read("grid.raw", text.replace("'F',1,2,1,50", "'F',1,0,1,0"))
    assert grid.lines.to_bus.tolist() == [2, 3, 3]


def test_a_folder_with_the_name_of_a_bundled_grid():
    Path("tables").rename("ieee9")
    Path("s.toml").write_text(FILES["s.toml"].replace("tables", "ieee9"), "utf-8")
    assert len(pmpc.run("s.toml").network_buses) == pmpc.inspect_grid(Path("ieee9"))["buses"] == 3
    assert 'ieee9"' in pmpc.draft_scenario(Path("ieee9"))
    bundled = pmpc.read_grid("ieee9")
    assert len(bundled.buses) == 9 and "./ieee9" in bundled.notes[-1]


def test_inertia_on_a_rating_below_the_output_is_reported():
    Path("matpower.m").write_text(MATPOWER.replace("1 200 1", "1 10 1"), "utf-8")
    Path("h.csv").write_text("bus,inertia_s\n1,4\n2,4\n")
    assumed, given = (pmpc.inspect_grid("matpower.m", each) for each in (None, "h.csv"))
    assert given["inertia_mws"] == 2 * 4 * 10
    assert any("above the rating" in note for note in given["assumptions"])
    assert given["response_mw_per_hz"] == pytest.approx(assumed["response_mw_per_hz"])


def test_results_leave_the_tables_of_a_grid_alone(cli):
    assert cli("run", "s.toml", "--out", "tables").status == 0
    assert all(Path(name).read_text("utf-8") == text for name, text in FILES.items())


def test_a_three_winding_transformer_becomes_a_star():
    winding = "1.0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0\n"
    record = "1,2,3,'1',1,1,1,0,0,2,'T',1,1,1\n0,0.3,100,0,0.5,100,0,0.4,100,1,0\n" + 3 * winding
    grid = read("grid.raw", RAW.replace("0 / END OF TRANS", f"{record}0 / END OF TRANS"))
    assert grid.lines.reactance_pu[3:].tolist() == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("constants", "leads", "lags"),
    [
        ("'TGOV1' 1 0.05 0.5 1 0 3 10 0", [3], [0.5, 10]),
        ("'GAST' 1 0.05 0.4 0.1 3 1 2 1 0 0", [], [0.4, 0.1]),
        ("'IEESGO' 1 0.2 0 0.1 0.25 8 0 20 0.7 0 1 0", [2.4], [0.2, 0.1, 0.25, 8]),
        ("'IEEEG1' 1 0 0 20 0 0 .2 1 -1 1 0 .3 .3 0 7 .7 0 0 0 0 0 0 0", [2.1], [0.2, 0.3, 7]),
    ],
)
def test_a_governor_keeps_its_gain_at_rest_and_at_the_rate_of_a_nadir(constants, leads, lags):
    machine = read("grid.dyr", f"1 {constants} /").machines.iloc[0]
    gain = prod(1 + 0.5 * lead for lead in leads) / prod(1 + 0.5 * lag for lag in lags)
    assert machine.droop_pu == pytest.approx(0.05)
    assert 1 / (1 + 0.5 * machine.governor_lag_s) == pytest.approx(gain)


def test_inspect_counts_and_lists_what_was_skipped(cli):
    facts = json.loads(cli("inspect", "grid.raw", "--dynamics", "grid.dyr", "--json").out)
    counts = [facts[key] for key in ("buses", "lines", "machines", "nominal_hz", "inertia_mws")]
    assert counts == [3, 3, 2, 60, 2000]
    assert "Skipped in grid.dyr: SEXS (1)." in facts["assumptions"]
    assert "2,000 MW·s" in cli("inspect", "grid.raw", "--dynamics", "grid.dyr").out


def test_from_a_grid_file_to_a_study(cli):
    Path("elsewhere").mkdir()
    Path("elsewhere/s.toml").write_text(cli("init", "grid.raw", "--dynamics", "grid.dyr").out)
    assert cli("run", "elsewhere/s.toml", "--out", "o").status == 0
    summary = pmpc.load_result("o").summary
    assert summary["scenario"]["disturbance"][0]["bus"] == 1
    assert summary["uncontrolled"]["nadir_hz"] < -0.2 < summary["nadir_hz"]
