"""Limits, the band's slack, and protected buses without inertia."""

import numpy as np
import pytest

import pmpc


def run(source="ieee39-loss", seconds=3, **control):
    changes = {f"control.{key}": value for key, value in control.items()}
    scenario = pmpc.load_scenario(source, changes | {"simulation.duration_s": seconds})
    return pmpc.run(scenario, uncontrolled=False)


@pytest.mark.parametrize("scheme", ["centralized", "distributed"])
def test_a_limit_that_is_never_reached_changes_nothing(scheme):
    free, limited = run(scheme=scheme), run(scheme=scheme, limit_mw=400)
    assert free.controllers.peak_mw.max() < 300
    assert limited.trajectory.to_numpy() == pytest.approx(free.trajectory.to_numpy(), abs=1e-6)
    assert run(scheme=scheme, limit_mw=400, softening="paper").summary["max_violation_hz"] > 0.02


def test_limits_that_bind_miss_the_band_by_as_little_as_they_can():
    limited = run(limit_mw=140).summary
    stiff = run(limit_mw=140, violation_weight=1e9, recovery_hz=1e-9).summary
    assert limited["fallback_steps"] == 0
    assert limited["max_violation_hz"] <= stiff["max_violation_hz"]
    assert run(limit_mw=140, softening="paper").summary["max_violation_hz"] > 0.05


@pytest.mark.slow
def test_a_gap_study_takes_the_band_as_the_loop_does():
    scenario = pmpc.load_scenario("ieee39-loss", {"control.limit_mw": 100})
    [row] = pmpc.gap(scenario, at=1.85, proof_limit_s=0).gap.itertuples()
    assert row.q_cvx_status == "optimal" and row.q_relaxed <= row.q_disc <= row.q_cvx


def test_a_step_that_falls_back_does_not_let_go_of_the_band():
    jolt = {"kind": "step", "bus": 30, "power_pu": -6, "start_s": 2, "end_s": 2.01}
    scenario = pmpc.load_scenario("ieee39-loss")
    scenario = scenario.replace({"disturbance": [*scenario.disturbance, jolt]})

    def slow_at_30(m):
        m.input[30, 0].setub(2.5)

    held, dropped = (run(scenario, extension=slow_at_30, softening=s) for s in (None, "paper"))
    assert "soft band" in set(held.fallbacks.rung) & set(dropped.fallbacks.rung)
    later = [r.trajectory.query("time_s > 2.035").deviation_hz_30.min() for r in (held, dropped)]
    assert later[0] > -0.201 and later[1] < -0.24


def test_a_bus_that_starts_outside_returns_the_same_either_way():
    scenario = pmpc.load_scenario("ieee39-loss", {"simulation.initial_deviation_hz": -0.3})
    ours, papers = (run(scenario, 0.2, softening=s).trajectory for s in ("when-needed", "paper"))
    assert ours.control_pu_30.max() > 0
    assert ours.to_numpy() == pytest.approx(papers.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "control", "softening"),
    [
        ("ieee39-loss", {}, "when-needed"),
        ("ieee39-loss", {"violation_weight": 500}, "paper"),
        ("gap-none", {}, "paper"),
        ("gap-none", {"softening": "when-needed"}, "when-needed"),
    ],
)
def test_the_result_records_the_softening(name, control, softening):
    assert run(name, 0.02, **control).summary["scenario"]["control"]["softening"] == softening


def test_passing_a_soft_limit_is_reported():
    result = run(limit_mw={"default": 2000, "30": 100}, soft_limit=True)
    excess = result.controllers.set_index("bus").peak_mw[30] - 100
    assert result.summary["max_excess_mw"] == pytest.approx(excess)
    assert f"bus 30 passes its soft limit by {excess:.4g} MW" in str(result)


@pytest.mark.parametrize(
    ("bus", "scheme"), [(16, "centralized"), (4, "distributed"), (26, "barrier")]
)
def test_a_protected_load_bus_holds_its_band(faults, bus, scheme):
    result = run(faults / "load-bus.toml", 3.5, protected=[bus], scheme=scheme)
    settled = result.trajectory[f"settled_hz_{bus}"]
    assert -0.205 < settled.min() < -0.19
    assert result.summary["nadir_hz"] == pytest.approx(settled.min(), abs=1e-3)
    assert result.trajectory.coi_deviation_hz.min() > -0.3
    assert result.figures()["frequency"].axes[0].lines[0].get_ydata().tolist() == settled.tolist()


def test_the_settled_frequency_is_what_the_plant_shows_after_the_jump(faults):
    changes = {"control.scheme": "none", "simulation.duration_s": 2}
    trajectory = pmpc.run(pmpc.load_scenario(faults / "load-bus.toml", changes)).trajectory
    apart = (trajectory.settled_hz_16 - trajectory.deviation_hz_16)[trajectory.time_s != 1]
    assert np.abs(trajectory.settled_hz_16 - trajectory.coi_deviation_hz).max() > 0.02
    assert np.abs(apart).max() < 3e-3
