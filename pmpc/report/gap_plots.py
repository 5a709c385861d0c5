"""The gap over a run, and the plans that show why it is there."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, legend_beside
from pmpc.results.data import GapData

_PLANS = {
    "reference": ("reference", GREY, "--"),
    "q_cvx": ("Q_cvx", COLOURS[1], "-"),
    "q_disc": ("Q_disc", COLOURS[0], ":"),
}
_BUSES = 4


def figures(result: GapData) -> dict[str, Figure]:
    drawn = {"steps": _steps(result.steps)} if len(result.steps) else {}
    return drawn | (
        {"plans": _plans(result.plans, result.summary["base_mva"])} if len(result.plans) else {}
    )


def _steps(steps: pd.DataFrame) -> Figure:
    """Of several regions, the largest at each step."""
    figure, [axes] = canvas(height=3.2)
    worst = 100 * steps.groupby("time_s")[["gap", "gap_at_most"]].max().replace(np.inf, np.nan)
    axes.vlines(worst.index, worst.gap, worst.gap_at_most, color=COLOURS[4], label="not ruled out")
    axes.plot(
        worst.index, worst.gap, ".", markersize=3, color=COLOURS[0], label="gap", clip_on=False
    )
    if len(lost := steps.time_s[steps.q_cvx.isna()]):
        axes.plot(lost, 0 * lost, "x", color=BAND, label="Q_cvx has no solution", clip_on=False)
    axes.set(
        xlabel="time, s", ylabel="gap, %", ylim=(0, 1.1 * max(0.1, worst.fillna(0).max().max()))
    )
    legend_beside(axes)
    return figure


def _plans(plans: pd.DataFrame, base_mva: float) -> Figure:
    """At the buses whose inputs differ most."""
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
