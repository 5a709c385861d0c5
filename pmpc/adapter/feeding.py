"""Calls a user's policy and fed parameters, and checks what they return."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError
from pmpc.models.feeding import Feed
from pmpc.network.measurement import Measurement


def policy_pu(policy: Callable[[Measurement], Any], now: Measurement) -> Floats:
    """By bus. The entries of the machines' terminals may be left out."""
    count, network = len(now.network.buses), now.network
    values = _numbers(policy(now), "control.policy", now)
    if values.shape not in ((count,), (network.bus_count,)):
        raise InputError(
            f"control.policy returned the shape {values.shape}; it must give one input in pu for "
            f"each of the {count} entries of network.buses"
        )
    return np.pad(values, (0, count - len(values)))


def fed_values(feed: Feed, now: Measurement) -> Floats:
    """By the parameter's index. One number serves for every index."""
    given, source = feed.function(now), f"the function that feeds '{feed.name}'"
    if isinstance(given, Mapping):
        for key in (key for key in feed.keys if key not in given):
            raise InputError(f"{source} returned no value for the index {key!r}")
        given = [given[key] for key in feed.keys]
    values = _numbers(given, source, now)
    if values.shape not in ((), (len(feed.keys),)):
        raise InputError(f"{source} returned the shape {values.shape}; give a number or a dict")
    return np.broadcast_to(values, len(feed.keys))


def _numbers(given: Any, source: str, now: Measurement) -> Floats:
    try:
        if given is None:
            raise TypeError
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{source} returned a {type(given).__name__}, and not numbers") from None
    if not np.isfinite(values).all():
        raise InputError(f"{source} returned NaN or infinity at {now.time_s:g} s")
    return floats(values) if values.ndim else values
