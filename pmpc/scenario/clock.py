"""The samples of a run."""

from math import ceil
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats


class Clock(NamedTuple):
    step_s: float
    duration_s: float
    first: int = 0  # the step at which a run that has paused goes on

    @property
    def steps(self) -> int:
        return max(1, ceil(self.duration_s / self.step_s - 1e-9))

    def time_s(self, step: int) -> float:
        """The time of a sample. The last one ends the run, also in the middle of a step."""
        return min(round(step * self.step_s * 1e12) / 1e12, self.duration_s)

    def times_s(self, step: int, most: int) -> Floats:
        """The times of this sample and of at most `most` samples after it."""
        steps = np.arange(step, min(step + most, self.steps) + 1)
        return floats(np.minimum(np.round(steps * self.step_s * 1e12) / 1e12, self.duration_s))
