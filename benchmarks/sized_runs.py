"""Seeded sizings with storage, one-sided devices, late events, limits and both signs.

Each rating is then checked by a plain run of ten times the length, counted from the last event.
"""

import re
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import options, show

import pmpc

FIRST_SEED = 60_000
_DURATION_S = 5


def random_sizing(seed: int) -> pmpc.Scenario:
    random = np.random.default_rng(seed)
    sign = random.choice([-1, 1])
    first = {"kind": "step", "bus": random.choice([5, 6, 8]), "start_s": 1}
    events = [first | {"power_mw": sign * random.uniform(20, 55)}]
    late = {"bus": random.choice([5, 6, 8]), "start_s": random.uniform(6, 40)}
    late["power_mw"] = random.choice([-1, 1]) * random.uniform(10, 30)
    if (draw := random.random()) < 0.3:
        events.append(late | {"kind": "step"})
    elif draw < 0.6:
        events.append(late | {"kind": "ramp", "end_s": late["start_s"] + random.uniform(5, 30)})
    changes: dict[str, Any] = {}
    if random.random() < 0.5:
        buses = [1, 2] if random.random() < 0.5 else [1]
        changes["device.energy_mwh"] = {bus: random.uniform(0.1, 2) for bus in buses}
    if random.random() < 0.4:
        weak = random.choice([0, 0.5])
        changes["control.limit_mw"] = [-weak, 1] if sign * random.uniform(-1, 4) < 0 else [-1, weak]
    if random.random() < 0.3:
        changes["limits.deviation_hz"] = random.uniform(0.2, 0.3)
    return pmpc.Scenario(
        network={"case": "ieee9", "machine_reactance": True},
        control={"protected": [1, 2], "margin_hz": 0.005, "step_s": 0.02},
        disturbance=events,
        simulation={"duration_s": _DURATION_S},
    ).replace(changes)


def equipped(scenario: pmpc.Scenario, row: Any) -> pmpc.Scenario:
    """The scenario with the devices of a row of size.csv, as a user would write them."""
    low, high = np.multiply(row.rating_mw, scenario.control.limit_mw or (-1, 1))
    scenario = scenario.replace({"control.limit_mw": [low, high], "device": scenario.device or {}})
    if row.scheme != "droop":
        return scenario
    droop = {key: float(value) for key, value in re.findall(r"(\w+_hz) ([\d.]+)", row.settings)}
    if meter := re.search(r"metering bus (\d+)", row.settings):
        droop["meter_bus"] = int(meter[1])
    response = {"kind": "droop", "buses": [1, 2], "power_mw": row.rating_mw, "device": True}
    return scenario.replace({"control.scheme": "none", "response": [response | droop]})


def check(seed: int) -> dict[str, Any]:
    scenario, scheme = random_sizing(seed), ("centralized", "droop")[seed % 2]
    [row] = pmpc.size(scenario, schemes=[scheme], jobs=1).size.itertuples()
    found = {"seed": seed, "scheme": scheme, "status": row.status, "rating_mw": row.rating_mw}
    if row.status != "holds":
        return found | {"reason": row.reason[:100]}
    last = vars(scenario.disturbance[-1])
    duration_s = 10 * max(_DURATION_S, last["end_s"] or last["start_s"])
    longer = equipped(scenario, row).replace({"simulation.duration_s": duration_s})
    summary = pmpc.run(longer, uncontrolled=False).summary
    return found | {key: summary[key] for key in ("simulated_s", "safe", "nadir_hz", "zenith_hz")}


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=30)
    chosen = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(FIRST_SEED, FIRST_SEED + (1 if chosen.quick else chosen.cases))
        show(pd.DataFrame(pool.map(check, seeds)), chosen.out, "sized_runs")
