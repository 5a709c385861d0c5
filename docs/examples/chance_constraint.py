"""A chance constraint with fed data.

A noisy load moves frequency between samples in a way that no plan foresees. If that step is normal
with a deviation sigma, a band that is narrower by 2.33 sigma holds at 99% of the samples. Here
sigma is estimated during the run, from the second differences of the frequency, and is fed to the
model at each sample.
"""

from collections import deque

import numpy as np
import pyomo.environ as pyo
from scipy.stats import norm

import pmpc

BUSES, BAND_HZ, RISK = [2, 3], 0.2, 0.01


class Margin:
    def __init__(self):
        self.recent_hz = deque(maxlen=50)

    def __call__(self, now):
        self.recent_hz.append(now.frequency_hz[now.network.positions(BUSES)])
        if len(self.recent_hz) < 5:
            return 0.0
        sigma_hz = np.diff(self.recent_hz, 2, axis=0).std(axis=0)
        return dict(zip(BUSES, norm.ppf(1 - RISK) * sigma_hz, strict=True))


def chance(m):
    m.margin = pyo.Param(BUSES, mutable=True, initialize=0)
    pmpc.feed(m.margin, Margin())

    @m.Constraint(BUSES, m.steps)
    def likely_inside(m, i, k):
        return m.frequency[i, k + 1] >= -BAND_HZ + m.margin[i]


def share_outside(scenario):
    table = pmpc.run(scenario, uncontrolled=False).trajectory
    return (table[[f"deviation_hz_{bus}" for bus in BUSES]] < -BAND_HZ).mean(axis=None)


if __name__ == "__main__":
    noise = np.random.default_rng(1).normal(0, 0.05, 1000)
    scenario = pmpc.Scenario(
        network={"case": "ieee9"},
        control={"protected": BUSES, "safe_hz": BAND_HZ, "reference": "discrete"},
        disturbance=[
            {"kind": "step", "bus": 8, "power_mw": -70, "start_s": 0.1},
            {"kind": "function", "bus": 8, "function": lambda t: noise[int(100 * t + 0.5) % 1000]},
        ],
        simulation={"duration_s": 4},
    )
    plain = share_outside(scenario)
    fed = share_outside(scenario.replace({"control.extension": chance}))
    print(f"Samples outside the band: {plain:.1%} without the constraint, and {fed:.1%} with it.")
    assert fed <= RISK < plain
