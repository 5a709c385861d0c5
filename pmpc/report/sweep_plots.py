"""Plots of sweeps."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.canvas import (
    BAND,
    COLOURS,
    GREY,
    canvas,
    colour,
    label_power,
    legend_beside,
    name_ticks,
)
from pmpc.report.gap_plots import gap_axis
from pmpc.report.hours_plot import hours
from pmpc.report.judged import JudgedFigures
from pmpc.results.data import UNFINISHED, SweepData

_MOST_SERIES = len(COLOURS)
_MOST_CURVES = 100
_RUN_PANELS = {
    "nadir_hz": "nadir, Hz",
    "max_violation_between_hz": "furthest past the band, Hz",
    "control_cost": "control cost, pu²·s",
    "peak_mw": "peak input, MW",
}
_GAP_PANELS = {"gap": "gap, %", "gap_at_most": "gap at most, %"}


_WORST_PANELS = {"worst_gap": "worst gap, %", "worst_gap_at_most": "worst gap at most, %"}


def figures(result: SweepData) -> dict[str, Figure]:
    """Plot each metric against the varied key with the most values, with one series for each
    setting of the other keys."""
    table = result.sweep[~result.sweep.status.isin(UNFINISHED)]
    if table.empty:
        return {}
    curves = {"curves": _curves(result)} if len(result.curves) else {}
    if "snapshot" in result.summary["varied"] and result.summary["gap"] is None:
        judged = JudgedFigures.of(result.summary, table)
        return {"sweep": hours(table, list(result.sweep.snapshot.unique()), judged)} | curves
    keys = [key for key in result.summary["varied"] if key not in ("trip_bus", "trip_id")]
    across = "trip_mw" if "trip_mw" in keys else max(keys, key=lambda key: table[key].nunique())
    rest = [key for key in keys if key != across and table[key].nunique() > 1]
    series = list(table.groupby(rest, sort=False)) if rest else [((), table)]
    if len(series) > _MOST_SERIES:
        series = [((), table)]

    panels, scale = (_RUN_PANELS, 1) if result.summary["gap"] is None else (_GAP_PANELS, 100)
    if "worst_gap" in table:
        panels, table = _WORST_PANELS, table.drop_duplicates(result.summary["varied"])
        series = [
            (values, rows.loc[rows.index.intersection(table.index)]) for values, rows in series
        ]
    if scale == 1:
        shown = {key: label for key, label in panels.items() if table[key].fillna(0).any()}
        panels = (
            shown or {"worst_machine_hz": "worst machine, Hz"} if "verdict" in table else panels
        )
    columns = 2 if len(panels) % 2 == 0 else len(panels)
    count = len(panels) // columns
    figure, grid = canvas(count, columns, height=1 + 2.4 * count, sharex=True)
    numeric, levels = table[across].dtype.kind in "if", pd.Index(table[across].unique())
    ordered = numeric and across not in ("trip_mw", "simulation.seed")
    for axes, (column, label) in zip(grid, panels.items(), strict=True):
        for at, (values, rows) in enumerate(series):
            rows = rows.sort_values(across) if numeric else rows
            x = rows[across] if numeric else levels.get_indexer(rows[across])
            style = "o-" if ordered and rows[across].is_unique else "o"
            name = ", ".join(_short(value) for value in values) or None
            axes.plot(x, scale * rows[column], style, markersize=4, color=colour(at), label=name)
        axes.set_ylabel(label)
        if scale == 100:
            gap_axis(axes, 100 * table[list(panels)])
        if across == "trip_mw" and column != "nadir_hz" and table[column].nunique() > 1:
            worst = table.loc[table[column].idxmax()]
            point = (worst.trip_mw, scale * worst[column])
            appearance = {"textcoords": "offset points", "ha": "right", "va": "center", "size": 8}
            axes.annotate(f"bus {worst.trip_bus}", point, (-6, 0), **appearance)
    for axes in grid[-columns:]:
        axes.set_xlabel("output of the unit that trips, MW" if across == "trip_mw" else across)
        if not numeric:
            name_ticks(axes, [_short(level) for level in levels], most=6, rotation=20)
    if len(series) > 1:
        handles = grid[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=4, title=", ".join(rest))
    return {"sweep": figure} | curves


def _curves(result: SweepData) -> Figure:
    """Plot the runs over time. If there are many, only the most severe get a colour and a name."""
    table, shown = (
        result.sweep,
        [key for key in result.summary["varied"] if key not in ("trip_id", "trip_mw")],
    )
    has_input = bool(result.curves.input_mw.any())
    figure, panels = canvas(1 + has_input, height=3 + 2.2 * has_input, sharex=True)
    above, below = panels[0], panels[-1]
    furthest = result.curves.deviation_hz.abs().groupby(result.curves.point).max()
    ranked = table.loc[furthest.index].assign(furthest=furthest)
    ranked = ranked.sort_values(
        ["max_violation_between_hz", "peak_mw", "furthest"], ascending=False, kind="stable"
    )
    named = sorted(ranked.index[: _MOST_SERIES - 1])
    curves = result.curves[result.curves.point.isin(ranked.index[:_MOST_CURVES])]
    for point, curve in curves.groupby("point"):
        appearance = {"color": GREY, "linewidth": 0.5, "zorder": 1}
        if point in named:
            name = ", ".join(_short(table.at[point, key]) for key in shown)
            appearance = {"color": colour(named.index(point)), "linewidth": 1.1, "label": name}
        above.plot(curve.time_s, curve.deviation_hz, **appearance)
        if has_input:
            below.plot(curve.time_s, curve.input_mw, **appearance)
    below.set_xlabel("time, s")
    label_power(below.yaxis, "total input")
    has_band = "protected" in result.summary["scenario"]["control"]
    above.set_ylabel("worst protected bus, Hz" if has_band else "worst machine, Hz")
    for edge_hz in _band_of(result.summary):
        if edge_hz * result.curves.deviation_hz.mean() > 0:
            above.axhline(edge_hz, color=BAND, linewidth=0.8, linestyle="--")
    legend_beside(above, ",\n".join(shown))
    return figure


def _band_of(summary: Mapping[str, Any]) -> list[float]:
    """The edges of the safe band, if all buses and all points of the sweep have the same band."""
    control = summary["scenario"]["control"]
    varies = any(key.startswith(("control.safe_hz", "case")) for key in summary["varied"])
    if "protected" not in control or varies or isinstance(band := control["safe_hz"], dict):
        return []
    return band if isinstance(band, list) else [-band, band]


def _short(value: object) -> str:
    text = str(value)
    return text if len(text) <= 20 else f"…{text[-19:]}"
