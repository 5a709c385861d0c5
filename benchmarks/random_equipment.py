"""Seeded random grids, events, devices and meters: is control ever worse than none?"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import options, show
from random_cases import random_grid

import pmpc

SCHEMES = ("centralized", "distributed")
WORSE_HZ = 0.005
START_S = 0.3
FIRST_SEED = 20_000  # the defaults were chosen on seeds below this
# By how much the true delay is longer than believed, and the factor on the believed inertia.
ERRORS = {
    "none": (0, 1),
    "30 ms quicker": (-0.03, 1),
    "30 ms slower": (0.03, 1),
    "90 ms slower": (0.09, 1),
    "inertia -30%": (0, 0.7),
    "inertia +30%": (0, 1.3),
}


class Case(NamedTuple):
    scenario: pmpc.Scenario
    alone_hz: float  # the worst deviation without control
    reachable: bool  # whether the grid stays in its band for the delay plus twice the lag


def random_case(seed: int, power: bool = False) -> Case:
    """A scenario whose band the grid leaves by itself. With `power`, it has power meters and
    machine reactances."""
    random = np.random.default_rng(seed)
    name = random.choice(["ieee9", "ieee39", "random", "random"])
    grid = random_grid(random) if name == "random" else pmpc.read_grid(name)
    network: dict[str, Any] = {"case": grid, "governors": random.random() < 0.6}
    network["machine_reactance"] = power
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
        disturbance=[event | {"start_s": START_S}],
        simulation={"duration_s": 4, "seed": seed},
    )
    alone = pmpc.run(scenario)
    alone_hz = worst_hz(alone.summary)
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
        "sensor.power": power,
    }
    if random.random() < 0.25:
        size_mw = random.uniform(0.002, 0.01) * stored_mws
        changes |= {"control.limit_mw": size_mw, "device.ramp_mw_per_s": 5 * size_mw}
    answered_s = START_S + changes["device.delay_s"] + 2 * changes["device.lag_s"]
    early = alone.trajectory.set_index("time_s").loc[:answered_s]
    reachable = early[[f"deviation_hz_{bus}" for bus in protected]].abs().max(axis=None) <= band_hz
    return Case(scenario.replace(changes), alone_hz, bool(reachable))


def mistaken(scenario: pmpc.Scenario, error: str) -> pmpc.Scenario:
    """A device that is quicker than no delay at all is believed to be slower instead."""
    (longer_s, scale), believed_s = ERRORS[error], scenario.model_dump()["device"]["delay_s"]
    true_s = max(believed_s + longer_s, 0)
    belief = {"delay_s": true_s - longer_s, "inertia_scale": scale}
    return scenario.replace({"device.delay_s": true_s, "belief": belief})


def worst_hz(summary: dict[str, Any]) -> float:
    return float(max(-summary["nadir_hz"], summary["zenith_hz"]))


def row(seed: int, case: Case, scheme: str, error: str = "none") -> dict[str, Any]:
    scenario = mistaken(case.scenario, error).replace({"control.scheme": scheme})
    summary = pmpc.run(scenario, uncontrolled=False).summary
    return {
        "seed": seed,
        "case": scenario.name,
        "scheme": scheme,
        "error": error,
        "status": summary["status"],
        "band_hz": scenario.control.safe_hz,
        "alone_hz": case.alone_hz,
        "worst_hz": worst_hz(summary),
        "fair": case.reachable and scenario.control.limit_mw is None,
        "holds": summary["max_violation_hz"] <= 1e-6,
        "fallback_steps": summary["fallback_steps"],
    }


def rows(seed: int, power: bool, every_error: bool = False) -> list[dict[str, Any]]:
    """The schemes take turns by seed. So do the errors, unless `every_error`."""
    case, scheme, wrong = random_case(seed, power), SCHEMES[seed % 2], list(ERRORS)[1:]
    wrong = wrong if every_error else [wrong[seed // 2 % len(wrong)]]
    return [row(seed, case, scheme, error) for error in ["none", *wrong * power]]


def shares(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(
        worse_hz=table.worst_hz - table.alone_hz, fair_holds=table.holds.where(table.fair)
    )
    return table.groupby(["scheme", "error"], as_index=False).agg(
        cases=("seed", "size"),
        share_holding=("holds", "mean"),
        reachable_unlimited=("fair", "sum"),
        share_of_those=("fair_holds", "mean"),
        worse_than_none=("worse_hz", lambda each: int((each > WORSE_HZ).sum())),
        most_worse_hz=("worse_hz", "max"),
        fell_back=("fallback_steps", np.count_nonzero),
    )


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--meters", choices=("power", "frequency"), action="append")
    parser.add_argument("--every-error", action="store_true", help="and not one for each case")
    chosen = parser.parse_args()
    seeds = range(chosen.first, chosen.first + (2 if chosen.quick else chosen.cases))
    for meters in chosen.meters or ("power", "frequency"):
        work = partial(rows, power=meters == "power", every_error=chosen.every_error)
        with ProcessPoolExecutor() as pool:
            table = pd.DataFrame(chain.from_iterable(pool.map(work, seeds)))
        show(shares(table), chosen.out, meters)
        table.to_csv(chosen.out / f"{meters}-cases.csv", index=False)
