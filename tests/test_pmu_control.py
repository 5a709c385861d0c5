"""Control on PMUs alone. Each test asserts what the frequency or the inputs do."""

from dataclasses import replace

import numpy as np
import pytest
from common import at_substations, on_pmus, public_scenarios
from random_equipment import SCHEMES, WORSE_HZ, rows, worst_hz

import pmpc

NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"protected": [1, 2, 3], "margin_hz": 0.015, "scheme": "distributed"},
    device={"delay_s": 0.06, "lag_s": 0.05},
    sensor={"kind": "pmu"},
    disturbance=[{"kind": "step", "bus": 5, "power_mw": -50, "start_s": 0.5}],
    simulation={"duration_s": 4},
)
CALM = {"disturbance": []}


def run(scenario, changes=None):
    return pmpc.run(pmpc.load_scenario(scenario, changes), uncontrolled=False)


def looped(changes=None, spoil=lambda k, now: now, steps=300):
    """The frequencies of the machines, the commands in MW, and the controller."""
    scenario = NINE.replace(changes or {})
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    seen, sent = [], []
    for k in range(steps):
        command = controller.step(spoil(k, plant.measure()))
        seen.append(plant.advance(command, 0.01 * (k + 1))[0, :3])
        sent.append(100 * command[:3])
    return np.array(seen), np.array(sent), controller


def turned(by_rad):
    def spoil(k, now):
        return replace(now, phase_rad=(now.phase_rad + by_rad(k) + np.pi) % (2 * np.pi) - np.pi)

    return spoil


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_bundled_scenario_holds_its_band(scheme):
    result = run("ieee39-pmu", {"control.scheme": scheme, "simulation.duration_s": 5})
    assert result.summary["max_violation_between_hz"] == 0 and result.fallbacks.empty
    assert result.summary["warnings"] == [] and result.summary["margins"]["stable"]
    assert {"phase_deg_30", "delivered_mw_30"} <= set(result.trajectory)


@pytest.mark.parametrize("scale", [0.7, 1.3])
def test_wrong_reactances_cost_little(scale):
    summary = run("ieee39-pmu", {"belief.reactance_scale": scale}).summary
    assert worst_hz(summary) < 0.26 and summary["fallback_steps"] == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_reads_only_the_time_the_phases_and_the_reports(scheme):
    def blanked(k, now):
        unknown = np.full_like(now.frequency_hz, np.nan)
        others = ("angle_rad", "frequency_hz", "injection_pu", "machine_pu")
        return replace(now, **dict.fromkeys(others, unknown))

    changes = {"control.scheme": scheme}
    (_, sent, _), (_, blind, _) = looped(changes, steps=150), looped(changes, blanked, 150)
    assert sent.max() > 5 and (sent == blind).all()


def test_the_wrap_of_the_phase_changes_nothing():
    _, sent, _ = looped()
    for offset_rad in (np.pi, -2.5):
        assert looped(spoil=turned(lambda k, rad=offset_rad: rad))[1] == pytest.approx(
            sent, abs=1e-4
        )


@pytest.mark.parametrize("repeats", [False, True], ids=["lost", "repeated"])
def test_one_frame_in_five_may_be_missing(repeats):
    random, last = np.random.default_rng(1), []

    def spoil(k, now):
        is_missing = random.random(len(now.phase_rad)) < 0.2 * (k > 0)
        last.append(np.where(is_missing, last[-1] if k and repeats else np.nan, now.phase_rad))
        return replace(now, phase_rad=last[-1])

    hertz, sent, controller = looped(spoil=spoil)
    assert hertz.min() > -0.2 and sent.min() == 0 and controller.fallbacks == []


@pytest.mark.parametrize("step_deg", [2, -20, 170])
def test_a_step_of_a_clock_draws_no_input(step_deg):
    spoil = turned(lambda k: np.radians(step_deg) * (k >= 100) * (np.arange(12) == 1))
    _, sent, controller = looped(CALM, spoil, 200)
    assert not sent.any() and "PMU at bus 2 has a step in its clock" in controller.warnings[0]


def test_a_line_that_trips_draws_no_lasting_input():
    trip = {"kind": "line-trip", "from_bus": 4, "to_bus": 5, "start_s": 0.5}
    result = run(NINE, {"disturbance": [trip], "simulation.duration_s": 8})
    commands = result.trajectory.set_index("time_s").filter(like="command_pu")
    assert result.summary["status"] == "complete" and not commands.loc[4:].any(axis=None)


def test_a_phase_in_degrees_is_refused():
    with pytest.raises(pmpc.InputError, match="not in degrees"):
        looped(spoil=lambda k, now: replace(now, phase_rad=np.degrees(now.phase_rad + 0.2)))


def test_a_phase_that_never_comes_is_named():
    _, sent, controller = looped(spoil=lambda k, now: replace(now, phase_rad=None), steps=60)
    assert not sent.any() and "Measurement.phase_rad" in " ".join(controller.warnings)


def test_a_limit_on_rocof_is_kept():
    changes = {"control.safe_hz": 1.5, "limits.rocof_hz_per_s": 0.5, "disturbance.0.power_mw": -90}
    alone, ours = (run(NINE, changes | {"control.scheme": s}) for s in ("none", "distributed"))
    assert abs(ours.summary["worst_rocof_hz_per_s"]) <= 0.5 < -alone.summary["worst_rocof_hz_per_s"]


def test_the_delay_margin_is_that_of_the_run():
    later_s = pmpc.margins(NINE).margins.later_s[0]
    assert 0.03 <= later_s < 0.5

    def ripple_mw(share):
        changes = {"device.delay_s": 0.06 + share * later_s, "simulation.duration_s": 5}
        result = run(NINE, changes | {"belief": {"delay_s": 0.06, "adapt": False}})
        return 100 * np.ptp(result.trajectory.query("time_s > 4").control_pu_3)

    assert ripple_mw(1.5) > 2 * ripple_mw(0.5)


def test_a_gap_study_solves_the_problem_of_the_loop():
    scenario = NINE.replace({"control.scheme": "centralized"})
    study = pmpc.gap(scenario, at=1.5, proof_limit_s=2)
    first = study.row_plans.query("plan == 'q_cvx'").groupby("bus").input_pu.first()
    sent = run(scenario).trajectory.set_index("time_s").filter(like="command_pu").loc[1.5]
    assert sent.max() > 0.05 and first.tolist() == pytest.approx(sent.tolist(), abs=1e-5)


@pytest.mark.slow
def test_a_sized_rating_holds_and_a_smaller_one_does_not():
    rating_mw = pmpc.size(NINE, schemes=["distributed"], jobs=1).size.rating_mw[0]
    safe = [run(NINE, {"control.limit_mw": k * rating_mw}).summary["safe"] for k in (1, 0.85)]
    assert safe == [True, False]


@pytest.mark.slow
def test_the_public_grids(public_grids):
    scenarios = public_scenarios(public_grids)
    found = {name: run(on_pmus(each)).summary for name, each in scenarios.items()}
    assert sum(each["max_violation_between_hz"] == 0 for each in found.values()) >= 5
    assert all(worst_hz(each) < 0.25 and not each["fallback_steps"] for each in found.values())


@pytest.mark.slow
def test_the_public_grids_with_devices_at_their_largest_loads(public_grids):
    for scenario in public_scenarios(public_grids).values():
        summary = run(at_substations(on_pmus(scenario))).summary
        most_hz = 0.3 if scenario.name == "nordic60" else 0.28  # whose oscillations force caution
        assert summary["coi_nadir_hz"] > -most_hz and "swing" not in summary["unsettled"], (
            scenario.name
        )


@pytest.mark.slow
def test_ieee14_holds_on_andes(public_grids):
    pytest.importorskip("andes")
    changes = {"simulation.plant": "andes", "simulation.duration_s": 5}
    summary = run(on_pmus(public_scenarios(public_grids)["ieee14"]), changes).summary
    assert summary["status"] == "complete" and summary["max_violation_between_hz"] == 0


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 9))]
)
def test_a_share_of_the_random_cases(seed):
    for found in rows(seed, "pmu"):
        assert found["worst_hz"] <= found["alone_hz"] + WORSE_HZ and not found["oscillates"]
