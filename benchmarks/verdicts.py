"""Is a run that is called settled really so? Each seeded case is judged after 10 to 20 s, and then
run for 8 times as long, or for 64 times where that is unclear or disagrees. Many are made to fail:
by weak lines, hydro governors or delayed droop."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from random_cases import random_grid

import pmpc

FIRST_SEED = 51_000  # the judge's rules were chosen on seeds below this
KINDS = ("none", "ideal", "real", "droop")
_LONGER = 8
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


def fate(scenario: pmpc.Scenario, times: int) -> str:
    """Classify the scenario by a run `times` as long: how much it still moves in its last two
    quarters, relative to the event.

    A sine or noise is left out, since what those cause is no fault of the grid.
    """
    duration_s, step = times * scenario.simulation.duration_s, scenario.disturbance[0]
    longer = scenario.replace({"simulation.duration_s": duration_s, "disturbance": [step]})
    result = pmpc.run(longer, uncontrolled=False)
    if result.summary["status"] != "complete":
        return "diverges"
    table, [event] = result.trajectory, result.summary["scenario"]["disturbance"]
    power = table.filter(regex="^control_pu|^response_pu") * result.summary["base_mva"]
    hertz = table.filter(like="deviation_hz")
    first_hz = hertz[table.time_s < scenario.simulation.duration_s].abs().max(axis=None)

    def movement(rows: pd.Series) -> float:
        of_power = np.ptp(power[rows].to_numpy(), axis=0).max() / abs(event["power_mw"])
        return float(max(of_power, np.ptp(hertz[rows].to_numpy(), axis=0).max() / first_hz))

    last = table.time_s > 0.75 * duration_s
    late, before = movement(last), movement(~last & (table.time_s > 0.5 * duration_s))
    grows = late > 1.3 * before and late > 1e-3 and not power[last].any(axis=None)
    if grows or (late > 0.3 and late > 0.9 * before):
        return "diverges"
    return "settles" if late < 0.1 else "unclear"


def row(seed: int) -> dict[str, Any]:
    found = {"seed": seed, "kind": KINDS[seed % len(KINDS)]}
    try:
        scenario = random_scenario(seed)
        summary = pmpc.run(scenario, uncontrolled=False).summary
    except pmpc.InputError:
        return found | {"called": "has no equilibrium", "fate": "–"}
    if summary["status"] != "complete":
        return found | {"called": summary["status"], "fate": "diverges"}
    called = "unsettled" if summary["unsettled"] else "settled"
    outcome = fate(scenario, _LONGER)
    if (called, outcome) not in (("settled", "settles"), ("unsettled", "diverges")):
        outcome = fate(scenario, _LONGER**2)  # a mode may take that long to grow, or to die
    return found | {"called": called, "fate": outcome, "why": " ".join(summary["warnings"])}


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--cases", type=int, default=240)
    parser.add_argument("--first", type=int, default=FIRST_SEED, help="the first seed")
    chosen = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(chosen.first, chosen.first + (4 if chosen.quick else chosen.cases))
        cases = pd.DataFrame(pool.map(row, seeds))
    show(pd.crosstab(cases.called, cases.fate).reset_index(), chosen.out, "verdicts")
    cases.to_csv(chosen.out / "cases.csv", index=False)
