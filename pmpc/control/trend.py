"""The forecast of the accelerating power that a plan counts on.

An aggressive design extrapolates: an accelerating power that gets worse is taken to go on doing so
until the devices can respond, and one that eases is not extrapolated. A cautious design smooths it.

Only the lasting loop has to be stable. So the first response to an event may be bolder, and
then fades into the design's own settings. It is armed again once the devices have
been idle for a while.
"""

from math import exp, inf

import numpy as np

from pmpc.basics.arrays import Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, is_zero, sign
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import IDLE_S, TREND_S
from pmpc.control.filters import Estimate


class Trend(Struct):
    """A model that includes the network predicts the oscillations by itself, and has no trend."""

    ahead_s: Matrix = (
        EMPTY  # for how long the slope is extrapolated, by step of the horizon and bus
    )
    noise: Vector = EMPTY  # the slope that noise alone gives, by bus
    smoothing_s: float = 0.0
    first_ahead_s: Matrix = EMPTY  # `ahead_s` of the first response, if that is bolder
    first_s: float = 0.0  # that response is whole for half of this time, and then fades

    def of_first_response(self) -> "Trend":
        """The same with the first response kept up for good, for the stability check."""
        return Trend(self.first_ahead_s, self.noise) if len(self.first_ahead_s) else self


class TrendMemory(Struct):
    """The filtered accelerating power and its slope. Arrays are by bus."""

    slow: Vector  # the accelerating power, smoothed to find its slope
    slope: Vector
    smooth: Vector  # the accelerating power, smoothed for the plan
    responding_s: float = 0.0  # since the first response began
    idle_s: float = 0.0  # since the last command


def start_trend(trend: Trend) -> TrendMemory:
    return TrendMemory(*np.zeros((3, len(trend.noise))))


@kernel
def follow_trend(
    trend: Trend, memory: TrendMemory, span_s: float, accelerating: Vector, command: Vector
) -> None:
    """`span_s` is infinite at the first sample, at which the grid is taken to be at rest."""
    if not span_s > 0:
        return
    if span_s < inf:
        memory.idle_s = memory.idle_s + span_s if is_zero(command) else 0.0
        has_begun = memory.responding_s > 0 or memory.idle_s == 0
        is_responding = has_begun and memory.idle_s < IDLE_S
        memory.responding_s = memory.responding_s + span_s if is_responding else 0.0
    kept = exp(-span_s / trend.smoothing_s) if trend.smoothing_s > 0 else 0.0
    for at in range(len(trend.noise)):
        memory.smooth[at] = accelerating[at] + kept * (memory.smooth[at] - accelerating[at])
        if span_s < inf:
            change = (accelerating[at] - memory.slow[at]) * (1 - exp(-span_s / TREND_S))
            memory.slow[at] += change
            memory.slope[at] = change / span_s


@kernel
def extrapolate(trend: Trend, memory: TrendMemory, estimate: Estimate, forecast: Vector) -> None:
    """Add the smoothing and the trend to a forecast, which is by step and then by bus."""
    boldness = 0.0
    if len(trend.first_ahead_s) > 0:
        boldness = clip(2 * (1 - memory.responding_s / trend.first_s), 0.0, 1.0)
    buses = len(trend.noise)
    for at in range(buses):
        side = sign(estimate.frequency[at])
        worsening = side * max(side * memory.slope[at] - trend.noise[at], 0.0)
        smoothed_away = (1 - boldness) * (memory.smooth[at] - estimate.injection[at])
        for k in range(len(trend.ahead_s)):
            ahead_s = trend.ahead_s[k, at]
            if boldness > 0:
                ahead_s += boldness * (trend.first_ahead_s[k, at] - ahead_s)
            forecast[k * buses + at] += smoothed_away + ahead_s * worsening
