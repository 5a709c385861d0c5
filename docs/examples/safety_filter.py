"""A policy behind the safety filter.

The policy is a droop that is too weak to hold the band. Alone, it lets frequency out. As
`control.policy`, it is changed as little as the band and the stability condition allow.
"""

import numpy as np

import pmpc

GAIN_PU_PER_HZ = 1.0


def droop(now):
    inertia = now.network.inertia
    centre_hz = inertia @ now.frequency_hz / inertia.sum()
    return np.full(len(inertia), -GAIN_PU_PER_HZ * centre_hz)


class Alone:
    def __init__(self, scenario):
        self.buses = scenario.control.controlled

    def step(self, now):
        return droop(now) * np.isin(now.network.buses, self.buses)


if __name__ == "__main__":
    scenario = pmpc.load_scenario("ieee39-loss", {"control.margin_hz": 0.005})
    alone = pmpc.run(scenario, controller=Alone(scenario)).summary
    filtered = pmpc.run(scenario.replace({"control.policy": droop})).summary
    for name, summary in (("alone", alone), ("filtered", filtered)):
        print(f"{name}: nadir {summary['nadir_hz']:.3f} Hz, peak {summary['peak_mw']:.0f} MW")
    assert alone["max_violation_hz"] > 0 and filtered["max_violation_hz"] == 0
