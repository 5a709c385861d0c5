"""Sharing the work by cost. The least cost Σ c y² has the same price c y at every device.

Each region offers its price, and later hears the mean of all. A bus whose price is below that mean
aims further inside its band, and so takes power over from the others.
"""

from dataclasses import dataclass
from math import exp, inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Record, Records, records
from pmpc.basics.jit import kernel
from pmpc.control.constants import ENDURANCE_S, HIGHEST_PRICE, PRICE_S, SILENCE


class Sharer(NamedTuple):
    """A bus of the region. One that has no band, or no device to count on, has no gain."""

    gain: float  # in Hz for each unit of price that it lacks
    smoothing_s: float  # of its price
    weight: float  # c
    least_pu: float
    most_pu: float
    has_storage: float  # 1 if its energy is limited


class Price(NamedTuple):
    """The price c y of one bus."""

    own: float = 0.0  # smoothed, with the sign of the power
    most: float = inf  # the highest price that its limits and its state of charge allow


@dataclass
class SharingMemory:
    prices: Records
    inward_hz: Floats  # by bus, and positive for the lower edge
    mean: float = 0.0  # as it was last heard
    smooth_mean: float = 0.0
    heard_s: float = -inf
    time_s: float = -inf


@dataclass(frozen=True, eq=False)
class Sharing:
    sharers: Records
    counts_on: Floats  # for each bus (rows), the share of each device in its price
    every_s: float  # between two exchanges

    def start(self) -> SharingMemory:
        count = len(self.sharers)
        return SharingMemory(records(Price, [Price()] * count), np.zeros(count))

    def follow(self, memory: SharingMemory, time_s: float, output: Floats, room: Floats) -> None:
        """Update each bus's price, and how far inside its band the bus aims.

        `output` is each device's power, and `room` the energy that it can still absorb and deliver.
        """
        span_s = max(time_s - memory.time_s, 0.0)
        memory.time_s = time_s
        mean = memory.mean if time_s - memory.heard_s < SILENCE * self.every_s else 0.0
        memory.smooth_mean = mean + exp(-span_s / PRICE_S) * (memory.smooth_mean - mean)
        devices = self.sharers, self.counts_on, output, room
        _follow(*devices, memory.smooth_mean, span_s, memory.prices, memory.inward_hz)

    def exchange(self, memory: SharingMemory, mean: float) -> float:
        """Receive the mean of the last offers, and return the next offer: NaN if no bus has a
        say."""
        memory.mean, memory.heard_s = mean, memory.time_s
        prices, gains = memory.prices, self.sharers["gain"]
        # Storage that will soon be empty offers a higher price, so that the others relieve it.
        size = np.abs(prices["own"])
        offers = prices["own"] * np.clip(size / np.maximum(prices["most"], 1e-12), 1, HIGHEST_PRICE)
        # A device that cannot reach the mean price has no say, as it would only drag the mean down.
        has_say = (gains > 0) & (np.maximum(prices["most"], np.abs(offers)) >= abs(mean))
        return mean_price(offers[has_say])


class NoSharing(Sharing):
    def __init__(self, count: int = 0) -> None:
        super().__init__(records(Sharer, [Sharer(0, 0, 1, 0, 0, 0)] * count), np.zeros((0, 0)), inf)

    def follow(self, memory: SharingMemory, time_s: float, output: Floats, room: Floats) -> None:
        pass


def mean_price(prices: Floats) -> float:
    """The mean price, weighted by magnitude so that a lost or idle device does not drag it down."""
    size = np.abs(prices)
    return float(prices @ size / size.sum()) if size.any() else nan


@kernel
def _follow(
    sharers: Records,
    counts_on: Floats,
    output: Floats,
    room: Floats,
    mean: float,
    span_s: float,
    prices: Records,
    inward_hz: Floats,
) -> None:
    sign = 1.0 if mean >= 0 else -1.0
    for at in range(len(sharers)):
        price, own, most = prices[at], 0.0, 0.0
        for device in range(len(sharers)):
            share = counts_on[at, device] * sharers[device].weight
            if share > 0:
                own += share * output[device]
                most += share * _most_pu(sharers[device], room[:, device], sign)
        kept = exp(-span_s / sharers[at].smoothing_s) if sharers[at].smoothing_s else 0.0
        price.own = own + kept * (price.own - own)
        price.most = most
        lacks = min(sign * mean, most) - max(sign * price.own, 0.0)
        inward_hz[at] = sign * sharers[at].gain * max(lacks, 0.0)


@kernel
def _most_pu(device: Record, room: Floats, sign: float) -> float:
    limit, left = (device.most_pu, room[1]) if sign > 0 else (-device.least_pu, room[0])
    return float(min(limit, left / ENDURANCE_S) if device.has_storage else limit)
