"""What does less inertia do to the effort and to the gap? On ieee39-loss."""

from typing import Any

import pandas as pd
from common import options, panels, save, show

import pmpc


def row(scale: float, samples: int) -> dict[str, Any]:
    scenario = pmpc.load_scenario("ieee39-loss", {"network.inertia_scale": scale})
    summary = pmpc.run(scenario).summary
    gaps = pmpc.gap(scenario, samples=samples, closed_loop=False).summary
    return {
        "inertia_scale": scale,
        "uncontrolled_nadir_hz": summary["uncontrolled"]["nadir_hz"],
        "violation_mhz": 1e3 * summary["max_violation_hz"],
        "peak_mw": summary["peak_mw"],
        "cost": summary["control_cost"],
        "fallback_steps": summary["fallback_steps"],
        "largest_gap_%": round(100 * gaps["worst_gap"], 3),
        "at_most_%": round(100 * gaps["worst_gap_at_most"], 3),
    }


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    scales, samples = ([1, 2], 2) if chosen.quick else ([0.125, 0.25, 0.5, 1, 2, 4], 20)
    table = pd.DataFrame(row(scale, samples) for scale in scales)
    show(table, chosen.out, "inertia")

    figure, grid = panels("furthest past the band, mHz", "control cost", "largest gap, %")
    for axes, column in zip(grid, ("violation_mhz", "cost", "largest_gap_%"), strict=True):
        axes.plot(table.inertia_scale, table[column], "o-", clip_on=False)
        axes.set(xscale="log", xlabel="inertia, times the original", ylim=(0, None))
        axes.set_xticks(scales, [f"{scale:g}" for scale in scales])
        axes.set_xticks([], minor=True)
    grid[-1].vlines(table.inertia_scale, table["largest_gap_%"], table["at_most_%"], "C1")
    grid[-1].plot(table.inertia_scale, table["at_most_%"], "C1_", ms=14, label="proved at most")
    grid[-1].set_ylim(0, 1.1 * table["at_most_%"].max() or None)
    grid[-1].legend(frameon=False, loc="upper right")
    save(figure, chosen.out, "inertia")
