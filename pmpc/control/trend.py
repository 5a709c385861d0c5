"""The forecast of the accelerating power that a plan counts on.

An aggressive design extrapolates: an accelerating power that gets worse is taken to go on doing so
until the devices can respond, and one that eases is not extrapolated. A cautious design smooths it.

Only the lasting loop has to be stable. So the first response to an event may be bolder, and
then fades into the design's own settings. It is armed again once the devices have
been idle for a while.
"""

from dataclasses import dataclass
from math import exp, inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.jit import kernel
from pmpc.control.constants import IDLE_S, TREND_S
from pmpc.control.filters import Estimate

_IDLE = np.zeros(1)


class TrendMemory(NamedTuple):
    """The filtered accelerating power and its slope. Arrays are by bus."""

    slow: Floats  # the accelerating power, smoothed to find its slope
    slope: Floats
    smooth: Floats  # the accelerating power, smoothed for the plan
    timers_s: Floats  # since the first response began, and since the last command


@dataclass(frozen=True, eq=False)
class Trend:
    ahead_s: Floats  # for how long the slope is extrapolated, by step of the horizon and bus
    noise: Floats  # the slope that noise alone gives, by bus
    smoothing_s: float = 0.0
    first_ahead_s: Floats | None = None  # `ahead_s` of the first response, if that is bolder
    first_s: float = 0.0  # that response is whole for half of this time, and then fades

    def of_first_response(self) -> "Trend":
        """The same with the first response kept up for good, for the stability check."""
        return self if self.first_ahead_s is None else Trend(self.first_ahead_s, self.noise)

    def start(self) -> TrendMemory:
        slow, slope, smooth = np.zeros((3, len(self.noise)))
        return TrendMemory(slow, slope, smooth, np.zeros(2))

    def follow(
        self, memory: TrendMemory, span_s: float, estimate: Estimate, command: Floats = _IDLE
    ) -> None:
        _follow(estimate.injection, span_s, self.smoothing_s, command, *memory)

    def extrapolated(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        """The forecast for every step of the horizon."""
        now = estimate.injection, estimate.frequency
        smooth, ahead_s = memory.smooth, self.ahead_s
        if self.first_ahead_s is not None and memory.timers_s[0] < self.first_s:
            share = min(2 * (1 - memory.timers_s[0] / self.first_s), 1.0)
            smooth = smooth + share * (estimate.injection - smooth)
            ahead_s = ahead_s + share * (self.first_ahead_s - ahead_s)
        return _extrapolated(forecast, *now, memory.slope, smooth, self.noise, ahead_s)


class NoTrend(Trend):
    """No extrapolation: a model that includes the network predicts the oscillations by itself."""

    def __init__(self, steps: int) -> None:
        super().__init__(np.zeros((steps, 0)), np.zeros(0))

    def follow(
        self, memory: TrendMemory, span_s: float, estimate: Estimate, command: Floats = _IDLE
    ) -> None:
        pass

    def extrapolated(self, memory: TrendMemory, estimate: Estimate, forecast: Floats) -> Floats:
        steps = len(self.ahead_s)
        return forecast if len(forecast) == steps else forecast.repeat(steps, 0)


@kernel
def _follow(
    accelerating: Floats,
    span_s: float,
    smoothing_s: float,
    command: Floats,
    slow: Floats,
    slope: Floats,
    smooth: Floats,
    timers_s: Floats,
) -> None:
    if 0 < span_s < inf:
        timers_s[1] = 0.0 if command.any() else timers_s[1] + span_s
        has_begun = timers_s[0] > 0 or command.any()
        timers_s[0] = timers_s[0] + span_s if has_begun and timers_s[1] < IDLE_S else 0.0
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
