"""A Kalman filter for any linear system."""

from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats

_SETTLED = 1e-4  # change of the gain from one reading to the next


class LinearSystem(NamedTuple):
    """x(k+1) = step x(k) + driven u(k) + w(k), and each reading is read x(k) + v(k)."""

    step: Floats
    driven: Floats
    read: Floats
    walk: Floats  # the covariance of w
    noise: Floats  # the variance of each v


class KalmanFilter:
    def __init__(self, system: LinearSystem, stride: int, warm_up: int, judged: slice) -> None:
        """Readings come every `stride` steps. The gain is that after `warm_up` of them, or once its
        `judged` rows have settled."""
        self._system, self._judged, size = system, judged, len(system.step)
        self._leap, self._walk = np.eye(size), np.zeros((size, size))
        for _ in range(stride):  # from one reading to the next
            self._leap = system.step @ self._leap
            self._walk = system.step @ self._walk @ system.step.T + system.walk
        self.covariance, self._gain = self._walk, np.zeros_like(system.read.T)
        self._settled_for = b""  # the readings that were there when the gain settled
        for _ in range(warm_up):
            self._update_gain(np.ones(len(system.read), dtype=bool))
        self.state = np.zeros(size)

    def predict(self, inputs: Floats) -> None:
        self.state = self._system.step @ self.state + self._system.driven @ inputs

    def correct(self, readings: Floats) -> None:
        """Those that are NaN are skipped."""
        self._update_gain(there := np.isfinite(readings))
        self.state += self._gain @ np.where(there, readings - self._system.read @ self.state, 0)

    def _update_gain(self, there: Bools) -> None:
        if there.tobytes() == self._settled_for:
            return
        read = self._system.read[there]
        covariance = self._leap @ self.covariance @ self._leap.T + self._walk
        seen = read @ covariance
        gain = np.zeros_like(self._gain)
        gain[:, there] = np.linalg.solve(seen @ read.T + np.diag(self._system.noise[there]), seen).T
        covariance -= gain[:, there] @ seen
        change = np.abs(gain - self._gain)[self._judged].max()
        self._settled_for = there.tobytes() if there.any() and change < _SETTLED else b""
        self.covariance, self._gain = (covariance + covariance.T) / 2, gain
