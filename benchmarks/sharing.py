"""What does moving the band edges give? Power sharing and its cost, and the limit on RoCoF."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from beside_release import check_out, figures
from common import options, public_scenarios, show

import pmpc

PARTS = ("split", "step", "distribution", "rocof")
RELEASE = "bf4cb8d"  # the last without sharing
SHARING = {"control.sharing": True}
LINKS: dict[str, dict[str, Any]] = {
    "none": {},
    "0.2 s": SHARING,
    "1 s": SHARING | {"control.sharing_delay_s": 1},
    "lost at 2 s": SHARING | {"control.sharing_lost_s": 2},
}
EQUIPMENT: dict[str, dict[str, Any]] = {
    "ideal": {"device": None, "sensor": None},
    "power meters": {},
    "frequency alone": {"sensor.power": False},
}

_RUN = """
import json, sys, pmpc
summary = pmpc.run(pmpc.Scenario(**json.load(sys.stdin)), uncontrolled=False).summary
print(json.dumps({key: summary[key] for key in ("control_cost", "energy_mwh", "status")}))
"""


def summary_of(scenario: pmpc.Scenario) -> dict[str, Any]:
    result = pmpc.run(scenario, uncontrolled=False)
    return result.summary | {"judged": result.limits.worst.iloc[-1]}


def summaries(scenarios: list[pmpc.Scenario]) -> pd.DataFrame:
    with ProcessPoolExecutor() as pool:
        return pd.DataFrame(pool.map(summary_of, scenarios))


def split(scenarios: list[pmpc.Scenario], duration_s: float) -> pd.DataFrame:
    """Compare power sharing over each link. Cost and energy are relative to those of `RELEASE`."""
    tables = []
    with tempfile.TemporaryDirectory() as folder:
        check_out(RELEASE, Path(folder))
        for scenario in scenarios:
            scenario = scenario.replace({"simulation.duration_s": duration_s})
            then = figures(scenario, Path(folder), _RUN)
            now = summaries([scenario.replace(link) for link in LINKS.values()])
            table = now[["name", "status", "busiest_share"]].assign(
                link=list(LINKS),
                cost=now.control_cost / then["control_cost"],
                energy=now.energy_mwh / then["energy_mwh"],
                deeper_mhz=1e3 * (now.nadir_hz[0] - now.nadir_hz),
                release=then["status"],
            )
            tables.append(table)
    return pd.concat(tables)


def in_step(scenario: pmpc.Scenario, seeds: range) -> pd.DataFrame:
    changes = SHARING | {"simulation.duration_s": 60}
    table = summaries([scenario.replace(changes | {"simulation.seed": seed}) for seed in seeds])
    return table[["status", "safe", "largest_angle_deg", "busiest_share"]].assign(seed=seeds)


def distribution(names: list[str]) -> pd.DataFrame:
    """With the exact state: the cost of each scheme, over that of centralized control."""
    rows = []
    for name in names:
        schemes = [{"control.scheme": each} for each in ("centralized", "distributed")]
        runs = [pmpc.load_scenario(name, s | link) for link in ({}, SHARING) for s in schemes]
        costs = summaries(runs).control_cost
        labels = ("centralized", "distributed", "centralized, sharing", "distributed, sharing")
        rows.append({"scenario": name} | dict(zip(labels, costs, strict=True)))
    return pd.DataFrame(rows)


def rocof(scenarios: list[pmpc.Scenario]) -> pd.DataFrame:
    limited = {"control.safe_hz": 0.8, "limits": {"rocof_hz_per_s": 0.5, "at": "protected"}}
    kinds = {"no control": {"control.scheme": "none"}} | EQUIPMENT
    runs = [each.replace(limited | kind) for each in scenarios for kind in kinds.values()]
    table = summaries(runs).assign(equipment=list(kinds) * len(scenarios))
    return table[["name", "equipment", "judged", "nadir_hz", "peak_mw", "rocof_cause"]]


if __name__ == "__main__":
    parser = options(__doc__, grids=True)
    parser.add_argument("--part", choices=PARTS, action="append")
    chosen = parser.parse_args()
    parts, public = chosen.part or PARTS, public_scenarios(chosen.grids)
    some = [public["ieee14"]] if chosen.quick else list(public.values())
    if "split" in parts:
        show(split(some, 10 if chosen.quick else 30), chosen.out, "split")
    if "step" in parts:
        seeds = range(100, 101 if chosen.quick else 105)
        show(in_step(public["data16m"], seeds), chosen.out, "step")
    if "distribution" in parts:
        names = ["ieee39-loss"] if chosen.quick else ["paper-ieee9", "ieee39-loss"]
        show(distribution(names), chosen.out, "distribution")
    if "rocof" in parts:
        show(rocof(some), chosen.out, "rocof")
