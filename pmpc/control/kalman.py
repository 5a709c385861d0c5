"""A Kalman filter for any linear system, which starts with its steady-state gain.

When readings fail or come at other times, it computes the gain afresh at each reading, until they
have been regular for a while.
"""

from math import ceil, isfinite, log2, sqrt
from weakref import WeakKeyDictionary

import numpy as np

from pmpc.basics.arrays import Bools, Flags, Floats, Matrix, Vector, floats
from pmpc.basics.jit import kernel
from pmpc.basics.loops import add_times, copy, dot, set_all
from pmpc.basics.structs import Struct


class KalmanFilter(Struct):
    """x(k+1) = step x(k) + driven u(k) + w(k), and each reading is read x(k) + v(k)."""

    step: Matrix
    driven: Matrix
    read: Matrix
    process_noise: Matrix  # the covariance of w
    noise: Vector  # the variance of each v
    stride: int = 1  # steps from one reading to the next
    forgetting: int = 1  # the number of steps within which the filter forgets its past


class KalmanMemory(Struct):
    covariance: Matrix  # of the error that the last readings have left
    gain: Matrix  # by reading and state
    spread: Vector  # how far each reading usually is from its prediction
    there: Flags  # which readings came last
    innovation: Vector
    spare: Vector
    product: Matrix
    every: int  # the steps between the last two corrections
    regular: int  # for how many steps the readings have kept that rhythm
    since: int = 0  # the steps since the last correction


_covariances = WeakKeyDictionary[KalmanFilter, dict[bytes, Floats]]()


def steady_memory(kalman: KalmanFilter, there: Bools | None = None) -> KalmanMemory:
    """The memory in steady state, while only the readings marked in `there` arrive."""
    readings, states = kalman.read.shape
    there = np.ones(readings, dtype=bool) if there is None else there.copy()
    if there.tobytes() not in (known := _covariances.setdefault(kalman, {})):
        known[there.tobytes()] = _steady_covariance(kalman, kalman.read * there[:, None])
    memory = KalmanMemory(
        covariance=known[there.tobytes()].copy(),
        gain=np.zeros((readings, states)),
        spread=np.zeros(readings),
        there=there,
        innovation=np.zeros(readings),
        spare=np.zeros(states),
        product=np.zeros((states, states)),
        every=kalman.stride,
        regular=kalman.forgetting,
    )
    find_gain(kalman, memory)
    return memory


def _steady_covariance(kalman: KalmanFilter, read: Floats) -> Floats:
    """The error covariance just before a reading, long after a known state.

    Each round doubles that time (B. D. O. Anderson, Int. J. Control 28, 1978). Unlike the algebraic
    Riccati equation, this also works with states that no reading shows.
    """
    identity = np.eye(len(kalman.step))
    leap = identity
    covariance = np.zeros_like(identity)
    for _ in range(kalman.stride):
        leap = kalman.step @ leap
        covariance = kalman.step @ covariance @ kalman.step.T + kalman.process_noise
    information = read.T @ (read / kalman.noise[:, None])
    for _ in range(max(1, ceil(log2(4 * kalman.forgetting / kalman.stride)))):
        both = np.linalg.solve(identity + covariance @ information, np.hstack([leap, covariance]))
        moved, narrowed = np.hsplit(both, 2)
        information = information + leap.T @ information @ moved
        covariance = covariance + leap @ narrowed @ leap.T
        covariance = (covariance + covariance.T) / 2
        leap = leap @ moved
    return floats(covariance)


@kernel
def predict(kalman: KalmanFilter, memory: KalmanMemory, state: Vector, inputs: Vector) -> None:
    """Move the state on by one step."""
    for row in range(len(state)):
        memory.spare[row] = dot(kalman.step[row], state) + dot(kalman.driven[row], inputs)
    copy(memory.spare, state)
    memory.since = min(memory.since + 1, kalman.forgetting)


@kernel
def correct(kalman: KalmanFilter, memory: KalmanMemory, state: Vector, readings: Vector) -> None:
    """Correct the state by the readings. Readings that are NaN are skipped."""
    count = 0
    for at in range(len(readings)):
        count += isfinite(readings[at])
    if count == 0:
        return
    if memory.since > 0 and memory.since != memory.every:
        memory.every = memory.since
        memory.regular = 0
    memory.since = 0
    for at in range(len(readings)):
        if memory.there[at] != isfinite(readings[at]):
            memory.there[at] = isfinite(readings[at])
            memory.regular = 0
        memory.innovation[at] = readings[at] - dot(kalman.read[at], state)
    if memory.regular < kalman.forgetting:
        for _ in range(memory.every):
            _widen(kalman, memory)
        find_gain(kalman, memory)
        memory.regular += memory.every
    for at in range(len(readings)):
        if memory.there[at]:
            add_times(memory.innovation[at], memory.gain[at], state)


@kernel
def inflate_covariance(memory: KalmanMemory, direction: Vector, variance: float) -> None:
    """Allow for a jump of the state in this direction, which the system does not describe."""
    for row in range(len(direction)):
        add_times(variance * direction[row], direction, memory.covariance[row])
    memory.regular = 0


@kernel
def _widen(kalman: KalmanFilter, memory: KalmanMemory) -> None:
    """The covariance one step later."""
    covariance = memory.covariance
    for row in range(len(covariance)):
        for column in range(len(covariance)):
            memory.product[row, column] = dot(kalman.step[row], covariance[column])
    for row in range(len(covariance)):
        for column in range(row + 1):
            moved = dot(memory.product[row], kalman.step[column])
            covariance[row, column] = moved + kalman.process_noise[row, column]
            covariance[column, row] = covariance[row, column]


@kernel
def find_gain(kalman: KalmanFilter, memory: KalmanMemory) -> None:
    """Narrow the covariance by the readings that are there, one after the other."""
    covariance, seen = memory.covariance, memory.spare
    for at in range(len(kalman.read)):
        memory.spread[at] = sqrt(_variance_of(kalman, memory, at))
    for at in range(len(kalman.read)):
        if memory.there[at]:
            variance = _variance_of(kalman, memory, at)
            for row in range(len(covariance)):
                add_times(-seen[row] / variance, seen, covariance[row])
    for at in range(len(kalman.read)):
        set_all(memory.gain[at], 0.0)
        if memory.there[at]:
            _variance_of(kalman, memory, at)
            add_times(1 / kalman.noise[at], seen, memory.gain[at])


@kernel
def _variance_of(kalman: KalmanFilter, memory: KalmanMemory, at: int) -> float:
    """The variance of a reading. Leaves its covariance with each state in `spare`."""
    for row in range(len(memory.spare)):
        memory.spare[row] = dot(memory.covariance[row], kalman.read[at])
    return dot(kalman.read[at], memory.spare) + kalman.noise[at]
