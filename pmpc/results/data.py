"""What a run, a gap study and a sweep give. docs/results.md lists the columns."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

ROUNDING_HZ = 1e-6  # by which a frequency may pass a bound and still count as on it
COLLAPSED = ("islanded", "out of step", "overloaded")  # statuses of a run whose grid gives way
UNSETTLED_AT_END = "The run is unsettled at its end: "  # which starts each such warning
NO_STORAGE = "no storage is given: "  # which starts that reason of a sizing
UNFINISHED = ("refused", "failed", "crashed", "not run")  # statuses of a sweep's points

# For each key of [limits]: what it limits, and the unit.
LIMITS = {
    "deviation_hz": ("deviation", "Hz"),
    "rocof_hz_per_s": ("RoCoF", "Hz/s"),
    "steady_hz": ("steady deviation", "Hz"),
    "angle_deg": ("angle", "degrees"),
    "lost_mw": ("lost load", "MW"),
}

# Why a controller did not keep the limit on RoCoF.
ROCOF_CAUSES = {
    "unprotected": "the controller keeps it only at the protected buses",
    "returning": "frequency is then on its way back, where the stability condition allows no input "
    "against it",
    "late": "no device can answer in time",
    "rating": "the devices are at their limits",
}


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A summary and some tables. Results of earlier releases lack those that have a default."""

    summary: dict[str, Any]

    SUMMARY_FILE: ClassVar[str]


def tables_of(data: Data) -> dict[str, pd.DataFrame]:
    return {name: each for name, each in vars(data).items() if isinstance(each, pd.DataFrame)}


@dataclass(frozen=True, eq=False, repr=False)
class RunData(Data):
    trajectory: pd.DataFrame  # one row a step
    controllers: pd.DataFrame  # one row a controlled bus
    audit: pd.DataFrame  # one row a guarantee
    fallbacks: pd.DataFrame  # one row for each step and region that fell back
    uncontrolled: pd.DataFrame  # the same run with no controller; empty if it was not asked for
    network_buses: pd.DataFrame
    network_lines: pd.DataFrame
    responses: pd.DataFrame = field(default_factory=pd.DataFrame)  # by [[response]] and bus
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)  # the band, and each of [limits]
    islands: pd.DataFrame = field(default_factory=pd.DataFrame)  # empty unless they are followed
    units: pd.DataFrame = field(default_factory=pd.DataFrame)  # one row a grid-forming unit

    SUMMARY_FILE = "summary.json"


@dataclass(frozen=True, eq=False, repr=False)
class GapData(Data):
    gap: pd.DataFrame  # one row for each state and region
    steps: pd.DataFrame = field(
        default_factory=pd.DataFrame
    )  # one row for each active step and region; none with `at`
    plans: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the worst state
    worst: pd.DataFrame = field(default_factory=pd.DataFrame)  # that state, as a row of `gap`
    row_plans: pd.DataFrame = field(default_factory=pd.DataFrame)
    certificates: dict[int, bytes] = field(default_factory=dict)  # the file of each row

    SUMMARY_FILE = "gap.json"


@dataclass(frozen=True, eq=False, repr=False)
class SweepData(Data):
    sweep: pd.DataFrame  # one row a point; in a sweep of gap studies, one for each of its rows

    curves: pd.DataFrame = field(
        default_factory=pd.DataFrame
    )  # of each run: its worst frequency and its total input

    SUMMARY_FILE = "sweep.json"


@dataclass(frozen=True, eq=False, repr=False)
class SizeData(Data):
    size: pd.DataFrame  # one row a scheme
    trials: pd.DataFrame  # one row for each run of the search
    hours: pd.DataFrame = field(default_factory=pd.DataFrame)  # by snapshot and scheme

    SUMMARY_FILE = "size.json"


@dataclass(frozen=True, eq=False, repr=False)
class MarginsData(Data):
    margins: pd.DataFrame  # one row for the intact grid and for each trip
    modes: pd.DataFrame  # of each case, with and without control
    timing: pd.DataFrame = field(default_factory=pd.DataFrame)  # by delay and lag

    SUMMARY_FILE = "margins.json"


@dataclass(frozen=True, eq=False, repr=False)
class ReplayData(Data):
    trajectory: pd.DataFrame  # one row a sample
    controllers: pd.DataFrame  # one row a device
    fallbacks: pd.DataFrame

    SUMMARY_FILE = "replay.json"


@dataclass(frozen=True, eq=False, repr=False)
class PaperData(Data):
    comparison: pd.DataFrame  # one row for each figure or claim of the paper
    trajectories: pd.DataFrame  # of all the runs, told apart by the column `run`

    SUMMARY_FILE = "paper.json"
