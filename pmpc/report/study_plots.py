"""Plots of gap studies and sweeps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.canvas import COLOURS, GREY, canvas, colour, legend_beside
from pmpc.results.data import UNFINISHED, SweepData

_MOST_SERIES = len(COLOURS)
_MOST_TICKS = 12
_MOST_CURVES = 100
_COSTS = {
    "reference_cost": ("reference", "^", GREY),
    "q_cvx": ("Q_cvx", "o", COLOURS[1]),
    "q_disc": ("Q_disc", ".", COLOURS[0]),
    "lower_bound": ("lower bound", "_", "black"),
}
_RUN_PANELS = {
    "nadir_hz": "nadir, Hz",
    "max_violation_between_hz": "furthest past the band, Hz",
    "control_cost": "control cost, pu²·s",
    "peak_mw": "peak input, MW",
}
_GAP_PANELS = {"gap": "gap, %", "gap_at_most": "gap at most, %"}


def gaps(table: pd.DataFrame) -> Figure:
    """Each row's costs, and its gap with the bracket that the lower bound leaves."""
    figure, [costs, shares] = canvas(2, height=5.2, sharex=True)
    x = np.arange(len(table))
    for column, (label, marker, shade) in _COSTS.items():
        hollow = "none" if column == "q_cvx" else shade
        costs.plot(
            x,
            table[column],
            marker,
            color=shade,
            markerfacecolor=hollow,
            markersize=12 if marker == "_" else 8,
            label=label,
        )
    positive = table.lower_bound[table.lower_bound > 1e-9]
    if len(positive) and table.reference_cost.max() > 100 * positive.min():
        costs.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        costs.yaxis.set_major_formatter("{x:g}")
    costs.set_ylim(bottom=0)
    costs.set(ylabel="cost")

    least, most = 100 * table.gap, 100 * table.gap_at_most.replace(np.inf, np.nan)
    open_ = (table.status == "bracketed").to_numpy()
    if not open_.all():
        shares.plot(x[~open_], least[~open_], "o", color=COLOURS[2], label="proved", clip_on=False)
    if open_.any():
        above = (most - least)[open_].clip(lower=0).fillna(0)
        shares.errorbar(
            x[open_],
            least[open_],
            [0 * above, above],
            fmt="o",
            capsize=3,
            color=COLOURS[4],
            label="bracketed",
        )
    shares.set(
        ylabel="gap, %", ylim=(0, 1.15 * max(0.1, most.fillna(0).max())), xlim=(-0.7, len(x) - 0.3)
    )
    regional = table.region.nunique() > 1
    names = [
        f"{t:.4g}" + f"\n{r}" * regional for t, r in zip(table.time_s, table.region, strict=True)
    ]
    _ticks(shares, names)
    shares.set_xlabel("time, s" + ", and region" * regional)
    for axes in (costs, shares):
        legend_beside(axes)
    return figure


def sweep(result: SweepData) -> dict[str, Figure]:
    """Each figure against the key with most values, in one series for each setting of the rest."""
    table = result.sweep[~result.sweep.status.isin(UNFINISHED)]
    if table.empty:
        return {}
    keys = [key for key in result.summary["varied"] if key not in ("trip_bus", "trip_id")]
    across = "trip_mw" if "trip_mw" in keys else max(keys, key=lambda key: table[key].nunique())
    rest = [key for key in keys if key != across and table[key].nunique() > 1]
    series = list(table.groupby(rest, sort=False)) if rest else [((), table)]
    if len(series) > _MOST_SERIES:
        series = [((), table)]

    panels, scale = (_RUN_PANELS, 1) if result.summary["gap"] is None else (_GAP_PANELS, 100)
    figure, grid = canvas(len(panels) // 2, 2, height=1 + 1.2 * len(panels), sharex=True)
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
        if across == "trip_mw" and column != "nadir_hz" and table[column].nunique() > 1:
            worst = table.loc[table[column].idxmax()]
            point = (worst.trip_mw, scale * worst[column])
            look = {"textcoords": "offset points", "ha": "right", "va": "center", "size": 8}
            axes.annotate(f"bus {worst.trip_bus}", point, (-6, 0), **look)
    for axes in grid[-2:]:
        axes.set_xlabel("output of the unit that trips, MW" if across == "trip_mw" else across)
        if not numeric:
            _ticks(axes, [_short(level) for level in levels], most=6, rotation=20)
    if len(series) > 1:
        handles = grid[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=4, title=", ".join(rest))
    return {"sweep": figure} | ({"curves": _curves(result)} if len(result.curves) else {})


def _curves(result: SweepData) -> Figure:
    """Every run. Of many, the most severe get a colour and a name."""
    table, shown = (
        result.sweep,
        [key for key in result.summary["varied"] if key not in ("trip_id", "trip_mw")],
    )
    figure, (above, below) = canvas(2, height=5.2, sharex=True)
    ranked = table.sort_values(
        ["max_violation_between_hz", "peak_mw"], ascending=False, kind="stable"
    )
    named = sorted(ranked.index[: _MOST_SERIES - 1])
    curves = result.curves[result.curves.point.isin(ranked.index[:_MOST_CURVES])]
    for point, curve in curves.groupby("point"):
        look = {"color": GREY, "linewidth": 0.5, "zorder": 1}
        if point in named:
            name = ", ".join(_short(table.at[point, key]) for key in shown)
            look = {"color": colour(named.index(point)), "linewidth": 1.1, "label": name}
        above.plot(curve.time_s, curve.deviation_hz, **look)
        below.plot(curve.time_s, curve.input_mw, **look)
    above.set_ylabel("worst protected bus, Hz")
    below.set(xlabel="time, s", ylabel="total input, MW")
    legend_beside(above, ",\n".join(shown))
    return figure


def _ticks(axes: Any, names: list[str], most: int = _MOST_TICKS, **style: Any) -> None:
    stride = -(-len(names) // most) | 1  # odd, so that two regions take turns
    axes.set_xticks(range(0, len(names), stride), names[::stride], **style)


def _short(value: object) -> str:
    text = str(value)
    return text if len(text) <= 20 else f"…{text[-19:]}"
