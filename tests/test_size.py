"""Sizing storage: against one mass, whose answers are known, and by runs at the answer."""

import subprocess
import sys
import time
from math import exp
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmpc
from pmpc.scenario.scenario import self_contained
from pmpc.simulation.setup import resolve
from pmpc.solvers.compiler import compile_problem
from pmpc.solvers.reuse import compile_or_reuse
from pmpc.study.sizing.candidates import Candidate, tunings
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


def least_mw():
    """Constant from the start, so that frequency reaches the band at the run's end."""
    return 60 - DAMPING * 0.2 / (1 - exp(-3 * DAMPING / INERTIA))


def violation_hz(scenario):
    return pmpc.run(scenario, uncontrolled=False).summary["max_violation_hz"]


@pytest.fixture(scope="module")
def sized():
    return pmpc.size(one_mass(), jobs=1)


def test_the_ratings_of_one_mass(sized):
    rating = sized.size.set_index("scheme").rating_mw
    schemes = "centralized distributed barrier droop relay foresight tuned".split()
    assert list(rating.index) == schemes
    assert rating.foresight == pytest.approx(least_mw(), rel=1e-3)
    assert rating.drop("foresight").between(40, 40.1 / 0.98).all()  # what it takes for good


def test_it_says_for_how_long_the_energy_counts_and_what_goes_on(sized):
    row = sized.size.set_index("scheme").loc["centralized"]
    run = pmpc.run(one_mass({"control.limit_mw": row.rating_mw}), uncontrolled=False)
    assert (row.energy_s, row.energy_mwh) == pytest.approx((3.1, run.summary["energy_mwh"]))
    assert row.lasting_mw == pytest.approx(min(40.1, row.rating_mw), abs=0.01)
    assert "in the run's 3.1 s" in str(sized) and row.lasting_at_s > 3.1


def test_the_tuned_settings_hold_when_a_user_types_them(sized):
    row = sized.size.set_index("scheme").loc["tuned"]
    keys = {f"control.{k}": float(v) for k, v in map(str.split, row.settings.split(", "))}
    assert "control.threshold_hz" in keys and "control.margin_hz" not in keys  # which is set
    long = one_mass(keys | {"simulation.duration_s": 20})
    assert violation_hz(long.replace({"control.limit_mw": row.rating_mw})) <= 1e-6
    assert violation_hz(long.replace({"control.limit_mw": 0.95 * row.rating_mw})) > 1e-3


def test_a_key_that_is_set_is_not_tuned_even_to_its_default():
    def searched(scenario):
        return {key for each in tunings([scenario]) for key in each.control} - {"scheme"}

    unset = pmpc.load_scenario("ieee39-loss").replace({"simulation.duration_s": 3})
    assert searched(self_contained(unset, {})) == {"horizon_s", "threshold_hz", "margin_hz"}
    assert searched(unset.replace({"control.margin_hz": 0})) == {"horizon_s", "threshold_hz"}


@pytest.mark.slow
def test_a_frequency_that_still_falls_at_the_end_needs_storage(faults):
    [row] = pmpc.size(faults / "loop/size-falling.toml", schemes="centralized").size.itertuples()
    assert 0.066 <= row.rating_mw <= 0.071  # 0.42 MW less 1.77 MW/Hz at 0.198 Hz is 0.0695


@pytest.mark.slow
def test_an_event_after_the_end_counts():
    late = one_mass({"disturbance.0.start_s": 8})
    assert pmpc.size(late, schemes="barrier", jobs=1).size.rating_mw[0] >= 40


@pytest.mark.slow
def test_a_start_outside_the_band_is_named(faults):
    table = pmpc.size(faults / "loop/size-outside.toml", jobs=1).size
    assert table.rating_mw.isna().all() and table.reason.str.contains("starts outside").all()


@pytest.mark.slow
@pytest.mark.parametrize("energy_mwh", [0.01, 5])  # within the run, or only after four minutes
def test_a_store_that_runs_empty_is_named(energy_mwh):
    scenario = one_mass({"device.energy_mwh": energy_mwh})
    [row] = pmpc.size(scenario, schemes="centralized", jobs=1).size.itertuples()
    assert row.status == "no rating holds" and "runs empty" in row.reason


@pytest.mark.slow
def test_a_noisy_load_is_held_on_other_seeds():
    noise = {"kind": "noise", "bus": 1, "power_mw": 5, "end_s": 3}
    changes = {"control.margin_hz": 0.02, "control.scheme": "barrier"}
    noisy = one_mass(changes | {"disturbance": [*one_mass().disturbance, noise]})
    [rating_mw] = pmpc.size(noisy, schemes="barrier", jobs=1).size.rating_mw
    rated = noisy.replace({"control.limit_mw": rating_mw})
    assert max(violation_hz(rated.replace({"simulation.seed": 50 + k})) for k in range(10)) <= 5e-4


@pytest.mark.slow
def test_one_rating_covers_the_varied_values_and_resumes(cli):
    vary = {"disturbance.0.power_mw": [-70, -10], "network.damping_pu_per_hz": [1, 0.5]}
    first = pmpc.size(one_mass(), vary=vary, schemes="barrier", out="o", jobs=1)
    [row] = first.size.to_dict("records")
    assert row["rating_mw"] == pytest.approx(70 - 50 * 0.199, rel=0.02)
    assert [row[key] for key in vary] == [-70, 0.5] and "power_mw = -70" in row["event"]
    again = pmpc.size(one_mass(), vary=vary, schemes="barrier", out="o", jobs=1)
    assert f"Took {len(first.trials)} runs from the folder." in again.summary["notes"]
    again.save("o", report=False)
    pd.testing.assert_frame_equal(pmpc.load_result("o").size, first.size)


def test_a_reused_problem_is_the_compiled_one():
    for limit_mw in ({3: [0, 50], 30: 20}, {3: [-7, 0], 30: 33}):
        changes = {"control.limit_mw": limit_mw, "control.soft_limit.30": True}
        setup = resolve(pmpc.load_scenario("ieee39-loss", changes))
        problem = setup.design.problem(setup.system.network)
        reused, own = compile_or_reuse(problem, None), compile_problem(problem)
        assert np.array_equal([reused.lower, reused.upper], [own.lower, own.upper])
        assert (reused.rows != own.rows).nnz == 0


def test_it_loads_back_and_opens_with_one_sentence(sized):
    sized.save("o")
    loaded = pmpc.load_result("o")
    assert isinstance(loaded, pmpc.SizeResult) and str(loaded) == str(sized)
    pd.testing.assert_frame_equal(loaded.size, sized.size)
    assert f"{sized.size.total_mw.drop(5).min():.4g} MW" in str(sized).split("\n\n")[1]
    assert Path("o/size.png").exists()


def test_the_settings_of_droop_hold_when_a_user_types_them(sized):
    row = sized.size.set_index("scheme").loc["droop"]
    keys = {key: float(value) for key, value in map(str.split, row.settings.split(", ")[:2])}

    def droop(power_mw):
        table = {"kind": "droop", "bus": 1, "power_mw": power_mw} | keys
        return one_mass({"control.scheme": "none", "response": [table]})

    holding, less = (
        droop(s * row.rating_mw).replace({"simulation.duration_s": 30}) for s in (1, 0.95)
    )
    assert violation_hz(holding) <= 1e-6 < violation_hz(less)
    energy = pmpc.run(droop(row.rating_mw)).responses.energy_mwh.sum()
    assert row.energy_mwh == pytest.approx(energy)


@pytest.mark.slow
def test_real_devices_of_unequal_size_hold_whatever_the_noise_and_not_with_less():
    shares = {3: 0.5, 7: 0.5, 25: 0.5, 30: 1, 31: 1}
    real = pmpc.load_scenario("ieee39-real", {"simulation.duration_s": 3})

    def rated(rating_mw, seed=0):
        limits = {bus: rating_mw * share for bus, share in shares.items()}
        return real.replace({"control.limit_mw": limits, "simulation.seed": seed})

    [row] = pmpc.size(rated(10), schemes=["centralized"], jobs=1).size.itertuples()
    assert max(violation_hz(rated(row.rating_mw, seed)) for seed in range(100, 105)) <= 5e-4
    less = (pmpc.run(rated(0.88 * row.rating_mw, seed), uncontrolled=False) for seed in range(8))
    room_hz = np.array([0.2 + each.summary["nadir_hz"] for each in less])
    assert room_hz.mean() < 3.5 * room_hz.std(ddof=1)  # too little for the noise, if any
    assert row.total_mw == pytest.approx(3.5 * row.rating_mw)


@pytest.mark.slow
def test_a_response_that_is_there_already_counts():
    relay = {"kind": "relay", "bus": 1, "power_mw": 60, "trigger_hz": -0.1}
    table = pmpc.size(one_mass({"response": [relay]}), jobs=1).size
    assert set(table.status) == {"not needed"} and set(table.rating_mw) == {0}


@pytest.mark.slow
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


@pytest.mark.slow
def test_where_no_rating_holds_the_row_says_why():
    late = one_mass({"device.delay_s": 1, "simulation.duration_s": 1.5})
    [row] = pmpc.size(late, schemes=["centralized"], jobs=1).size.itertuples()
    assert row.status == "no rating holds" and pd.isna(row.rating_mw)
    assert "with no limit at all, it leaves the band" in row.reason


@pytest.mark.slow
def test_over_all_trips_the_largest_binds_and_small_ones_are_screened_out():
    machines = {"bus": 1, "id": list("ABCD"), "generation_mw": [5.0, 60, 90, 40]}
    machines = pd.DataFrame(machines).assign(inertia_s=5.0, rating_mva=250.0)
    grid = pmpc.Grid(pd.DataFrame({"bus": [1], "load_mw": 195.0}), pd.DataFrame(), machines)
    scenario = one_mass({"network.case": grid, "disturbance": []})
    result = pmpc.size(scenario, trips=True, schemes=["centralized", "foresight"], jobs=1)
    assert set(result.size.event) == {"trip of 1 id C"}
    assert result.trials.query("event == 'trip of 1 id A'").scheme.tolist() == ["none"]
    assert 60 < result.size.rating_mw[1] < 70 <= result.size.rating_mw[0] < 75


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


@pytest.mark.slow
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
    [
        ("--scheme drop", "droop"),
        ("--set control.limit_mw={30=50}", "finite limit"),
        ("--vary control.limit_mw=1,2", "cannot be varied"),
        ("--vary network.loading=1,-1", "network.loading = -1"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, cause, cli):
    outcome = cli("size", "ieee39-loss", *arguments.split())
    assert outcome.status == 2 and cause in outcome.err


@pytest.mark.slow
def test_the_controller_is_worth_buying():
    droop, bound, tuned = pmpc.size(
        "ieee39-loss", schemes=["tuned", "droop", "foresight"]
    ).size.rating_mw
    assert bound == pytest.approx(55, abs=1)
    assert bound < tuned <= min(droop, 76)


@pytest.mark.slow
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
