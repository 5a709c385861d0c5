"""The loop's modes, and the delays and lags with which it is stable."""

from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pmpc.report.canvas import BAND, COLOURS, GREY, canvas, legend_beside
from pmpc.results.data import MarginsData

_SHADES = {"unstable": "#f6d5d2", "stable": "#cfe8dc"}


def figures(result: MarginsData) -> dict[str, Figure]:
    return {"modes": modes(result), **({"timing": timing(result)} if len(result.timing) else {})}


def modes(result: MarginsData) -> Figure:
    figure, (axes,) = canvas()
    table = result.modes
    intact, closed = table.case == result.margins.case[0], table.loop == "closed"
    shown = closed if closed.any() else ~closed
    kinds = [
        (shown & ~intact, "after a trip", {"marker": ".", "color": COLOURS[4]}),
        (~shown & intact, "intact, no control", {"marker": "x", "color": GREY}),
        (shown & intact, "intact", {"marker": "o", "color": COLOURS[0], "fillstyle": "none"}),
    ]
    for rows, label, style in kinds:
        if rows.any():
            own = table[rows]
            axes.plot(own.growth_per_s, own.frequency_hz, linestyle="", label=label, **style)
    right = max(0.5, 1.5 * table.growth_per_s.max())
    axes.axvspan(0, right, color=_SHADES["unstable"], zorder=0, label="unstable")
    axes.axvline(0, color=BAND, linewidth=0.8)
    axes.set(xlabel="growth, 1/s", ylabel="frequency, Hz", xlim=(None, right))
    legend_beside(axes)
    return figure


def timing(result: MarginsData) -> Figure:
    cases = result.timing.groupby("case", sort=False)
    figure, panels = canvas(1, len(cases), sharey=True)
    own_ms = 1e3 * result.summary["delay_s"], 1e3 * result.summary["lag_s"]
    for axes, (case, points) in zip(panels, cases, strict=True):
        stable = points.pivot(index="lag_s", columns="delay_s", values="stable").astype(float)
        shades = ListedColormap(list(_SHADES.values()))
        places = 1e3 * stable.columns, 1e3 * stable.index
        axes.pcolormesh(*places, stable, cmap=shades, vmin=0, vmax=1, edgecolor="white")
        (mark,) = axes.plot(*own_ms, "k+", markersize=12, label="the scenario's devices")
        axes.set(title=str(case), xlabel="delay, ms")
    panels[0].set_ylabel("lag, ms")
    handles = [mark, *(Patch(color=shade, label=name) for name, shade in _SHADES.items())]
    figure.legend(handles=handles, loc="outside upper center", ncols=3)
    return figure
