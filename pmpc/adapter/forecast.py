"""Forecasts of the injection. No forecast foresees a trip or the governors' next move."""

from collections.abc import Callable

import numpy as np

from pmpc.basics.arrays import Floats, Given, Indices, Ints, Matrix, floats, unsigned
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
from pmpc.basics.loops import Sums, sums_of
from pmpc.network.measurement import Measurement
from pmpc.scenario.control import Control
from pmpc.scenario.schedule import Schedule

# From a measurement and the times of the horizon to p at each time (rows) and bus (columns).
# A single row holds for the whole horizon.
Forecast = Callable[[Measurement, Floats], Floats]


def forecast_of(control: Control, schedule: Schedule, buses: Ints, steps: int) -> Forecast | None:
    """The forecast that the scenario names, which is read only at the places `buses`. None stands
    for the injection as it is."""
    chosen = control.forecast

    def checked(now: Measurement, times: Floats) -> Floats:
        injection, buses = np.atleast_2d(floats(chosen(now, times))), len(now.injection_pu)
        if injection.shape not in ((1, buses), (len(times), buses)):
            wanted = f"({len(times)}, {buses}) or ({buses},)"
            raise InputError(f"control.forecast gave the shape {injection.shape}, not {wanted}")
        if not np.isfinite(injection).all():
            raise InputError(f"control.forecast gave NaN or infinity at {now.time_s:g} s")
        return injection

    if control.scheme == "barrier" or chosen == "hold":
        return None
    if callable(chosen):
        return checked
    return _scheduled(schedule, buses, steps, float(chosen == "growing-error"))


def _scheduled(schedule: Schedule, buses: Ints, steps: int, growth: float) -> Forecast:
    """(1 + growth (τ − t)) p(τ), which is the paper's at a growth of 1 and perfect at 0."""
    shares, places = sums_of(schedule.directions[:, buses].T), unsigned(buses)
    out = np.zeros((schedule.directions.shape[1], steps))  # by bus, as the regions take it

    def forecast(now: Measurement, times: Floats) -> Floats:
        weights = np.ascontiguousarray(schedule.weights(times))
        follow_schedule(now.injection_pu, weights, times, growth, places, shares, out)
        return out.T

    return forecast


@kernel
def follow_schedule(
    injection: Given,
    weights: Matrix,
    times: Given,
    growth: float,
    buses: Indices,
    shares: Sums,
    out: Matrix,
) -> None:
    for row in range(len(buses)):
        course = out[buses[row]]
        for k in range(len(times)):
            course[k] = injection[buses[row]]
        for at in range(shares.starts[row], shares.starts[row + 1]):
            signal, share = shares.sources[at], shares.weights[at]
            for k in range(len(times)):
                course[k] += share * (weights[k, signal] - weights[0, signal])
        for k in range(len(times)):
            course[k] *= 1 + growth * (times[k] - times[0])
