"""Sweeps on processes and on Dask, and through kills and crashes."""

import os
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmpc

VARY = {"control.horizon_steps": [5, 10], "simulation.seed": [1, 2]}
RANDOM = {"disturbance.0": {"kind": "random-step", "buses": [5, 6, 8], "power_pu": [-9, -6]}}


@pytest.fixture(scope="module")
def scenario():
    return pmpc.load_scenario("gap-none", RANDOM)


@pytest.fixture(scope="module")
def on_one_process(scenario):
    return pmpc.sweep(scenario, VARY, jobs=1).sweep


def stored(folder="o"):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder, "points").glob("*.json")}


def test_a_row_is_the_summary_of_its_run(scenario, on_one_process):
    last = scenario.replace({"control.horizon_steps": 10, "simulation.seed": 2})
    assert on_one_process.control_cost.nunique() == 4
    assert on_one_process.control_cost.iloc[-1] == pmpc.run(last).summary["control_cost"]


@pytest.mark.slow
def test_two_processes_give_the_same_rows(scenario, on_one_process):
    table = pmpc.sweep(scenario, VARY, jobs=2).sweep
    pd.testing.assert_frame_equal(table, on_one_process, check_exact=True)


@pytest.mark.slow
def test_dask_gives_the_same_rows_with_no_shared_files(scenario, on_one_process, tmp_path):
    from distributed import LocalCluster

    from pmpc.files import bundled

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        # A relative path, in a folder that the workers are not in.
        (tmp_path / "client").mkdir()
        os.chdir(tmp_path / "client")
        Path("grid").symlink_to(bundled.grids()["ieee9"])
        own = scenario.replace({"network.case": "grid"})
        table = pmpc.sweep(own, VARY, scheduler=cluster.scheduler_address).sweep
    pd.testing.assert_frame_equal(table, on_one_process, check_exact=True)


@pytest.mark.slow
def test_killed_and_rerun_it_loses_and_repeats_no_point(cli):
    arguments = "sweep ieee39-loss --vary simulation.seed=1..6 --jobs 1 --out o --no-report".split()
    with subprocess.Popen([sys.executable, "-m", "pmpc", *arguments]) as process:
        while len(stored()) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    finished = stored()
    assert 3 <= len(finished) < 6
    assert cli(*arguments).status == 0
    assert finished.items() < stored().items()
    assert pd.read_csv("o/sweep.csv").status.tolist() == ["complete"] * 6


@pytest.mark.slow
def test_a_changed_file_is_never_mixed_with_old_points():
    def integral(power_mw):
        Path("load.csv").write_text(f"time_s,power_mw_5\n0,{power_mw}\n")
        changes = {"disturbance.0": {"kind": "series", "file": "load.csv"}}
        scenario = pmpc.load_scenario("gap-none", changes)
        return pmpc.sweep(scenario, {"simulation.seed": [0]}, out="o").sweep.injection_integral[0]

    assert [integral(-10), integral(-20), integral(-10)] == pytest.approx([-0.2, -0.4, -0.2])
    assert len(stored()) == 2


@pytest.mark.slow
def test_a_point_that_fails_or_crashes_is_a_row_with_its_reason():
    extensions = [lambda m: os.kill(os.getpid(), 9), lambda m: 1 / 0, "text", lambda m: None]
    result = pmpc.sweep("gap-none", {"control.extension": extensions}, jobs=1)
    table = result.sweep
    assert table.status.tolist() == ["crashed", "failed", "refused", "complete"]
    assert "signal 9" in table.reason[0] and "ZeroDivisionError" in table.reason[1]
    assert "3 points did not finish" in str(result)


@pytest.mark.slow
def test_a_rerun_tries_again_what_the_machine_could_not_do(monkeypatch):
    def status(memory):
        monkeypatch.setenv("MEMORY", memory)
        vary = {"control.extension": [lambda m: int(os.environ["MEMORY"])]}
        return pmpc.sweep("gap-none", vary, out="o").sweep.status[0]

    assert [status("short"), status("1")] == ["failed", "complete"]


@pytest.mark.slow
def test_a_sweep_of_gap_studies(cli):
    arguments = "--vary disturbance.0.power_pu=-6,6 --at 0 --proof-limit 0 --out o"
    assert cli("sweep", "gap-none", *arguments.split()).status == 0
    assert pd.read_csv("o/sweep.csv").q_cvx[0] == pytest.approx(187.674, rel=1e-5)


@pytest.mark.slow
def test_values_from_numpy_and_pandas():
    bands = [np.array([-0.2, 0.2]), pd.Series({2: 0.2, 3: 0.2})]
    vary = {"control.safe_hz": bands, "control.protected": [np.array([2, 3])]}
    table = pmpc.sweep("gap-none", vary, jobs=1).sweep
    assert table.control_cost.tolist() == 2 * [pmpc.run("gap-none").summary["control_cost"]]


@pytest.mark.slow
def test_every_machine_trips_once():
    control = {"protected": [1, 2], "scheme": "none"}
    scenario = pmpc.Scenario(
        network={"case": "ieee9"}, control=control, simulation={"duration_s": 1}
    )
    table = pmpc.sweep(scenario, trips=True, jobs=1).sweep
    assert table.trip_bus.tolist() == [1, 2, 3]
    assert table.injection_integral.tolist() == pytest.approx((-0.9 * table.trip_mw / 100).tolist())


@pytest.mark.slow
def test_every_line_trips_once_and_the_worst_come_first():
    control = {"protected": [1, 2], "scheme": "none"}
    scenario = pmpc.Scenario(
        network={"case": "ieee9"}, control=control, simulation={"duration_s": 1}
    )
    result = pmpc.sweep(scenario, line_trips=True, jobs=1)
    table = result.sweep.set_index("trip_line")
    assert len(table) == 9 and (table.status == "islanded").sum() == 3  # each machine's own
    ranked = re.findall(r"^  (\d-\d \d) ", str(result), re.M)[:9]
    assert set(table.status[ranked[:3]]) == {"islanded"}
    worst = table.loc[ranked[3:], ["nadir_hz", "zenith_hz"]].abs().max(axis=1)
    assert worst.is_monotonic_decreasing and worst.iloc[0] > 0


@pytest.mark.slow
def test_the_curves_are_those_of_the_runs(scenario):
    result = pmpc.sweep(scenario, {"simulation.seed": [1, 2]}, jobs=1)
    run = pmpc.run(scenario.replace({"simulation.seed": 2})).trajectory
    total_mw = 100 * run.filter(like="control_pu").sum(axis=1)
    assert result.curves.query("point == 1").input_mw.tolist() == total_mw.tolist()
    *curves, edge = result.figures()["curves"].axes[0].lines
    assert len(curves) == 2 and edge.get_ydata()[0] == -0.2


def test_a_scheduler_without_workers_says_so_and_so_does_its_loss(scenario, capsys):
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        said = []

        def stop_once_it_waits():
            while "no workers" not in "".join(said):
                said.append(capsys.readouterr().err)
                time.sleep(0.1)
            cluster.close()

        threading.Thread(target=stop_once_it_waits, daemon=True).start()
        table = pmpc.sweep(scenario, VARY, scheduler=cluster.scheduler_address).sweep
    assert set(table.status) == {"crashed"}
    assert table.reason.str.contains("scheduler.* lost").all()
