"""Plots of the real devices, the meters and the grid-forming units of a run."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmpc.report.buses import label
from pmpc.report.canvas import COLOURS, GREY, canvas, colour, label_power, legend_beside
from pmpc.report.run_plots import bus_colours
from pmpc.results.data import RunData

_PANELS = 4


def commands(result: RunData) -> Figure:
    """Plot the command and the delivered power of the devices with the highest peak power."""
    buses, trajectory = result.controllers.nlargest(_PANELS, "peak_mw").bus, result.trajectory
    figure, panels = canvas(len(buses), height=0.8 + 1.3 * len(buses), sharex=True)
    colours, base_mva = bus_colours(result), result.summary["base_mva"]
    for axes, bus in zip(panels, sorted(buses), strict=True):
        asked, given = (
            trajectory[f"{kind}_pu_{bus}"] * base_mva for kind in ("command", "control")
        )
        axes.plot(trajectory.time_s, asked, color=GREY, linewidth=0.7, label="command")
        axes.plot(trajectory.time_s, given, color=colours.get(bus), label="delivered")
        label_power(axes.yaxis, label(result, bus).replace(" (", "\n("))
        axes.margins(x=0)
        legend_beside(axes)
    panels[-1].set_xlabel("time, s")
    _say_if_some(panels[0], len(result.controllers), "devices that deliver most")
    return figure


def estimates(result: RunData) -> Figure:
    """Plot the true and the estimated frequency of the protected buses that deviate most, with the
    estimation error below."""
    protected, trajectory = result.controllers.dropna(subset="safe_low_hz"), result.trajectory
    furthest = protected[["nadir_hz", "zenith_hz"]].abs().max(axis=1).nlargest(_PANELS).index
    figure, (above, below) = canvas(2, height=4.2, sharex=True, height_ratios=[2, 1])
    colours = bus_colours(result)
    for row in protected.loc[sorted(furthest)].itertuples():
        true, estimate = (
            trajectory[f"{kind}_{row.bus}"] for kind in (row.frequency, "estimate_hz")
        )
        shade = colours.get(row.bus)
        above.plot(trajectory.time_s, true, color=shade, label=label(result, row.bus))
        above.plot(trajectory.time_s, estimate, ":", color="black", linewidth=0.9)
        below.plot(trajectory.time_s, 1e3 * (estimate - true), color=shade, linewidth=0.7)
    above.plot([], [], ":", color="black", linewidth=0.9, label="estimate")
    above.set_ylabel("deviation, Hz")
    below.set(xlabel="time, s", ylabel="error, mHz")
    below.margins(x=0)
    above.margins(x=0)
    legend_beside(above)
    _say_if_some(above, len(protected), "protected buses that move furthest")
    return figure


def charge(result: RunData) -> Figure:
    figure, [axes] = canvas(height=2.8)
    colours = bus_colours(result)
    for name, column in result.trajectory.filter(regex="^charge_").items():
        bus = int(name.removeprefix("charge_"))
        named = label(result, bus) if bus in colours else None
        axes.plot(result.trajectory.time_s, 100 * column, color=colours.get(bus, GREY), label=named)
    for at, (name, column) in enumerate(result.trajectory.filter(like="unit_charge_").items()):
        named = f"unit at {label(result, int(name.removeprefix('unit_charge_')))}"
        shown = named if at < len(COLOURS) else None
        axes.plot(result.trajectory.time_s, 100 * column, "--", color=colour(at), label=shown)
    axes.set(xlabel="time, s", ylabel="state of charge, %", ylim=(-2, 102))
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def units(result: RunData) -> Figure:
    """Plot how far the grid-forming units of each bus depart from their dispatch. The buses with
    the largest change get a colour and a name."""
    figure, [axes] = canvas(height=2.8)
    power = result.trajectory.filter(regex="^unit_mw_")
    change = power - power.head(1).sum()
    named = sorted(change.abs().max().nlargest(len(COLOURS) - 1).index)
    for name, column in change.items():
        appearance: dict[str, Any] = {"color": GREY, "linewidth": 0.6}
        if name in named:
            bus = int(name.removeprefix("unit_mw_"))
            appearance = {"color": COLOURS[named.index(name)], "label": label(result, bus)}
        axes.plot(result.trajectory.time_s, column, **appearance)
    axes.set_xlabel("time, s")
    label_power(axes.yaxis, "change of output")
    axes.margins(x=0)
    legend_beside(axes)
    return figure


def _say_if_some(axes: Axes, count: int, which: str) -> None:
    if count > _PANELS:
        axes.set_title(f"the {_PANELS} {which}, of {count}", loc="left", fontsize="medium")
