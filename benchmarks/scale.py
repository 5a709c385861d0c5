"""The trip of the largest unit on 2,000 and on 10,000 buses."""

import tomllib
from pathlib import Path
from typing import Any

import pandas as pd
from common import alone, options, show

import pmpc

# Grid, scheme, controllers, and a band that the grid leaves without control.
CASES = [
    ("case_ACTIVSg2000", "distributed", 20, 0.2),
    ("case_ACTIVSg10k", "distributed", 100, 0.1),
    ("case_ACTIVSg2000", "centralized", 20, 0.2),
]


def scenario_of(file: Path, scheme: str, count: int, safe_hz: float) -> pmpc.Scenario:
    """What `pmpc init` writes, with the `count` heaviest machines that stay."""
    drafted = pmpc.Scenario(**tomllib.loads(pmpc.draft_scenario(str(file))))
    tripped = pmpc.make_plant(drafted.replace({"disturbance.0.start_s": 0})).measure().network
    heaviest = pd.Series(tripped.inertia, tripped.buses).nlargest(count).index
    control = {"scheme": scheme, "protected": sorted(heaviest), "safe_hz": safe_hz}
    control |= {"margin_hz": 0.01, "step_s": 0.01}
    return drafted.replace(
        {"network.losses": None} | {f"control.{key}": value for key, value in control.items()}
    )


def row(scenario: pmpc.Scenario) -> dict[str, Any]:
    summary = pmpc.run(scenario, uncontrolled=False).summary
    figures = {key: summary[key] for key in ("status", "nadir_hz", "max_violation_hz")}
    return figures | {"fallbacks": summary["fallback_steps"], "s": sum(summary["seconds"].values())}


if __name__ == "__main__":
    chosen = options(__doc__, grids=True).parse_args()
    rows = []
    for name, scheme, count, safe_hz in CASES[: 1 if chosen.quick else None]:
        scenario = scenario_of(chosen.grids / "matpower" / f"{name}.m", scheme, count, safe_hz)
        scenario = scenario.replace({"simulation.duration_s": 1.1} if chosen.quick else {})
        idle = row(scenario.replace({"control.scheme": "none"}))
        figures, peak_mb = alone(row, scenario)
        case = {"grid": name, "scheme": scheme, "inputs": count, "safe_hz": safe_hz}
        rows.append(case | {"uncontrolled_hz": idle["nadir_hz"]} | figures | {"peak_mb": peak_mb})
    table = pd.DataFrame(rows)
    ratios = {"times_s": table.s / table.s[0], "times_mb": table.peak_mb / table.peak_mb[0]}
    show(table.assign(**ratios), chosen.out, "scale")
