"""A Kalman filter for any linear system."""

from math import ceil, log2
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats


class LinearSystem(NamedTuple):
    """x(k+1) = step x(k) + driven u(k) + w(k), and each reading is read x(k) + v(k)."""

    step: Floats
    driven: Floats
    read: Floats
    walk: Floats  # the covariance of w
    noise: Floats  # the variance of each v


class KalmanFilter:
    """It starts with its steady gain. When readings fail or come at other times, it works the gain
    out afresh at each, until they have been regular for `memory` steps."""

    covariance: Floats

    def __init__(self, system: LinearSystem, stride: int, memory: int) -> None:
        """Readings come every `stride` steps. Within `memory` steps, the filter forgets its
        past."""
        self._system, self._memory = system, memory
        self.state = np.zeros(len(system.step))
        every = np.ones(len(system.read), dtype=bool)
        self._update(steady_covariance(system, stride, 4 * memory), every)
        # The steps since the last correction; and how the readings have come, for how many steps.
        self._since, self._rhythm, self._regular = 0, (stride, every.tobytes()), memory

    def predict(self, inputs: Floats) -> None:
        self.state = self._system.step @ self.state + self._system.driven @ inputs
        self._since += 1

    def correct(self, readings: Floats) -> None:
        """Those that are NaN are skipped."""
        if not (there := np.isfinite(readings)).any():
            return
        since, self._since = self._since or self._rhythm[0], 0
        if (rhythm := (since, there.tobytes())) != self._rhythm:
            self._rhythm, self._regular = rhythm, 0
        if self._regular < self._memory:
            step, covariance = self._system.step, self.covariance
            for _ in range(min(since, self._memory)):
                covariance = step @ covariance @ step.T + self._system.walk
            self._update(covariance, there)
            self._regular += since
        self.state += self._gain @ np.where(there, readings - self._system.read @ self.state, 0)

    def doubt(self, covariance: Floats) -> None:
        """Add this to the covariance, as after a jump that the system does not describe."""
        self.covariance, self._regular = self.covariance + covariance, 0

    def _update(self, before: Floats, there: Bools) -> None:
        """`spread` is how far each reading usually is from its prediction."""
        read, noise = self._system.read, self._system.noise
        seen = read @ before
        spread = seen @ read.T
        spread.flat[:: len(noise) + 1] += noise
        self.spread = np.sqrt(spread.diagonal())
        if not there.all():  # a missing reading is one that sees nothing
            seen, spread = seen * there[:, None], spread * np.outer(there, there) + np.diag(~there)
        self._gain = np.linalg.solve(spread, seen).T
        after = before - self._gain @ seen
        self.covariance = (after + after.T) / 2


def steady_covariance(system: LinearSystem, stride: int, steps: int) -> Floats:
    """Just before a reading, at least `steps` after a known state.

    Each round doubles that time (B. D. O. Anderson, Int. J. Control 28, 1978). Unlike the algebraic
    Riccati equation, this also works with states that no reading shows.
    """
    identity = np.eye(len(system.step))
    leap, covariance = identity, 0 * identity
    for _ in range(stride):
        leap, covariance = (
            system.step @ leap,
            system.step @ covariance @ system.step.T + system.walk,
        )
    information = system.read.T @ (system.read / system.noise[:, None])
    for _ in range(max(1, ceil(log2(steps / stride)))):
        both = np.linalg.solve(identity + covariance @ information, np.hstack([leap, covariance]))
        moved, narrowed = np.hsplit(both, 2)
        information = information + leap.T @ information @ moved
        covariance = covariance + leap @ narrowed @ leap.T
        leap, covariance = leap @ moved, (covariance + covariance.T) / 2
    return covariance
