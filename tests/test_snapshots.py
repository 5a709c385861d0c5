"""A grid hour by hour: tables of dispatch, PyPSA's snapshots, and studies over them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmpc
from pmpc.adapter.decision import Controller, Decision

HOURS = """snapshot,load_mw_3,generation_mw_3,generation_mw_1_A,generation_mw_1_B,generation_mw_2_1
2030-01-01 00:00,100,10,30,20,40
2030-01-01 01:00,100,45,30,25,
2030-01-01 02:00,120,0,30,35,55
"""
EVERY = {"snapshots": True, "trips": True, "largest": 1, "jobs": 1}


def grid():
    machines = pd.DataFrame(
        {"bus": [1, 1, 2], "id": ["A", "B", "1"], "generation_mw": [60, 0, 40]}
    ).assign(rating_mva=[200, 150, 120], inertia_s=5, max_mw=[150, 120, 100], in_service=[1, 0, 1])
    buses = pd.DataFrame({"bus": [1, 2, 3], "load_mw": [0, 0, 100]})
    lines = pd.DataFrame({"from_bus": [1, 2], "to_bus": 3, "reactance_pu": 0.05})
    return pmpc.Grid(buses, lines, machines)


def scenario(text=HOURS, changes=None):
    Path("hours.csv").write_text(text)
    return pmpc.Scenario(
        network={"case": grid(), "dispatch": "hours.csv"},
        control={"scheme": "none", "protected": [2], "safe_hz": 0.9, "devices_stay": True},
        simulation={"duration_s": 8},
    ).replace(changes or {})


def test_a_snapshot_is_the_grid_that_one_would_write_by_hand():
    trip = [{"kind": "generator-trip", "bus": 1, "id": "A", "start_s": 1}]
    chosen = scenario(HOURS, {"network.snapshot": "2030-01-01T01:00:00", "disturbance": trip})
    own = grid()
    machines = own.machines.assign(generation_mw=[30, 25, 0], in_service=[1, 1, 0])
    by_hand = pmpc.Grid(own.buses.assign(generation_mw=[0, 0, 45]), own.lines, machines)
    unset = dict.fromkeys(["network.dispatch", "network.snapshot"])
    expected = pmpc.run(chosen.replace(unset | {"network.case": by_hand})).trajectory
    pd.testing.assert_frame_equal(pmpc.run(chosen).trajectory, expected)


@pytest.mark.slow
def test_a_sweep_gives_each_hour_with_its_largest_trip_and_resumes():
    result = pmpc.sweep(scenario(), out="out", **EVERY)
    table = result.sweep
    assert table.inertia_mws.tolist() == [2350, 1750, 2350]
    assert table.headroom_mw.tolist() == [280, 215, 250]
    assert table.loss_mw.tolist() == pytest.approx([40, 30, 55])
    assert f"The worst is {table.snapshot[table.nadir_hz.idxmin()]}" in str(result)
    broken = (table.nadir_hz < -0.9).sum()
    assert re.search(rf"{3 - broken} ends? safe; {broken} leaves? the band", str(result))
    assert "Took 3 finished points" in str(pmpc.sweep(scenario(), out="out", **EVERY))
    result.save("out")
    assert str(pmpc.load_result("out")) == str(result)


@pytest.mark.slow
def test_dask_gives_the_same_hours():
    from distributed import LocalCluster

    expected = pmpc.sweep(scenario(), **EVERY).sweep
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster:
        there = EVERY | {"jobs": None, "scheduler": cluster.scheduler_address}
        pd.testing.assert_frame_equal(pmpc.sweep(scenario(), **there).sweep, expected)


@pytest.mark.slow
def test_the_worst_hour_is_never_a_safe_one_beside_one_that_is_not():
    result = pmpc.sweep(scenario(changes={"control.safe_hz": 5}), **EVERY)
    mildest = result.sweep.nadir_hz.idxmax()
    result.sweep.loc[mildest, ["verdict", "unsettled"]] = "unsettled", "swing"
    assert f"1 is unsettled.\nThe worst is {result.sweep.snapshot[mildest]}" in str(result)


@pytest.mark.slow
def test_a_misspelt_column_is_named_with_the_hour_that_it_unbalances():
    result = pmpc.sweep(scenario(HOURS.replace("load_mw_3", "load_3")), **EVERY)
    assert "not read: load_3" in result.sweep.reason[2]


@pytest.mark.slow
def test_one_bad_hour_is_a_row_and_stops_nothing():
    text = HOURS.replace("00:00,100,", "00:00,300,") + "calm,100,100,,,\n"
    result = pmpc.sweep(scenario(text), **EVERY)
    result.save("out")
    assert result.sweep.status.tolist() == ["refused", "complete", "complete", "refused"]
    assert "line 2, snapshot 2030-01-01 00:00 is unbalanced" in result.sweep.reason[0]
    sized = pmpc.size(scenario(text), schemes=["droop"], **EVERY)
    assert sized.size.status[0] == "holds"
    assert "leave out 2 events" in str(sized)


@pytest.mark.parametrize(
    ("text", "changes", "said"),
    [
        (HOURS.replace("mw_1_B", "mw_1_C"), {}, "generation_mw_1_c names no bus and no unit"),
        (HOURS.replace("02:00", "00:00"), {}, "line 4: snapshot 2030-01-01 00:00 is repeated"),
        (HOURS.replace(",120,", ",many,"), {}, "line 4: load_mw_3 is 'many'"),
        (HOURS.replace("00:00,100", "00:00,"), {}, "line 2.*load_mw_3 is empty"),
        (HOURS, {"network.snapshot": "2030-01-01 03:00"}, "has no snapshot"),
        (HOURS, {"network.snapshot": "1", "network.dispatch": None}, "network.dispatch"),
    ],
)
def test_a_fault_of_the_table_is_named(text, changes, said):
    with pytest.raises(pmpc.InputError, match=said):
        pmpc.run(scenario(text, changes))


def test_a_table_is_read_as_a_spreadsheet_saves_it_and_as_a_frame():
    saved = "\ufeff" + HOURS.replace(",", ";").replace(";55", ";55,0").replace("\n", "\r\n").upper()
    saved = saved.replace("2030-01-01", "01.01.2030") + "Total;320;55;90;80;95\r\n"
    frame = pd.read_csv(scenario().network.dispatch, index_col=0, parse_dates=True)
    last = {"network.snapshot": "2030-01-01 02:00", "simulation.duration_s": 0.1}
    for each in (scenario(HOURS, last | {"network.dispatch": frame}), scenario(saved, last)):
        assert pmpc.run(each).summary["headroom_mw"] == 250
        assert len(each.network.snapshots().names) == 3


@pytest.mark.slow
def test_a_bus_whose_machine_is_off_keeps_its_device_and_its_band():
    changes = {"control.scheme": "centralized", "control.safe_hz": 0.3, "control.margin_hz": 0.02}
    table = pmpc.sweep(scenario(HOURS, changes), **EVERY).sweep
    assert table.nadir_hz[1] == pytest.approx(-0.28, abs=0.02)
    assert table.peak_mw[1] > 10


@pytest.mark.slow
def test_one_rating_holds_every_hour_and_less_does_not():
    random = np.random.default_rng(0)
    output = random.uniform(20, 60, (12, 3)).round()
    names = ["generation_mw_1_A", "generation_mw_1_B", "generation_mw_2_1"]
    hours = pd.DataFrame(output, columns=names).assign(load_mw_3=output.sum(axis=1))
    base = scenario(HOURS, {"network.dispatch": hours, "control.safe_hz": 0.5})
    base = base.replace({"control.margin_hz": 0.03, "control.scheme": "barrier"})
    row = pmpc.size(base, schemes=["barrier"], **EVERY).size.iloc[0]
    vary = {"control.limit_mw": [row.rating_mw, 0.94 * row.rating_mw]}
    runs = pmpc.sweep(base, vary, **EVERY).sweep
    at_rating, below = runs[:12], runs[12:].set_index("snapshot")
    assert (at_rating.verdict == "safe").all()
    assert below.verdict[row.snapshot] == "broken"


def test_an_event_that_the_first_few_do_not_cover_raises_the_rating():
    from pmpc.study.sizing.candidates import Candidate
    from pmpc.study.sizing.search import covering

    needs = dict(zip("abcdefghij", [9, 8, 7, 6, 5, 4, 3, 20, 2, 1], strict=True))
    search, rows = covering([Candidate("droop")], list(needs), 10), None
    with pytest.raises(StopIteration) as end:
        while True:
            trials = search.send(rows)
            rows = [{"holds": t.rating_mw >= needs[t.event], "status": ""} for t in trials]
    found = end.value.value
    assert (found.event, len(found.runs)) == ("h", 10)
    assert found.rating_mw == pytest.approx(20, rel=0.01)


@pytest.mark.slow
def test_sites_are_compared_with_one_device_at_each():
    result = pmpc.size(scenario(), schemes=["droop"], sites=[2, 3], **EVERY)
    result.save("out")
    alone = pmpc.size(scenario(HOURS, {"control.controlled": [3]}), schemes=["droop"], **EVERY)
    assert result.size.site.tolist() == [2, 3]
    assert result.size.rating_mw[1] == alone.size.rating_mw[0]
    assert "The hour that binds is 2030-01-01 02:00" in str(result)


@pytest.mark.slow
def test_pypsa_brings_its_snapshots_with_their_commitment():
    pypsa = pytest.importorskip("pypsa")
    network = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=2, freq="h"))
    network.add("Bus", ["a", "b"], v_nom=220)
    network.add("Line", "ab", bus0="a", bus1="b", x=10, s_nom=999)
    network.add("Generator", "base", bus="a", p_nom=450, marginal_cost=1)
    peak = {"committable": True, "p_min_pu": 0.2, "up_time_before": 0}
    network.add("Generator", "peak", bus="b", p_nom=180, marginal_cost=9, **peak)
    network.add("Load", "town", bus="b", p_set=pd.Series([300, 500], network.snapshots))
    network.optimize(log_to_console=False)
    network.export_to_netcdf("two.nc")
    base = pmpc.Scenario(network={"case": "two.nc"}, control={"scheme": "none"})
    assert pmpc.sweep(base, snapshots=True, jobs=1).sweep.inertia_mws.tolist() == [2000, 2800]


class Nothing(Controller):
    def decide(self, now):
        return Decision(np.zeros(len(now.frequency_hz)))


@pytest.mark.parametrize("governor", ["", "TGOV1 0.05 0.5 1 0 2 7 0"])
def test_coasting_gives_what_single_steps_give(governor):
    events = [
        {"kind": "generator-trip", "bus": 39, "start_s": 0.505},
        {"kind": "ramp", "bus": 4, "power_mw": -100, "start_s": 1, "end_s": 2},
    ]
    dynamics = pd.DataFrame({"bus": [30, 32], "governor": governor})
    changes = {"control.scheme": "none", "disturbance": events, "network.dynamics": dynamics}
    base = pmpc.load_scenario("ieee39-full", changes | {"simulation.duration_s": 4})
    stepped = pmpc.run(base, controller=Nothing(), uncontrolled=False).trajectory
    pd.testing.assert_frame_equal(pmpc.run(base).trajectory, stepped, atol=1e-9)


@pytest.mark.slow
def test_the_worst_of_two_real_weeks(public_grids):
    rts = Path(public_grids, "hours", "rts")
    hours = pd.read_csv(rts / "hours.csv")[100:124]
    base = pmpc.Scenario(
        network={"case": rts, "dispatch": hours, "machine_reactance": True},
        control={"scheme": "none", "step_s": 0.02},
        simulation={"duration_s": 20},
    )
    said = " ".join(str(pmpc.sweep(base, **EVERY)).split())
    assert "The worst is 2020-07-09 18:00: frequency is at -2.47 Hz" in said
    assert "is still falling, towards about -2.59 Hz" in said
