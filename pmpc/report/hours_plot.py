"""A sweep's or a sizing's figures for each snapshot, over time and against its reserves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pmpc.grids.snapshots import without_turn
from pmpc.report.canvas import BAND, COLOURS, colour, label_power, name_ticks
from pmpc.report.judged import JudgedFigures
from pmpc.report.requirement import labels

_ACROSS = {"inertia_mws": "inertia, MW·s", "headroom_mw": "headroom, MW"}
_BESIDE = _ACROSS | {"loss_mw": "loss, MW"}
_STYLES = {True: ("safe", COLOURS[0]), False: ("not safe", BAND)}


def hours(runs: pd.DataFrame, names: list[str], judged: JudgedFigures) -> Figure:
    """Plot the worst run of each snapshot. `names` lists all snapshots, in their order."""
    figures = {
        (deviation := f"deviation, Hz\n({judged.deviation_place})"): judged.deviation(runs),
        (rocof := f"RoCoF, Hz/s\n({judged.place})"): judged.rocof(runs),
    }
    limits = {
        rocof: judged.rocof_limit,
        deviation: None if judged.has_band else judged.deviation_limit,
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
            for side in set(np.sign(values[worst].dropna())) if (limit := limits[label]) else ():
                axes.axhline(side * limit, color=BAND, linewidth=0.9, linestyle="--", label="limit")
        panels[0].set_ylabel(label)
    for axes, key in zip(grid[-1, 1:], across, strict=True):
        axes.set_xlabel(_ACROSS[key])
        axes.locator_params("x", nbins=3)
    named = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in grid[:, 0])
    handles = {name: handle for each in named for handle, name in each}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3)
    return figure


def requirement(table: pd.DataFrame) -> Figure:
    """Plot the power that each hour needs by itself, over time and against its reserves."""
    figure = Figure(figsize=(9.5, 5.6), layout="constrained")
    panels = figure.subplot_mosaic([["time"] * len(_BESIDE), [*_BESIDE]], sharey=True)
    when = _times(panels["time"], list(table.snapshot.unique()))
    size = 4 if len(when) < 100 else 2
    for at, (name, rows) in enumerate(table.groupby(labels(table), sort=False)):
        appearance: dict[str, Any] = {"color": colour(at), "markersize": size, "marker": "o"}
        times = when[rows.snapshot]
        style = "-" if _is_evenly_spaced(times) else ""
        panels["time"].plot(times, rows.total_mw, linestyle=style, lw=0.7, label=name, **appearance)
        for key in _BESIDE:
            panels[key].plot(rows[key], rows.total_mw, linestyle="", **appearance)
    if len(unsized := when[table.snapshot[table.total_mw.isna()].unique()]):
        on_top: dict[str, Any] = {"transform": panels["time"].get_xaxis_transform(), "color": BAND}
        panels["time"].plot(unsized, [0.97] * len(unsized), "x", label="no rating", **on_top)
    for key, text in _BESIDE.items():
        panels[key].set_xlabel(text)
        panels[key].locator_params("x", nbins=4)
    for key in ("time", "inertia_mws"):
        label_power(panels[key].yaxis, "power of all devices")
    figure.legend(loc="outside upper center", ncols=4)
    return figure


def _is_evenly_spaced(times: pd.Series) -> bool:
    """If not, a line would join hours that are far apart."""
    return bool(times.diff().nunique() <= 1)


def _times(axes: Any, names: list[str]) -> pd.Series:
    """The position of each snapshot on the x axis: its time if the names are dates, or else its
    index."""
    axes.set_xlabel("snapshot")
    times = pd.to_datetime(
        pd.Series(map(without_turn, names), names), format="ISO8601", errors="coerce", utc=True
    )
    if times.notna().all() and all("-" in name for name in names):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return times
    name_ticks(axes, names, most=6, rotation=20)
    return pd.Series(range(len(names)), names)
