"""A controller on recorded readings."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_export import NINE, POWER, REGIONS

import pmpc

COMMANDS = ["command_pu_2", "command_pu_3"]
MIDNIGHT = pd.Timestamp("2024-02-03 23:59:58")


@pytest.fixture(scope="module")
def run():
    return pmpc.run(NINE).trajectory


def readings_of(run):
    return run.filter(regex="^(time_s|phase_deg|delivered_mw)").iloc[:400]


def error(result, run):
    """The largest difference of the commands, as a part of their peak."""
    ours, expected = result.trajectory[COMMANDS][:395], run[COMMANDS][:395]
    assert len(ours) == 395
    return (ours - expected).abs().max(axis=None) / expected.abs().max(axis=None)


def stamped(table, name, form):
    stamps = MIDNIGHT + pd.to_timedelta(table.time_s.round(6), "s")
    return table.drop(columns="time_s").assign(**{name: form(stamps)})


@pytest.mark.parametrize("changes", [{}, REGIONS | {"sensor.interval_s": 0.02}, POWER])
def test_the_readings_of_a_run_give_back_its_commands(changes):
    result = pmpc.run(scenario := NINE.replace(changes))
    result.save("run", report=False)
    assert error(pmpc.replay(scenario, "run/trajectory.csv"), result.trajectory) < 1e-4


def test_devices_that_were_not_recorded_are_simulated(run):
    result = pmpc.replay(NINE, run.filter(regex="^(time_s|phase_deg)"))
    assert error(result, run) < 1e-4
    assert any("no delivered_mw of bus 2" in each for each in result.summary["assumptions"])


FORMS = {
    "ISO": lambda t: stamped(t, "Timestamp", lambda s: s.dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ")),
    "day first": lambda t: stamped(t, "Date Time", lambda s: s.dt.strftime("%d/%m/%Y %H:%M:%S.%f")),
    "clock": lambda t: stamped(t, "Time", lambda s: s.dt.strftime("%H:%M:%S.%f")),
    "Unix": lambda t: t.assign(time_s=t.time_s + 1_700_000_000),
    "SOC": lambda t: t.drop(columns="time_s").assign(
        SOC=1_700_000_000 + t.index // 100, FRACSEC=t.index % 100 * 10_000
    ),
    "repeated and reversed": lambda t: pd.concat([t, t[50:80]])[::-1],
    "unwrapped": lambda t: t.assign(phase_deg_2=t.phase_deg_2 + 720),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_telling_the_time_gives_the_same(run, form):
    FORMS[form](readings_of(run)).to_csv("pmu.csv", index=False)
    assert error(pmpc.replay(NINE, "pmu.csv"), run) < 1e-4


def test_a_european_spreadsheet(run):
    readings_of(run).to_csv("pmu.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    assert error(pmpc.replay(NINE, "pmu.csv"), run) < 1e-4


@pytest.mark.parametrize("rate", [25, 30, 50, 60, 120])
def test_a_steady_frequency_is_read_at_any_rate_with_rounded_stamps(rate):
    time_s = np.arange(6 * rate) / rate
    phase_deg = (-0.05 * 360 * time_s + 20) % 360 - 180
    table = {"time_s": time_s.round(3), "phase_deg_2": phase_deg, "phase_deg_3": phase_deg}
    last = pmpc.replay(NINE, pd.DataFrame(table)).trajectory.iloc[-100:]
    assert last.estimate_hz_2.to_numpy() == pytest.approx(-0.05, abs=2e-3)
    assert not last[COMMANDS].any(axis=None)


def test_a_gap_is_counted_and_not_filled_in(run):
    result = pmpc.replay(NINE, readings_of(run).drop(range(200, 210)))
    assert result.summary["missing_readings"] == 20 and error(result, run) < 0.5


def test_the_command_writes_a_report_that_opens_again(cli):
    pmpc.run(pmpc.load_scenario("ieee39-pmu", {"simulation.duration_s": 2})).save("run")
    status, out, _ = cli("replay", "ieee39-pmu", "run/trajectory.csv", "--out", "again")
    assert status == 0 and "does not respond" in out and Path("again/report.html").exists()
    assert pmpc.load_result("again").trajectory.command_pu_30.max() > 0


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("phase_deg_2\n1\n2\n", "time"),
        ("time_s,phase_deg_2\n0,1\n0.01,1\n0.02,1\n", "lacks the column phase_deg_3"),
        ("time_s,phase_deg_2\n0,1\n0,2\n", "fewer than two different times"),
        ("time,phase_deg_2\n10:00:00,1\nnoon,2\n", "'noon' is not a time"),
        ("time_s,phase_deg_2\n0,1\n1,high\n", "high"),
        ("time_s,voltage\n0,1\n1,1\n", "no readings in any column phase_deg"),
    ],
)
def test_a_bad_recording_is_refused_by_its_cause(text, said):
    Path("pmu.csv").write_text(text)
    with pytest.raises(pmpc.InputError, match=said):
        pmpc.replay(NINE, "pmu.csv")
