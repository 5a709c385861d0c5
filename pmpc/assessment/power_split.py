"""How the devices share power at the end of a run, compared with the least-cost split."""

from collections import deque
from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.assessment.steps import StepTable
from pmpc.basics.arrays import Floats, floats
from pmpc.models import Actuator

_END_S = 2.0  # over which an oscillation between the devices averages out
_LASTING = 0.05  # the fraction of the peak below which the input has ended
_SPENT = 1e-3  # the state of charge this near to 0 or 1 counts as empty or full


class _Inputs(NamedTuple):
    time_s: Floats
    input_pu: Floats
    end_s: float


class PowerSplit:
    def __init__(self, actuators: Sequence[Actuator]) -> None:
        self._weights = floats([each.effort_weight for each in actuators])
        self._limits = floats([each.limit_pu for each in actuators]).reshape(-1, 2).T
        self._steps = deque[_Inputs]()

    def add(self, steps: StepTable) -> None:
        self._steps.append(_Inputs(steps.time_s, steps.input_pu, steps.end_s))
        self._present, self._charge = steps.present & steps.available[-1], steps.charge[-1]
        while self._steps[0].end_s < steps.end_s - _END_S:
            self._steps.popleft()

    def final_pu(self) -> Floats:
        if not self._steps:
            return np.zeros(len(self._weights))
        from_s = self._steps[-1].end_s - _END_S
        return floats(np.vstack([s.input_pu[s.time_s >= from_s] for s in self._steps]).mean(axis=0))

    def shares_pu(self, peak_pu: float) -> Floats:
        """Each device's least-cost share of the final total power, within its limits. The shares
        are NaN if the input has died away by the end of the run."""
        final = self.final_pu()
        total = float(final.sum())
        if not abs(total) > _LASTING * peak_pu:
            return np.full(len(final), nan)
        gives = total > 0
        is_spent = (self._charge if gives else 1 - self._charge) < _SPENT
        most = np.where(self._present & ~is_spent, np.abs(self._limits[int(gives)]), 0.0)
        most = np.maximum(most, np.sign(total) * final)  # a soft limit may be passed
        return np.sign(total) * cheapest_split(abs(total), self._weights, most)

    def busiest(self, peak_pu: float) -> float:
        """The most that any device carries, as a multiple of its share."""
        shares = self.shares_pu(peak_pu)
        ratios = self.final_pu() / np.where(shares != 0, shares, inf)
        return float(ratios.max()) if len(ratios) else nan


def cheapest_split(total: float, weights: Floats, most: Floats) -> Floats:
    """The least-cost split of `total`. All devices have the same marginal cost c y (weight times
    power), except those that would then exceed their limit in `most`."""
    split, free = most.copy(), np.ones(len(most), dtype=bool)
    while free.any():
        left = total - split[~free].sum()
        split[free] = left / weights[free] / (1 / weights[free]).sum()
        if not (over := split > most).any():
            break
        split[over] = most[over]
        free &= ~over
    return split
