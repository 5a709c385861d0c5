"""Frequency and input over time."""

from itertools import islice
from math import isfinite
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.buses import label
from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, colour, label_power, legend_beside
from pmpc.report.judged import PLACES
from pmpc.results.data import LIMITS, RunData

_MOST_LINES = len(COLOURS) - 1
_MOST_BANDS = 6


def frequency(result: RunData) -> Figure:
    """The protected buses against their band, and against the run without control."""
    figure, [axes] = canvas()
    protected = result.controllers.dropna(subset="safe_low_hz")
    trajectory, colours = result.trajectory, bus_colours(result)
    kinds = protected.get("frequency", ["deviation_hz"] * len(protected))
    columns = [f"{kind}_{bus}" for kind, bus in zip(kinds, protected.bus, strict=True)]
    if len(result.uncontrolled) and columns:
        _spread(axes, result.uncontrolled, columns, GREY, "without control")
    if len(protected) <= _MOST_LINES:
        for bus, column in zip(protected.bus, columns, strict=True):
            shade = colours.get(bus, COLOURS[-1])
            text = label(result, bus) + ", settled" * column.startswith("settled")
            axes.plot(trajectory.time_s, trajectory[column], color=shade, label=text)
    else:
        _spread(axes, trajectory, columns, COLOURS[0], f"{len(protected)} protected buses")

    for at, column in enumerate(trajectory.filter(like="island_hz_").columns[:_MOST_LINES]):
        text = f"centre of island {at + 1}"
        axes.plot(
            trajectory.time_s, trajectory[column], "--", color=colour(-1 - at), label=text, zorder=3
        )
    if protected.empty:
        if "island_hz_1" not in trajectory:
            axes.plot(trajectory.time_s, trajectory.coi_deviation_hz, label="centre of inertia")
        _worst_place(axes, trajectory, "worst_machine_hz", COLOURS[1], "worst machine")
    else:
        _bands(axes, protected, colours)
    axes.set(xlabel="time, s", ylabel=f"deviation from {result.summary['nominal_hz']:g} Hz, in Hz")
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def judged(result: RunData) -> list[Any]:
    """The rows of the run's table of limits, except the row of the safe band."""
    return [row for row in result.limits.itertuples() if f"judged_{row.limit}" in result.trajectory]


def limits(result: RunData) -> Figure:
    """Each limit, with the value that comes nearest to it at each time."""
    rows, trajectory = judged(result), result.trajectory
    figure, panels = canvas(len(rows), height=0.8 + 2 * len(rows), sharex=True)
    for axes, row in zip(panels, rows, strict=True):
        column, (what, unit) = f"judged_{row.limit}", LIMITS[row.limit]
        if column in result.uncontrolled:
            _worst_place(axes, result.uncontrolled, column, GREY, "without control")
        _worst_place(axes, trajectory, column, COLOURS[0], PLACES[row.at])
        for at, bound in enumerate(filter(isfinite, (row.low, row.high))):
            axes.axhline(bound, color=BAND, linewidth=0.9, label=None if at else "limit")
        if row.status == "not reached":
            appearance = {"ha": "center", "color": GREY, "transform": axes.transAxes}
            axes.text(0.5, 0.5, "the run ends before this limit counts", **appearance)
        axes.set(ylabel=f"{what}, {unit}", xlim=(0, result.summary["simulated_s"] or None))
        legend_beside(axes)
    panels[-1].set_xlabel("time, s")
    return figure


def _worst_place(axes: Any, table: pd.DataFrame, column: str, shade: str, text: str) -> None:
    """Plot the value at the worst location over time. The line is interrupted where that value
    jumps from one sign to the other."""
    values = table[column]
    leaps = (values * values.shift() < 0) & (values.diff().abs() > 0.1 * values.abs().max())
    axes.plot(table.time_s, values.mask(leaps), color=shade, linewidth=1.1, label=text)


def inputs(result: RunData) -> Figure:
    """Plot the power that each controller delivers. If there are many, only the largest are
    named."""
    figure, [axes] = canvas(height=3.2)
    time_s = result.trajectory.time_s
    power = result.trajectory.filter(like="control_pu_") * result.summary["base_mva"]
    named = bus_colours(result)
    others = [f"control_pu_{bus}" for bus in result.controllers.bus if bus not in named]
    for at, column in enumerate(others):
        text = None if at else f"{len(others)} more"
        axes.plot(
            time_s, power[column], color=GREY, linewidth=0.5, drawstyle="steps-post", label=text
        )
    for bus, shade in named.items():
        column = power[f"control_pu_{bus}"]
        axes.plot(
            time_s,
            column,
            color=shade,
            linewidth=1.1,
            drawstyle="steps-post",
            label=label(result, bus),
        )
    responses = result.trajectory.filter(like="response_pu_") * result.summary["base_mva"]
    for at, name in enumerate(responses.columns[:_MOST_LINES]):
        text = f"response {at} ({result.summary['scenario']['response'][at]['kind']})"
        axes.plot(time_s, responses[name], "--", color=colour(-1 - at), linewidth=1.1, label=text)
    if len((recharging := result.trajectory.filter(like="recharge_pu_")).columns):
        total_mw = recharging.sum(axis=1) * result.summary["base_mva"]
        axes.plot(time_s, total_mw, ":", color="black", linewidth=1.1, label="recharging, in all")
    if not (result.summary["peak_mw"] or responses.any(axis=None)):
        axes.text(
            0.5, 0.7, "no input at any time", ha="center", color=GREY, transform=axes.transAxes
        )
    axes.set_xlabel("time, s")
    label_power(axes.yaxis, "input")
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def _bands(axes: Any, protected: pd.DataFrame, colours: dict[int, str]) -> None:
    """Draw the safe bands and the thresholds. A level that belongs to a single bus has that bus's
    colour. A side that frequency never comes near would only flatten the curves, and is left
    out."""
    near = {
        "low": protected.nadir_hz <= protected.threshold_low_hz,
        "high": protected.zenith_hz >= protected.threshold_high_hz,
    }
    sides = [side for side in near if near[side].any()] or list(near)
    own = colours if 1 < len(protected) <= _MOST_LINES else {}
    for kind, text, style in (("safe", "safe band", "-"), ("threshold", "threshold", ":")):
        axes.plot([], [], style, color=BAND, linewidth=0.9, label=text)
        for side in sides:
            for level, rows in islice(protected.groupby(f"{kind}_{side}_hz"), _MOST_BANDS):
                shade = own.get(rows.bus.iloc[0], BAND) if len(rows) == 1 else BAND
                axes.axhline(level, color=shade, linestyle=style, linewidth=0.9, zorder=1)


def bus_colours(result: RunData) -> dict[int, str]:
    """The buses that get a colour of their own, the same in every plot of the run."""
    buses = result.controllers.assign(protected=result.controllers.safe_low_hz.notna())
    ranked = buses.sort_values(["protected", "peak_mw"], ascending=False, kind="stable")
    return {bus: colour(at) for at, bus in enumerate(sorted(ranked.bus[:_MOST_LINES]))}


def _spread(axes: Any, trajectory: pd.DataFrame, columns: list[str], shade: str, text: str) -> None:
    """Shade the range from the lowest to the highest frequency of several buses."""
    low, high = trajectory[columns].min(axis=1), trajectory[columns].max(axis=1)
    axes.fill_between(
        trajectory.time_s, low, high, color=shade, alpha=0.45, linewidth=1, label=text
    )
