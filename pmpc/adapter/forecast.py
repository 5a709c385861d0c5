"""Forecasts of the injection. No forecast foresees a trip or the governors' next move."""

from collections.abc import Callable

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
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
    columns = schedule.directions[:, buses]
    directions = ints(columns.indptr), ints(columns.indices), floats(columns.data)
    out = np.zeros((schedule.directions.shape[1], steps)).T  # by bus, as the regions take it

    def forecast(now: Measurement, times: Floats) -> Floats:
        _follow(now.injection_pu, schedule.weights(times), times, growth, buses, *directions, out)
        return out

    return forecast


@kernel
def _follow(
    injection: Floats,
    weights: Floats,
    times: Floats,
    growth: float,
    buses: Ints,
    starts: Ints,
    signals: Ints,
    shares: Floats,
    out: Floats,
) -> None:
    for column, bus in enumerate(buses):
        course = out.T[bus]
        course[:] = injection[bus]
        for at in range(starts[column], starts[column + 1]):
            signal, share = signals[at], shares[at]
            for k in range(len(times)):
                course[k] += share * (weights[k, signal] - weights[0, signal])
        for k in range(len(times)):
            course[k] *= 1 + growth * (times[k] - times[0])
