"""What the plant's kernels share with a grid model, and what they ask of Python.

The kernels run from sample to sample by themselves. Where they cannot go on, they return a request.
Python serves it, and calls them again, and they go on from where they stopped.
"""

from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Indices, Integers, Ints, Matrix, Vector
from pmpc.basics.errors import PmpcError
from pmpc.basics.structs import Struct
from pmpc.network.network import Network
from pmpc.plant.pmu import PhaseHistory

(
    DONE,
    COLLAPSED,  # the grid has collapsed before this sample
    SUPPLIES,  # more noise, or more room in a history
    DRIVE,  # a step of a grid model that is not compiled
    FIT,  # the next parabola of the injection
    INTEGRATE,  # an interval that the fixed steps cannot follow
    DIVIDER,  # the frequencies that the grid-forming units at their limits now follow
    EVENT,  # a trip, a corner of a disturbance, an overload or a loss of synchronism
    DIVERGED,  # a governor's block diagram
) = range(9)


class Collapse(PmpcError):
    """The network has stopped being one synchronous system."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[1])


class GridState(Struct):
    """What a grid model shows at the end of each drive."""

    truth: Vector  # the block of a `Measurement`
    governed: Indices  # the node of each governor in that block
    machine_pu: Vector  # the electrical power of each bus's machines, or NaN where it has none
    phases: PhaseHistory  # which has no buses unless there is a PMU
    time_s: float = 0.0
    has_collapsed: bool = False


class Log(Struct):
    """The samples since the last hand-over, one to a row. The fields are those of `Samples`."""

    time_s: Vector
    subsamples: Matrix
    first_subsamples: Integers
    angle_rad: Matrix
    governor_pu: Matrix
    injection_pu: Matrix
    delivered_pu: Matrix
    charge: Matrix
    response_pu: Matrix
    recharge_pu: Matrix
    unit_charge: Matrix
    readings: Matrix
    count: int = 0  # of the finished samples
    filled: int = 0  # rows of `subsamples`


class Samples(NamedTuple):
    """What a plant did in some steps on one network, each of which is a row."""

    network: Network
    time_s: Floats
    subsamples: Floats  # the frequency of every bus, at several times within each step
    first_subsamples: Ints  # the row at which each step starts
    angle_rad: Floats  # at its start
    governor_pu: Floats
    injection_pu: Floats  # without the governors
    delivered_pu: Floats  # on average, by controlled bus
    charge: Floats  # at its start, by controlled bus
    response_pu: Floats  # on average, by [[response]]
    recharge_pu: Floats  # on average into the grid, by controlled bus
    unit_charge: Floats  # at its start, by grid-forming unit with storage
    readings: Floats  # with meters: the block of each measurement, without its governors


def samples_of(log: Log, network: Network) -> Samples:
    rows = {name: getattr(log, name)[: log.count] for name in Samples._fields[1:]}
    rows["subsamples"] = log.subsamples[: log.first_subsamples[log.count]]
    return Samples(network, **rows)


def add_subsamples(log: Log, count: int) -> Floats:
    """Make room for this many more sub-samples, and return their rows."""
    if log.filled + count > len(log.subsamples):
        spare = np.empty((log.filled // 2 + count, log.subsamples.shape[1]))
        log.subsamples = np.vstack([log.subsamples[: log.filled], spare])
    return log.subsamples[log.filled : log.filled + count]
