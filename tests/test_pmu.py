"""The plant's PMU, against the closed forms of the P-class reference model."""

from math import pi

import numpy as np
import pytest
from small_grids import at_rest, one_machine

import pmpc
from pmpc.plant.noise import noise_stream
from pmpc.plant.pmu import history_at, pmus_at, read_pmus
from pmpc.scenario.equipment import Metering

CYCLE_S, STEP_S = 0.02, 0.01
TIMES_S = STEP_S * np.arange(1, 60)


def frames(phase, frequency, **metering):
    """The phases and the frequencies that a PMU reports of these functions of time."""
    network = at_rest(one_machine()).network
    history, both = history_at(network, [1], kept_s=0.2), np.ones(2)
    history.begin(phase(0.0) * both, frequency(0.0) * both)
    pmus = pmus_at(history, [1], Metering(**metering), STEP_S, noise_stream(0, 0, 1))
    read_pmus(pmus, history, 0.0)
    found = []
    for time_s in TIMES_S:
        within_s = np.linspace(time_s - STEP_S, time_s, 21)
        history.add(within_s[0], time_s, phase(time_s) * both, np.outer(frequency(within_s), both))
        read_pmus(pmus, history, time_s)
        found.append((pmus.frame_s == time_s, *pmus.phase_rad, *pmus.frequency_hz))
    return np.array(found).T


@pytest.mark.parametrize("latency_s", [0, 0.035])
def test_a_steady_offset_is_exact_and_one_cycle_old(latency_s):
    _, phase, hertz = frames(lambda t: -6 * pi * t, lambda t: -3 + 0 * t, latency_s=latency_s)
    assert hertz == pytest.approx(-3, abs=1e-9) and np.ptp(phase) > 2 * pi
    assert np.exp(1j * phase) == pytest.approx(np.exp(-6j * pi * (TIMES_S - CYCLE_S - latency_s)))


def test_a_ramp_is_late_by_a_cycle_and_half_a_frame():
    _, phase, hertz = frames(lambda t: pi * t**2, lambda t: t)
    settled = TIMES_S > 2 * CYCLE_S + STEP_S
    assert hertz[settled] == pytest.approx(TIMES_S[settled] - CYCLE_S - STEP_S / 2, abs=1e-5)
    spread = CYCLE_S**2 / 6  # the variance of the triangular window
    expected = pi * ((TIMES_S - CYCLE_S) ** 2 + spread)
    assert phase[settled] == pytest.approx(expected[settled], abs=1e-5)


def test_a_step_of_the_phase_passes_as_the_integral_of_the_triangle():
    _, phase, hertz = frames(lambda t: 0.1 * (t > 0.205), lambda t: 0 * t)
    cycles = np.clip((TIMES_S - 0.2) / CYCLE_S, 0, 2)
    passed = np.where(cycles < 1, cycles**2 / 2, 1 - (2 - cycles) ** 2 / 2)
    assert phase == pytest.approx(0.1 * passed, abs=1e-9)
    assert hertz.max() == pytest.approx(0.1 * 0.375 / (2 * pi * STEP_S))


def test_frames_come_at_the_interval_with_the_stated_noise():
    is_new, phase, _ = frames(lambda t: 0 * t, lambda t: 0 * t, stride=2, noise_rad=1e-3)
    assert is_new.tolist() == [k % 2 for k in range(len(TIMES_S))]
    assert phase[is_new == 1].std() == pytest.approx(1e-3, rel=0.3)


def test_the_plant_shows_the_phase_of_the_terminal_and_its_jump():
    """A load step turns the terminal by P x at once, behind a rotor that has not moved yet."""
    scenario = pmpc.Scenario(
        network={"case": one_machine(reactance_pu=0.3), "machine_reactance": True},
        control={"scheme": "none", "protected": [1]},
        sensor={"kind": "pmu", "noise_deg": 0},
        disturbance=[{"kind": "step", "bus": 2, "power_mw": -2, "start_s": 0.1}],
    )
    plant, phases = pmpc.make_plant(scenario), []
    network = plant.measure().network
    for k in range(40):
        phases.append(plant.measure().phase_rad[0])
        plant.advance(np.zeros(len(network.buses)), 0.01 * (k + 1))
    assert np.isnan(plant.measure().phase_rad[1:]).all() and np.ptp(phases[:11]) < 1e-9
    link = network.susceptance[-1]
    jump = np.arcsin(0.88 / link) - np.arcsin(0.9 / link)
    fall = -pi * 0.02 / network.inertia[0] * (0.39 - CYCLE_S - 0.1) ** 2
    assert phases[-1] - phases[0] == pytest.approx(jump + fall, rel=0.03)


def test_droop_behind_a_device_reads_the_pmu_and_so_feels_the_jump():
    def first_response_mw(sensor):
        droop = {"kind": "droop", "bus": 2, "power_mw": 5, "full_hz": 0.2, "device": True}
        scenario = pmpc.Scenario(
            network={"case": one_machine(), "machine_reactance": True},
            control={"scheme": "none", "protected": [1], "controlled": [2]},
            device={"lag_s": 0.05},
            sensor=sensor,
            response=[droop | {"dead_band_hz": 0}],
            disturbance=[{"kind": "step", "bus": 2, "power_mw": -5, "start_s": 0.1}],
            simulation={"duration_s": 0.16},
        )
        return pmpc.run(scenario).responses.peak_mw[0]

    assert first_response_mw({"kind": "pmu"}) > 3 * first_response_mw({"buses": "all"}) > 0
