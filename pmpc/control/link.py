"""All that passes between the regions: one price from each, and their mean a message later."""

from math import inf, isfinite

from pmpc.basics.arrays import Vector
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct
from pmpc.control.sharing import mean_price

_SLACK_S = 1e-10


class Link(Struct):
    offers: Vector  # by region
    every_s: float = inf  # between two messages; infinite without sharing
    lost_s: float = inf  # from when no message gets through
    due_s: float = -inf
    on_its_way: float = 0.0  # the mean that the next message brings


@kernel
def is_due(link: Link, time_s: float) -> bool:
    return link.every_s < inf and link.due_s <= time_s + _SLACK_S < link.lost_s


@kernel
def pass_on(link: Link, time_s: float) -> None:
    """Take the regions' offers, whose mean the next message brings."""
    mean = mean_price(link.offers)
    link.on_its_way = mean if isfinite(mean) else 0.0
    link.due_s = time_s + link.every_s
