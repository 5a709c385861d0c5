"""Fits a plot to a given width, such as a journal's column, without shrinking its text."""

from textwrap import fill
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

_WIDE_IN = 6.0  # below which panels are stacked, and legends go underneath
_PANEL_IN = 1.7  # the least height of a panel
_CHARACTER_EM = 0.55


def resized(figure: Figure, width_in: float) -> Figure:
    width, height = figure.get_size_inches()
    panels = [each for each in figure.axes if each.get_subplotspec() and each.get_label() == ""]
    if width_in >= _WIDE_IN:
        figure.set_size_inches(width_in, max(height * width_in / width, 0.8 * height))
        return figure
    stack = figure.add_gridspec(max(len(panels), 1), 1)
    entries: dict[str, Any] = {}
    title = ""
    for at, axes in enumerate(panels):
        axes.set_subplotspec(stack[at])
        for label, room_in in ((axes.yaxis.label, _PANEL_IN), (axes.title, 0.8 * width_in)):
            characters = int(72 * room_in / (_CHARACTER_EM * float(label.get_fontsize())))
            label.set_text(fill(label.get_text(), characters))
        if axes.get_xscale() == "linear" and isinstance(
            axes.xaxis.get_major_locator(), MaxNLocator
        ):
            axes.locator_params("x", nbins=5)
    for legend in [*figure.legends, *filter(None, (each.get_legend() for each in panels))]:
        names = (each.get_text() for each in legend.get_texts())
        entries |= dict(zip(names, legend.legend_handles, strict=True))
        title = title or legend.get_title().get_text()
        legend.remove()
    rows = 0
    if entries:
        em_in = float(panels[0].yaxis.label.get_fontsize()) / 72
        columns = max(int(width_in / (em_in * (_CHARACTER_EM * max(map(len, entries)) + 4))), 1)
        rows = -(-len(entries) // columns) + bool(title)
        figure.legend(
            list(entries.values()),
            list(entries),
            title=title,
            loc="outside lower center",
            ncols=columns,
            columnspacing=1,
        )
    figure.set_size_inches(width_in, _PANEL_IN * max(len(panels), 1.3) + 0.5 + 0.2 * rows)
    return figure
