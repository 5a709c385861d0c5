"""`limits.angle_deg`: judged in every run, and kept by every scheme."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from common import on_pmus, public_scenarios
from random_equipment import rows
from small_grids import grid

import pmpc

WEAK = Path(__file__).parent / "faults" / "loop" / "weak.toml"
IDEAL = {"device": None, "sensor": None}
# The machine at bus 1 is tied to the rest by a line that carries 25 MW at most.
FAR = pmpc.Scenario(
    network={
        "case": grid(
            [(1, 2, 4.0), (2, 3, 0.05)],
            [(1, {"generation_mw": 5, "max_mw": 5}), (3, {"generation_mw": 95, "rating_mva": 600})],
            {2: 100},
        ),
        "machine_reactance": True,
    },
    control={"protected": [1], "safe_hz": 0.15, "margin_hz": 0.01},
    device={"delay_s": 0.06, "lag_s": 0.05},
    sensor={"noise_hz": 0.002, "power": True},
    limits={"angle_deg": 60},
    disturbance=[{"kind": "ramp", "bus": 2, "power_mw": -60, "start_s": 0.5, "end_s": 3}],
    simulation={"duration_s": 10},
)


def run(scenario, changes=None, **options):
    return pmpc.run(pmpc.load_scenario(scenario, changes), **{"uncontrolled": False} | options)


def angle_of(result):
    return result.limits.set_index("limit").loc["angle_deg"]


def test_it_is_judged_by_the_closed_form():
    at_rest_deg = np.degrees(np.arcsin(0.05 * 4))
    changes = {"control.scheme": "none", "disturbance": [], "simulation.duration_s": 1}
    kept, broken = (run(FAR, changes | {"limits.angle_deg": deg}) for deg in (12, 11))
    assert angle_of(kept).worst == pytest.approx(at_rest_deg) and kept.summary["safe"]
    assert broken.summary["limits_broken"] == ["angle_deg"] and not broken.summary["safe"]
    assert angle_of(broken).line == "1-2" and "line 1-2" in " ".join(str(broken).split())


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"control.scheme": "distributed", "sensor": {"kind": "pmu"}},
        {"control.scheme": "barrier"},
        {"sensor.power": False},
        IDEAL,
        IDEAL | {"control.scheme": "barrier"},
        {"disturbance.0.power_mw": 60},
    ],
    ids=str,
)
def test_each_scheme_keeps_it_where_it_would_lose_the_line(changes):
    assert run(FAR, changes | {"limits": None}).summary["status"] == "out of step"
    result = run(FAR, changes)
    assert result.summary["status"] == "complete" and 30 < angle_of(result).worst <= 60
    stability = result.audit.set_index("check").status.filter(regex="(?i)stability|oppose")
    assert len(stability) and "broken" not in stability.tolist()
    assert "gives way to limits.angle_deg" in " ".join(result.summary["warnings"])


def test_a_weak_grid_is_warned_of_and_then_held():
    assert "could pull line 4-6 out of step" in " ".join(run(WEAK).summary["warnings"])
    result = run(WEAK, {"limits.angle_deg": 70})
    assert angle_of(result).status == "kept" and result.summary["nadir_hz"] > -1.15


@pytest.mark.parametrize("name", ["ieee39-full", "ieee39-pmu", "ieee39-loss"])
def test_far_from_the_limit_the_commands_are_those_without_it(name):
    changes = {"simulation.duration_s": 3}
    watched = {"limits.angle_deg": 80} | ({} if "loss" in name else {"sensor.lines": ["1-2"]})
    without, limited = (run(name, changes | more) for more in ({}, watched))
    assert "watches the angle across line" in " ".join(limited.summary["assumptions"])
    inputs = [each.trajectory.filter(like="control_pu").to_numpy() for each in (without, limited)]
    assert inputs[0].max() > 0.5 and inputs[1] == pytest.approx(inputs[0], abs=1e-6)


def test_the_cap_is_a_constraint_of_the_model_and_of_a_gap_study():
    model = pmpc.open_loop_model(FAR, at=6)
    sent = run(FAR).trajectory.set_index("time_s").command_pu_1[6]
    assert pyo.value(model.input_cap[1, "high"]) == pytest.approx(sent, abs=1e-6) and sent > 0.05
    plans = pmpc.gap(FAR, at=6, proof_limit_s=2).row_plans
    assert plans.query("plan != 'reference'").input_pu.max() == pytest.approx(sent, abs=1e-5)


def test_a_line_that_does_not_exist_is_refused():
    with pytest.raises(pmpc.InputError, match=r"sensor\.lines: .* has no line 1-3"):
        run(FAR, {"sensor.lines": [[1, 3]]})


def test_an_angle_that_never_comes_is_named():
    controller, plant = pmpc.make_controller(FAR), pmpc.make_plant(FAR)
    for k in range(40):
        plant.advance(controller.step(replace(plant.measure(), phase_rad=None)), 0.01 * (k + 1))
    assert "No angle has come for line 1-2" in " ".join(controller.warnings)


def test_a_sizing_says_that_the_angle_binds():
    row = pmpc.size(FAR.replace({"simulation.duration_s": 5}), schemes=["centralized"], jobs=1).size
    assert np.isnan(row.rating_mw[0]) and "limits.angle_deg" in row.reason[0]


@pytest.mark.slow
@pytest.mark.parametrize("has_pmus", [False, True])
def test_data16m_stays_in_step_without_sharing(public_grids, has_pmus):
    scenario = public_scenarios(public_grids)["data16m"]
    changes = {"limits.angle_deg": 80, "control.sharing": False, "simulation.duration_s": 60}
    summary = run(on_pmus(scenario) if has_pmus else scenario, changes).summary
    assert summary["status"] == "complete" and summary["largest_angle_deg"] < 90
    assert summary["nadir_hz"] > -0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_share_of_the_weak_grids_stays_in_step(seed):
    assert not any(found["out_of_step"] for found in rows(seed, "weak"))
