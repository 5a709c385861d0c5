"""The forecast of the accelerating power that a plan counts on.

An aggressive design extrapolates: an accelerating power that gets worse is taken to go on doing so
until the devices can respond, and one that eases is not extrapolated. A cautious design smooths it.
"""

from dataclasses import dataclass
from math import exp, inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.jit import kernel
from pmpc.control.constants import TREND_S
from pmpc.control.filters import Estimate


class TrendMemory(NamedTuple):
    """The filtered accelerating power and its slope. Arrays are by bus."""

    slow: Floats  # the accelerating power, smoothed to find its slope
    slope: Floats
    smooth: Floats  # the accelerating power, smoothed for the plan


@dataclass(frozen=True, eq=False)
class Trend:
    ahead_s: Floats  # for how long the slope is extrapolated, by step of the horizon and bus
    noise: Floats  # the slope that noise alone gives, by bus
    smoothing_s: float = 0.0

    def start(self) -> TrendMemory:
        return TrendMemory(*np.zeros((3, len(self.noise))))

    def follow(self, memory: TrendMemory, span_s: float, estimate: Estimate) -> None:
        _follow(estimate.injection, span_s, self.smoothing_s, *memory)

    def extrapolated(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        """The forecast for every step of the horizon."""
        now = estimate.injection, estimate.frequency
        return _extrapolated(forecast, *now, memory.slope, memory.smooth, self.noise, self.ahead_s)


class NoTrend(Trend):
    """No extrapolation: a model that includes the network predicts the oscillations by itself."""

    def __init__(self, steps: int) -> None:
        super().__init__(np.zeros((steps, 0)), np.zeros(0))

    def follow(self, memory: TrendMemory, span_s: float, estimate: Estimate) -> None:
        pass

    def extrapolated(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        steps = len(self.ahead_s)
        return forecast if len(forecast) == steps else forecast.repeat(steps, 0)


@kernel
def _follow(
    accelerating: Floats,
    span_s: float,
    smoothing_s: float,
    slow: Floats,
    slope: Floats,
    smooth: Floats,
) -> None:
    for at in range(len(accelerating) if span_s > 0 else 0):
        kept = exp(-span_s / smoothing_s) if smoothing_s else 0.0
        smooth[at] = accelerating[at] + kept * (smooth[at] - accelerating[at])
        if span_s < inf:  # at the first sample, the grid is taken to be at rest
            change = (accelerating[at] - slow[at]) * (1 - exp(-span_s / TREND_S))
            slow[at] += change
            slope[at] = change / span_s


@kernel
def _extrapolated(
    forecast: Floats,
    accelerating: Floats,
    frequency: Floats,
    slope: Floats,
    smooth: Floats,
    noise: Floats,
    ahead_s: Floats,
) -> Floats:
    power = np.empty(ahead_s.shape)
    for at in range(len(slope)):
        side = np.sign(frequency[at])
        worsening = side * max(side * slope[at] - noise[at], 0.0)
        for k in range(len(ahead_s)):
            foreseen = forecast[min(k, len(forecast) - 1), at] - accelerating[at]
            power[k, at] = smooth[at] + foreseen + ahead_s[k, at] * worsening
    return power
