"""The nadir and RoCoF of each snapshot: over time, and against its inertia and its headroom."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pmpc.report.canvas import BAND, COLOURS, name_ticks
from pmpc.report.hours import furthest_hz

_ACROSS = {"inertia_mws": "inertia, MW·s", "headroom_mw": "headroom, MW"}
_STYLES = {True: ("safe", COLOURS[0]), False: ("not safe", BAND)}


def hours(runs: pd.DataFrame, names: list[str]) -> Figure:
    """Plot the worst run of each snapshot. `names` lists all snapshots, in their order."""
    figures = {
        "furthest deviation, Hz": furthest_hz(runs),
        "RoCoF, Hz/s": runs.worst_rocof_hz_per_s,
    }
    figures = {label: each for label, each in figures.items() if each.notna().any()} or figures
    across = [key for key in _ACROSS if np.ptp(runs[key][np.isfinite(runs[key])].tolist() or 0) > 0]
    safe = (runs.verdict == "safe").groupby(runs.snapshot).transform("all")
    figure = Figure(figsize=(9.5, 0.9 + 2.3 * len(figures)), layout="constrained")
    widths = [2, *[1] * len(across)]
    grid = figure.subplots(
        len(figures), len(widths), sharex="col", sharey="row", squeeze=False, width_ratios=widths
    )
    when = _times(grid[-1, 0], names)[runs.snapshot].set_axis(runs.index)
    for panels, (label, values) in zip(grid, figures.items(), strict=True):
        worst = values.abs().fillna(-1).groupby(runs.snapshot, sort=False).idxmax()
        for axes, x in zip(panels, [when, *(runs[key] for key in across)], strict=True):
            for is_safe, rows in worst.groupby(safe[worst].to_numpy()):
                name, colour = _STYLES[is_safe]
                size = 5 if len(worst) < 100 else 2.5
                axes.plot(x[rows], values[rows], "o", markersize=size, color=colour, label=name)
        panels[0].set_ylabel(label)
    for axes, key in zip(grid[-1, 1:], across, strict=True):
        axes.set_xlabel(_ACROSS[key])
        axes.locator_params("x", nbins=3)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _times(axes: Any, names: list[str]) -> pd.Series:
    """The position of each snapshot on the x axis: its time if the names are dates, or else its
    index."""
    axes.set_xlabel("snapshot")
    times = pd.to_datetime(pd.Series(names, names), format="ISO8601", errors="coerce", utc=True)
    if times.notna().all() and all("-" in name for name in names):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return times
    name_ticks(axes, names, most=6, rotation=20)
    return pd.Series(range(len(names)), names)
