"""How much storage does each scheme need on public grids, and how long does it take to find out?"""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from beside_release import RELEASE, check_out, figures
from common import on_pmus, options, public_scenarios, show

import pmpc

IDEAL = {"device": None, "sensor": None}
ROCOF = {"control.safe_hz": 0.8, "limits": {"rocof_hz_per_s": 0.5, "at": "protected"}}
STEEP = ("ieee14", "ieee39", "kundur", "nordic60")  # the grids that pass that limit by most
PARTS = ("ideal", "real", "rocof", "forming", "andes", "speed")

_SIZE = """
import json, sys, time, pmpc
scenario = pmpc.Scenario(**json.load(sys.stdin))
pmpc.run(scenario.replace({"simulation.duration_s": 1.05}))  # compiles the kernels
started = time.perf_counter()
trials = len(pmpc.size(scenario).trials)
print(json.dumps({"s": time.perf_counter() - started, "trials": trials}))
"""


def against_droop(scenario: pmpc.Scenario, out: Path, jobs: int | None) -> pd.DataFrame:
    """The devices share their work. With ideal equipment, the search also tunes the controller.
    With PMUs, each region has its own controller with the default settings."""
    ours = "distributed" if scenario.sensor else "tuned"
    changes = {"control.sharing": True} | ({} if scenario.sensor else {"control.margin_hz": None})
    schemes = ["droop", ours]
    result = pmpc.size(
        scenario.replace(changes), schemes=schemes, out=out, jobs=jobs, progress=True
    )
    return result.size.assign(grid=scenario.name).set_index("scheme")


def side_by_side(tables: list[pd.DataFrame]) -> pd.DataFrame:
    droop = pd.DataFrame(table.loc["droop"] for table in tables)
    ours = pd.DataFrame(table.drop("droop").iloc[0] for table in tables)
    table = droop.merge(ours, on="grid", suffixes=("_droop", "_ours"))
    for name, column in (("power", "rating_mw"), ("energy", "energy_mwh")):
        table[f"{name}_ratio"] = table[f"{column}_ours"] / table[f"{column}_droop"]
    return table.filter(regex="^(grid|rating_mw|energy_mwh|settings_ours|reason)|_ratio$")


def forming(scenario: pmpc.Scenario, out: Path, jobs: int | None) -> pd.DataFrame:
    """Grid-forming units at the same buses. No delay, lag or noise applies to them."""
    result = pmpc.size(scenario, schemes=["grid-forming"], out=out, jobs=jobs, progress=True)
    kept = result.size[["rating_mw", "energy_mwh", "settings", "reason"]]
    return kept.assign(grid=scenario.name, rocof=scenario.limits is not None)


def on_andes(scenario: pmpc.Scenario, sized: pd.DataFrame) -> pd.DataFrame:
    """Run both sized schemes on ANDES, at the rating found and with more and less power."""
    rows = []
    for scheme, found in sized.iterrows():
        words = [each.split() for each in found.settings.split(", ")]
        keys = {each[0]: float(each[1]) for each in words if len(each) == 2}
        for share in (0.9, 0.95, 1, 1.05, 1.1):
            rating_mw = share * found.rating_mw
            changes: dict[str, Any] = {f"control.{key}": value for key, value in keys.items()}
            changes |= {"control.scheme": "centralized", "control.limit_mw": rating_mw}
            changes["control.sharing"] = True
            if scheme == "droop":
                droop = keys | {"kind": "droop", "buses": scenario.control.actuated}
                droop |= {"meter_bus": int(words[-1][-1])} if words[-1][-1].isdigit() else {}
                changes = {"control.scheme": "none", "response": [droop | {"power_mw": rating_mw}]}
            full = {"simulation.plant": "andes", "simulation.andes_loads": "power"}
            result = pmpc.run(scenario.replace(changes | full), uncontrolled=False)
            energy_mwh = result.summary["energy_mwh"] + result.responses.energy_mwh.sum()
            row = {"scheme": scheme, "rating_mw": rating_mw, "energy_mwh": energy_mwh}
            rows.append(row | {key: result.summary[key] for key in ("nadir_hz", "status")})
    return pd.DataFrame(rows)


def speed(scenario: pmpc.Scenario) -> pd.DataFrame:
    """Time every row of a sizing, by this checkout and by the earlier commit."""
    with tempfile.TemporaryDirectory() as folder:
        check_out(RELEASE, Path(folder))
        now = figures(scenario, None, _SIZE)
        then = figures(scenario, Path(folder), _SIZE)
    table = pd.DataFrame([{"commit": "this"} | now, {"commit": RELEASE} | then])
    return table.assign(time_ratio=table.s / then["s"])


if __name__ == "__main__":
    parser = options(__doc__, grids=True)
    parser.add_argument("--part", choices=PARTS, action="append")
    parser.add_argument("--grid", action="append", help="only this public grid")
    parser.add_argument("--jobs", type=int)
    chosen = parser.parse_args()
    parts = chosen.part or PARTS[: 1 if chosen.quick else None]
    real = {name: on_pmus(each) for name, each in public_scenarios(chosen.grids).items()}
    ideal = {name: each.replace(IDEAL) for name, each in real.items()}
    names = chosen.grid or (["ieee14"] if chosen.quick else list(real))
    short = {"control.horizon_s": 0.15, "control.threshold_hz": 0.05} if chosen.quick else {}
    steep = {name: real[name].replace(ROCOF) for name in STEEP}
    for part, scenarios in (("ideal", ideal), ("real", real), ("rocof", steep)):
        if part in parts:
            each = (scenarios[name].replace(short) for name in names if name in scenarios)
            tables = [against_droop(scenario, chosen.out, chosen.jobs) for scenario in each]
            show(side_by_side(tables), chosen.out, part)
    if "forming" in parts:
        cases = [group[name] for group in (real, steep) for name in names if name in group]
        tables = [forming(scenario, chosen.out, chosen.jobs) for scenario in cases]
        show(pd.concat(tables), chosen.out, "forming")
    if "andes" in parts:
        sized = against_droop(ideal["ieee14"], chosen.out, chosen.jobs)
        show(on_andes(ideal["ieee14"], sized), chosen.out, "andes")
    if "speed" in parts:
        show(speed(ideal["ieee14"]), chosen.out, "speed")
