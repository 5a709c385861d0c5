"""Control on the machines' metered power."""

from dataclasses import replace

import numpy as np
import pytest
from common import public_scenarios
from random_equipment import SCHEMES
from small_grids import grid

import pmpc

SHORT = {"simulation.duration_s": 4}
IDEAL = {"device": None, "sensor": None}


def full(changes=None):
    return pmpc.load_scenario("ieee39-full", SHORT | (changes or {}))


def holds_on_little_energy(scenario):
    real, ideal = (
        pmpc.run(scenario.replace(each), uncontrolled=False).summary for each in ({}, IDEAL)
    )
    assert (
        real["max_violation_between_hz"] == real["fallback_steps"] == 0 and real["warnings"] == []
    )
    assert 0 < real["energy_mwh"] <= 1.35 * ideal["energy_mwh"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_full_scenario_holds_its_band(scheme):
    holds_on_little_energy(full({"control.scheme": scheme}))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_public_grids_hold_their_bands(public_grids, scheme):
    scenarios = public_scenarios(public_grids)
    if scheme == "centralized":  # its loop has less room for a first response
        nordic = pmpc.run(scenarios.pop("nordic60").replace({"control.scheme": scheme})).summary
        assert nordic["max_violation_hz"] < 0.001
    weak = scenarios.pop("data16m").replace({"control.scheme": scheme})
    drifting = pmpc.run(weak).summary
    assert drifting["max_violation_hz"] == 0 and "angle" in drifting["unsettled"]
    shared = pmpc.run(weak.replace({"control.sharing": True, "simulation.duration_s": 30})).summary
    assert shared["safe"] and shared["busiest_share"] < 1.1
    for scenario in scenarios.values():
        holds_on_little_energy(scenario.replace({"control.scheme": scheme}))


@pytest.mark.parametrize("reactance", [True, False])
def test_the_meters_show_the_whole_power_that_feeds_the_load(reactance):
    changes = {"network.losses": False, "network.load_damping": 0, "sensor.noise_mw": 0}
    plant = pmpc.make_plant(full(changes | {"network.machine_reactance": reactance}))
    first = plant.measure()
    assert first.machine_pu[29] == pytest.approx(2.5) and np.isnan(first.machine_pu[:29]).all()
    plant.advance(np.where(first.network.buses == 30, 3.0, 0), 1.5)
    now = plant.measure()
    assert now.delivered_pu[29] == pytest.approx(3) and np.isnan(now.machine_pu[38])
    fed = np.nansum(now.machine_pu) + np.nansum(now.delivered_pu)
    assert fed == pytest.approx(np.nansum(first.machine_pu), abs=0.02)


def test_the_noise_is_a_thousandth_of_the_rating_and_draws_no_input():
    scenario = full({"disturbance": []})
    plant, seen = pmpc.make_plant(scenario), []
    for k in range(400):
        plant.advance(np.zeros(49), 0.01 * (k + 1))
        seen.append(plant.measure().machine_pu[29])
    assert np.std(seen) == pytest.approx(0.01, rel=0.15)
    assert pmpc.run(scenario, uncontrolled=False).summary["peak_mw"] == 0


@pytest.mark.slow
def test_a_device_at_a_machine_that_is_not_protected_takes_load_off_the_others():
    alone, helped = (
        pmpc.run(full({"control.controlled": buses}), uncontrolled=False)
        for buses in ([30, 32, 35, 38], [30, 32, 35, 36, 38])
    )
    before, after = (each.controllers.set_index("bus").energy_mwh for each in (alone, helped))
    assert (
        helped.summary["max_violation_hz"] == 0
        and after.drop(36).sum() < before.sum() - after[36] / 2
    )


def test_the_barrier_law_reads_power_too():
    summary = pmpc.run(full({"control.scheme": "barrier"})).summary
    assert summary["max_violation_hz"] < 0.05 * summary["uncontrolled"]["max_violation_hz"]


def test_a_unit_that_trips_at_a_protected_bus_is_not_taken_for_a_surplus():
    units = [(1, {"generation_mw": 100}), (1, {"generation_mw": 30}), (2, {"generation_mw": 100})]
    scenario = full(
        {"network.case": grid([(1, 2, 0.1)], units, {2: 230}), "control.protected": [1, 2]}
    )
    trip = {"kind": "generator-trip", "bus": 1, "id": 2, "start_s": 0.5}
    summary = pmpc.run(scenario.replace({"disturbance": [trip]})).summary
    assert summary["max_violation_hz"] < 0.1 * summary["uncontrolled"]["max_violation_hz"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_commands_come_to_rest_after_a_protected_bus_has_lost_half_its_inertia(scheme):
    unit = {"generation_mw": 55, "rating_mva": 120, "inertia_s": 6, "reactance_pu": 0.4}
    island = grid([(1, 3, 0.1), (2, 3, 0.15)], [(bus, unit) for bus in (1, 1, 2, 2)], {3: 220})
    changes = {"network.case": island, "control.protected": [1, 2], "control.safe_hz": 0.3}
    trip = {"kind": "generator-trip", "bus": 1, "id": 1, "start_s": 0.5}
    changes |= {"disturbance": [trip], "control.scheme": scheme, "simulation.duration_s": 6}
    result = pmpc.run(full(changes), uncontrolled=False)
    late = result.trajectory.query("time_s > 4").filter(like="command_pu").sum(axis=1)
    assert result.summary["max_violation_hz"] == 0 and np.ptp(late) < 0.3 * late.mean()


@pytest.mark.parametrize("changes", [{"sensor": None}, {}])
def test_a_program_that_never_gives_power_keeps_working(changes):
    scenario = pmpc.load_scenario(
        "ieee39-real", {"control.scheme": "distributed", "sensor.power": True}
    )
    scenario = scenario.replace(changes)
    plant, controller, lowest = pmpc.make_plant(scenario), pmpc.make_controller(scenario), 0
    assert np.isfinite(plant.measure().machine_pu[29:]).all()
    for k in range(350):
        now = replace(plant.measure(), machine_pu=None, delivered_pu=None)
        lowest = min(lowest, plant.advance(controller.step(now), 0.01 * (k + 1))[0, 29:31].min())
    assert lowest > -0.25 and controller.missing_readings == 0
    assert ("holds no reading" in " ".join(controller.warnings)) == (not changes)


@pytest.mark.slow
def test_the_plan_is_that_of_the_pyomo_model():
    scenario = full({"simulation.duration_s": 1.5})
    study = pmpc.gap(scenario, at=1.4, proof_limit_s=2)
    plans = study.plans[study.plans.plan == "q_cvx"]
    row = pmpc.run(scenario, uncontrolled=False).trajectory.set_index("time_s").loc[1.4]
    assert plans.input_pu.iloc[0] == pytest.approx(row[f"command_pu_{plans.bus.iloc[0]}"], abs=1e-4)
    assert study.gap.q_cvx.max() > 0 and study.gap.q_cvx.notna().all()
