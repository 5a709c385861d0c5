"""The fixed steps against scipy's adaptive solver, and the governors' tape against plain numpy."""

import numpy as np
import pytest
from random_networks import random_grid
from small_grids import grid, idle, triangle

import pmpc
from pmpc.basics.tape import Tape, play

GOVERNORS = ["", "", "TGOV1 .05 .5 .13 0 2 7 0", "HYGOV .05 .3 5 .05 .5 .2 1 0 1.25 1.2 .2 .08"]


def random_case(seed):
    """Governors at their limits, losses, late devices, a response, a trip and a step."""
    random = np.random.default_rng(seed)
    base = random_grid(random, int(random.integers(4, 25)))
    count = len(base.machines)
    machines = base.machines.assign(
        rating_mva=random.choice([100.0, 500.0], count),
        max_mw=base.machines.generation_mw + 5,
        governor=random.choice(GOVERNORS, count),
    )
    case = pmpc.Grid(base.buses, base.lines.assign(resistance_pu=0.01), machines)
    far = int(base.buses.bus.iloc[-1])
    events = [{"kind": "step", "bus": far, "power_mw": -20, "start_s": random.uniform(0, 0.2)}]
    trip = {"kind": "generator-trip", "bus": int(machines.bus.iloc[-1]), "start_s": 0.777}
    return pmpc.Scenario(
        network={"case": case, "losses": True, "machine_reactance": bool(seed % 2)},
        control={"scheme": "none", "protected": {1, *random.choice(base.buses.bus, 2).tolist()}},
        device={"delay_s": 0.033, "lag_s": 0.05},
        response=[{"kind": "droop", "bus": 1, "power_mw": 5, "full_hz": 0.2, "device": True}],
        disturbance=events + [trip] * (count > 1),
        simulation={"duration_s": 3},
    )


def watched(result):
    buses = result.controllers.dropna(subset="safe_low_hz")
    return result.trajectory[(buses.frequency + "_" + buses.bus.astype(str)).tolist()]


@pytest.mark.parametrize("seed", range(12))
def test_the_fixed_steps_follow_the_adaptive_solver(seed):
    scenario = random_case(seed)
    fixed = pmpc.run(scenario)
    adaptive = pmpc.run(scenario.replace({"simulation.integrator": "adaptive"}))
    assert (watched(fixed) - watched(adaptive)).abs().max(axis=None) < 5e-5
    assert fixed.summary["nadir_hz"] < -0.02 and "took over" not in str(fixed)


def test_a_fast_undamped_swing_gets_shorter_steps():
    """At 25 Hz, a step of 10 ms would wipe it out within a second."""
    stiff = grid([(1, 2, 0.0015)], [(1, {}), (2, {})])
    network = {"governors": False, "damping_pu_per_hz": 1e-6}
    scenario = idle(stiff, network=network, initial_deviation_hz={1: 0.05, 2: -0.05})
    run = pmpc.run(scenario).trajectory
    rate = np.sqrt(2 * np.pi * 2 / 0.0015 * 3)
    assert run.deviation_hz_1.values == pytest.approx(0.05 * np.cos(rate * run.time_s), abs=5e-4)


def test_what_no_fixed_step_can_follow_goes_to_the_adaptive_solver(monkeypatch):
    scenario = idle(triangle(), {"kind": "step", "bus": 3, "power_mw": -15}, duration_s=0.5)
    expected = pmpc.run(scenario).summary["nadir_hz"]
    monkeypatch.setattr("pmpc.plant.integrators.fixed_step._OTHER_HZ", 1e-300)
    result = pmpc.run(scenario)
    assert result.summary["nadir_hz"] == pytest.approx(expected, abs=1e-6)
    assert "The adaptive solver took over at times, first at 0 s." in str(result)


def test_a_tape_plays_back_what_numpy_does():
    def formula(a, b):
        return np.where((a > b) & (b < 1), np.clip(a**2, 0.1, b), -np.expm1(a) / np.abs(b - 3))

    a, b = np.random.default_rng(0).normal(size=(2, 50))
    tape = Tape()
    first, second = tape.signal(a), tape.signal(b)
    tape.assign([(first, formula(first, second)), (second, first)])
    steps, memory = tape.finished()
    play(steps, memory)
    assert memory[:100] == pytest.approx([*formula(a, b), *a])
