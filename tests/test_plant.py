"""The plant and its events, against closed forms and a plain integration of the equations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from small_grids import grid, idle, triangle

import pmpc

LOAD_STEP = {"kind": "step", "bus": 3, "power_mw": -15}
STORED_MWS = 2 * 5 * 200


def injected(*disturbances, **simulation):
    scenario = idle(triangle(), *disturbances, **{"duration_s": 2} | simulation)
    return pmpc.run(scenario).trajectory.set_index("time_s").injection_change_pu


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_the_first_rocof(nominal_hz):
    scenario = idle(triangle(nominal_hz=nominal_hz), LOAD_STEP, duration_s=0.1, rocof_window_s=0.01)
    rocof = pmpc.run(scenario).summary["rocof_hz_per_s"]
    assert rocof == pytest.approx(-15 * nominal_hz / (2 * STORED_MWS), rel=0.01)


def test_governors_give_a_nadir_and_settle_on_their_droop():
    scenario = idle(triangle(), LOAD_STEP, duration_s=100).replace({"control.step_s": 0.25})
    summary = pmpc.run(scenario).summary
    settled_hz = -15 / (400 / (0.05 * 60) + 150 / 60)
    assert summary["final_hz"] == pytest.approx(settled_hz, rel=0.01)
    assert summary["nadir_hz"] < 2 * settled_hz
    assert summary["audit"]["energy does not rise"] == "held"


def test_a_machine_takes_its_inertia_with_it():
    trip = {"kind": "generator-trip", "bus": 2, "start_s": 0.1}
    summary = pmpc.run(idle(triangle(), trip, duration_s=0.3, rocof_window_s=0.01)).summary
    assert summary["rocof_hz_per_s"] == pytest.approx(-50 * 60 / STORED_MWS, rel=0.01)


def test_a_step_between_samples_lands_at_its_time():
    lone = grid([(1, 2, 0.1)], [(1, {}), (2, {})])
    step = {"kind": "step", "buses": "all", "power_pu": 1, "start_s": 0.0137}
    summary = pmpc.run(idle(lone, step, network={"units": "paper"}, duration_s=0.02)).summary
    assert summary["final_hz"] == pytest.approx(1 - np.exp(-0.0063 / 10), rel=1e-6)


@pytest.mark.parametrize("integrator", ["auto", "adaptive"])
def test_both_integrators_follow_the_equations(integrator):
    wave = {"kind": "sine", "bus": 3, "power_pu": 0.3, "period_s": 0.7}
    network = {"damping_pu_per_hz": 0.1}
    plant = pmpc.make_plant(idle(triangle(), wave, network=network, integrator=integrator))
    start, held = plant.measure(), np.array([0.2, 0, -0.1])
    net = start.network

    def slope(time_s, state):
        angle, speed, governor = np.split(state, [3, 5])
        power = net.injection_pu + held + [*governor, 0.3 * np.sin(2 * np.pi * time_s / 0.7)]
        for a, b, y in ((0, 1, 5), (0, 2, 10), (1, 2, 10)):
            power[[a, b]] += y * np.sin(angle[a] - angle[b]) * np.array([-1, 1])
        turning = 2 * np.pi * np.array([*speed, power[2] / 0.1])
        acceleration = (power[:2] - 0.1 * speed) / (2 * 5 * 2 / 60)
        return [*turning, *acceleration, *(-governor - 2 / 3 * speed) / 5]

    first = [*start.angle_rad, 0, 0, 0, 0]
    last = solve_ivp(slope, (0, 1), first, "Radau", rtol=1e-11, atol=1e-13).y[:, -1]
    for step in range(100):
        plant.advance(held, 0.01 * (step + 1))
    expected = np.array(slope(1, last)[:3]) / (2 * np.pi)
    # Bus 3 has no inertia, so it shows the error of taking the wave as a chain of parabolas.
    assert plant.measure().frequency_hz[:2] == pytest.approx(expected[:2], abs=1e-6)
    assert plant.measure().frequency_hz[2] == pytest.approx(expected[2], abs=1e-5)


def test_a_ramp_and_a_sine():
    ramp = injected({"kind": "ramp", "bus": 3, "power_mw": -20, "start_s": 0.5, "end_s": 1.5})
    assert ramp[[0.4, 1.0, 1.9]].tolist() == pytest.approx([0, -0.1, -0.2])
    sine = injected({"kind": "sine", "bus": 3, "amplitude": 0.1, "period_s": 2, "end_s": 1})
    assert sine[[0.5, 1.5]].tolist() == pytest.approx([-0.15, 0])


@pytest.mark.parametrize(("interpolation", "halfway"), [("linear", -0.15), ("hold", -0.1)])
def test_a_series(interpolation, halfway):
    Path("load.csv").write_text("time_s,power_mw_3\n0.5,-10\n1.5,-20\n")
    series = injected({"kind": "series", "file": "load.csv", "interpolation": interpolation})
    assert series[[0.4, 1.0, 1.9]].tolist() == pytest.approx([0, halfway, -0.2])


def test_a_function():
    series = injected({"kind": "function", "bus": 3, "function": lambda time_s: -0.01 * time_s**2})
    assert series[1.5] == pytest.approx(-0.0225)


@pytest.mark.parametrize(
    "disturbance",
    [
        {"kind": "noise", "bus": 3, "power_mw": 2},
        {"kind": "random-step", "buses": "all", "power_mw": [-20, -10]},
    ],
)
def test_the_seed_decides_what_is_drawn(disturbance):
    pd.testing.assert_series_equal(injected(disturbance, seed=1), injected(disturbance, seed=1))
    assert not injected(disturbance, seed=1).equals(injected(disturbance, seed=2))


def test_noise_has_its_standard_deviation():
    noise = {"kind": "noise", "bus": 3, "power_mw": 2, "interval_s": 0.01}
    assert injected(noise, duration_s=10).std() == pytest.approx(0.02, rel=0.1)


def test_the_controller_follows_a_line_trip():
    scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 4})
    trip = {"kind": "line-trip", "from_bus": 2, "to_bus": 3, "start_s": 2.5}
    scenario = scenario.replace({"disturbance": [*scenario.disturbance, trip]})
    plant, controller = pmpc.make_plant(scenario), pmpc.make_controller(scenario)
    for step in range(300):
        plant.advance(controller.step(plant.measure()), 0.01 * (step + 1))
    [(planner, _)] = controller.open_loop(plant.measure())
    assert len(planner.problem.lines) == 45
    assert pmpc.run(scenario, uncontrolled=False).summary["max_violation_hz"] < 2e-3


def test_islanding_is_reported():
    trips = [{"kind": "line-trip", "from_bus": 2, "to_bus": b, "start_s": b} for b in (1, 3)]
    result = pmpc.run(idle(triangle(), *trips))
    assert (result.summary["status"], result.summary["simulated_s"]) == ("islanded", 3)
    assert "cuts bus 2 off" in str(result)


def test_loss_of_synchronism_is_reported():
    weak = grid([(1, 2, 1.5), (1, 2, 1.5)], [(1, {"generation_mw": 100}), (2, {})], {2: 100})
    trip = {"kind": "line-trip", "from_bus": 1, "to_bus": 2, "circuit": 1}
    result = pmpc.run(idle(weak, trip))
    assert result.summary["status"] == "out of step"
    assert "collapses" in str(result)


def test_the_summary_adds_the_trajectory_up_however_little_is_recorded():
    full = pmpc.run("ieee39-loss", uncontrolled=False)
    changes = {"simulation.record_every": 50, "simulation.record_buses": [16]}
    thin = pmpc.run(pmpc.load_scenario("ieee39-loss", changes), uncontrolled=False)
    inputs, buses = full.trajectory.filter(like="control_pu"), thin.controllers
    assert (len(full.trajectory), len(thin.trajectory)) == (600, 12)
    assert "deviation_hz_16" in thin.trajectory
    assert buses.peak_mw.tolist() == pytest.approx((100 * inputs.max()).tolist())
    assert buses.energy_mwh.tolist() == pytest.approx((inputs.sum() / 3600).tolist())
    outside = (full.trajectory[["deviation_hz_30", "deviation_hz_31"]] < -0.200001).any(axis=1)
    assert thin.summary["time_outside_s"] == pytest.approx(0.01 * outside.sum())
