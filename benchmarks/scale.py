"""The trip of the largest unit on 2,000, 10,000 and 70,000 buses."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
from common import alone, drafted, options, show

import pmpc

# Grid, scheme, controllers, and a band that the grid leaves without control.
CASES = [
    ("case_ACTIVSg2000", "distributed", 20, 0.2),
    ("case_ACTIVSg10k", "distributed", 100, 0.1),
    ("case_ACTIVSg2000", "centralized", 20, 0.2),
]


def scenario_of(file: Path, scheme: str, count: int, safe_hz: float) -> pmpc.Scenario:
    """The scenario that `pmpc init` writes, with protection at the `count` machines of largest
    inertia that remain after the trip."""
    draft = drafted(file)
    tripped = pmpc.make_plant(draft.replace({"disturbance.0.start_s": 0})).measure().network
    heaviest = pd.Series(tripped.inertia, tripped.buses).nlargest(count).index
    control = {"scheme": scheme, "protected": sorted(heaviest), "safe_hz": safe_hz}
    control |= {"margin_hz": 0.01, "step_s": 0.01}
    return draft.replace(
        {"network.losses": None} | {f"control.{key}": value for key, value in control.items()}
    )


def tied(scenario: pmpc.Scenario, copies: int) -> pmpc.Scenario:
    """Copies of its grid in a row, each with its own controllers and its own trip. Ten lines tie
    each to the next, at the buses that have most lines."""
    grid, [trip] = (
        pmpc.read_grid(scenario.network.case),
        scenario.model_dump(warnings=False)["disturbance"],
    )
    offsets = [10 ** len(str(grid.buses.bus.max())) * at for at in range(copies)]

    def repeated(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
        moved = (table.assign(**{c: table[c] + by for c in columns}) for by in offsets)
        return pd.concat(moved, ignore_index=True)

    hubs = pd.concat([grid.lines.from_bus, grid.lines.to_bus]).value_counts().index[:10]
    ties = [
        pd.DataFrame({"from_bus": hubs + a, "to_bus": hubs + b, "reactance_pu": 0.02})
        for a, b in pairwise(offsets)
    ]
    lines = pd.concat([repeated(grid.lines, "from_bus", "to_bus"), *ties], ignore_index=True)
    whole = pmpc.Grid(repeated(grid.buses, "bus"), lines, repeated(grid.machines, "bus"))
    return scenario.replace(
        {
            "network.case": whole,
            "control.protected": [bus + by for by in offsets for bus in scenario.control.protected],
            "disturbance": [trip | {"bus": trip["bus"] + by} for by in offsets],
        }
    )


def row(scenario: pmpc.Scenario) -> dict[str, Any]:
    summary = pmpc.run(scenario, uncontrolled=False).summary
    figures = {key: summary[key] for key in ("status", "nadir_hz", "max_violation_hz")}
    return figures | {"fallbacks": summary["fallback_steps"], "s": sum(summary["seconds"].values())}


def with_ratios(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    return table.assign(times_s=table.s / table.s[0], times_mb=table.peak_mb / table.peak_mb[0])


def grid_rows(grids: Path, quick: bool) -> Iterator[dict[str, Any]]:
    for name, scheme, count, safe_hz in CASES[: 1 if quick else None]:
        scenario = scenario_of(grids / "matpower" / f"{name}.m", scheme, count, safe_hz)
        scenario = scenario.replace({"simulation.duration_s": 1.1} if quick else {})
        idle = row(scenario.replace({"control.scheme": "none"}))
        figures, peak_mb = alone(row, scenario)
        case = {"grid": name, "scheme": scheme, "inputs": count, "safe_hz": safe_hz}
        yield case | {"uncontrolled_hz": idle["nadir_hz"]} | figures | {"peak_mb": peak_mb}


def copy_rows(grids: Path, quick: bool) -> Iterator[dict[str, Any]]:
    one = drafted(grids / "matpower" / f"case_ACTIVSg{200 if quick else '10k'}.m")
    for copies in (1, 7, 1):  # the last shows how far the machine's speed has drifted
        figures, peak_mb = alone(row, tied(one, copies))
        yield {"copies": copies} | figures | {"peak_mb": peak_mb}


if __name__ == "__main__":
    parser = options(__doc__, grids=True)
    parser.add_argument("--part", choices=("scale", "copies"), action="append")
    chosen = parser.parse_args()
    for part in chosen.part or ("scale", "copies"):
        rows = (grid_rows if part == "scale" else copy_rows)(chosen.grids, chosen.quick)
        show(with_ratios(list(rows)), chosen.out, part)
