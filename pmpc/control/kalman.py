"""A Kalman filter for any linear system."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, log2
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.jit import kernel


class LinearSystem(NamedTuple):
    """x(k+1) = step x(k) + driven u(k) + w(k), and each reading is read x(k) + v(k)."""

    step: Floats
    driven: Floats
    read: Floats
    process_noise: Floats  # the covariance of w
    noise: Floats  # the variance of each v


class Correction(NamedTuple):
    """What one set of readings does."""

    gain: Floats
    covariance: Floats  # of the error that is left
    spread: Floats  # how far each reading usually is from its prediction


@dataclass
class KalmanMemory:
    state: Floats
    last: Correction
    cadence: tuple[int, bytes]  # the steps between readings, and which of them came
    regular: int  # for how many steps the readings have kept that rhythm
    since: int = 0  # the steps since the last correction


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """A Kalman filter that starts with its steady-state gain.

    When readings fail or come at other times, it computes the gain afresh at each reading, until
    they have been regular for `forgetting` steps.
    """

    system: LinearSystem
    stride: int  # steps from one reading to the next
    forgetting: int  # the number of steps within which the filter forgets its past

    @cached_property
    def steady(self) -> Correction:
        return self._steady(np.ones(len(self.system.read), dtype=bool))

    def steady_with(self, there: Bools) -> Correction:
        """The steady-state correction while only the readings marked in `there` arrive."""
        return self.steady if there.all() else self._steady(there)

    def _steady(self, there: Bools) -> Correction:
        seeing = self.system._replace(read=self.system.read * there[:, None])
        return self._correction(steady_covariance(seeing, self.stride, 4 * self.forgetting), there)

    def start(self) -> KalmanMemory:
        # Load this kernel now: loading it at the first event would delay the response.
        _widened(self.system.step, self.system.process_noise, self.steady.covariance, 0)
        cadence = self.stride, np.ones(len(self.system.read), dtype=bool).tobytes()
        return KalmanMemory(np.zeros(len(self.system.step)), self.steady, cadence, self.forgetting)

    def predict(self, memory: KalmanMemory, inputs: Floats, steps: int = 1) -> None:
        _predict(self.system.step, self.system.driven, inputs, steps, memory.state)
        memory.since += steps

    def correct(self, memory: KalmanMemory, readings: Floats) -> None:
        """Correct the state by the readings. Readings that are NaN are skipped."""
        there = np.isfinite(readings)
        cadence = memory.since or memory.cadence[0], there.tobytes()
        if not any(cadence[1]):
            return
        memory.since = 0
        if cadence != memory.cadence:
            memory.cadence = cadence
            memory.regular = 0
        if memory.regular < self.forgetting:
            self._follow_covariance(memory, cadence[0], there)
        _correct(self.system.read, memory.last.gain, readings, memory.state)

    def inflate_covariance(self, memory: KalmanMemory, covariance: Floats) -> None:
        """Add this to the covariance, as after a jump that the system does not describe."""
        memory.last = memory.last._replace(covariance=memory.last.covariance + covariance)
        memory.regular = 0

    def _follow_covariance(self, memory: KalmanMemory, steps: int, there: Bools) -> None:
        steps_kept = min(steps, self.forgetting)
        covariance = _widened(
            self.system.step, self.system.process_noise, memory.last.covariance, steps_kept
        )
        memory.last = self._correction(covariance, there)
        memory.regular += steps

    def _correction(self, before: Floats, there: Bools) -> Correction:
        return Correction(*_correction(self.system.read, self.system.noise, before, there))


@kernel
def _predict(step: Floats, driven: Floats, inputs: Floats, steps: int, state: Floats) -> None:
    for _ in range(steps):
        state[:] = step @ state + driven @ inputs


@kernel
def _correct(read: Floats, gain: Floats, readings: Floats, state: Floats) -> None:
    innovation = readings - read @ state
    state += gain @ np.where(np.isfinite(innovation), innovation, 0.0)


@kernel
def _widened(step: Floats, process_noise: Floats, covariance: Floats, steps: int) -> Floats:
    for _ in range(steps):
        covariance = step @ covariance @ step.T + process_noise
    return covariance


@kernel
def _correction(
    read: Floats, noise: Floats, before: Floats, there: Bools
) -> tuple[Floats, Floats, Floats]:
    seen = read @ before
    variances = seen @ read.T + np.diag(noise)
    spread = np.sqrt(np.diag(variances))
    for at in np.flatnonzero(~there):  # a missing reading is one that sees nothing
        seen[at] = 0
        variances[at] = 0
        variances[:, at] = 0
        variances[at, at] = 1
    gain = np.ascontiguousarray(np.linalg.solve(variances, seen).T)
    after = before - gain @ seen
    return gain, (after + after.T) / 2, spread


def steady_covariance(system: LinearSystem, stride: int, steps: int) -> Floats:
    """The error covariance just before a reading, at least `steps` after a known state.

    Each round doubles that time (B. D. O. Anderson, Int. J. Control 28, 1978). Unlike the algebraic
    Riccati equation, this also works with states that no reading shows.
    """
    identity = np.eye(len(system.step))
    leap = identity
    covariance = np.zeros_like(identity)
    for _ in range(stride):
        leap = system.step @ leap
        covariance = system.step @ covariance @ system.step.T + system.process_noise
    information = system.read.T @ (system.read / system.noise[:, None])
    for _ in range(max(1, ceil(log2(steps / stride)))):
        both = np.linalg.solve(identity + covariance @ information, np.hstack([leap, covariance]))
        moved, narrowed = np.hsplit(both, 2)
        information = information + leap.T @ information @ moved
        covariance = covariance + leap @ narrowed @ leap.T
        covariance = (covariance + covariance.T) / 2
        leap = leap @ moved
    return floats(covariance)
