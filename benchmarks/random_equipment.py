"""Looks for failure: seeded grids, events, devices and meters, each run for 20 s.

The parts:
  rotor   meters of a rotor's speed, two in three with its power too, and right beliefs
  pmu     the same cases with PMUs and power sharing
  timing  any true and any believed delay up to 300 ms, with every kind of meter and no limit
  weak    lines so weak that the devices can overload them, with limits.angle_deg
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import options, show
from random_cases import random_grid

import pmpc

SCHEMES = ("centralized", "distributed")
FIRST_SEED = 300_000  # the design's rules were chosen on seeds below this
WORSE_HZ = 0.005
DURATION_S = 20
LIMIT_DEG = 70
CASES = {"rotor": 300, "pmu": 500, "timing": 300, "weak": 200}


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


def _weakened(random: np.random.Generator, scenario: pmpc.Scenario) -> pmpc.Scenario:
    """With all reactances raised until the largest angle without control is about 35° to 70°."""
    scenario, grid = scenario.replace({"limits.angle_deg": LIMIT_DEG}), scenario.network.case
    strong_deg = _angle_deg(_run(scenario))
    factor = np.sin(np.radians(random.uniform(35, LIMIT_DEG))) / np.sin(np.radians(strong_deg))
    lines = grid.lines.assign(reactance_pu=factor * grid.lines.reactance_pu)
    return scenario.replace({"network.case": replace(grid, lines=lines)})


def _angle_deg(result: Any) -> float:
    return float(result.limits.set_index("limit").worst.get("angle_deg", np.nan))


def _uncontrolled(
    random: np.random.Generator, seed: int, is_weak: bool
) -> tuple[pmpc.Scenario, float]:
    name = random.choice(["ieee9", "ieee39", "random", "random", "random"])
    grid = random_grid(random) if name == "random" or is_weak else pmpc.read_grid(name)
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


def random_case(seed: int, is_weak: bool = False) -> Case:
    """Draw a case whose band the grid leaves without control. Two in three have power meters."""
    random = np.random.default_rng(seed)
    scenario, event_mw = _uncontrolled(random, seed, is_weak)
    scenario = _weakened(random, scenario) if is_weak else scenario
    alone = _run(scenario)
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


def _run(scenario: pmpc.Scenario) -> Any:
    """A controller that is handed in is not followed past the end, which would only take time."""
    return pmpc.run(scenario, controller=pmpc.make_controller(scenario), uncontrolled=False)


def with_pmus(scenario: pmpc.Scenario, seed: int) -> pmpc.Scenario:
    random = np.random.default_rng([seed, 1])
    sensor = {
        "kind": "pmu",
        "noise_deg": random.uniform(0, 0.02),
        "latency_s": random.choice([0, 0, 0.02, 0.04]),
        "interval_s": scenario.sensor and scenario.sensor.interval_s,
    }
    return scenario.replace({"sensor": sensor, "control.sharing": True})


def mistimed(scenario: pmpc.Scenario, seed: int) -> pmpc.Scenario:
    """With each kind of meter in turn. One controller in four believes that there is no delay."""
    random = np.random.default_rng([seed, 2])
    true_s, believed_s = random.uniform(0, 0.3, 2)
    changes = {
        "device.delay_s": true_s,
        "belief.delay_s": believed_s * (random.random() < 0.75),
        "sensor.power": seed // 2 % 4 == 0,
        "control.limit_mw": None,
        "device.ramp_mw_per_s": None,
    }
    scenario = scenario.replace(changes)
    if seed // 2 % 4 == 2:
        return with_pmus(scenario, seed)
    return scenario.replace({"sensor": None}) if seed // 2 % 4 == 3 else scenario


def scenario_of(part: str, seed: int, case: Case) -> pmpc.Scenario:
    if part == "timing":
        return mistimed(case.scenario, seed)
    has_pmus = part == "pmu" or (part == "weak" and seed // 2 % 2)
    return with_pmus(case.scenario, seed) if has_pmus else case.scenario


def worst_hz(summary: dict[str, Any]) -> float:
    return float(max(-summary["nadir_hz"], summary["zenith_hz"]))


def within_reach(scenario: pmpc.Scenario, alone: Any, result: Any) -> bool:
    """Whether the case has no limit on power, and no event takes frequency out of the band before
    the devices can respond: within the delay, twice the lag and one reading.

    The first event is judged on the run without control. A second is judged on the run itself, as
    it starts from there.
    """
    device, sensor = scenario.model_dump()["device"], scenario.sensor
    answer_s = device["delay_s"] + 2 * device["lag_s"] + 0.02
    answer_s += 0.02 + (sensor.latency_s or 0) if sensor and sensor.kind == "pmu" else 0
    first_s, *later_s = (vars(each)["start_s"] for each in scenario.disturbance)
    early = alone.trajectory.set_index("time_s").loc[: first_s + answer_s]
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


def _meters(scenario: pmpc.Scenario) -> str:
    if (sensor := scenario.sensor) is None:
        return "exact"
    return "PMU" if sensor.kind == "pmu" else "power" if sensor.power else "frequency"


def row(seed: int, case: Case, scenario: pmpc.Scenario) -> dict[str, Any]:
    result = _run(scenario)
    summary, control, stated = result.summary, scenario.control, scenario.model_dump()
    machines = set(scenario.network.case.machines.bus)
    tripped = {vars(each)["bus"] for each in scenario.disturbance if "id" in vars(each)}
    is_equipped = set(control.protected) <= (machines - tripped) - set(control.without_device)
    return {
        "seed": seed,
        "case": scenario.name,
        "meters": _meters(scenario),
        "scheme": control.scheme,
        "equipped": is_equipped,  # each protected bus has a machine and a device
        "band_hz": control.safe_hz,
        "alone_hz": worst_hz(case.alone.summary),
        "worst_hz": worst_hz(summary),
        "within_reach": within_reach(scenario, case.alone, result),
        "holds": summary["max_violation_between_hz"] <= 1e-6,
        "oscillates": "swing" in summary["unsettled"],
        "oscillates_alone": "swing" in case.alone.summary["unsettled"],
        "out_of_step": summary["status"] != "complete",
        "guard": (result.fallbacks.rung == "cut back").any(),
        "delay_error_s": (result.controllers.measured_delay_s - stated["device"]["delay_s"])
        .abs()
        .max(),
        "angle_deg": _angle_deg(result),
        "alone_deg": _angle_deg(case.alone),
        "lost_without_limit": bool(scenario.limits)
        and _run(scenario.replace({"limits": None})).summary["status"] != "complete",
    }


def rows(seed: int, part: str = "rotor") -> list[dict[str, Any]]:
    """The result row of one seed. There is none if the grid is out of step without control."""
    try:
        case = random_case(seed, part == "weak")
    except pmpc.InputError:  # the weak lines cannot carry the flows at rest
        return []
    if case.alone.summary["status"] != "complete":
        return []
    return [row(seed, case, scenario_of(part, seed, case))]


def shares(table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(
        worse=table.worst_hz > table.alone_hz + WORSE_HZ,
        reached=table.holds.where(table.within_reach & table.equipped).astype(float),
        past_deg=(table.angle_deg - LIMIT_DEG).where(table.alone_deg <= LIMIT_DEG),
    )
    shown = table.groupby("meters", as_index=False).agg(
        runs=("seed", "size"),
        holding=("holds", "mean"),
        within_reach=("reached", "count"),
        holding_of_those=("reached", "mean"),
        oscillating=("oscillates", "sum"),
        out_of_step=("out_of_step", "sum"),
        worse_than_none=("worse", "sum"),
        guard_acts=("guard", "sum"),
        delay_error_s=("delay_error_s", "max"),
        lost_without_limit=("lost_without_limit", "sum"),
        angle_passed=("past_deg", lambda past: (past > 0).sum()),
        by_deg=("past_deg", "max"),
    )
    return shown if table.angle_deg.notna().any() else shown.loc[:, :"delay_error_s"]


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--part", choices=CASES, action="append")
    parser.add_argument("--cases", type=int, help="the number of seeds of each part")
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    chosen = parser.parse_args()
    for part in chosen.part or CASES:
        count = 2 if chosen.quick else chosen.cases or CASES[part]
        seeds = range(chosen.first, chosen.first + count)
        with ProcessPoolExecutor() as pool:
            table = pd.DataFrame(chain.from_iterable(pool.map(partial(rows, part=part), seeds)))
        if len(table):
            show(shares(table), chosen.out, part)
            table.to_csv(chosen.out / f"{part}-cases.csv", index=False)
