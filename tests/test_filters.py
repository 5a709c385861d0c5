"""Each filter of a region, fed by a closed form and with no run around it."""

from copy import deepcopy

import numpy as np
import pytest
from small_grids import one_machine

import pmpc
from pmpc.control.filters import Estimate, EstimateLayout, run_filter, start_filter
from pmpc.control.trend import Trend, extrapolate, follow_trend, start_trend
from pmpc.design.design import Designer
from pmpc.simulation.setup import resolve

INERTIA = 0.2  # of `one_machine`: 2 H / 50 Hz


def designed(**sensor):
    scenario = pmpc.Scenario(
        network={"case": one_machine(), "governors": False, "damping_pu_per_hz": 1e-6},
        control={"protected": [1]},
        sensor=sensor or None,
    )
    design = resolve(scenario).design
    [located] = Designer(design).regions(design.beliefs.network)
    return located


def followed(located, readings, power_pu=0.0):
    """The estimates for these readings, 10 ms apart, while the device gives this power."""
    design, layout = located.design.filter, EstimateLayout.of(located.strategy.problem)
    memory, estimate = start_filter(design), layout.split(np.zeros(layout.watched.stop))
    power, estimates = np.array([power_pu]), []
    for k, each in enumerate(readings):
        run_filter(design, memory, 0.01 * k, 0.01, np.array(each, float), power, power, estimate)
        estimates.append(deepcopy(estimate))
    return estimates


def test_the_exact_filter_only_names_the_parts():
    [estimate] = followed(designed(), [np.arange(6.0)])
    assert [each.tolist() for each in estimate.as_dict().values()] == [[0], [1, 2], [3, 4], [5]]


@pytest.mark.parametrize("power_pu", [0.0, 0.04])
def test_frequency_reveals_the_deficit_and_the_devices_are_not_taken_for_it(power_pu):
    hertz = (power_pu - 0.1) / INERTIA * 0.01 * np.arange(100)
    last = followed(designed(noise_hz=0.002), hertz[:, None], power_pu)[-1]
    assert last.injection.sum() == pytest.approx(-0.1, abs=1e-3)
    assert last.watched == pytest.approx(hertz[-1], abs=1e-4)


def test_power_reveals_the_deficit_at_once():
    hertz = -0.1 / INERTIA * 0.01 * np.maximum(np.arange(20) - 10, 0)
    power = 0.88 + 0.1 * (np.arange(20) >= 10)
    estimates = followed(designed(noise_hz=0.002, power=True), np.transpose([hertz, power]))
    assert estimates[9].injection == pytest.approx(0, abs=1e-6)
    assert estimates[11].injection == pytest.approx(-0.1, rel=0.02)


def test_a_turbine_that_drops_out_shows_in_frequency_alone():
    hertz = -0.1 / INERTIA * 0.01 * np.maximum(np.arange(60) - 10, 0)
    estimates = followed(designed(noise_hz=0.002, power=True), [(each, 0.88) for each in hertz])
    assert estimates[-1].injection == pytest.approx(-0.1, rel=0.1)


@pytest.mark.parametrize(("slope", "carried"), [(-2.0, -0.1 * 1.9), (2.0, 0.0), (-0.05, 0.0)])
def test_only_a_push_that_gets_worse_by_more_than_noise_is_carried_on(slope, carried):
    trend = Trend(ahead_s=np.array([[0.0], [0.1]]), noise=np.array([0.1]))
    memory = start_trend(trend)
    for k in range(100):
        estimate = Estimate([], [-1], [slope * 0.01 * k], [])
        follow_trend(trend, memory, 0.01, estimate.injection, np.zeros(1))
    forecast = estimate.injection.repeat(2)
    extrapolate(trend, memory, estimate, forecast)
    first, last = forecast
    assert first == estimate.injection and last - first == pytest.approx(carried, abs=1e-6)
