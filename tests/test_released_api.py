"""Programs written against each release. They must never need a change."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pmpc


def gentle(m):
    m.used = pyo.Var(m.controlled, m.samples)
    m.fresh = pyo.Constraint(m.controlled, rule=lambda m, i: m.used[i, 0] == 0)

    @m.Constraint(m.controlled, m.steps)
    def using(m, i, k):
        return m.used[i, k + 1] == m.used[i, k] + m.input[i, k]

    m.cost.expr += sum(0.01 * m.used[i, k] ** 2 for i, k in m.used)


def test_a_program_of_the_first_release_still_runs():
    grid = pmpc.read_grid("ieee9")
    scenario = pmpc.Scenario(
        network={"case": pmpc.Grid(grid.buses, grid.lines, grid.machines), "damping_pu_per_hz": 1},
        control={"protected": [2, 3], "margin_hz": 0.005, "extension": gentle},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -400, "start_s": 0.1}],
        simulation={"duration_s": 1},
    )
    result = pmpc.run(scenario, uncontrolled=True, progress=False)
    assert isinstance(result, pmpc.RunResult)
    assert result.summary["control_cost"] == pytest.approx(2.0589954, rel=1e-5)
    assert set(result.figures()) == {"frequency", "inputs", "network"}
    result.save("run", report=False)
    assert str(pmpc.load_result("run")) == str(pickle.loads(pickle.dumps(result))) == str(result)
    assert pickle.loads(pickle.dumps(pmpc.run)) is pmpc.run

    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    for k in range(100):
        seen = plant.measure()
        now = pmpc.Measurement(
            0.01 * k, seen.network, seen.angle_rad, seen.frequency_hz, seen.injection_pu
        )
        input_pu = controller.step(now)
        plant.advance(input_pu, until_s=0.01 * (k + 1))
    last = result.trajectory[["control_pu_2", "control_pu_3"]].iloc[-1]
    assert np.allclose(input_pu[now.network.positions([2, 3])], last, atol=1e-5)
    assert controller.fallbacks == []

    study = pmpc.gap("gap-wide", at=0, samples=1, proof_limit_s=0)
    assert isinstance(study, pmpc.GapResult)
    assert study.gap.q_cvx[0] == pytest.approx(612.963, rel=1e-5)
    assert pmpc.open_loop_model("gap-wide", "q_disc", at=0, region=None).swing[2, 0].active
    bands = pmpc.sweep("gap-none", {"control.safe_hz": [0.1, 0.2]}, jobs=1)
    assert isinstance(bands, pmpc.SweepResult)
    assert bands.sweep.peak_mw[0] > bands.sweep.peak_mw[1]
    assert pmpc.inspect_grid("ieee9", governors=False)["buses"] == 9
    assert "[control]" in pmpc.draft_scenario("ieee9")
    with pytest.raises(pmpc.InputError):
        scenario.replace({"control.protected": []})


class Clipping:
    def __init__(self, kalman):
        self.kalman, self.meters = kalman, kalman.meters

    def step(self, now, delivered_pu):
        readings = np.where(abs(now.frequency_hz) < 2, now.frequency_hz, np.nan)
        return self.kalman.step(replace(now, frequency_hz=readings), delivered_pu)


def budget(m):
    m.left = pyo.Var(m.samples, bounds=(0, None))
    pmpc.carry(m.left, start=0.05)
    m.spending = pyo.Constraint(
        m.steps, rule=lambda m, k: m.left[k + 1] == m.left[k] - 0.01 * m.input[5, k]
    )


def test_a_program_of_the_second_release_still_runs():
    scenario = pmpc.Scenario(
        network={"case": "ieee9", "losses": True, "governors": "linear"},
        control={"protected": [1, 2, 3], "margin_hz": 0.015, "estimator": Clipping},
        device={"delay_s": 0.06, "lag_s": 0.05, "energy_mwh": 0.1, "ramp_mw_per_s": 500},
        sensor={"buses": "generator", "noise_hz": 0.002, "interval_s": 0.02},
        belief={"inertia_scale": 1.1},
        response=[{"kind": "relay", "bus": 6, "power_mw": 5, "trigger_hz": -0.1, "delay_s": 0.1}],
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -40, "start_s": 0.1}],
        simulation={"duration_s": 3},
    )
    result = pmpc.run(scenario)
    assert (
        result.summary["max_violation_hz"] == 0 < result.summary["uncontrolled"]["max_violation_hz"]
    )
    assert {"command_pu_1", "estimate_hz_1", "charge_1"} < set(result.trajectory)
    assert result.responses.peak_mw.tolist() == pytest.approx([5])
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    for k in range(300):
        seen = plant.measure()
        arrays = seen.angle_rad, seen.frequency_hz, seen.injection_pu, seen.governor_pu
        command = controller.step(pmpc.Measurement(0.01 * k, seen.network, *arrays))
        plant.advance(command, 0.01 * (k + 1))
    assert command[0] == pytest.approx(result.trajectory.command_pu_1.iloc[-1], abs=1e-5)
    assert (controller.fallbacks, controller.warnings, controller.missing_readings) == ([], [], 0)

    ideal = pmpc.Scenario(
        network={"case": "ieee9", "damping_pu_per_hz": 1},
        control={"protected": [2, 3], "controlled": [2, 3, 5], "margin_hz": 0.005},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -400, "start_s": 0.1}],
        simulation={"duration_s": 1},
    )
    spent = pmpc.run(ideal.replace({"control.extension": budget})).controllers.control_integral
    assert spent.iloc[2] == pytest.approx(0.05, abs=1e-6)
    sized = pmpc.size(ideal, schemes=["centralized", "foresight"], trips=False, jobs=1)
    assert isinstance(sized, pmpc.SizeResult) and len(sized.trials) > 3
    rows = sized.size.set_index("scheme")
    assert rows.status.to_dict() == {"centralized": "holds", "foresight": "bound"}
    assert rows.rating_mw["centralized"] > rows.rating_mw["foresight"] > 0


class Proportional(pmpc.Controller):
    def step(self, now):
        return -2.0 * now.frequency_hz * (np.arange(len(now.frequency_hz)) == 1)


def test_a_program_of_the_third_release_still_runs():
    scenario = pmpc.Scenario(
        network={"case": "ieee9", "machine_reactance": True},
        control={"protected": [1, 2, 3], "margin_hz": 0.015},
        device={"delay_s": 0.06, "lag_s": 0.05},
        sensor={"buses": "generator", "noise_hz": 0.002, "noise_mw": 0.5},
        disturbance=[{"kind": "step", "bus": 5, "power_mw": -40, "start_s": 0.1}],
        simulation={"duration_s": 2},
    )
    assert len(pmpc.linear_model(scenario).modes) >= 2
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    for k in range(200):
        seen = plant.measure()
        arrays = seen.angle_rad, seen.frequency_hz, seen.injection_pu, seen.governor_pu
        now = pmpc.Measurement(0.01 * k, seen.network, *arrays, seen.machine_pu, seen.delivered_pu)
        decision = controller.decide(now)
        plant = pickle.loads(pickle.dumps(plant)) if k == 100 else plant
        plant.advance(decision.command_pu, 0.01 * (k + 1))
    assert isinstance(decision, pmpc.Decision) and isinstance(now.network, pmpc.Network)
    assert decision.fallbacks == () and isinstance(decision.estimate, pmpc.Measurement)
    last = pmpc.run(scenario).trajectory.command_pu_1.iloc[-1]
    assert 0 < decision.command_pu[0] == pytest.approx(last, abs=1e-5)
    assert Proportional().decide(now).command_pu[1] == -2 * now.frequency_hz[1]

    ideal = scenario.replace({"device": None, "sensor": None})
    vary = {"network.inertia_scale": [0.8, 1]}
    assert pmpc.size(ideal, vary=vary, schemes=["foresight"], jobs=1).size.rating_mw[0] > 0


def test_a_program_of_the_fourth_release_still_runs():
    hours = pd.DataFrame({"snapshot": ["night", "day"], "load_mw_5": [115.0, 125.0]})
    scenario = pmpc.Scenario(
        network={"case": "ieee9", "machine_reactance": True, "dispatch": hours},
        control={"protected": [1, 2], "safe_hz": 0.5},
        limits={"rocof_hz_per_s": 2},
        unit=[{"kind": "grid-forming", "bus": 6, "rating_mva": 20}],
        disturbance=[{"kind": "generator-trip", "bus": 3, "start_s": 0.1}],
        simulation={"duration_s": 2},
    )
    alone = scenario.replace({"control.scheme": "none"})
    swept = pmpc.sweep(alone, snapshots=True, trips=True, largest=1, jobs=1).sweep
    assert swept.snapshot.tolist() == ["night", "day"] and (swept.coi_nadir_hz < -0.2).all()
    assert len(pmpc.linear_model(alone, governors="diagram").modes) >= 2
    assert isinstance(pmpc.margins("ieee39-full"), pmpc.MarginsResult)

    now = pmpc.make_plant("gap-wide").measure()
    study = pmpc.gap("gap-wide", at=now, proof_limit_s=0, closed_loop=False, certificates=False)
    assert study.gap.q_cvx[0] == pytest.approx(612.963, rel=1e-5)
    assert pmpc.open_loop_model("gap-wide", "q_disc_miqp", at=now).swing[2, 0].active
    controller = pmpc.make_controller("gap-wide")
    copy = pickle.loads(pickle.dumps(controller))
    assert np.array_equal(copy.step(now), controller.step(now))
