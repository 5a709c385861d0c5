"""A run that is on its way out is never called safe. Each flag is checked by a longer run."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from small_grids import grid, idle, one_machine

import pmpc
from pmpc.grids.conventions import stabilizer_notes

ONE_MASS = {"governors": False, "damping_pu_per_hz": 0.05}
STEP = {"kind": "step", "bus": 2, "power_mw": -10, "start_s": 1}


@pytest.fixture
def load(faults):
    return lambda name, changes=None: pmpc.load_scenario(faults / "outlook" / name, changes)


def said(result):
    return " ".join(str(result).split())


def advised(scenario, result):
    """The run that the first line asks for, and the time at which that line expects a breach."""
    first = " ".join(str(result).split("\n\n")[1].split())
    expected_s, duration_s = re.search(r"([\d.]+) s. To see it, set \S+ = (\d+)", first).groups()
    longer = scenario.replace({"simulation.duration_s": int(duration_s)})
    return pmpc.run(longer, uncontrolled=False), float(expected_s)


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({}, "empty"),
        ({"disturbance.0.power_mw": 40}, "full"),
        ({"device.energy_mwh": 2.2}, "empty"),
    ],
)
def test_storage_that_will_run_out_is_flagged_with_its_time(load, changes, word):
    scenario = load("store/s.toml", changes)
    result = pmpc.run(scenario, uncontrolled=False)
    assert result.summary["unsettled"] == ["storage"] and not result.summary["safe"]
    assert f"the storage at bus 1 runs {word}" in said(result)
    longer, expected_s = advised(scenario, result)
    assert longer.limits.first_s[0] == pytest.approx(expected_s, rel=0.03)


def test_storage_that_outlasts_the_need_is_safe(load):
    pulse = load("store/s.toml", {"disturbance.0.end_s": 8})
    assert pmpc.run(pulse, uncontrolled=False).summary["safe"]


def test_a_frequency_that_is_still_falling_is_flagged_with_where_it_heads(load):
    scenario = load("falling.toml")
    result = pmpc.run(scenario)
    assert result.summary["unsettled"] == ["drift"]
    assert result.summary["heading_hz"] == pytest.approx(-1.11, abs=0.01)
    longer, expected_s = advised(scenario, result)
    assert longer.limits.first_s[0] == pytest.approx(expected_s, abs=0.3)
    assert pmpc.run(scenario.replace({"limits.deviation_hz": 1.15})).summary["safe"]


@pytest.mark.parametrize(("band_hz", "safe"), [(0.999, False), (1.001, True)])
def test_one_mass_is_judged_by_the_frequency_of_its_closed_form(band_hz, safe):
    """It falls towards −1 Hz with a time constant of 2 s, and is at −0.78 Hz as the run ends."""
    scenario = idle(one_machine(), STEP, network=ONE_MASS, duration_s=4)
    assert pmpc.run(scenario.replace({"control.safe_hz": band_hz})).summary["safe"] == safe


@pytest.mark.parametrize("start_s", [4.95, 7])
@pytest.mark.parametrize("kind", ["step", "generator-trip"])
@pytest.mark.parametrize(("band_hz", "safe"), [(0.2, False), (5, True)])
def test_an_event_at_or_after_the_end_is_followed(kind, start_s, band_hz, safe):
    event = {"kind": kind, "bus": 3, "start_s": start_s} | (
        {"power_mw": -80} if kind == "step" else {}
    )
    scenario = idle("ieee9", event, duration_s=5).replace({"control.safe_hz": band_hz})
    result = pmpc.run(scenario)
    assert result.summary["safe"] == safe and result.summary["simulated_s"] == 5
    assert result.summary["max_violation_hz"] == 0 and result.trajectory.time_s.max() < 5


def test_a_response_that_will_end_is_waited_for():
    relay = {"kind": "relay", "bus": 2, "power_mw": 9, "trigger_hz": -0.1, "duration_s": 900}
    scenario = idle(one_machine(), STEP, network=ONE_MASS).replace({"response": [relay]})
    result = pmpc.run(scenario.replace({"control.safe_hz": 0.5}))
    assert result.summary["unsettled"] == ["drift"] and "at about 902 s" in said(result)


def test_a_controller_of_the_users_is_never_called_past_the_end():
    times_s = []
    still = SimpleNamespace(step=lambda now: times_s.append(now.time_s) or np.zeros(2))
    scenario = idle(one_machine(), STEP, network=ONE_MASS, duration_s=1.2)
    result = pmpc.run(scenario.replace({"control.safe_hz": 5}), controller=still)
    assert max(times_s) < 1.2 and "too short to tell" in said(result)
    assert not result.summary["safe"]


def test_a_sweep_and_a_sizing_take_the_same_view(load):
    scenario = load("store/s.toml")
    swept = pmpc.sweep(scenario, {"device.energy_mwh": [0.3, 30]}, jobs=1).sweep
    assert swept.verdict.tolist() == ["unsettled"] * 2 and set(swept.unsettled) == {"storage"}
    [row] = pmpc.size(scenario, schemes=["centralized"], jobs=1).size.itertuples()
    assert row.status == "no rating holds" and "runs empty" in row.reason


def test_a_blackout_is_not_safe_and_a_dead_bus_has_not_kept_its_band(load):
    result = pmpc.run(load("blackout.toml"))
    summary = result.summary
    assert (summary["limits_broken"], summary["lost_mw"]) == (["lost_mw"], 170)
    assert "stays in the band" not in said(result) and not summary["safe"]
    allowed = load("blackout.toml", {"limits.lost_mw": 170})
    summary = pmpc.run(allowed, uncontrolled=False).summary
    assert (summary["limits_broken"], summary["dead_buses"], summary["safe"]) == ([], [1], False)
    assert pmpc.run(allowed.replace({"control.protected": [2]})).summary["safe"]
    with pytest.raises(pmpc.InputError, match="protect a bus that keeps its supply"):
        pmpc.run(allowed.replace({"control.protected": [1]}))


def test_rocof_counts_from_a_grid_at_rest(load):
    at_once, later = (
        pmpc.run(load("rocof-window/s.toml", {"disturbance.0.start_s": s})) for s in (0, 1)
    )
    assert at_once.limits.worst[0] == pytest.approx(later.limits.worst[0], abs=1e-6)
    assert at_once.limits.worst[0] == pytest.approx(-0.330, abs=1e-3)


@pytest.mark.parametrize(("start_s", "duration_s"), [(0, 0.3), (5, 5.3)])
def test_a_run_that_ends_within_the_first_window_has_not_reached_the_limit(
    load, start_s, duration_s
):
    changes = {"disturbance.0.start_s": start_s, "simulation.duration_s": duration_s}
    summary = pmpc.run(load("rocof-window/s.toml", changes)).summary
    assert summary["limits_not_reached"] == ["rocof_hz_per_s"] and not summary["safe"]


def test_an_overloaded_island_is_lost_and_the_other_runs_on(load):
    result = pmpc.run(load("overloaded-island/s.toml", {"simulation.duration_s": 60}))
    assert result.summary["status"] == "complete" and result.summary["lost_mw"] == 150
    assert result.islands.verdict[1] == "lost"
    assert result.islands.final_hz[0] == pytest.approx(130 / (200 + 170 / 50), rel=0.01)


def test_a_grid_forming_unit_that_has_tripped_cannot_slip(load):
    summary = pmpc.run(load("share-trips.toml")).summary
    assert summary["status"] == "complete" and summary["largest_angle_deg"] < 20


def test_the_dip_after_a_storage_empties_is_no_oscillation(load):
    scenario = load("one-dip/s.toml", {"simulation.duration_s": 11})
    result = pmpc.run(scenario, uncontrolled=False)
    assert result.controllers.emptied_s.notna().all() and result.summary["unsettled"] == []


def test_a_controller_that_pulls_a_line_out_of_step_is_named_first(faults):
    result = pmpc.run(faults / "loop/weak.toml")
    assert str(result).splitlines()[2].startswith("The controller pulls line 4-6 out of step")
    assert "stays in the band" not in said(result)


def test_without_a_band_or_a_limit_only_synchronism_is_judged(load):
    scenario = load("falling.toml", {"limits": None})
    swept = pmpc.sweep(scenario, {"network.inertia_scale": [2, 3]}, jobs=1)
    assert all("only synchronism is judged" in said(each) for each in (pmpc.run(scenario), swept))


def test_a_sweep_of_hours_shows_what_is_judged_and_what_still_falls(load):
    hours = pd.DataFrame({"snapshot": ["a", "b"], "load_mw_city": [130, 131]})
    limits = {"rocof_hz_per_s": 0.5, "at": "centre"}
    changes = {"network.dispatch": hours, "limits": limits, "network.machine_reactance": True}
    result = pmpc.sweep(load("falling.toml", changes), snapshots=True, jobs=1)
    centre = result.sweep.rocof_hz_per_s.min()
    assert centre > result.sweep.worst_rocof_hz_per_s.min()
    assert f"{centre:+.3g} Hz/s at the centre of inertia, against a limit of 0.5" in said(result)
    assert "is still falling" in said(result) and "frequency reaches" not in said(result)
    labels = [axes.get_ylabel() for axes in result.figures()["sweep"].axes]
    assert "RoCoF, Hz/s\n(centre of inertia)" in labels


def test_each_disturbance_has_a_label_of_its_own(load):
    assert re.search(r"Disturbance 2 +generator trip", str(pmpc.run(load("share-trips.toml"))))


def test_sites_for_droop_need_no_regions():
    scenario = idle("ieee9", STEP | {"bus": 5, "power_mw": -40}, duration_s=3)
    regions = {"control.scheme": "distributed", "control.region_hops": 0, "control.step_s": 0.05}
    result = pmpc.size(scenario.replace(regions), schemes=["droop"], sites=[5], jobs=1)
    assert result.size.status.tolist() == ["holds"]


def test_a_grid_that_needs_its_stabilizers_is_offered_damping_that_works():
    """A governor with a lag undamps the machines' oscillation, which has no damper here."""
    governor = "TGOV1 0.05 0.2 1 0 0 0.3 0"
    units = [(bus, {"generation_mw": 80, "governor": governor, "damper_s": 0}) for bus in (1, 2)]
    case = grid([(1, 3, 0.5), (2, 3, 0.5)], units, {3: 160})
    case = replace(case, notes=tuple(stabilizer_notes(2, "grid.dyr")))
    unstable = pmpc.inspect_grid(case, machine_reactance=True)
    assert "leaves out the 2 stabilizers" in unstable["warnings"][0]
    assert "network.added_damper_s" in unstable["warnings"][0]
    assert unstable["modes"][0]["damping_ratio"] < 0
    damped = pmpc.inspect_grid(case, machine_reactance=True, added_damper_s=0.05)
    assert damped["warnings"] == [] and damped["modes"][0]["damping_ratio"] > 0
    with pytest.raises(pmpc.InputError, match=r"needs network\.machine_reactance"):
        pmpc.inspect_grid(case, added_damper_s=0.1)


@pytest.mark.parametrize(
    ("files", "count"), [("psse/wecc.raw psse/wecc_full.dyr", 29), ("pst/data16m.m", 12)]
)
def test_the_stabilizers_of_a_file_are_counted(public_grids, files, count):
    notes = pmpc.read_grid(*(public_grids / each for each in files.split())).notes
    assert any(f"leaves out the {count} stabilizers" in note for note in notes)
