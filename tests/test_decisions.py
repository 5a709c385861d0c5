"""One step at a time: decisions, users' own parts, second runs and copies."""

import copy
import pickle
from dataclasses import FrozenInstanceError, replace
from types import SimpleNamespace

import numpy as np
import pytest
from test_recorded_commands import scenario_of

import pmpc

COPIES = [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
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


@pytest.mark.parametrize("copied", COPIES)
def test_a_copy_of_a_plant_is_a_true_one(copied):
    scenario = pmpc.Scenario(**REAL)
    new, twin = (
        pmpc.run(scenario),
        pmpc.run(scenario, plant=copied(pmpc.make_plant(scenario))),
    )
    assert twin.trajectory.charge_1.tolist() == new.trajectory.charge_1.tolist()
    assert new.trajectory.charge_1.iloc[-1] < 0.4

    plant, decision = decided(scenario, 100)
    other = copied(plant)
    assert (plant.advance(decision.command_pu, 2) == other.advance(decision.command_pu, 2)).all()


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize(
    "kind",
    [
        "exact, regions, a trip",
        "exact, forecast",
        "exact, refined",
        "exact, late, a trip, stores",
        "frequency, regions, estimator",
        "power, slow meters, stores",
    ],
)
def test_a_copy_of_a_controller_in_mid_run_gives_the_same_commands(kind, copied):
    scenario = scenario_of(kind)
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    seen, sent = [], []
    for k in range(160):
        if k == 100:
            twin = copied(controller)
        seen.append(plant.measure())
        sent.append(controller.step(seen[-1]))
        plant.advance(sent[-1], 0.01 * (k + 1))
    assert np.abs(sent[100:]).max() > 0.05
    assert [twin.step(now) for now in seen[100:]] == pytest.approx(np.array(sent[100:]), abs=1e-7)


def test_a_decision_can_be_replaced_and_pickled_with_its_estimate():
    _, decision = decided(pmpc.Scenario(**REAL), 100)
    for other in (pickle.loads(pickle.dumps(decision)), replace(decision, command_pu=0)):
        assert other.estimate.frequency_hz.tolist() == decision.estimate_hz.tolist()
        assert other.plan.equals(decision.plan)
