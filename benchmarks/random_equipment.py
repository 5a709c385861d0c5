"""Looks for failure: seeded grids, events, devices and meters, each run for 30 s.

Each case runs with a correct device model. Every second case also runs with a true delay that is up
to 90 ms longer or 30 ms shorter than the controller assumes.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import options, show
from random_cases import random_grid

import pmpc

SCHEMES = ("centralized", "distributed")
FIRST_SEED = 100_000  # the design's rules were chosen on seeds below this
WORSE_HZ = 0.005
DURATION_S = 30
_ERRORS_S = (-0.03, 0.03, 0.06, 0.09)  # by which the true delay is longer than believed


class Case(NamedTuple):
    scenario: pmpc.Scenario
    alone: Any  # the run without control
    event_mw: float


def _events(random: np.random.Generator, grid: pmpc.Grid) -> list[dict[str, Any]]:
    """Draw one or two events, of either sign. At most one is a trip, of a machine with a meter."""
    machines, events = grid.machines, list[dict[str, Any]]()
    stored_mws = pmpc.inspect_grid(grid)["inertia_mws"]
    for start_s in (0.5, round(random.uniform(3, 12), 2))[: random.integers(1, 3)]:
        size_mw = random.choice([-1, -1, 1]) * random.uniform(0.004, 0.014) * stored_mws
        event = {"kind": "step", "bus": int(random.choice(grid.buses.bus)), "power_mw": size_mw}
        may_trip = len(machines) > 2 and not any("id" in each for each in events)
        if (draw := random.random()) < 0.3 and may_trip:
            unit = machines.iloc[random.integers(len(machines))]
            event = {"kind": "generator-trip", "bus": int(unit.bus), "id": unit.id}
        elif draw > 0.8:
            event |= {"kind": "ramp", "end_s": start_s + 1}
        events.append(event | {"start_s": start_s})
    return events


def _uncontrolled(random: np.random.Generator, seed: int) -> tuple[pmpc.Scenario, float]:
    name = random.choice(["ieee9", "ieee39", "random", "random", "random"])
    grid = random_grid(random) if name == "random" else pmpc.read_grid(name)
    events = _events(random, grid)
    output_mw = grid.machines.set_index("bus").generation_mw
    event_mw = max(abs(each.get("power_mw") or output_mw[each["bus"]]) for each in events)
    tripped = [each["bus"] for each in events if "id" in each]
    machines, buses = grid.machines.bus.tolist(), grid.buses.bus.tolist()
    running = [bus for bus in machines if bus not in tripped]
    count = min(len(running), int(random.integers(1, 5)))
    protected = random.choice(running, count, False).tolist()
    if tripped and random.random() < 0.4:
        protected += tripped
    anywhere = random.choice(buses, random.integers(1, 4), False).tolist()
    controlled = [protected, protected, [*{*protected, *anywhere}], anywhere][random.integers(4)]
    if random.random() < 0.15:  # the band is kept at the substations themselves
        protected = controlled = [bus for bus in anywhere if bus not in tripped] or protected
    control = {"scheme": "none", "protected": protected, "controlled": controlled}
    control["devices_stay"] = random.random() < 0.5 or set(controlled) <= set(tripped)
    scenario = pmpc.Scenario(
        name=f"{grid.name}: {', '.join(each['kind'] for each in events)}",
        network={"case": grid, "machine_reactance": True, "load_damping": random.uniform(1, 2)},
        control=control | {"step_s": 0.02},
        disturbance=events,
        simulation={"duration_s": DURATION_S, "seed": seed},
    )
    return scenario, event_mw


def random_case(seed: int) -> Case:
    """Draw a case whose band the grid leaves without control. Two in three have power meters."""
    random = np.random.default_rng(seed)
    scenario, event_mw = _uncontrolled(random, seed)
    alone = pmpc.run(scenario)
    band_hz = random.uniform(0.4, 0.85) * worst_hz(alone.summary)
    changes = {
        "control.scheme": SCHEMES[seed % 2],
        "control.safe_hz": band_hz,
        "control.margin_hz": 0.075 * band_hz,
        "control.step_s": random.choice([0.01, 0.02]),
        "device.delay_s": random.uniform(0, 0.2),
        "device.lag_s": random.uniform(0, 0.1) if random.random() < 0.85 else 0,
        "sensor.buses": [*{*scenario.network.case.machines.bus, *scenario.control.protected}],
        "sensor.noise_hz": random.uniform(0, 0.005),
        "sensor.interval_s": 0.02 if random.random() < 0.3 else None,
        "sensor.power": seed % 3 > 0,
    }
    if random.random() < 0.25:
        size_mw = random.uniform(0.2, 1) * event_mw
        changes |= {"control.limit_mw": size_mw, "device.ramp_mw_per_s": 10 * size_mw}
    return Case(scenario.replace(changes), alone, event_mw)


def mistaken(scenario: pmpc.Scenario, longer_s: float) -> pmpc.Scenario:
    """The scenario with a true delay that is `longer_s` longer than the controller assumes. If the
    true delay would be negative, it is 0 and the assumed delay is raised instead."""
    true_s = max(scenario.model_dump()["device"]["delay_s"] + longer_s, 0)
    return scenario.replace({"device.delay_s": true_s, "belief.delay_s": true_s - longer_s})


def worst_hz(summary: dict[str, Any]) -> float:
    return float(max(-summary["nadir_hz"], summary["zenith_hz"]))


def within_reach(case: Case, result: Any) -> bool:
    """Whether the case has no limit on power, and no event takes frequency out of the band before
    the devices can respond: within the delay, twice the lag and one reading.

    The first event is judged on the run without control. A second is judged on the run itself, as
    it starts from there.
    """
    scenario, device = case.scenario, case.scenario.model_dump()["device"]
    answer_s = device["delay_s"] + 2 * device["lag_s"] + 0.02
    first_s, *later_s = (vars(each)["start_s"] for each in scenario.disturbance)
    early = case.alone.trajectory.set_index("time_s").loc[: first_s + answer_s]
    columns = [
        f"{row.frequency}_{row.bus}"
        for row in result.controllers.dropna(subset="safe_low_hz").itertuples()
    ]
    seen = early[
        [name if name in early else name.replace("settled", "deviation") for name in columns]
    ]
    left_s = result.limits.first_s[0]
    at_once = any(start_s <= left_s <= start_s + answer_s for start_s in later_s)
    too_fast = seen.abs().max(axis=None) > scenario.control.safe_hz
    return scenario.control.limit_mw is None and not (too_fast or at_once)


def row(seed: int, case: Case, longer_s: float) -> dict[str, Any]:
    scenario = mistaken(case.scenario, longer_s) if longer_s else case.scenario
    result = pmpc.run(scenario, uncontrolled=False)
    summary, control = result.summary, scenario.control
    last = result.trajectory.query(f"time_s > {DURATION_S - 2}").filter(like="control_pu_")
    return {
        "seed": seed,
        "case": scenario.name,
        "meters": "power" if scenario.model_dump()["sensor"]["power"] else "frequency",
        "scheme": control.scheme,
        "devices": "elsewhere" if control.without_device else "at the band",
        "longer_ms": round(1e3 * longer_s),
        "band_hz": control.safe_hz,
        "alone_hz": worst_hz(case.alone.summary),
        "worst_hz": worst_hz(summary),
        "within_reach": within_reach(case, result),
        "holds": summary["max_violation_between_hz"] <= 1e-6,
        "swings": "swing" in summary["unsettled"],
        "ripple": np.ptp(last.to_numpy(), axis=0).max() * summary["base_mva"] / case.event_mw
        if len(last)
        else np.nan,
        "out_of_step": summary["status"] != "complete",
        "guard": (result.fallbacks.rung == "cut back").any(),
        "unchecked": any("loop" in each and "unstable" in each for each in summary["warnings"]),
    }


def rows(seed: int) -> list[dict[str, Any]]:
    """The result rows of one seed. There are none if the grid is out of step without control."""
    case = random_case(seed)
    if case.alone.summary["status"] != "complete":
        return []
    errors_s = [0.0, _ERRORS_S[seed // 4 % len(_ERRORS_S)]] if seed // 2 % 2 else [0.0]
    return [row(seed, case, longer_s) for longer_s in errors_s]


def shares(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(
        beliefs=np.where(table.longer_ms == 0, "right", "wrong"),
        worse=table.worst_hz > table.alone_hz + WORSE_HZ,
        times_alone=table.worst_hz / table.alone_hz,
        reached=table.holds.where(table.within_reach),
    )
    return table.groupby(["beliefs", "meters", "scheme"], as_index=False).agg(
        runs=("seed", "size"),
        holding=("holds", "mean"),
        within_reach=("within_reach", "sum"),
        holding_of_those=("reached", "mean"),
        swinging=("swings", "sum"),
        out_of_step=("out_of_step", "sum"),
        worse_than_none=("worse", "sum"),
        most_times_alone=("times_alone", "max"),
        guard_acts=("guard", "sum"),
    )


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    chosen = parser.parse_args()
    seeds = range(chosen.first, chosen.first + (3 if chosen.quick else chosen.cases))
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(chain.from_iterable(pool.map(rows, seeds)))
    show(shares(table), chosen.out, "random_equipment")
    table.to_csv(chosen.out / "cases.csv", index=False)
