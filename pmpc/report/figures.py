"""The plots of each kind of result."""

from numbers import Real
from typing import Any

from matplotlib import rc_context, rcParams, rcParamsDefault
from matplotlib.figure import Figure

from pmpc.basics.errors import InputError
from pmpc.report import (
    equipment_plots,
    gap_plots,
    margins_plots,
    paper_plots,
    replay_plot,
    run_plots,
    size_plot,
    sweep_plots,
)
from pmpc.report.canvas import STYLE
from pmpc.report.hours_plot import requirement
from pmpc.report.network_plot import network
from pmpc.report.resizing import resized
from pmpc.report.run_page import EQUIPMENT_PLOTS, has_inputs
from pmpc.report.run_plots import judged
from pmpc.results.data import (
    Data,
    GapData,
    MarginsData,
    PaperData,
    ReplayData,
    RunData,
    SizeData,
    SweepData,
)


def figures_of(result: Data, width_in: float | None = None) -> dict[str, Figure]:
    """In the reports' style or, at a given width, in the user's."""
    if width_in is None:
        return _drawn(result, STYLE)
    if not (isinstance(width_in, Real) and 2 <= width_in <= 100):
        raise InputError(f"width_in is {width_in!r}; give a width of 2 to 100 inches")
    style = {key: own for key, own in STYLE.items() if rcParams[key] == rcParamsDefault[key]}
    style |= {key: 8 for key in ("font.size", "axes.titlesize") if key in style}
    with rc_context(style):
        return {name: resized(each, width_in) for name, each in _drawn(result, style).items()}


def _drawn(result: Data, style: Any) -> dict[str, Figure]:
    with rc_context(style):
        match result:
            case RunData():
                return {
                    "frequency": run_plots.frequency(result),
                    **({"limits": run_plots.limits(result)} if judged(result) else {}),
                    **({"inputs": run_plots.inputs(result)} if has_inputs(result) else {}),
                    **{
                        name: getattr(equipment_plots, name)(result)
                        for name, (_, prefix) in EQUIPMENT_PLOTS.items()
                        if result.trajectory.columns.str.startswith(prefix).any()
                    },
                    "network": network(result),
                }
            case GapData():
                return gap_plots.figures(result)
            case SizeData():
                hours = {"hours": requirement(result.hours)} if len(result.hours) else {}
                return {"size": size_plot.chart(result), **hours}
            case MarginsData():
                return margins_plots.figures(result)
            case SweepData():
                return sweep_plots.figures(result)
            case ReplayData():
                return {"replay": replay_plot.chart(result)}
            case PaperData():
                return paper_plots.figures(result)
    raise TypeError(f"{type(result).__name__} has no plots")
