"""The plots of each kind of result."""

from matplotlib import rc_context
from matplotlib.figure import Figure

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
from pmpc.report.network_plot import network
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


def figures_of(result: Data) -> dict[str, Figure]:
    with rc_context(STYLE):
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
                return {"size": size_plot.chart(result)}
            case MarginsData():
                return margins_plots.figures(result)
            case SweepData():
                return sweep_plots.figures(result)
            case ReplayData():
                return {"replay": replay_plot.chart(result)}
            case PaperData():
                return paper_plots.figures(result)
    raise TypeError(f"{type(result).__name__} has no plots")
