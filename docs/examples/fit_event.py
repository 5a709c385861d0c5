"""Fit a grid's inertia and its governors' response to a recorded event.

The recording is made here, from a grid whose true values are known, with a meter's noise on it. For
your own, read a table of `time_s` and `deviation_hz` instead, and state the loss that caused it.

The loss must be known: a larger loss on a heavier and stiffer grid gives the very same trace.
"""

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import pmpc

KEYS = ["network.inertia_scale", "network.default_droop_pu", "network.default_governor_lag_s"]
TRUE, FIRST_GUESS = [0.7, 0.08, 8.0], [1.0, 0.05, 5.0]
NOISE_HZ, METER_BUS = 0.002, 2

EVENT = pmpc.Scenario(
    network={"case": "ieee9", "machine_reactance": True},
    control={"scheme": "none", "step_s": 0.02},
    disturbance=[{"kind": "step", "bus": 5, "power_mw": -20, "start_s": 1}],
    simulation={"duration_s": 30, "record_buses": [METER_BUS]},
)


def simulated(values, time_s):
    changes = dict(zip(KEYS, map(float, values), strict=True))
    trajectory = pmpc.run(EVENT.replace(changes)).trajectory
    return np.interp(time_s, trajectory.time_s, trajectory[f"deviation_hz_{METER_BUS}"])


def recorded():
    time_s = np.arange(0, 30, 0.1)
    noise_hz = NOISE_HZ * np.random.default_rng(1).standard_normal(len(time_s))
    return pd.DataFrame({"time_s": time_s, "deviation_hz": simulated(TRUE, time_s) + noise_hz})


def fitted(recording):
    """The values, and their standard errors as shares. A fit of logarithms keeps them positive."""

    def errors_hz(logarithms):
        return simulated(np.exp(logarithms), recording.time_s) - recording.deviation_hz

    fit = least_squares(errors_hz, np.log(FIRST_GUESS), xtol=1e-4)
    covariance = np.linalg.inv(fit.jac.T @ fit.jac) * np.var(fit.fun)
    return np.exp(fit.x), np.sqrt(np.diag(covariance))


if __name__ == "__main__":
    values, errors = fitted(recorded())
    print(pd.DataFrame({"true": TRUE, "fitted": values, "standard error": errors * values}, KEYS))

    options = {key.removeprefix("network."): value for key, value in zip(KEYS, values, strict=True)}
    grid = pmpc.inspect_grid("ieee9", **options)
    print(f"Inertia: {grid['inertia_mws']:,.0f} MW·s.")
    print(f"Response: {grid['response_mw_per_hz']:,.1f} MW/Hz.")
    assert np.allclose(values, TRUE, rtol=0.03)
