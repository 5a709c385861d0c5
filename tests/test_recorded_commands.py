"""The commands of every kind of controller, against a record of them.

This shows that a change leaves the controller as it was. After one that is meant to alter it, write
the record again with `python tests/test_recorded_commands.py`, and read the difference.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pmpc

RECORD = Path(__file__).with_name("recorded") / "commands.json"
STEPS, EVERY = 200, 20

NINE = {
    "network": {"case": "ieee9", "machine_reactance": True},
    "control": {"protected": [2, 3], "controlled": [2, 3, 5], "margin_hz": 0.015},
    "disturbance": [{"kind": "step", "bus": 8, "power_mw": -70, "start_s": 0.1}],
}
LATE = {"device": {"delay_s": 0.06, "lag_s": 0.05}}
FREQUENCY = LATE | {"sensor": {"noise_hz": 0.002}}
POWER = LATE | {"sensor": {"noise_hz": 0.002, "power": True}}
PMU = LATE | {"sensor": {"kind": "pmu"}}
REGIONS = {"control.scheme": "distributed"}
BARRIER = {"control.scheme": "barrier"}
TRIP = {"disturbance": [{"kind": "generator-trip", "bus": 3, "start_s": 0.1}]}
RAMP = {"disturbance.0.kind": "ramp", "disturbance.0.end_s": 0.8, "control.forecast": "perfect"}
SHARING = {"control.sharing": True, "control.effort_weight": {2: 1, 3: 4, 5: 1}}
ROCOF = {"limits": {"rocof_hz_per_s": 0.15, "at": "protected"}}
STORES = {"control.limit_mw": 30, "device.ramp_mw_per_s": 200, "device.energy_mwh": 0.01}


class Wrapping:
    def __init__(self, ours):
        self.ours = ours

    def step(self, now, delivered_pu):
        return self.ours.step(replace(now, frequency_hz=1.05 * now.frequency_hz), delivered_pu)


KINDS = {
    "exact": {},
    "exact, regions": REGIONS,
    "exact, barrier": BARRIER,
    "exact, refined": {"control.method": "refined"},
    "exact, a trip": TRIP,
    "exact, regions, a trip": REGIONS | TRIP,
    "exact, forecast": RAMP | {"control.forecast": "growing-error"},
    "exact, a protected load bus": {"control.protected": [2, 5]},
    "exact, late": LATE,
    "exact, late, a trip, stores": LATE | TRIP | STORES,
    "exact, late, regions": LATE | REGIONS,
    "frequency": FREQUENCY,
    "frequency, regions": FREQUENCY | REGIONS,
    "frequency, barrier": FREQUENCY | BARRIER,
    "frequency, no devices": {"sensor": {"noise_hz": 0.001}},
    "frequency, slow meters, stores": FREQUENCY | STORES | {"sensor.interval_s": 0.03},
    "frequency, forecast": FREQUENCY | RAMP,
    "frequency, regions, forecast": FREQUENCY | REGIONS | RAMP,
    "frequency, estimator": FREQUENCY | {"control.estimator": Wrapping},
    "frequency, regions, estimator": FREQUENCY | REGIONS | {"control.estimator": Wrapping},
    "frequency, blind to delay": FREQUENCY | {"belief": {"delay_s": 0, "lag_s": 0}},
    "frequency, wrong inertia": FREQUENCY | {"belief": {"inertia_scale": 0.5, "delay_s": 0}},
    "power": POWER,
    "power, regions": POWER | REGIONS,
    "power, barrier": POWER | BARRIER,
    "power, a trip": POWER | REGIONS | TRIP,
    "power, no reactance": POWER | {"network.machine_reactance": False},
    "power, slow meters, stores": POWER | STORES | {"sensor.interval_s": 0.03},
    "power, forecast": POWER | RAMP,
    "power, estimator": POWER | REGIONS | {"control.estimator": Wrapping},
    "power, wrong delay": POWER | REGIONS | {"belief": {"delay_s": 0.02}},
    "power, wrong inertia": POWER | {"belief": {"inertia_scale": 0.5}},
    "exact, sharing": SHARING,
    "exact, regions, sharing": REGIONS | SHARING,
    "frequency, regions, sharing": FREQUENCY | REGIONS | SHARING,
    "power, sharing": POWER | SHARING,
    "power, regions, sharing, stores": POWER | REGIONS | SHARING | STORES,
    "exact, RoCoF": ROCOF,
    "exact, barrier, RoCoF": BARRIER | ROCOF,
    "frequency, RoCoF": FREQUENCY | ROCOF,
    "power, regions, RoCoF": POWER | REGIONS | ROCOF,
    "power, regions, sharing, RoCoF": POWER | REGIONS | SHARING | ROCOF,
    "PMU": PMU,
    "PMU, regions, sharing": PMU | REGIONS | SHARING,
    "PMU, slow frames, latency": PMU | {"sensor.interval_s": 0.02, "sensor.latency_s": 0.02},
    "PMU, angle limit": PMU | {"limits.angle_deg": 9},
}


def scenario_of(kind):
    return pmpc.Scenario(**NINE).replace(KINDS[kind])


def commands(kind):
    """Of each device: its mean command over each stretch of steps."""
    scenario = scenario_of(kind)
    controller, plant = pmpc.make_controller(scenario), pmpc.make_plant(scenario)
    at, sent = plant.measure().network.positions([2, 3, 5]), []
    for k in range(STEPS):
        command = controller.step(plant.measure())
        plant.advance(command, 0.01 * (k + 1))
        sent.append(command[at])
    return np.reshape(sent, (-1, EVERY, len(at))).mean(axis=1).T


@pytest.mark.parametrize("kind", KINDS)
def test_the_commands_are_those_on_record(kind):
    recorded = np.array(json.loads(RECORD.read_text("utf-8"))[kind])
    assert np.abs(recorded).max() > 0.05
    assert commands(kind) == pytest.approx(recorded, abs=1e-6)


if __name__ == "__main__":
    rows = [f' "{kind}": {commands(kind).round(9).tolist()}' for kind in KINDS]
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n", "utf-8")
