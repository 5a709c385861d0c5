"""The network with its regions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pmpc.basics.arrays import ints
from pmpc.grids.conventions import FIRST_STAR_POINT
from pmpc.report.canvas import COLOURS, GREY, canvas
from pmpc.report.layout import layout
from pmpc.results.data import RunData

_ALL_NAMED_UP_TO = 70  # buses
_MOST_NAMES = 25
_LINE, _NO_REGION = "#c3c9d1", "#dde1e6"
_CONTROLLED_EDGE, _PROTECTED_EDGE = 1.0, 2.4


def network(result: RunData) -> Figure:
    buses, lines = result.network_buses.set_index("bus"), result.network_lines
    ends = ints([buses.index.get_indexer(lines[end]) for end in ("from_bus", "to_bus")])
    points = layout(len(buses), ends)
    small = len(buses) <= _ALL_NAMED_UP_TO
    regions = buses.regions.str.split().explode().dropna().unique()
    shades = {name: COLOURS[at % (len(COLOURS) - 1)] for at, name in enumerate(regions)}
    marks = _marks(buses, result.controllers, shades, small).assign(x=points[:, 0], y=points[:, 1])

    figure, [axes] = canvas(height=4.2 if len(buses) < 15 else 6.4)
    segments, width = list(points[ends.T]), 1 if small else 0.4
    axes.add_collection(LineCollection(segments, colors=_LINE, linewidths=width, zorder=1))
    # The larger a mark, the later it is drawn, so that no controlled bus is covered.
    for (area, marker), each in marks.groupby(["area", "marker"]):
        axes.scatter(
            each.x, each.y, area, each.fill, marker=marker, edgecolors="black", linewidths=each.edge
        )
    if small:
        _name_all(axes, marks)
    else:
        _name_apart(axes, marks, result.controllers.nlargest(_MOST_NAMES, "peak_mw").bus)
    axes.set_axis_off()
    axes.margins(0.05)
    figure.legend(handles=_key(shades, (marks.fill == GREY).any()), loc="outside right upper")
    return figure


def _marks(
    buses: pd.DataFrame, controlled: pd.DataFrame, shades: dict[str, str], small: bool
) -> pd.DataFrame:
    """How each bus is drawn."""
    edge = np.where(controlled.safe_low_hz.notna(), _PROTECTED_EDGE, _CONTROLLED_EDGE)
    edge = pd.Series(edge, controlled.bus).reindex(buses.index, fill_value=0.0)
    least_area = 230 if small else np.clip(6000 / len(buses), 1, 25)
    return pd.DataFrame(
        {
            "marker": np.where(buses.inertia > 0, "s", "o"),
            "fill": [shades.get(homes, GREY) if homes else _NO_REGION for homes in buses.regions],
            "area": np.select([edge > 0, buses.regions != ""], [45, 12]).clip(min=least_area),
            "edge": edge * (1 if small else 0.6),
        }
    )


def _name_all(axes: Any, marks: pd.DataFrame) -> None:
    for bus, mark in marks.iterrows():
        name = str(bus) if bus < FIRST_STAR_POINT else "Y"
        style = {
            "fontsize": 7.5 if len(name) < 4 else 5,
            "color": "black" if mark.fill == _NO_REGION else "white",
        }
        axes.text(mark.x, mark.y, name, ha="center", va="center_baseline", **style)


def _name_apart(axes: Any, marks: pd.DataFrame, buses: pd.Series) -> None:
    """Name each bus unless its name would cover an earlier one."""
    points = marks[["x", "y"]]
    room = (points.max() - points.min()) * (0.07, 0.035)
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.6}
    located: list[pd.Series] = []
    for bus, point in points.loc[buses].iterrows():
        if all(((point - other).abs() > room).any() for other in located):
            located.append(point)
            axes.annotate(bus, tuple(point), (6, 5), textcoords="offset points", size=8, bbox=box)


def _key(shades: dict[str, str], shared: bool) -> list[Line2D]:
    def entry(label: str, marker: str = "o", fill: str = _NO_REGION, edge: float = 0) -> Line2D:
        return Line2D([], [], ls="", marker=marker, ms=9, mfc=fill, mec="k", mew=edge, label=label)

    key = [
        entry("machine", "s"),
        entry("other bus"),
        entry("controlled", edge=_CONTROLLED_EDGE),
        entry("protected", edge=_PROTECTED_EDGE),
    ]
    if len(shades) < len(COLOURS):
        key += [entry(f"region {name}", fill=shade) for name, shade in shades.items()]
    else:
        key.append(entry(f"{len(shades)} regions,\nin six colours", fill=COLOURS[0]))
    if shared:
        key.append(entry("in several regions", fill=GREY))
    return key
