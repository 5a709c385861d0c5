"""Sharing the work by cost, against the split that a closed form or a solver gives."""

import copy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize

import pmpc
from pmpc.assessment.power_split import cheapest_split
from pmpc.design import choice

# The band binds for good. Governors that ramp would put the split a little off.
NINE = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True, "governors": False},
    control={
        "scheme": "distributed",
        "protected": [1, 2, 3],
        "safe_hz": 0.1,
        "margin_hz": 0.008,
        "sharing": True,
    },
    disturbance=[{"kind": "ramp", "bus": 7, "power_mw": -60, "start_s": 0.1, "end_s": 0.6}],
    simulation={"duration_s": 15},
)
DEVICES = {"device": {"delay_s": 0.06, "lag_s": 0.05}}
POWER = DEVICES | {"sensor": {"noise_hz": 0.001, "power": True}}
EQUIPMENT = {
    "exact": {},
    "exact, centralized": {"control.scheme": "centralized"},
    "frequency": DEVICES | {"sensor": {"noise_hz": 0.001}},
    "power": POWER,
    "power, centralized": POWER | {"control.scheme": "centralized"},
    "power, barrier": POWER | {"control.scheme": "barrier"},
}


def run(changes):
    return pmpc.run(NINE.replace(changes), uncontrolled=False)


@pytest.mark.parametrize("kind", EQUIPMENT)
@pytest.mark.parametrize("sign", [1, -1])
def test_each_device_ends_with_power_inverse_to_its_weight(kind, sign):
    weights = {"control.effort_weight": {"1": 1, "2": 2, "3": 4}}
    result = run(EQUIPMENT[kind] | weights | {"disturbance.0.power_mw": -60 * sign})
    final = result.controllers.final_mw.to_numpy()
    assert sign * final.sum() > 10
    assert final / final.sum() == pytest.approx(np.array([4, 2, 1]) / 7, abs=0.04)
    assert result.summary["busiest_share"] < 1.15
    assert not result.summary["unsettled"] and not result.summary["guarantees_broken"]


def test_what_init_writes_shares_calmly_beside_a_small_machine():
    """Its wind farm is ten times the machine at its bus, on a stiff grid."""
    Path("grid").mkdir()
    tables = {
        "buses": "bus,load_mw\n1,500\n2,300\n3,200",
        "lines": "from_bus,to_bus,reactance_pu\n1,2,0.014\n2,3,0.014\n1,3,0.014",
        "machines": "bus,generation_mw,max_mw,inertia_s\n1,220,650,4\n2,0,200,4\n3,60,60,4\n"
        "3,720,720,0",
    }
    for name, text in tables.items():
        Path("grid", f"{name}.csv").write_text(text)
    Path("s.toml").write_text(pmpc.draft_scenario("grid"))
    summary = pmpc.run("s.toml", uncontrolled=False).summary
    assert summary["safe"] and summary["busiest_share"] < 1.05


def test_regions_that_look_far_still_share():
    scenario = pmpc.Scenario(
        network={"case": "ieee39", "machine_reactance": True, "governors": False},
        control={"scheme": "distributed", "protected": [30, 32, 35, 38], "margin_hz": 0.015},
        disturbance=[{"kind": "generator-trip", "bus": 39, "start_s": 0.1}],
    ).replace({"control.sharing": True, "control.horizon_s": 0.6})
    assert pmpc.run(scenario, uncontrolled=False).summary["busiest_share"] < 1.1
    assert "hunt" in str(pmpc.margins(scenario))


@pytest.mark.slow
def test_without_sharing_the_report_names_the_busiest_device():
    alone, shared = run(POWER | {"control.sharing": False}), run(POWER)
    assert alone.summary["busiest_share"] > 1.25 and "control.sharing = true" in repr(alone)
    assert "times its share" not in repr(shared) and "share, MW" in repr(shared)
    assert shared.summary["control_cost"] < alone.summary["control_cost"]


def test_a_device_at_its_limit_leaves_the_rest_to_the_others():
    result = run(POWER | {"control.limit_mw": {"1": 100, "2": 100, "3": 4}})
    first, second, third = result.controllers.final_mw
    assert third == pytest.approx(4, abs=0.3) and first == pytest.approx(second, rel=0.08)
    assert result.summary["busiest_share"] < 1.06


@pytest.mark.slow
def test_a_short_store_is_relieved_and_lasts():
    short = POWER | {"device.energy_mwh": {"2": 0.2}}
    alone, shared = run(short | {"control.sharing": False}), run(short)
    assert shared.trajectory.charge_2.iloc[-1] > alone.trajectory.charge_2.iloc[-1] + 0.05
    assert shared.controllers.final_mw[1] < 0.8 * shared.controllers.final_mw[0]
    assert shared.summary["max_violation_hz"] <= alone.summary["max_violation_hz"] + 0.002


def test_a_device_that_is_lost_does_not_spoil_the_split():
    trip = [{"kind": "generator-trip", "bus": 3, "start_s": 0.1}]
    result = run(POWER | {"disturbance": trip, "control.safe_hz": 0.2})
    assert result.controllers.final_mw[2] == 0 and result.summary["busiest_share"] < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("link", [{"sharing_delay_s": 1}, {"sharing_lost_s": 1.2}])
@pytest.mark.parametrize("kind", ["exact", "power"])
def test_a_slow_or_lost_link_costs_no_depth(kind, link):
    alone = run(EQUIPMENT[kind] | {"control.sharing": False}).summary
    shared = run(EQUIPMENT[kind] | {f"control.{key}": value for key, value in link.items()}).summary
    assert shared["nadir_hz"] > alone["nadir_hz"] - 0.002 and not shared["unsettled"]


@pytest.mark.slow
def test_with_a_link_that_never_works_the_regions_act_as_without_one():
    alone = run(POWER | {"control.sharing": False}).trajectory
    lost = run(POWER | {"control.sharing_lost_s": 0}).trajectory
    assert np.abs(lost - alone).max(axis=None) < 1e-6


def test_the_input_ends_with_the_event():
    step = {"kind": "step", "bus": 7, "power_mw": -60, "start_s": 0.1, "end_s": 4}
    result = run(POWER | {"disturbance": [step], "simulation.duration_s": 25})
    assert np.isnan(result.summary["busiest_share"])
    assert result.trajectory.query("time_s > 20").filter(like="control_pu").abs().max().max() < 1e-6


def test_a_copy_in_mid_run_shares_as_the_original_does():
    scenario = NINE.replace(POWER)
    plant, controllers = pmpc.make_plant(scenario), [pmpc.make_controller(scenario)]
    for k in range(200):
        controllers += [copy.deepcopy(controllers[0])] if k == 110 else []
        commands = [each.step(plant.measure()) for each in controllers]
        assert commands[-1] == pytest.approx(commands[0], abs=1e-8)
        plant.advance(commands[0], 0.01 * (k + 1))


def test_the_check_refuses_a_pace_that_makes_the_run_swing(monkeypatch):
    monkeypatch.setattr(choice, "_choices", type(choice._choices)())
    monkeypatch.setattr(choice, "SHARING_RATES", (200.0,))
    refused = run(POWER).summary
    assert (
        any("Power sharing is off" in said for said in refused["warnings"])
        and not refused["unsettled"]
    )

    choice._choices.clear()
    unstable_case = choice.StabilityCases.unstable_case
    monkeypatch.setattr(
        choice.StabilityCases,
        "unstable_case",
        lambda s, regions, unless=(), **rest: None if unless else unstable_case(s, regions, **rest),
    )
    assert not pmpc.margins(NINE.replace(POWER)).summary["stable"]
    assert run(POWER).summary["travel_mw"] > 3 * refused["travel_mw"]


@pytest.mark.parametrize("seed", range(10))
def test_the_shares_are_the_cheapest_split(seed):
    random = np.random.default_rng(seed)
    weights, most = random.uniform(0.5, 5, 5), random.uniform(0, 2, 5)
    total = random.uniform(0.2, 0.95) * most.sum()
    best = minimize(
        lambda y: weights @ y**2,
        most / 2,
        bounds=[(0, each) for each in most],
        constraints={"type": "eq", "fun": lambda y: y.sum() - total},
        tol=1e-12,
    )
    assert cheapest_split(total, weights, most) == pytest.approx(best.x, abs=1e-4)
