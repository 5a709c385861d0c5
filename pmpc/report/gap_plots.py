"""The gap over a run, and the plans that show why it is there."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, legend_beside, name_ticks
from pmpc.results.data import GapData

_PLANS = {
    "reference": ("reference", GREY, "--"),
    "q_cvx": ("Q_cvx", COLOURS[1], "-"),
    "q_disc": ("Q_disc", COLOURS[0], ":"),
}
_BUSES = 4
_COSTS = {
    "reference_cost": ("reference", "^", GREY),
    "q_cvx": ("Q_cvx", "o", COLOURS[1]),
    "q_disc": ("Q_disc", ".", COLOURS[0]),
    "lower_bound": ("lower bound", "_", "black"),
}


def figures(result: GapData) -> dict[str, Figure]:
    drawn = {"gaps": _rows(result.gap)}
    if len(result.steps):
        drawn["steps"] = _steps(result.steps)
    if len(result.plans):
        drawn["plans"] = _plans(result.plans, result.summary["base_mva"])
    return drawn


def gap_axis(axes: Axes, percents: pd.DataFrame | pd.Series) -> None:
    """Scale the gap axis linearly up to 0.1% and logarithmically above, so that small gaps show
    beside large ones."""
    values = percents.to_numpy(float)
    most = max(0.1, values[np.isfinite(values)].max(initial=0))
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.5)
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.set_ylim(0, 10 ** np.ceil(np.log10(1.1 * most)))


def _steps(steps: pd.DataFrame) -> Figure:
    """Plot the gap over time. With several regions, each step shows the largest gap."""
    figure, [axes] = canvas(height=3.2)
    worst = 100 * steps.groupby("time_s")[["gap", "gap_at_most"]].max().replace(np.inf, np.nan)
    axes.vlines(worst.index, worst.gap, worst.gap_at_most, color=COLOURS[4], label="not ruled out")
    axes.plot(
        worst.index, worst.gap, ".", markersize=3, color=COLOURS[0], label="gap", clip_on=False
    )
    if len(lost := steps.time_s[steps.q_cvx.isna()]):
        axes.plot(lost, 0 * lost, "x", color=BAND, label="Q_cvx has no solution", clip_on=False)
    axes.set(xlabel="time, s", ylabel="gap, %")
    gap_axis(axes, worst)
    legend_beside(axes)
    return figure


def _plans(plans: pd.DataFrame, base_mva: float) -> Figure:
    """Plot the planned input and frequency at the buses where the plans' inputs differ most."""
    solved = plans[plans.plan != "reference"] if plans.plan.nunique() > 1 else plans
    inputs = solved.pivot(index=["bus", "time_s"], columns="plan", values="input_pu")
    apart = (
        (inputs.max(axis=1) - inputs.min(axis=1) + 1e-6 * inputs.abs().max(axis=1))
        .groupby("bus")
        .sum()
    )
    buses = sorted(apart.nlargest(_BUSES).index)
    figure, grid = canvas(2, len(buses), height=4.6, sharex=True)
    for above, below, bus in zip(grid[: len(buses)], grid[len(buses) :], buses, strict=True):
        own = plans[plans.bus == bus]
        for name, rows in own.groupby("plan", sort=False):
            label, shade, style = _PLANS[name]
            above.plot(
                rows.time_s,
                base_mva * rows.input_pu,
                style,
                color=shade,
                drawstyle="steps-post",
                label=label,
            )
            below.plot(rows.time_s, rows.frequency_hz, style, color=shade)
        side = own.threshold_low_hz if own.frequency_hz.mean() < 0 else own.threshold_high_hz
        below.axhline(side.iloc[0], color=BAND, linewidth=0.8)
        above.set_title(f"bus {bus}")
        below.set_xlabel("time, s")
    grid[0].set_ylabel("input, MW")
    grid[len(buses)].set_ylabel("frequency, Hz")
    grid[0].plot([], [], color=BAND, linewidth=0.8, label="threshold")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _rows(table: pd.DataFrame) -> Figure:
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
        above = (most - least)[open_].clip(lower=0).fillna(0).to_numpy()
        shares.errorbar(
            x[open_],
            least[open_],
            [0 * above, above],
            fmt="o",
            capsize=3,
            color=COLOURS[4],
            label="bracketed",
        )
    shares.set(ylabel="gap, %", xlim=(-0.7, len(x) - 0.3))
    gap_axis(shares, pd.concat([least, most]))
    regional = table.region.nunique() > 1
    names = [
        f"{t:.4g}" + f"\n{r}" * regional for t, r in zip(table.time_s, table.region, strict=True)
    ]
    name_ticks(shares, names)
    shares.set_xlabel("time, s" + ", and region" * regional)
    for axes in (costs, shares):
        legend_beside(axes)
    return figure
