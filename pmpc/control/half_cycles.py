"""Detects an oscillating command by its half-cycles, each from one turning point to the next.

An event gives a few half-cycles, which soon shrink. A command oscillates if they grow, or go on for
long without shrinking, or if it throws frequency from one threshold to the other and grows.
"""

from math import exp, inf
from typing import NamedTuple

from pmpc.basics.arrays import Record
from pmpc.basics.jit import kernel
from pmpc.control.constants import (
    FADED,
    GROWING_HALF_CYCLES,
    GROWN,
    LASTING_HALF_CYCLES,
    LASTING_S,
    LEAST_OSCILLATION,
    LONGEST_HALF_CYCLE_S,
    SLOWER,
    TREND_S,
)


class HalfCycles(NamedTuple):
    """The record of the half-cycles in one device's command."""

    latest: float = 0.0  # the command
    way: float = 0.0  # of this half-cycle: 1 up, −1 down, and 0 before the first
    start: float = 0.0
    started_s: float = -inf
    furthest: float = 0.0
    furthest_s: float = -inf
    last: float = 0.0  # the size of the last half-cycle
    last_span_s: float = inf
    in_a_row: int = 0  # the number of half-cycles that have not faded
    largest: float = 0.0  # of those
    first: float = inf  # the size that they began with
    first_s: float = inf  # when they began


@kernel
def oscillates(
    own: Record[HalfCycles],
    smooth: Record[HalfCycles],
    usual: float,
    command: float,
    time_s: float,
    span_s: float,
) -> bool:
    """Take in a device's command, and return whether it oscillates.

    `usual` is the size of a command that does its work. Half-cycles are counted in the `smooth`
    command, as no rotor feels a chatter. The rule that must act at once reads the command itself.
    """
    _follow(own, command, time_s, usual)
    _follow(smooth, command + exp(-span_s / TREND_S) * (smooth.latest - command), time_s, usual)
    count = smooth.in_a_row
    lasts = count >= LASTING_HALF_CYCLES and smooth.started_s - smooth.first_s > LASTING_S
    grows = count >= GROWING_HALF_CYCLES and smooth.last > GROWN * smooth.first
    return lasts or grows or _reverses_and_grows(own, time_s, usual)


@kernel
def _reverses_and_grows(own: Record[HalfCycles], time_s: float, usual: float) -> bool:
    """Whether the command grows so fast that the guard must act within this half-cycle.

    Such a command has thrown frequency to the other threshold, has reversed, and is now well past
    its last peak. To wait for the end of this half-cycle would cost whole hertz.
    """
    peak = own.way * own.start + own.last
    has_reversed = own.way * own.start < 0 < peak
    is_quick = time_s - own.started_s + own.last_span_s < LONGEST_HALF_CYCLE_S
    return has_reversed and is_quick and own.way * own.furthest > GROWN * max(peak, usual)


@kernel
def _follow(own: Record[HalfCycles], command: float, time_s: float, usual: float) -> None:
    """Track one command. A half-cycle ends once the command has come back by a good part of it."""
    own.latest = command
    if own.way * (command - own.furthest) > 0:
        own.furthest = command
        own.furthest_s = time_s
    size = abs(own.furthest - own.start)
    if abs(command - own.furthest) <= max(LEAST_OSCILLATION * usual, size / 3):
        return
    _count(own, size, own.furthest_s - own.started_s)
    own.way = 1.0 if command > own.furthest else -1.0
    own.start = own.furthest
    own.started_s = own.furthest_s
    own.furthest = command
    own.furthest_s = time_s


@kernel
def _count(own: Record[HalfCycles], size: float, span_s: float) -> None:
    """A half-cycle that is suddenly much larger than all before it belongs to a new event, and one
    that is much longer to another mode."""
    has_faded = max(size, own.last) < FADED * own.largest
    is_new = FADED * size > own.largest
    mean_span_s = (own.started_s - own.first_s) / max(own.in_a_row - 1, 1)
    is_slower = own.in_a_row > 2 and span_s > SLOWER * mean_span_s
    if has_faded or is_new or is_slower or span_s > LONGEST_HALF_CYCLE_S:
        own.in_a_row = 0
        own.largest = 0.0
    if own.in_a_row == 0:
        own.first = max(size, own.last)
        own.first_s = own.furthest_s
    own.in_a_row += 1
    own.largest = max(own.largest, size)
    own.last = size
    own.last_span_s = span_s
