"""One step at a time: decisions, users' own parts, second runs and copies."""

import copy
import pickle
from dataclasses import FrozenInstanceError
from types import SimpleNamespace

import numpy as np
import pytest

import pmpc

REAL = {
    "network": {"case": "ieee9"},
    "control": {"protected": [1, 2, 3], "margin_hz": 0.015, "limit_mw": 60},
    "device": {"delay_s": 0.06, "lag_s": 0.05, "energy_mwh": 0.02},
    "sensor": {"noise_hz": 0.002},
    "disturbance": [{"kind": "step", "bus": 5, "power_mw": -40, "start_s": 0.5}],
    "simulation": {"duration_s": 3},
}


def decided(scenario, steps):
    plant, controller = pmpc.make_plant(scenario), pmpc.make_controller(scenario)
    for k in range(steps):
        plant.advance(controller.step(plant.measure()), 0.01 * (k + 1))
    return plant, controller.decide(plant.measure())


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_the_plan_starts_with_the_command_and_foretells_the_plant(scheme):
    plant, decision = decided(pmpc.load_scenario("ieee39-loss", {"control.scheme": scheme}), 250)
    plan, network = decision.plan, decision.estimate.network
    first = plan[plan.time_s == 2.5]
    assert len(plan) == 5 * 15 and decision.fallbacks == () and first.input_pu.sum() > 0.1
    assert first.input_pu.tolist() == decision.command_pu[network.positions(first.bus)].tolist()
    plant.advance(decision.command_pu, 2.51)
    [foretold] = plan.frequency_hz[(plan.bus == 30) & (plan.acts_s == 2.51)]
    assert foretold == pytest.approx(plant.measure().frequency_hz[29], abs=1e-3)
    with pytest.raises(FrozenInstanceError):
        decision.command_pu = 0


def test_a_decision_holds_the_estimate_and_tells_when_each_input_acts():
    plant, decision = decided(pmpc.Scenario(**REAL), 100)
    seen = decision.estimate.frequency_hz[:3]
    assert seen == pytest.approx(plant.truth.frequency_hz[:3], abs=0.01) and seen.max() < -0.05
    assert (decision.plan.acts_s - decision.plan.time_s).tolist() == pytest.approx(
        [0.06] * len(decision.plan)
    )


def droop(now):
    return -5 * now.frequency_hz * np.isin(now.network.buses, [1, 2, 3])


class Deciding:
    def decide(self, now):
        return pmpc.Decision(droop(now))


class Stepping(pmpc.Controller):
    def step(self, now):
        return droop(now)


class Forwarding:
    """Its `decide` is that of the controller within, which must not be taken for its own."""

    def __init__(self):
        self._inner = pmpc.make_controller(pmpc.Scenario(**REAL))

    def __getattr__(self, name):
        return getattr(self._inner, name)

    def step(self, now):
        return droop(now)


@pytest.mark.parametrize("kind", [Deciding, Stepping, Forwarding])
def test_a_controller_of_the_users_may_have_either_method(kind):
    scenario = pmpc.Scenario(**REAL).replace({"simulation.duration_s": 1})
    plain, other = (
        pmpc.run(scenario, controller=each, uncontrolled=False).summary["control_cost"]
        for each in (SimpleNamespace(step=droop), kind())
    )
    assert other == plain > 0


@pytest.mark.parametrize("given", [object(), pmpc.Controller(), SimpleNamespace(decide=droop)])
def test_what_is_no_controller_is_refused(given):
    with pytest.raises(pmpc.InputError, match="decide"):
        pmpc.run("gap-none", controller=given)


def test_a_used_controller_starts_afresh():
    scenario = pmpc.Scenario(**REAL)
    controller = pmpc.make_controller(scenario)
    first, second = (pmpc.run(scenario, controller=controller).summary for _ in range(2))
    for key in ("nadir_hz", "peak_mw", "energy_mwh"):
        assert second[key] == pytest.approx(first[key], rel=1e-6)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_of_a_plant_is_a_true_one_and_that_of_a_controller_is_refused(copied):
    scenario = pmpc.Scenario(**REAL)
    new, twin = pmpc.run(scenario), pmpc.run(scenario, plant=copied(pmpc.make_plant(scenario)))
    assert twin.trajectory.charge_1.tolist() == new.trajectory.charge_1.tolist()
    assert new.trajectory.charge_1.iloc[-1] < 0.4

    plant, decision = decided(scenario, 100)
    other = copied(plant)
    assert (plant.advance(decision.command_pu, 2) == other.advance(decision.command_pu, 2)).all()
    with pytest.raises(pmpc.PmpcError, match="cannot be copied"):
        copied(pmpc.make_controller(scenario))
