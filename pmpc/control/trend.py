"""The look-ahead: a push that gets worse is taken to go on doing so until the devices can answer.
One that eases is not counted on."""

from dataclasses import dataclass
from math import exp, inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.jit import kernel
from pmpc.control.constants import TREND_S
from pmpc.control.filters import Estimate


class TrendMemory(NamedTuple):
    """By bus."""

    smoothed: Floats  # the push
    slope: Floats


@dataclass(frozen=True, eq=False)
class Trend:
    ahead_s: Floats  # for how long the slope is carried on, by step of the horizon and bus
    noise: Floats  # the slope that noise alone gives, by bus

    def start(self) -> TrendMemory:
        return TrendMemory(*np.zeros((2, len(self.noise))))

    def follow(self, memory: TrendMemory, span_s: float, estimate: Estimate) -> None:
        _follow(estimate.injection, span_s, memory.smoothed, memory.slope)

    def carried_on(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        """The forecast for every step of the horizon."""
        return _carried_on(forecast, estimate.frequency, memory.slope, self.noise, self.ahead_s)


class NoTrend(Trend):
    """Where the model holds the network, it foresees the swings by itself."""

    def __init__(self, steps: int) -> None:
        super().__init__(np.zeros((steps, 0)), np.zeros(0))

    def follow(self, memory: TrendMemory, span_s: float, estimate: Estimate) -> None:
        pass

    def carried_on(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        steps = len(self.ahead_s)
        return forecast if len(forecast) == steps else forecast.repeat(steps, 0)


@kernel
def _follow(push: Floats, span_s: float, smoothed: Floats, slope: Floats) -> None:
    if not 0 < span_s < inf:  # at the first sample, the grid is taken to be at rest
        return
    for at in range(len(push)):
        change = (push[at] - smoothed[at]) * (1 - exp(-span_s / TREND_S))
        smoothed[at] += change
        slope[at] = change / span_s


@kernel
def _carried_on(
    forecast: Floats, frequency: Floats, slope: Floats, noise: Floats, ahead_s: Floats
) -> Floats:
    power = np.empty(ahead_s.shape)
    for at in range(len(slope)):
        side = np.sign(frequency[at])
        worsening = side * max(side * slope[at] - noise[at], 0.0)
        for k in range(len(ahead_s)):
            power[k, at] = forecast[min(k, len(forecast) - 1), at] + ahead_s[k, at] * worsening
    return power
