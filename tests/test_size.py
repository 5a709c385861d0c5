"""Sizing storage: against one mass, whose answers are known, and by runs at the answer."""

import subprocess
import sys
import time
from math import exp
from pathlib import Path

import pandas as pd
import pytest

import pmpc
from pmpc.study.sizing.candidates import Candidate
from pmpc.study.sizing.search import Search

INERTIA, DAMPING = 2 * 5 * 1000 / 50, 100  # MW·s/Hz and MW/Hz


def one_mass(changes=()):
    """Loses 60 MW, of which its damping carries 20 at the band."""
    machines = {"bus": [1], "generation_mw": 500.0, "inertia_s": 5.0, "rating_mva": 1000.0}
    buses = pd.DataFrame({"bus": [1], "load_mw": 500.0})
    grid = pmpc.Grid(buses, pd.DataFrame(), pd.DataFrame(machines), nominal_hz=50)
    return pmpc.Scenario(
        network={"case": grid, "governors": False, "damping_pu_per_hz": DAMPING / 100},
        control={"protected": [1], "margin_hz": 0.001, "step_s": 0.02},
        disturbance=[{"kind": "step", "bus": 1, "power_mw": -60, "start_s": 0.1}],
        simulation={"duration_s": 3.1},
    ).replace(dict(changes))


def least_mw(from_hz):
    """Constant from when frequency is `from_hz` down, so that it reaches the band at the end."""
    left = exp(-3 * DAMPING / INERTIA) / (1 - from_hz * DAMPING / 60)
    return 60 - DAMPING * (0.2 - from_hz * left) / (1 - left)


def violation_hz(scenario):
    return pmpc.run(scenario, uncontrolled=False).summary["max_violation_hz"]


@pytest.fixture(scope="module")
def sized():
    return pmpc.size(one_mass())


def test_the_ratings_of_one_mass(sized):
    rating = sized.size.set_index("scheme").rating_mw
    assert list(rating.index) == "centralized distributed barrier droop relay foresight".split()
    assert rating.foresight == pytest.approx(least_mw(0), rel=1e-3)
    assert least_mw(0.02) <= rating.relay <= least_mw(0.02) / 0.95
    assert least_mw(0.1) <= rating.centralized <= rating.barrier <= 40.1 / 0.95
    assert rating.min() == rating.foresight


def test_it_loads_back_and_opens_with_one_sentence(sized):
    sized.save("o")
    loaded = pmpc.load_result("o")
    assert isinstance(loaded, pmpc.SizeResult) and str(loaded) == str(sized)
    pd.testing.assert_frame_equal(loaded.size, sized.size)
    assert f"{sized.size.total_mw[:5].min():.4g} MW" in str(sized).split("\n\n")[1]
    assert Path("o/size.png").exists()


def test_the_settings_of_droop_hold_when_a_user_types_them(sized):
    row = sized.size.set_index("scheme").loc["droop"]
    keys = {key: float(value) for key, value in map(str.split, row.settings.split(", ")[:2])}

    def droop(power_mw):
        table = {"kind": "droop", "bus": 1, "power_mw": power_mw} | keys
        return one_mass({"control.scheme": "none", "response": [table]})

    assert violation_hz(droop(row.rating_mw)) <= 1e-6 < violation_hz(droop(0.95 * row.rating_mw))
    energy = pmpc.run(droop(row.rating_mw)).responses.energy_mwh.sum()
    assert row.energy_mwh == pytest.approx(energy)


def test_real_devices_of_unequal_size_hold_at_the_rating_and_not_below():
    shares = {3: 0.5, 7: 0.5, 25: 0.5, 30: 1, 31: 1}
    real = pmpc.load_scenario("ieee39-real", {"simulation.duration_s": 3})

    def rated(rating_mw):
        return real.replace({"control.limit_mw": {bus: rating_mw * s for bus, s in shares.items()}})

    [row] = pmpc.size(rated(10), schemes=["centralized"], jobs=1).size.itertuples()
    assert violation_hz(rated(row.rating_mw)) <= 1e-6 < violation_hz(rated(0.95 * row.rating_mw))
    assert row.total_mw == pytest.approx(3.5 * row.rating_mw)


def test_a_response_that_is_there_already_counts():
    relay = {"kind": "relay", "bus": 1, "power_mw": 60, "trigger_hz": -0.1}
    table = pmpc.size(one_mass({"response": [relay]}), jobs=1).size
    assert set(table.status) == {"not needed"} and set(table.rating_mw) == {0}


def test_a_relay_is_not_undone_by_one_for_the_other_side():
    """The governor opens before the late relay acts, and frequency rebounds past every trigger."""
    changes = {"network.governors": True, "network.damping_pu_per_hz": 0.1, "device.delay_s": 0.5}
    scenario = one_mass(changes | {"simulation.duration_s": 10})
    [row] = pmpc.size(scenario, schemes=["relay"], jobs=1).size.itertuples()
    relay = {"kind": "relay", "bus": 1, "power_mw": row.rating_mw, "device": True}
    relay["trigger_hz"] = -float(row.settings.split(",")[0].split()[1])
    alone = pmpc.run(scenario.replace({"control.scheme": "none", "response": [relay]}))
    assert alone.summary["max_violation_hz"] <= 1e-6
    assert row.energy_mwh == pytest.approx(alone.responses.energy_mwh.sum())


def test_where_no_rating_holds_the_row_says_why():
    late = one_mass({"device.delay_s": 1, "simulation.duration_s": 1.5})
    [row] = pmpc.size(late, schemes=["centralized"], jobs=1).size.itertuples()
    assert row.status == "no rating holds" and pd.isna(row.rating_mw)
    assert "with no limit at all, it passes the band" in row.reason


def test_over_all_trips_the_largest_binds_and_small_ones_are_screened_out():
    machines = {"bus": 1, "id": list("ABCD"), "generation_mw": [5.0, 60, 90, 40]}
    machines = pd.DataFrame(machines).assign(inertia_s=5.0, rating_mva=250.0)
    grid = pmpc.Grid(pd.DataFrame({"bus": [1], "load_mw": 195.0}), pd.DataFrame(), machines)
    scenario = one_mass({"network.case": grid, "disturbance": []})
    result = pmpc.size(scenario, trips=True, schemes=["centralized", "foresight"], jobs=1)
    assert set(result.size.event) == {"trip of 1 id C"}
    assert result.trials.query("event == 'trip of 1 id A'").scheme.tolist() == ["none"]
    assert 60 < result.size.rating_mw[1] < result.size.rating_mw[0] < 75


def test_the_search_copes_where_more_does_not_always_hold():
    def holds(trial):
        need = {"small": 30, "large": 50}[trial.event]
        return trial.rating_mw >= need and not 58 < trial.rating_mw < 70

    search = Search([Candidate("droop", responses=({},))], ["small", "large"], 100).run()
    trials = next(search)
    with pytest.raises(StopIteration) as end:
        while True:
            trials = search.send([{"holds": holds(each), "energy_mwh": 1} for each in trials])
    found = end.value.value
    assert all(run["holds"] for run in found.runs) and len(found.runs) == 2
    assert not holds(trials[0]._replace(rating_mw=0.95 * found.rating_mw, event=found.event))


def test_killed_and_rerun_it_repeats_no_run(cli):
    def stored():
        return {path.name: path.stat().st_mtime_ns for path in Path("o/points").glob("*.json")}

    arguments = "size gap-none --scheme droop --jobs 1 --out o --no-report".split()
    with subprocess.Popen([sys.executable, "-m", "pmpc", *arguments]) as process:
        while len(stored()) < 3 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    finished = stored()
    assert f"Took {len(finished)} runs" in cli(*arguments).out
    assert finished.items() < stored().items()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("--scheme drop", "droop"), ("--set control.limit_mw={30=50}", "finite limit")],
)
def test_bad_input_is_refused_by_name(arguments, cause, cli):
    outcome = cli("size", "ieee39-loss", *arguments.split())
    assert outcome.status == 2 and cause in outcome.err


@pytest.mark.slow
def test_the_controller_is_worth_buying():
    far = pmpc.load_scenario("ieee39-loss", {"control.horizon_s": 1.5, "control.margin_hz": 0.002})
    table = pmpc.size(far, schemes=["centralized", "droop", "foresight"]).size
    centralized, droop, bound = table.rating_mw
    assert bound == pytest.approx(55, abs=1)
    assert bound < centralized <= min(droop, 1.5 * bound)


def test_a_far_look_uses_the_devices_at_lightly_damped_loads():
    """The two machines' devices alone could not make up half of the 830 MW that are lost."""
    control = {"protected": [30, 31], "controlled": [3, 7, 25, 30, 31], "limit_mw": 175}
    scenario = pmpc.Scenario(
        network={"case": "ieee39"},
        control=control | {"horizon_s": 1.5, "margin_hz": 0.002},
        disturbance=[{"kind": "generator-trip", "bus": 38}],
        simulation={"duration_s": 2},
    )
    result = pmpc.run(scenario, uncontrolled=False)
    assert result.summary["max_violation_hz"] == 0
    assert result.controllers.peak_mw.tolist() == pytest.approx([175] * 5)
