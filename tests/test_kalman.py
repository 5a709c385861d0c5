"""The filter alone, from matrices."""

import numpy as np
import pytest
from scipy import linalg

import pmpc
from pmpc.control.kalman import KalmanFilter, correct, predict, steady_memory


def mass(step_s, noise_hz):
    """A rotor under a push that walks at random, and a walk that no reading shows."""
    step = np.array([[1, step_s, 0], [0, 1, 0], [0, 0, 1.0]])
    noise = np.array([noise_hz**2 + 1e-6])
    process_noise = step_s * np.diag([0, 0.64, 1])
    return KalmanFilter(step, np.zeros((3, 1)), np.eye(3)[:1], process_noise, noise, 1, 3 // step_s)


@pytest.mark.parametrize("noise_hz", [0, 0.002, 0.02])
@pytest.mark.parametrize("step_s", [0.001, 0.01, 0.05])
def test_the_error_that_it_claims_is_the_error_that_it_has(step_s, noise_hz):
    system, random = mass(step_s, noise_hz), np.random.default_rng(0)
    memory, state, estimate, errors = steady_memory(system), np.zeros(3), np.zeros(3), []
    seen = [each[:2, :2] for each in (system.step.T, system.process_noise)]
    before = linalg.solve_discrete_are(seen[0], system.read[:, :2].T, seen[1], system.noise)[0, 0]
    claimed = memory.covariance[0, 0]
    assert claimed == pytest.approx(1 / (1 / before + 1 / system.noise[0]), rel=1e-6)
    for _ in range(20_000):
        state = system.step @ state + np.sqrt(system.process_noise.diagonal()) * random.normal(
            size=3
        )
        predict(system, memory, estimate, np.zeros(1))
        correct(system, memory, estimate, state[:1] + np.sqrt(system.noise) * random.normal())
        errors.append(estimate[0] - state[0])
    assert np.std(errors) == pytest.approx(np.sqrt(claimed), rel=0.15)


def test_after_a_gap_in_the_readings_it_trusts_the_next():
    kalman = mass(0.01, 0.02)
    memory, estimate = steady_memory(kalman), np.zeros(3)
    for reading in [np.nan] * 200 + [1.0]:
        predict(kalman, memory, estimate, np.zeros(1))
        correct(kalman, memory, estimate, np.array([reading]))
    assert estimate[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("step_s", "noise_hz"), [(0.002, 0.01), (0.02, 0.02), (0.01, 0)])
def test_the_estimate_of_a_grid_is_no_worse_than_its_meters(step_s, noise_hz):
    changes = {"control.step_s": step_s, "sensor.noise_hz": noise_hz, "simulation.duration_s": 2.2}
    result = pmpc.run(pmpc.load_scenario("ieee39-real", changes), uncontrolled=False)
    error = result.trajectory.estimate_hz_30 - result.trajectory.deviation_hz_30
    assert np.sqrt((error**2).mean()) < noise_hz + 0.001 and result.summary["nadir_hz"] > -0.21
