"""Commitments, losses and hours are read as the scheduler solved them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_grids import triangle

import pmpc
from pmpc.basics import limits

FILES = Path(__file__).with_name("faults") / "files"
NO_CONTROL = {"control": {"scheme": "none"}, "simulation": {"duration_s": 1.2}}


def swept(name, **options):
    options = {"snapshots": True, "trips": True, "largest": 1, "jobs": 1} | options
    return pmpc.sweep(FILES / name / "s.toml", **options)


def test_a_cable_trips_alone_beside_a_battery_that_charges():
    first = swept("cable-netted", infeeds=True).sweep.iloc[0]
    assert (first.loss_mw, first.verdict) == (pytest.approx(500), "broken")
    assert first.rocof_hz_per_s == pytest.approx(-3.37, abs=0.01)


@pytest.mark.parametrize("loading", [1, 0.5])
def test_each_source_of_a_bus_is_a_loss_of_its_own(loading):
    grid = triangle()
    sources = {"generation_mw": [0, 0, 45], "source_sizes": ["", "", "40 20 20 -35"]}
    buses = grid.buses.assign(**sources, load_mw=[0, 0, 195])
    network = {"case": pmpc.Grid(buses, grid.lines, grid.machines), "loading": loading}
    scenario = pmpc.Scenario(network=network, **NO_CONTROL)
    table = pmpc.sweep(scenario, infeeds=True, jobs=1).sweep
    assert table.trip_id.tolist() == ["infeed 1", "infeed 2"]
    assert table.loss_mw.tolist() == pytest.approx([40 * loading, 20 * loading])
    all_of_them = scenario.replace({"disturbance": [{"kind": "infeed-trip", "bus": 3}]})
    assert pmpc.run(all_of_them).summary["loss_mw"] == pytest.approx(80 * loading)
    with pytest.raises(pmpc.InputError, match="has only 3 infeeds"):
        pmpc.run(all_of_them.replace({"disturbance.0.id": 4}))


def test_a_dc_line_of_pandapower_is_not_netted_with_its_storage():
    import pandapower
    import pandapower.networks

    net = pandapower.networks.case9()
    pandapower.create_dcline(net, 0, 4, 60, 0, 0, 1.0, 1.0)
    pandapower.create_storage(net, 4, p_mw=45, max_e_mwh=100)
    scenario = pmpc.Scenario(network={"case": pmpc.Grid.from_pandapower(net)}, **NO_CONTROL)
    assert pmpc.sweep(scenario, infeeds=True, jobs=1).sweep.loss_mw.tolist() == pytest.approx([60])


@pytest.mark.parametrize(
    ("name", "inertia_mws", "headroom_mw"),
    [("relaxed-commitment/net", 1778, 0), ("always-on", 3556, 500), ("process", 4889, 800)],
)
def test_inertia_and_headroom_are_those_of_the_solution(name, inertia_mws, headroom_mw):
    figures = pmpc.inspect_grid(FILES / name)
    found = figures["inertia_mws"], figures["headroom_mw"]
    assert found == pytest.approx((inertia_mws, headroom_mw), abs=0.5)


def test_a_given_rating_counts_by_the_share_that_is_on():
    dynamics = pd.DataFrame({"bus": [1, 3], "rating_mva": [400, 1800], "inertia_s": 5})
    figures = pmpc.inspect_grid(FILES / "relaxed-commitment" / "net", dynamics)
    assert figures["inertia_mws"] == pytest.approx(5 * (400 + 40))


def test_an_hour_that_was_not_solved_is_refused():
    table = swept("unsolved-hours").sweep
    assert table.status.tolist() == ["complete", "refused", "complete"]
    assert "no results" in table.reason[1]


def test_the_trip_of_a_second_module_is_refused_by_name():
    trips = [{"kind": "generator-trip", "bus": 3, "id": "1", "start_s": at} for at in (1, 2)]
    changes = {"network.snapshot": "2030-01-01 01:00", "disturbance": trips}
    with pytest.raises(pmpc.InputError, match="a module of id 1 at bus 3 has tripped already"):
        pmpc.run(pmpc.load_scenario(FILES / "modules-trip" / "s.toml", changes))


def test_modules_trip_one_at_a_time():
    [row] = swept("modules-trip", largest=None).sweep.query("trip_bus == 3")[1:].itertuples()
    assert [row.loss_mw, row.trip_mw] == pytest.approx([580 / 7] * 2)
    left_mws = 4 * (270 + 6 * 90) / 0.9
    assert row.rocof_hz_per_s == pytest.approx(-50 * 580 / 7 / (2 * left_mws), rel=0.05)


@pytest.mark.parametrize(
    ("case", "dispatch", "without"),
    [
        ("solver-dust/net", None, "3,200"),
        ("zeros-spin/grid", FILES / "zeros-spin/hours.csv", "600"),
    ],
)
def test_machines_without_output_are_warned_of_with_both_inertias(case, dispatch, without):
    assert f"{without} if not" in pmpc.inspect_grid(FILES / case, dispatch=dispatch)["warnings"][0]
    off = pmpc.inspect_grid(FILES / case, dispatch=dispatch, idle_machines="off")
    assert f"{off['inertia_mws']:,.0f}" == without


def hours_of(names, second_mw=50.0, **columns):
    powers = {"generation_mw_1_1": 100 + np.arange(len(names)), "generation_mw_2_1": second_mw}
    table = pd.DataFrame({"snapshot": names} | powers | columns)
    return table.assign(load_mw_3=table.generation_mw_1_1 + table.generation_mw_2_1)


def swept_hours(table):
    scenario = pmpc.Scenario(network={"case": triangle(), "dispatch": table}, **NO_CONTROL)
    return pmpc.sweep(scenario, snapshots=True, jobs=1)


def test_a_few_kilowatts_in_a_later_hour_are_warned_of():
    warnings = swept_hours(hours_of(["day", "night"], [50, 0.004])).summary["warnings"]
    assert "In 1 snapshot, machines without any output" in warnings[0]


def test_the_verdict_counts_the_weights():
    assert "6,000 of 8,760 hours are not safe" in str(swept("weightings"))
    assert swept_hours(hours_of(["a", "b"], weight_h=[3, 5])).sweep.weight_h.tolist() == [3, 5]
    with pytest.raises(pmpc.InputError, match="row 2: weight_h"):
        swept_hours(hours_of(["a", "b"], weight_h=[3, -5]))


def test_the_island_stays_the_same_in_every_hour():
    table = swept("island-flips").sweep
    assert table.status.tolist() == ["complete"] * 2 and table.loss_mw.tolist() == [20, 100]


def row_at(names, snapshot):
    figures = pmpc.inspect_grid(triangle(), dispatch=hours_of(names), snapshot=snapshot)
    return round(figures["load_mw"] - 150)


AUTUMN = pd.date_range("2030-10-27", periods=5, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("names", "snapshot", "row"),
    [
        (AUTUMN.astype(str), "2030-10-27 00:00", 0),
        (AUTUMN.astype(str), "2030-10-27T00:00Z", 2),
        (AUTUMN.astype(str), "2030-10-27 02:00+01:00", 3),
        (AUTUMN.strftime("%Y-%m-%d %H:%M"), "2030-10-27 03:00:00", 4),
        (AUTUMN.strftime("%d.%m.%Y %H:%M"), "27.10.2030 02:00 (second)", 3),
        (["3/14/2030 1:00 AM", "3/14/2030 1:00 PM"], "2030-03-14 13:00", 1),
        (["2030-03-14 01:00", "2030-03-14 13:00"], "2030-03-14 1:00 PM", 1),
        (["1:00 AM", "1:00 PM"], "13:00", 1),
    ],
)
def test_a_time_is_found_by_the_tables_own_clock(names, snapshot, row):
    assert row_at(names, snapshot) == row


@pytest.mark.parametrize("names", [AUTUMN.astype(str), AUTUMN.strftime("%Y-%m-%d %H:%M")])
def test_a_time_that_fits_two_rows_is_refused(names):
    with pytest.raises(pmpc.InputError, match="fits both"):
        row_at(names, "2030-10-27 02:00")


@pytest.mark.parametrize("every", ["h", "30min"])
def test_the_hour_that_comes_twice_is_read_in_order(every):
    times = pd.date_range("2030-11-03 00:30", periods=6, freq=every, tz="America/New_York")
    result = swept_hours(hours_of(times.strftime("%Y-%m-%d %H:%M")))
    assert result.sweep.snapshot.is_unique and (result.sweep.status == "complete").sum() == 6
    assert "as summer time ends" in " ".join(result.summary["assumptions"])
    with pytest.raises(pmpc.InputError, match="is repeated"):
        swept_hours(hours_of(["2030-11-03 14:00"] * 2))


def test_too_many_hours_are_refused_before_any_grid_is_built(monkeypatch):
    monkeypatch.setattr(limits, "SWEEP_POINTS", 3)
    monkeypatch.setattr("pmpc.grids.formats.tables.dispatch_table.changed", pytest.fail)
    with pytest.raises(pmpc.InputError, match="snapshots"):
        swept_hours(hours_of(list("abcd")))


def with_converter(old, new):
    Path("own.dyr").write_text((FILES / "reeca" / "capped.dyr").read_text().replace(old, new))
    return pmpc.load_scenario(FILES / "reeca" / "capped.toml", {"network.dynamics": "own.dyr"})


def test_a_plant_keeps_its_converters_limits():
    capped, slow, free = (
        pmpc.run(with_converter("99 -99 0.5 0 1.3", limits)).summary["nadir_hz"]
        for limits in ("99 -99 0.5 0 1.3", "0.005 -99 1 0 1.3", "99 -99 1 0 1.3")
    )
    assert -0.72 < capped < -0.65 and capped < slow < -0.55
    assert free == pytest.approx(-0.352, abs=0.002)


def test_a_plant_ramps_at_its_converters_limit():
    plant = pmpc.make_plant(with_converter("99 -99 0.5 0 1.3", "0.01 -99 1 0 1.3"))
    powers_mw = []
    for time_s in (1, 2):
        plant.advance(np.zeros(2), time_s)
        powers_mw.append(100 * plant.measure().governor_pu[1])
    assert powers_mw[1] - powers_mw[0] == pytest.approx(0.01 * 400, rel=1e-3)


@pytest.mark.slow
def test_the_limit_on_power_acts_as_on_andes_and_that_on_its_rate_is_warned_of():
    scenario = with_converter("99 -99 0.5 0 1.3", "0.9 -99 0.53 0 1.3")
    scenario = scenario.replace({"network.load_damping": 0})
    full = scenario.replace({"simulation.plant": "andes", "simulation.andes_loads": "power"})
    ours, theirs = (pmpc.run(each).summary for each in (scenario, full))
    assert ours["nadir_hz"] == pytest.approx(theirs["nadir_hz"], rel=0.03)
    assert "change faster" in " ".join(theirs["warnings"])


def test_a_skipped_record_that_bears_on_frequency_is_a_warning():
    assert "REGFMB1U" in pmpc.run(FILES / "regfmb1" / "s.toml").summary["warnings"][0]
    assert "REECD1" in pmpc.run(with_converter("REECA1", "REECD1")).summary["warnings"][0]


def test_a_droop_that_only_lowers_power_is_no_response_to_a_fall():
    dynamics = with_converter("0.1 20 20 /", "0.1 20 0 /").network.dynamics
    figures = pmpc.inspect_grid(FILES / "reeca" / "g.raw", dynamics, load_damping=0)
    assert figures["response_mw_per_hz"] == pytest.approx(600 / 0.05 / 60, rel=0.001)
