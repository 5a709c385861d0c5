"""State estimation: from the readings that count to the state that a region plans on."""

from typing import NamedTuple, Self

import numpy as np

from pmpc.basics.arrays import Floats, Matrix, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy, dot
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.observer import Observer, ObserverMemory, observe_meters, start_observer
from pmpc.control.virtual_rotor import (
    ACCELERATING,
    FREQUENCY,
    PhaseLock,
    PmuObserver,
    observe_phases,
)
from pmpc.models import Problem

EXACT_STATE, ROTOR_METERS, PMUS = range(3)  # what a region reads


class Estimate(Struct):
    """The grid as a region's problem states it."""

    angle: Vector  # sin λ of each line
    frequency: Vector  # of each bus
    injection: Vector  # at each bus
    watched: Vector  # for each actuator, the frequency that its band and thresholds apply to


class EstimateLayout(NamedTuple):
    """Where the parts of an estimate lie in one vector."""

    angle: slice
    frequency: slice
    injection: slice
    watched: slice

    @classmethod
    def of(cls, problem: Problem) -> Self:
        buses = len(problem.buses)
        ends = np.cumsum([0, len(problem.lines), buses, buses, len(problem.actuators)]).tolist()
        return cls(*map(slice, ends, ends[1:]))

    def split(self, values: Floats) -> Estimate:
        return Estimate(*(values[part].copy() for part in self))


class Filter(Struct):
    """With the exact state, the readings are the estimate, and all else is empty."""

    reads: int
    observer: Observer = EMPTY  # of rotor meters
    pmus: PmuObserver = EMPTY
    offset: Vector = EMPTY  # the estimate is this plus `matrix` times the state
    matrix: Matrix = EMPTY

    @property
    def speeds(self) -> slice:
        """Where the machines' frequencies lie in the state."""
        return self._part(self.observer.first_speed, FREQUENCY)

    @property
    def accelerating(self) -> slice:
        return self._part(self.observer.first_accelerating, ACCELERATING)

    def _part(self, first: int, row: int) -> slice:
        if self.reads == PMUS:
            return slice(row * len(self.pmus.rotors), (row + 1) * len(self.pmus.rotors))
        return slice(first, first + self.observer.machines)


class FilterMemory(Struct):
    state: Vector
    values: Vector  # of the estimate
    observer: ObserverMemory
    locks: Table[PhaseLock]


def start_filter(design: Filter) -> FilterMemory:
    return FilterMemory(
        state=np.zeros(design.matrix.shape[1]),
        values=np.zeros(len(design.matrix)),
        observer=start_observer(design.observer) if design.reads == ROTOR_METERS else EMPTY,
        locks=blank_records(PhaseLock, len(design.pmus.rotors)),
    )


@kernel
def run_filter(
    design: Filter,
    memory: FilterMemory,
    time_s: float,
    span_s: float,
    readings: Vector,
    delivered: Vector,
    output: Vector,
    estimate: Estimate,
) -> None:
    """Fill in the estimate at a sample. `readings` is NaN wherever there is no new reading."""
    if design.reads == EXACT_STATE:
        _split(readings, estimate)
        return
    if design.reads == PMUS:
        observe_phases(design.pmus, memory.locks, memory.state, time_s, span_s, readings, delivered)
    else:
        observe_meters(
            design.observer, memory.observer, memory.state, span_s, readings, delivered, output
        )
    for row in range(len(memory.values)):
        memory.values[row] = design.offset[row] + dot(design.matrix[row], memory.state)
    _split(memory.values, estimate)


@kernel
def _split(values: Vector, estimate: Estimate) -> None:
    lines, buses = len(estimate.angle), len(estimate.frequency)
    copy(values[:lines], estimate.angle)
    copy(values[lines : lines + buses], estimate.frequency)
    copy(values[lines + buses : lines + 2 * buses], estimate.injection)
    copy(values[lines + 2 * buses :], estimate.watched)
