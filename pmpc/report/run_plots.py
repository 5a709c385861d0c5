"""Frequency and input over time."""

from itertools import islice
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.buses import label
from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, colour, legend_beside
from pmpc.results.data import RunData

_MOST_LINES = len(COLOURS) - 1
_MOST_BANDS = 6


def frequency(result: RunData) -> Figure:
    """The protected buses against their band, and against the run without control."""
    figure, [axes] = canvas()
    protected = result.controllers.dropna(subset="safe_low_hz")
    trajectory, colours = result.trajectory, bus_colours(result)
    kinds = protected.get("frequency", ["deviation_hz"] * len(protected))
    columns = [f"{kind}_{bus}" for kind, bus in zip(kinds, protected.bus, strict=True)]
    if len(result.uncontrolled):
        _spread(axes, result.uncontrolled, columns, GREY, "without control")
    if len(protected) <= _MOST_LINES:
        for bus, column in zip(protected.bus, columns, strict=True):
            shade = colours.get(bus, COLOURS[-1])
            text = label(result, bus) + ", settled" * column.startswith("settled")
            axes.plot(trajectory.time_s, trajectory[column], color=shade, label=text)
    else:
        _spread(axes, trajectory, columns, COLOURS[0], f"{len(protected)} protected buses")

    _bands(axes, protected, colours)
    axes.set(xlabel="time, s", ylabel=f"deviation from {result.summary['nominal_hz']:g} Hz, in Hz")
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def inputs(result: RunData) -> Figure:
    """What each controller delivers. Of many, the largest are named."""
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
    if not result.summary["peak_mw"]:
        axes.text(
            0.5, 0.7, "no input at any time", ha="center", color=GREY, transform=axes.transAxes
        )
    axes.set(xlabel="time, s", ylabel="input, MW")
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def _bands(axes: Any, protected: pd.DataFrame, colours: dict[int, str]) -> None:
    """A level that is one bus's own has its colour. A side that frequency never comes near would
    only flatten the curves, and is left out."""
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
    """The buses that get a colour of their own, the same in both plots."""
    buses = result.controllers.assign(protected=result.controllers.safe_low_hz.notna())
    ranked = buses.sort_values(["protected", "peak_mw"], ascending=False, kind="stable")
    return {bus: colour(at) for at, bus in enumerate(sorted(ranked.bus[:_MOST_LINES]))}


def _spread(axes: Any, trajectory: pd.DataFrame, columns: list[str], shade: str, text: str) -> None:
    """From the lowest to the highest of several buses."""
    low, high = trajectory[columns].min(axis=1), trajectory[columns].max(axis=1)
    axes.fill_between(
        trajectory.time_s, low, high, color=shade, alpha=0.45, linewidth=1, label=text
    )
