"""A program written against the first release. It must never need a change."""

import pickle

import numpy as np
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
