"""The plot of a replay: the frequency that the controller estimates, and its commands."""

from matplotlib.figure import Figure

from pmpc.report.canvas import COLOURS, GREY, canvas, label_power, legend_beside
from pmpc.results.data import ReplayData


def chart(result: ReplayData) -> Figure:
    figure, (above, below) = canvas(2, height=5, sharex=True)
    trajectory, devices = result.trajectory, result.controllers
    named = sorted(devices.nlargest(len(COLOURS), "peak_mw").bus)
    for bus in devices.bus:
        shade = COLOURS[named.index(bus)] if bus in named else GREY
        label = f"bus {bus}" if bus in named else None
        command_mw = trajectory[f"command_pu_{bus}"] * result.summary["base_mva"]
        above.plot(trajectory.time_s, trajectory[f"estimate_hz_{bus}"], color=shade, label=label)
        below.plot(trajectory.time_s, command_mw, color=shade, linewidth=1)
    above.set_ylabel("estimated deviation, Hz")
    below.set_xlabel("time, s")
    label_power(below.yaxis, "command")
    for axes in (above, below):
        axes.margins(x=0)
    legend_beside(above)
    return figure
