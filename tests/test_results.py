"""Result files: what they hold, that they load back, and that nothing is lost."""

import json
import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import pmpc
from pmpc.adapter.controller import Predictive

SHORT = ("ieee39-loss", "--set", "simulation.duration_s=2.5")
FORMAT_1 = Path(__file__).with_name("format-1")


def assert_loads_back(result):
    result.save("saved", report=False)
    loaded = pmpc.load_result("saved")
    assert type(loaded) is type(result)
    assert str(loaded) == str(result)
    for name, table in vars(result).items():
        if name == "certificates":
            assert loaded.certificates == table
        elif name != "summary":
            pd.testing.assert_frame_equal(getattr(loaded, name), table, check_exact=True)


def test_a_run_loads_back():
    assert_loads_back(
        pmpc.run(pmpc.load_scenario("ieee39-loss", {"control.scheme": "distributed"}))
    )


def test_a_gap_study_loads_back():
    assert_loads_back(pmpc.gap("gap-none", at=[0, 0.1], proof_limit_s=0))


def test_a_sweep_loads_back():
    assert_loads_back(pmpc.sweep("gap-none", {"control.safe_hz": [0.2, [-0.3, 0.1], -1]}, jobs=1))


def test_the_files_of_a_run(cli):
    outcome = cli("run", *SHORT, "--out", "o")
    summary = json.loads(Path("o/summary.json").read_text("utf-8"))
    trajectory = pd.read_csv("o/trajectory.csv")
    assert outcome.status == 0
    assert "Nadir" in outcome.out and "report.html" in outcome.out
    assert summary["format"] == 1 and "highspy" in summary["solvers"]
    assert summary["control_integral"] == pytest.approx(
        0.01 * trajectory.filter(like="control_pu_").sum().sum()
    )
    assert list(trajectory)[:3] == ["time_s", "deviation_hz_3", "deviation_hz_7"]
    assert {"frequency.png", "inputs.png", "network.png", "report.html"} < set(os.listdir("o"))
    again = pmpc.run(pmpc.Scenario(**summary["scenario"]), uncontrolled=False)
    assert again.summary["control_cost"] == summary["control_cost"]


def test_without_out_no_earlier_result_is_overwritten(cli):
    for _ in range(2):
        cli("run", "gap-none", "--no-report")
    assert sorted(os.listdir("results")) == ["gap-none", "gap-none-2"]


def test_a_failed_write_leaves_the_earlier_files_whole(monkeypatch):
    pmpc.run("gap-none").save("o", report=False)
    before = {path: path.read_bytes() for path in Path("o").iterdir()}
    other, written = pmpc.run("gap-wide"), []

    def full_disk(descriptor):
        written.append(descriptor)
        if len(written) == 3:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        other.save("o")
    assert {path: path.read_bytes() for path in Path("o").iterdir()} == before


def test_ctrl_c_keeps_what_was_simulated(cli, monkeypatch):
    step = Predictive.decide

    def interrupted(controller, now):
        if now.time_s == 2:
            signal.raise_signal(signal.SIGINT)
        return step(controller, now)

    monkeypatch.setattr(Predictive, "decide", interrupted)
    outcome = cli("run", *SHORT, "--out", "o")
    result = pmpc.load_result("o")
    assert outcome.status == 1 and "partial" in outcome.out
    assert (result.summary["status"], result.summary["partial"]) == ("partial", True)
    assert result.trajectory.time_s.iloc[-1] == 2


def test_a_result_of_a_later_format_is_refused():
    Path("summary.json").write_text('{"format": 2}')
    with pytest.raises(pmpc.InputError, match="format is 2"):
        pmpc.load_result(".")


@pytest.mark.parametrize("file", ["summary.json", "gap.json", "sweep.json"])
def test_results_written_in_format_1_still_open(file):
    """The files are kept as they were written. Never write them again."""
    result = pmpc.load_result(FORMAT_1 / file)
    assert "every-key" in str(result)
    assert result.figures()
    assert pmpc.Scenario(**result.summary["scenario"]).control.protected == (2, 3)


def test_a_scenario_written_in_format_1_still_runs():
    kept = pmpc.load_result(FORMAT_1 / "summary.json").summary
    summary = pmpc.run(FORMAT_1 / "every-key.toml").summary
    assert summary["control_cost"] == pytest.approx(kept["control_cost"], rel=1e-4)


def test_a_sizing_and_a_whole_gap_study_of_the_second_release_still_open():
    """As above. Commit c429d55 wrote these."""
    sizing, study = (pmpc.load_result(FORMAT_1 / "c429d55" / name) for name in ("size", "gap"))
    assert len(sizing.size) == 6 and sizing.size.rating_mw.max() > 0 and len(sizing.trials) > 20
    assert len(study.steps) > len(study.gap) == 2 and study.plans.input_pu.max() > 0
    for result in (sizing, study):
        assert result.summary["name"] in str(result) and result.figures()
        assert pmpc.Scenario(**result.summary["scenario"]).control.protected
        result.save("again")
