"""Seeded random grids, events, devices and meters: is control ever worse than none?"""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from common import options, show

import pmpc

SCHEMES = ("centralized", "distributed")
WORSE_HZ = 0.005


def random_grid(random: np.random.Generator) -> pmpc.Grid:
    """A tree with a few more lines, and machines of very different sizes at half of its buses."""
    count = int(random.integers(4, 16))
    buses = np.arange(1, count + 1)
    ends = [(random.integers(1, bus), bus) for bus in buses[1:]]
    more = [random.choice(buses, 2, replace=False) for _ in range(count // 3)]
    lines = pd.DataFrame(np.array([*ends, *more]), columns=["from_bus", "to_bus"])
    lines["reactance_pu"] = random.uniform(0.03, 0.2, len(lines))
    machines = pd.DataFrame({"bus": buses[(random.random(count) < 0.5) | (buses <= 2)]})
    machines["generation_mw"] = random.uniform(30, 90, len(machines))
    machines["inertia_s"] = random.uniform(2, 8, len(machines))
    machines["rating_mva"] = random.choice([200.0, 500.0, 1200.0], len(machines))
    loads = pd.DataFrame({"bus": buses, "load_mw": random.uniform(10, 40, count)})
    return pmpc.Grid(loads, lines, machines, name=f"{count} buses")


def random_case(seed: int) -> tuple[pmpc.Scenario, float]:
    """A scenario whose band the grid leaves by itself, and its worst deviation without control."""
    random = np.random.default_rng(seed)
    name = random.choice(["ieee9", "ieee39", "random", "random"])
    grid = random_grid(random) if name == "random" else pmpc.read_grid(name)
    network: dict[str, Any] = {"case": grid, "governors": random.random() < 0.6}
    if random.random() < 0.75:
        network["damping_pu_per_hz"] = random.uniform(0.1, 1)
    machines, buses = grid.machines.bus.tolist(), grid.buses.bus.tolist()
    stored_mws = pmpc.inspect_grid(grid)["inertia_mws"]
    event = {
        "kind": random.choice(["step", "step", "ramp"]),
        "bus": random.choice(buses),
        "power_mw": random.choice([-1, -1, 1]) * random.uniform(0.004, 0.014) * stored_mws,
    }
    event |= {"end_s": 1.3} if event["kind"] == "ramp" else {}
    if name != "random" and random.random() < 0.3:
        event = {"kind": "generator-trip", "bus": machines.pop(random.integers(len(machines)))}
        buses.remove(event["bus"])
    count = min(len(machines), int(random.integers(1, 4)))
    protected = random.choice(machines, count, False).tolist()
    others = random.choice(buses, random.integers(0, 4), False).tolist()
    scenario = pmpc.Scenario(
        name=f"{grid.name}, {event['kind']}",
        network=network,
        control={"scheme": "none", "protected": protected, "controlled": {*protected, *others}},
        disturbance=[event | {"start_s": 0.3}],
        simulation={"duration_s": 4, "seed": seed},
    )
    alone_hz = worst_hz(pmpc.run(scenario).summary)
    band_hz = random.uniform(0.45, 0.85) * alone_hz
    some = [bus for bus in machines if bus in protected or random.random() < 0.5]
    changes = {
        "control.scheme": SCHEMES[seed % 2],
        "control.safe_hz": band_hz,
        "control.margin_hz": 0.075 * band_hz,
        "device.delay_s": random.uniform(0, 0.15),
        "device.lag_s": random.uniform(0.02, 0.1),
        "sensor.buses": "generator" if random.random() < 0.6 else some,
        "sensor.noise_hz": random.uniform(0, 0.005),
        "sensor.interval_s": random.choice([0.01, 0.01, 0.02]),
    }
    if random.random() < 0.25:
        size_mw = random.uniform(0.002, 0.01) * stored_mws
        changes |= {"control.limit_mw": size_mw, "device.ramp_mw_per_s": 5 * size_mw}
    return scenario.replace(changes), alone_hz


def worst_hz(summary: dict[str, Any]) -> float:
    return float(max(-summary["nadir_hz"], summary["zenith_hz"]))


def row(seed: int) -> dict[str, Any]:
    scenario, alone_hz = random_case(seed)
    summary = pmpc.run(scenario, uncontrolled=False).summary
    return {
        "seed": seed,
        "case": scenario.name,
        "scheme": scenario.control.scheme,
        "status": summary["status"],
        "band_hz": scenario.control.safe_hz,
        "alone_hz": alone_hz,
        "worst_hz": worst_hz(summary),
        "holds": summary["max_violation_hz"] <= 1e-6,
        "fallback_steps": summary["fallback_steps"],
    }


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=200)
    chosen = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(row, range(2 if chosen.quick else chosen.cases)))
    table["worse_hz"] = table.worst_hz - table.alone_hz
    chosen.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(chosen.out / "cases.csv", index=False)
    shares = table.groupby("scheme", as_index=False).agg(
        cases=("seed", "size"),
        share_holding=("holds", "mean"),
        worse_than_none=("worse_hz", lambda each: int((each > WORSE_HZ).sum())),
        most_worse_hz=("worse_hz", "max"),
    )
    show(shares, chosen.out, "random_equipment")
