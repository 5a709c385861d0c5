"""Is a run that is called safe really so? Each seeded case is judged after 10 to 20 s, and then run
for ten times as long. A flag that this does not confirm gets a run of 30 times as long.

Many cases are made to fail: by weak lines, hydro governors, droop with delay, finite storage,
scarce headroom or a split. Events have both signs, and come at 0 s or just before the end too.
"""

import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from random_cases import random_grid

import pmpc

FIRST_SEED = 70_000  # the judge's rules were chosen on seeds below this
KINDS = ("none", "ideal", "real", "droop")
_LONGER, _LONGEST = 10, 30
_STEP_S = 0.02


def random_scenario(seed: int) -> pmpc.Scenario:
    random = np.random.default_rng(seed)
    grid = random_grid(random)
    if random.random() < 0.4:
        grid = _with_hydro(grid, random)
    if random.random() < 0.4:
        weaker = grid.lines.reactance_pu * random.uniform(2, 7)
        grid = replace(grid, lines=grid.lines.assign(reactance_pu=weaker))
    machines, buses = grid.machines.bus.tolist(), grid.buses.bus.tolist()
    size_mw = random.uniform(0.002, 0.01) * (grid.machines.inertia_s @ grid.machines.rating_mva)
    step = {"kind": "step", "bus": random.choice(buses), "start_s": 1}
    events = [step | {"power_mw": random.choice([-1, -1, 1]) * size_mw}]
    also = {"bus": random.choice(buses), "power_mw": 0.1 * size_mw}
    if (draw := random.random()) < 0.15:
        events.append(also | {"kind": "sine", "period_s": random.uniform(0.5, 5)})
    elif draw < 0.3:
        events.append(also | {"kind": "noise", "power_mw": 0.03 * size_mw})

    kind = KINDS[seed % len(KINDS)]
    protected = random.choice(machines, min(len(machines), 2), False).tolist()
    band_hz = random.uniform(0.1, 0.3)
    scheme = random.choice(["centralized", "distributed"]) if kind in ("ideal", "real") else "none"
    tables: dict[str, Any] = {}
    if kind == "real":
        tables["device"] = {"delay_s": random.uniform(0, 0.15), "lag_s": random.uniform(0, 0.1)}
        tables["sensor"] = {"noise_hz": random.uniform(0, 0.004), "power": random.random() < 0.7}
    if kind == "droop":
        droop = {"kind": "droop", "buses": protected, "power_mw": size_mw * random.uniform(0.5, 4)}
        late = {"delay_s": random.uniform(0, 0.3), "lag_s": 0.05}
        tables["response"] = [droop | late | {"dead_band_hz": 0.02, "full_hz": band_hz}]
    return pmpc.Scenario(
        network={"case": grid, "machine_reactance": random.random() < 0.8},
        control={"scheme": scheme, "protected": protected, "safe_hz": band_hz, "step_s": _STEP_S},
        disturbance=events,
        simulation={"duration_s": random.choice([10, 15, 20]), "seed": seed},
        **tables,
    )


def _with_hydro(grid: pmpc.Grid, random: np.random.Generator) -> pmpc.Grid:
    """Give every machine a random hydro governor. The smaller the temporary droop is against the
    water time constant, the nearer the governor is to hunting."""
    droop, water_s = random.uniform(0.05, 0.5), random.uniform(1, 3)
    hydro = f"HYGOV 0.05 {droop:.3f} 4 0.05 0.5 0.2 1 0 {water_s:.2f} 1.1 0 0.08"
    rating_mva = grid.machines.generation_mw * random.uniform(1.4, 3)
    inertia_s = random.uniform(2, 6, len(rating_mva))
    machines = grid.machines.assign(governor=hydro, rating_mva=rating_mva, inertia_s=inertia_s)
    return replace(grid, machines=machines)


def complicated(seed: int) -> pmpc.Scenario:
    """The same case with what makes a verdict hard. Its band and its limits are set near what the
    grid does by itself within the run, so that many cases are safe so far and few by much."""
    scenario, random = random_scenario(seed), np.random.default_rng([seed, 1])
    grid, duration_s = scenario.network.case, scenario.simulation.duration_s
    events = [each.model_dump(exclude_none=True) for each in scenario.disturbance]
    size_mw, changes = abs(events[0]["power_mw"]), dict[str, Any]()
    events[0]["start_s"] = random.choice([0, 1, 1, 1, duration_s - random.uniform(0.2, 5)])
    if random.random() < 0.2:
        second = {"power_mw": random.uniform(-1, 1) * size_mw, "bus": random.choice(grid.buses.bus)}
        events.append(events[0] | second | {"start_s": duration_s * random.uniform(0.6, 1.2)})
    if random.random() < 0.2:
        line = grid.lines.iloc[random.integers(len(grid.lines))]
        ends = {"from_bus": int(line.from_bus), "to_bus": int(line.to_bus)}
        events.append({"kind": "line-trip", "start_s": random.uniform(0, duration_s), **ends})
        changes |= {"simulation.islands": "follow", "limits.lost_mw": random.choice([0, 1e4])}
    if random.random() < 0.35:
        spare_mw = random.uniform(0.2, 1.2) * size_mw / len(grid.machines)
        output_mw = grid.machines.generation_mw
        machines = grid.machines.assign(max_mw=output_mw + spare_mw, min_mw=output_mw - spare_mw)
        changes["network.case"] = replace(grid, machines=machines)
    if random.random() < 0.25:
        changes["network.inverter_share"] = random.uniform(0.2, 0.6)
        changes["network.forming_share"] = random.uniform(0.1, 0.6)
    scenario = scenario.replace(changes | {"disturbance": events})

    alone = pmpc.run(scenario.replace({"control.scheme": "none", "control.safe_hz": 20})).summary
    reached_hz = max(-alone["nadir_hz"], alone["zenith_hz"], 0.01)
    controlled = scenario.control.scheme != "none"
    band_hz = reached_hz * (random.uniform(0.6, 1.3) if controlled else random.uniform(1, 1.6))
    changes = {"control.safe_hz": band_hz, "control.margin_hz": 0.075 * band_hz}
    if random.random() < 0.3:
        changes["limits.deviation_hz"] = (
            random.uniform(1, 2) * abs(alone["worst_machine_hz"]) + 0.01
        )
    if random.random() < 0.2:
        changes["limits.rocof_hz_per_s"] = 1.5 * abs(alone["worst_rocof_hz_per_s"]) + 0.01
    if (controlled or scenario.response) and random.random() < 0.5:
        changes["device.energy_mwh"] = size_mw / 3600 * 10 ** random.uniform(0, 1.7)
        changes |= {"response.0.device": True} if scenario.response else {}
    if controlled and random.random() < 0.3:
        changes["control.limit_mw"] = random.uniform(0.2, 0.8) * size_mw
    return scenario.replace(changes)


def fate(scenario: pmpc.Scenario, duration_s: float) -> str:
    """By a long run, and by plain means: whether it breaks anything, and how much it still moves in
    its last two quarters. What a sine or noise causes is no fault of the grid."""
    longer = scenario.replace({"simulation.duration_s": duration_s})
    # A controller that is handed in is not followed past the end, which would only take time.
    result = pmpc.run(longer, controller=pmpc.make_controller(longer), uncontrolled=False)
    if result.summary["status"] != "complete" or (result.limits.status == "broken").any():
        return "breaks"
    if any(each.kind in ("sine", "noise") for each in scenario.disturbance):
        return "holds"
    table, event_mw = result.trajectory, abs(vars(scenario.disturbance[0])["power_mw"])
    power = table.filter(regex="^control_pu|^response_pu") * result.summary["base_mva"]
    hertz = table.filter(like="deviation_hz").fillna(0)
    first_hz = hertz[table.time_s < duration_s / 4].abs().max(axis=None)

    def movement(rows: pd.Series) -> float:
        of_power = np.ptp(power[rows].to_numpy(), axis=0).max() / event_mw
        return float(max(of_power, np.ptp(hertz[rows].to_numpy(), axis=0).max() / first_hz))

    last = table.time_s > 0.75 * duration_s
    late, before = movement(last), movement(~last & (table.time_s > 0.5 * duration_s))
    grows = late > 1.3 * before and late > 1e-3 and not power[last].any(axis=None)
    return "oscillates" if grows or (late > 0.1 and late > 0.9 * before) else "holds"


def row(seed: int) -> dict[str, Any]:
    found = {"seed": seed, "kind": KINDS[seed % len(KINDS)]}
    try:
        scenario = complicated(seed)
        result = pmpc.run(scenario, uncontrolled=False)
    except pmpc.InputError:
        return found | {"called": "refused", "fate": "–"}
    summary = result.summary
    if summary["status"] != "complete" or (result.limits.status == "broken").any():
        return found | {"called": "broken", "fate": "breaks"}
    called = "safe" if summary["safe"] else "+".join(summary["unsettled"]) or "not reached"
    duration_s, why = scenario.simulation.duration_s, " ".join(summary["warnings"])
    tried_s = [_LONGER * duration_s]
    if called != "safe":  # the time that the flag advises comes first, as it is often the shortest
        advised_s = [min(float(s), _LONGEST * duration_s) for s in re.findall(r"_s = (\d+)", why)]
        tried_s = [*advised_s, *tried_s, _LONGEST * duration_s]
    for long_s in dict.fromkeys(tried_s):
        if (outcome := fate(scenario, long_s)) == "breaks" or (
            outcome != "holds" and long_s >= _LONGER * duration_s
        ):
            break
    return found | {"called": called, "fate": outcome, "fate_s": long_s, "why": why}


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    chosen = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(chosen.first, chosen.first + (4 if chosen.quick else chosen.cases))
        cases = pd.DataFrame(pool.map(row, seeds))
    show(pd.crosstab(cases.called, cases.fate).reset_index(), chosen.out, "verdicts")
    cases.to_csv(chosen.out / "cases.csv", index=False)
