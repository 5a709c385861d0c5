"""The paper's figures, drawn from our runs."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pmpc.report.canvas import BAND, GREY, canvas, colour
from pmpc.results.data import PaperData

_REGIONS = {30: (30, 3, 25), 31: (31, 7)}  # each protected bus, and the inputs of its region
_NOMINAL_HZ, _SAFE_HZ = 60, 0.2
_DASHES = ("-", "-", "--")  # the inputs at buses 3 and 25 nearly coincide


def figures(result: PaperData) -> dict[str, Figure]:
    runs = dict(list(result.trajectories.groupby("run")))
    return {
        "regions": _regions(runs["0.2 Hz"], runs["open loop"]),
        "bands": _bands(runs),
        "late-start": _regions(runs["late start"], runs["open loop"]),
        "controllers": _controllers(runs, result.summary["runs"]),
    }


def _regions(run: pd.DataFrame, open_loop: pd.DataFrame) -> Figure:
    figure, axes = canvas(2, 2, height=5, sharex=True, sharey="row")
    for (protected, controlled), above, below in zip(
        _REGIONS.items(), axes[:2], axes[2:], strict=True
    ):
        for rows, shade, label in ((open_loop, GREY, "open loop"), (run, colour(0), "controlled")):
            above.plot(
                rows.time_s,
                _NOMINAL_HZ + rows[f"deviation_hz_{protected}"],
                color=shade,
                label=label,
            )
        for level, style in ((_SAFE_HZ, "-"), (_SAFE_HZ / 2, ":")):
            above.axhline(_NOMINAL_HZ - level, color=BAND, linestyle=style, linewidth=0.9, zorder=1)
        above.set_title(f"region of bus {protected}")
        above.legend(loc="center right")
        _inputs(below, run, controlled)
    axes[0].set_ylabel("frequency, Hz")
    axes[2].set_ylabel("input, pu")
    return figure


def _bands(runs: dict[str, pd.DataFrame]) -> Figure:
    figure, [axes] = canvas()
    for at, band in enumerate(("0.05 Hz", "0.1 Hz", "0.2 Hz")):
        total = runs[band].filter(like="control_pu").sum(axis=1)
        axes.plot(runs[band].time_s, total, color=colour(at), label=f"total input, band of {band}")
    open_loop = runs["open loop"]
    axes.plot(
        open_loop.time_s, open_loop.injection_change_pu, color=GREY, label="change of injection"
    )
    axes.set(xlabel="time, s", ylabel="power, pu")
    axes.legend()
    return figure


def _controllers(runs: dict[str, pd.DataFrame], summaries: dict[str, Any]) -> Figure:
    figure, axes = canvas(1, 3, height=3, sharey=True)
    for each, scheme in zip(axes, ("centralized", "distributed", "barrier"), strict=True):
        _inputs(each, runs[scheme], (1, 2, 3))
        each.set_title(f"{scheme}: cost {summaries[scheme]['control_cost']:.2f}")
    axes[0].set_ylabel("input, pu")
    return figure


def _inputs(axes: Any, run: pd.DataFrame, buses: tuple[int, ...]) -> None:
    for at, bus in enumerate(buses):
        axes.plot(
            run.time_s, run[f"control_pu_{bus}"], _DASHES[at], color=colour(at), label=f"bus {bus}"
        )
    axes.set_xlabel("time, s")
    axes.legend(loc="upper right")
