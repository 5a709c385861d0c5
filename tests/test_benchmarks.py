"""Each benchmark script runs at a small size. Their times are never judged here."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parents[1] / "benchmarks"


def tables_of(script, *arguments):
    command = [sys.executable, FOLDER / f"{script}.py", "--quick", "--out", "o", *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {path.stem: pd.read_csv(path) for path in Path("o").glob("*.csv")}


@pytest.mark.parametrize(
    "script", ["convexification", "distribution", "inertia", "step_and_horizon"]
)
def test_a_study_gives_a_table_and_a_plot(script):
    assert len(tables_of(script)[script]) > 1
    assert Path("o", f"{script}.png").exists()


@pytest.mark.parametrize(("script", "table"), [("loop", "start"), ("parallel", "parallel")])
def test_a_timing_gives_its_table(script, table):
    assert tables_of(script)[table].notna().all(axis=None)


def test_the_peers_find_the_input_of_pmpc():
    table = tables_of("realtime", "--size", "region")["region"].set_index("tool")
    assert (table.error_pu[["Pyomo + HiGHS", "do-mpc", "PIQP", "HPIPM"]] < 1e-3).all()


def test_a_large_grid_runs(public_grids):
    tables = tables_of("scale", "--grids", public_grids)
    assert {*tables["scale"].status, *tables["copies"].status} == {"complete"}


def test_frequency_falls_as_in_andes(public_grids):
    tables = tables_of("against_andes", "--grids", public_grids)
    assert max(tables[name]["difference_%"].abs().max() for name in ("andes", "mixes")) < 5
    modes = tables["modes"]
    assert modes.frequency_hz.tolist() == pytest.approx(modes.andes_hz.tolist(), rel=0.1)
    assert modes.damping_ratio.tolist() == pytest.approx(modes.andes_damping.tolist(), abs=0.02)
    assert tables["swings"].set_index("model").peak_ratio["pmpc"] == pytest.approx(1, abs=0.15)


def test_the_british_outage_is_set_beside_a_recording():
    Path("flat.csv").write_text("time_s,frequency_hz\n0,50\n1,50\n2,50\n")
    assert 0.1 < tables_of("british_outage", "flat.csv")["british_outage"].rms_hz[0] < 0.2


def test_do_mpc_finds_the_command_of_pmpc_behind_devices():
    tables = tables_of("equipment", "--part", "step", "--part", "bearing")
    assert tables["step"].error_pu.max() < 1e-2
    assert len(tables["bearing"]) == 9


def test_sizing_sets_the_controller_beside_droop(public_grids):
    [row] = tables_of("sizing", "--grids", public_grids)["ideal"].itertuples()
    assert 1 < row.power_ratio < 1.5 and row.energy_ratio < 1  # with a horizon that is kept short


def test_the_storage_for_a_whole_event_is_compared(public_grids):
    table = tables_of("storage", "--grids", public_grids)["storage"]
    assert (table.storage_mwh > 0).all() and len(table) >= 4


def test_the_proofs_give_their_share():
    tables = tables_of("proofs")
    assert tables["proofs"].proved[0] == 2 and tables["screening"].rows[0] > 0


def test_the_random_cases_give_their_shares():
    tables = tables_of("random_equipment")
    for part in ("rotor", "pmu", "timing"):
        assert tables[part].runs.sum() == len(tables[f"{part}-cases"]) >= 1


def test_a_run_costs_what_it_did_at_the_last_release():
    if subprocess.run(["git", "cat-file", "-e", "0f829ae"], cwd=FOLDER).returncode:
        pytest.skip("this checkout lacks the history")
    table = tables_of("beside_release", "--part", "paper")["beside_release"]
    assert table.cost_ratio[0] == pytest.approx(1, abs=1e-3)
    assert tables_of("step_beside_release")["step_beside_release"].step_ms[0] > 0


def test_sharing_evens_the_split_and_rocof_is_kept(public_grids):
    parts = [word for part in ("distribution", "rocof") for word in ("--part", part)]
    tables = tables_of("sharing", "--grids", public_grids, *parts)
    judged = tables["rocof"].set_index("equipment").judged.abs()
    assert judged["no control"] > 0.9 and judged[["ideal", "power meters"]].max() < 0.5
    assert tables["distribution"].notna().all(axis=None)


def test_the_remedies_for_inverters_are_compared():
    assert len(tables_of("inverters")["inverters"]) == 2


def test_the_workbench_studies_give_their_intervals():
    assert tables_of("references")["hard_instances"]["valid_%"].iloc[-1] == 100
    assert tables_of("networks")["graphs"].cost.min() > 0


def test_a_year_of_hours_runs(public_grids):
    assert tables_of("hours", "--grids", public_grids)["year"].hours.tolist() == [4, 12]
