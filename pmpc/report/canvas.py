"""The style that all plots share. Figures are made without pyplot, so they need no display."""

from typing import Any

from matplotlib.figure import Figure

from pmpc.basics.units import prefix_for

# Okabe and Ito's colours, which people with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, BAND = "#8a939e", "#b3261e"

STYLE: Any = {
    "font.size": 9.5,
    "text.parse_math": False,  # a name with a $ in it stays text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebef",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
}


def canvas(
    rows: int = 1, columns: int = 1, height: float = 3.6, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes as a flat array."""
    figure = Figure(figsize=(9.5, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def legend_beside(axes: Any, title: str | None = None) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), title=title, alignment="left")


def name_ticks(axes: Any, names: list[str], most: int = 12, **style: Any) -> None:
    stride = -(-len(names) // most) | 1  # odd, so that two regions take turns
    axes.set_xticks(range(0, len(names), stride), names[::stride], **style)


def label_power(axis: Any, what: str, unit: str = "W") -> None:
    """Label an axis whose data are in MW or MWh, once they are drawn. Small values are shown in kW
    or kWh."""
    letter, factor = prefix_for(max(map(abs, axis.get_view_interval())))
    if factor != 1:
        axis.set_major_formatter(lambda value, _: f"{factor * value:zg}".replace("-", "−"))
    axis.set_label_text(f"{what}, {letter}{unit}")
