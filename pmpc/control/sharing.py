"""Sharing the work by cost. The least cost Σ c y² has the same price c y at every device.

Each region offers its price, and later hears the mean of all. A bus whose price is below that mean
aims further inside its band, and so takes power over from the others.
"""

from math import exp, inf, isfinite, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Matrix, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import ENDURANCE_S, HIGHEST_PRICE, PRICE_S, SILENCE
from pmpc.control.device_model import DeviceMemory
from pmpc.devices.bank import GIVE, TAKE


class Sharer(NamedTuple):
    """A bus of the region. One that has no band, or no device to count on, has no gain."""

    gain: float  # in Hz for each unit of price that it lacks
    smoothing_s: float  # of its price
    weight: float  # c
    least_pu: float
    most_pu: float
    has_storage: bool  # whether its energy is limited


class Price(NamedTuple):
    """The price c y of one bus."""

    own: float = 0.0  # smoothed, with the sign of the power
    most: float = inf  # the highest price that its limits and its state of charge allow


class Sharing(Struct):
    """Without any sharers, there is no sharing."""

    sharers: Table[Sharer] = EMPTY
    counts_on: Matrix = EMPTY  # for each bus (rows), the share of each device in its price
    every_s: float = inf  # between two exchanges


class SharingMemory(Struct):
    prices: Table[Price]
    offers: Vector
    inward_hz: Vector  # by bus, and positive for the lower edge
    mean: float = 0.0  # as it was last heard
    smooth_mean: float = 0.0
    silent_s: float = inf  # for how long none has been heard


def start_sharing(devices: int) -> SharingMemory:
    return SharingMemory(blank_records(Price, devices), *np.zeros((2, devices)))


@kernel
def follow_prices(
    sharing: Sharing, memory: SharingMemory, span_s: float, devices: DeviceMemory
) -> None:
    """Update each bus's price, and how far inside its band the bus aims."""
    memory.silent_s += span_s
    mean = memory.mean if memory.silent_s < SILENCE * sharing.every_s else 0.0
    memory.smooth_mean = mean + exp(-span_s / PRICE_S) * (memory.smooth_mean - mean)
    way = 1.0 if memory.smooth_mean >= 0 else -1.0
    for at in range(len(sharing.sharers)):
        price, sharer = memory.prices[at], sharing.sharers[at]
        own = 0.0
        price.most = 0.0
        for device in range(len(sharing.sharers)):
            share = sharing.counts_on[at, device] * sharing.sharers[device].weight
            if share > 0 and not devices.reports[device].has_tripped:
                own += share * devices.output[device]
                price.most += share * _most_pu(sharing, devices.simulated.room, device, way)
        kept = exp(-span_s / sharer.smoothing_s) if sharer.smoothing_s > 0 else 0.0
        price.own = own + kept * (price.own - own)
        lacks = min(way * memory.smooth_mean, price.most) - max(way * price.own, 0.0)
        memory.inward_hz[at] = way * sharer.gain * max(lacks, 0.0)


@kernel
def _most_pu(sharing: Sharing, room: Matrix, device: int, way: float) -> float:
    own = sharing.sharers[device]
    limit = own.most_pu if way > 0 else -own.least_pu
    left = room[GIVE if way > 0 else TAKE, device]
    return min(limit, left / ENDURANCE_S) if own.has_storage else limit


@kernel
def exchange(sharing: Sharing, memory: SharingMemory, mean: float) -> float:
    """Receive the mean of the last offers, and return the next offer: NaN if no bus has a say."""
    memory.mean = mean
    memory.silent_s = 0.0
    for at in range(len(sharing.sharers)):
        price = memory.prices[at]
        # Storage that will soon be empty offers a higher price, so that the others relieve it.
        offer = price.own * clip(abs(price.own) / max(price.most, 1e-12), 1.0, HIGHEST_PRICE)
        # A device that cannot reach the mean price has no say, as it would only drag the mean down.
        has_say = sharing.sharers[at].gain > 0 and max(price.most, abs(offer)) >= abs(mean)
        memory.offers[at] = offer if has_say else nan
    return mean_price(memory.offers)


@kernel
def mean_price(prices: Vector) -> float:
    """The mean of the finite prices, weighted by magnitude so that a lost or idle device does not
    drag it down. It is NaN if all are 0."""
    total = 0.0
    weight = 0.0
    for at in range(len(prices)):
        if isfinite(prices[at]):
            total += prices[at] * abs(prices[at])
            weight += abs(prices[at])
    return total / weight if weight > 0 else nan
