"""A Kalman filter on the region's own model, with a disturbance estimate for each machine.

Each disturbance is an unknown accelerating power, modelled as a random walk. It stands for all that
the model does not know: disturbances, governors, trips and the inputs of other regions.

With power meters, the model has rotors alone. A machine's power is what its turbine gives, less the
accelerating power and its share of the devices' power. So the accelerating power is known at once,
except for the turbine's power. That is one more state, which frequency reveals.
"""

from math import exp, inf, isfinite
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Matrix, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy, dot
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import INERTIA_ERROR, SIGMAS, TREND_S
from pmpc.control.kalman import (
    KalmanFilter,
    KalmanMemory,
    correct,
    inflate_covariance,
    predict,
    steady_memory,
)


class Observer(Struct):
    """The first readings are frequencies. The last five fields are for power meters."""

    kalman: KalmanFilter
    step_s: float
    frequencies: int  # how many of the readings are frequencies
    machines: int
    first_speed: int  # where the machines' speeds start in the state
    first_accelerating: int
    first_turbine: int = 0
    through: Matrix = EMPTY  # from the devices' output to what it takes off each machine's power
    inertia: Vector = EMPTY
    power_noise: Vector = EMPTY  # the variance of each meter
    turbine_moves: Matrix = EMPTY  # what a pu more from each turbine (rows) adds to the state


class MeteredTurbine(NamedTuple):
    is_seen: bool = False  # whether its machine's power has been read yet
    moved_hz: float = 0.0  # how far the accelerating power has recently moved its frequency


class ObserverMemory(Struct):
    kalman: KalmanMemory
    turbines: Table[MeteredTurbine]
    readings: Vector  # as the Kalman filter takes them
    ahead_s: float = inf  # of the state, by which the time is; infinite before the first reading


def start_observer(observer: Observer) -> ObserverMemory:
    turbines = blank_records(MeteredTurbine, len(observer.inertia))
    readings = np.zeros(len(observer.kalman.read))
    return ObserverMemory(steady_memory(observer.kalman), turbines, readings)


@kernel
def observe_meters(
    observer: Observer,
    memory: ObserverMemory,
    state: Vector,
    span_s: float,
    readings: Vector,
    delivered: Vector,
    output: Vector,
) -> None:
    """Predict over the time since the last sample, and correct by the readings.

    `delivered` is each device's mean power within that time, and `output` its power now.
    """
    if memory.ahead_s < inf:
        steps = round((memory.ahead_s + span_s) / observer.step_s)
        memory.ahead_s += span_s - steps * observer.step_s
        for _ in range(min(steps, observer.kalman.forgetting)):
            predict(observer.kalman, memory.kalman, state, delivered)
    else:
        _start_at_mean(observer, memory, state, readings)
    copy(readings, memory.readings)
    for i in range(len(memory.turbines)):
        memory.readings[observer.frequencies + i] += dot(observer.through[i], output)
        _follow_turbine(observer, memory, state, i)
    correct(observer.kalman, memory.kalman, state, memory.readings)


@kernel
def _start_at_mean(
    observer: Observer, memory: ObserverMemory, state: Vector, readings: Vector
) -> None:
    total = 0.0
    count = 0
    for at in range(observer.frequencies):
        if isfinite(readings[at]):
            total += readings[at]
            count += 1
    if count > 0:
        memory.ahead_s = 0.0
        for i in range(observer.machines):
            state[observer.first_speed + i] = total / count


@kernel
def _follow_turbine(observer: Observer, memory: ObserverMemory, state: Vector, i: int) -> None:
    """Start a turbine at its first reading, and inflate the covariance if frequency shows a step.

    Such a step occurs when a unit trips at the bus itself, for example. Only what neither noise
    nor a wrong inertia explains counts: to follow the rest would feed the rate of change of
    frequency back, which is unstable behind a delay.
    """
    own, moves, inertia = memory.turbines[i], observer.turbine_moves[i], observer.inertia[i]
    accelerating = state[observer.first_accelerating + i]
    power = memory.readings[observer.frequencies + i]
    if not own.is_seen and isfinite(power):
        own.is_seen = True
        state[observer.first_turbine + i] = power + accelerating
        inflate_covariance(memory.kalman, moves, observer.power_noise[i])

    own.moved_hz *= exp(-observer.step_s / TREND_S)
    own.moved_hz += abs(accelerating) / inertia * observer.step_s
    explained_hz = SIGMAS * memory.kalman.spread[i] + INERTIA_ERROR * own.moved_hz
    excess_hz = abs(memory.readings[i] - state[observer.first_speed + i]) - explained_hz
    if excess_hz > 0:
        inflate_covariance(memory.kalman, moves, (inertia * excess_hz / TREND_S) ** 2)
