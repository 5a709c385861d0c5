"""The record of a step that did not go as planned."""

from math import nan
from typing import NamedTuple


class Fallback(NamedTuple):
    """A step at which a region did not apply the answer of its first choice.

    Under the input that it applied instead, `bus` is predicted to come nearest to `bound_hz`, or
    furthest past it, and to pass it by `amount_hz`.
    """

    time_s: float
    region: str
    rung: str  # the source of the input that was applied; docs/solvers.md lists the sources
    reason: str
    bus: int | None
    bound_hz: float
    amount_hz: float
    share: float = nan  # the share of the planned commands that a "cut back" lets through
