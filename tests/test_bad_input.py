"""Bad input gives one line that names its cause, and exit status 2."""

from pathlib import Path

import pytest

from pmpc.basics import limits


def assert_refused(outcome, cause):
    assert outcome.status == 2
    assert cause in outcome.err
    assert len(outcome.err.splitlines()) == 1
    assert not outcome.out


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ("control.horizon_step=3", "did you mean 'horizon_steps'?"),
        ("control.duration_s=3", "belongs under [simulation]"),
        ("disturbance.0.kind=stap", "did you mean 'step'?"),
        ("disturbance.0.bus=99", "no bus 99"),
        ("disturbance.7.bus=1", "there are 2 of these"),
        ("disturbance.0.power_pu=1", "exactly one of"),
        ("control.controlled=[30,31,99]", "no bus 99"),
        ("control.threshold_hz=0.3", "strictly inside safe_hz"),
        ("control.safe_hz=[0.1,0.2]", "low < 0 < high"),
        ("control.scheme=distributed control.region_hops=1", "bus 3 lies in no region"),
        ("control.scheme=distributed control.region_hops=9", "lies in regions 30, 31"),
        ("control.scheme=distributed control.regions=[[3,7,25,30,31],[4]]", "no controlled bus"),
        ("control.safe_hz=nan", "control.safe_hz is nan"),
        ("control.limit_pu=nan", "control.limit_pu is nan"),
        ("disturbance.0.power_mw=nan", "finite"),
        ("control.step_s=-1", "control.step_s is -1"),
        ("control.discretization=euler", "largest step that works"),
        ("network.loading=20", "no synchronous equilibrium"),
        ("network.case=nowhere.m", "no such grid"),
        ("control.scheme=droop", 'add a [[response]] of kind "droop"'),
        ("control.scheme=tuned", 'write "centralized"'),
        ("format=2", "reads format 1"),
        ("control.horizon_steps=1000000", "past the limit"),
        ("control.horizon_steps=5000", "entries in the compiled QPs"),
        ("simulation.duration_s=1e9", "past the limit"),
        ("simulation.duration_s=190000", "raise simulation.record_every"),
    ],
)
def test_a_bad_setting(cli, changes, cause):
    settings = [word for change in changes.split() for word in ("--set", change)]
    assert_refused(cli("run", "ieee39-loss", *settings), cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x89PNG\0\0\0\1\2\3", "binary"),
        (b"[control]\nsafe_hz = 0,2", "line 2"),
        (b'[network]\ncase = "ieee9"', "control is missing"),
    ],
)
def test_a_bad_scenario_file(cli, content, cause):
    Path("s.toml").write_bytes(content)
    assert_refused(cli("run", "s.toml"), cause)


def test_a_scenario_that_is_not_there(cli):
    assert_refused(cli("gap", "ieee93-loss"), "the bundled scenarios are")


@pytest.mark.parametrize("grid", ["grid.raw", "tables", "ieee39"])
def test_a_grid_in_place_of_a_scenario(cli, grid):
    Path("grid.raw").write_text("0, 100.0, 33, 0, 1, 60.0 / a case")
    Path("tables").mkdir()
    assert_refused(cli("run", grid), f"pmpc init {grid} > s.toml")


def test_a_file_past_the_limit_is_not_read(cli):
    with open("huge.raw", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    assert_refused(cli("inspect", "huge.raw"), "past the limit")


def test_a_folder_that_takes_no_results_is_refused_before_the_run(cli):
    Path("taken").write_text("mine")
    assert_refused(cli("run", "ieee39-loss", "--out", "taken"), "cannot write results")
    assert Path("taken").read_text() == "mine"


def test_a_sweep_past_the_limit(cli):
    seeds = ("--vary", "simulation.seed=1..999999999")
    assert_refused(cli("sweep", "ieee39-loss", *seeds, "--out", "o"), "past the limit")


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ("disturbance.0.start_s=5", "after the end"),
        ("control.safe_hz=49.8", "49.8 Hz from nominal"),
    ],
)
def test_a_setting_that_gives_a_false_all_clear_is_warned_of(change, warning, cli):
    outcome = cli("run", "gap-none", "--set", change, "--no-report")
    assert outcome.status == 0
    assert warning in outcome.err


@pytest.mark.slow
def test_a_sweep_whose_every_point_is_refused(cli):
    outcome = cli("sweep", "gap-none", "--vary", "disturbance.0.bus=77", "--out", "o")
    assert outcome.status == 2
    assert "no bus 77" in outcome.err
