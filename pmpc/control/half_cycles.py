"""Detects an oscillating command by its half-cycles, each from one turning point to the next.

One event gives a long half-cycle up and one down, and then shorter ones. Only an oscillation gives
many in a row that keep their period and do not shrink.
"""

from math import inf
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Record, Records
from pmpc.basics.jit import kernel
from pmpc.control.constants import (
    DYING,
    FADED,
    GROWN,
    HALF_CYCLES,
    LASTING_S,
    LEAST_OSCILLATION,
    LONGEST_HALF_CYCLE_S,
    SLOWER,
    VIOLENT,
)


class HalfCycles(NamedTuple):
    """The record of the half-cycles in one device's command."""

    way: float = 0.0  # of this half-cycle: 1 up, −1 down, and 0 before the first
    start: float = 0.0
    started_s: float = -inf
    furthest: float = 0.0
    furthest_s: float = -inf
    last_half_cycle: float = inf
    half_cycle_before: float = inf  # which went the same way as this one
    last_span_s: float = inf
    last_cycle_s: float = inf  # the duration of the last two half-cycles
    sign_changes: float = 0.0  # half-cycles in a row that changed the command's sign
    lasting: float = 0.0  # the count of half-cycles that did not shrink
    first_half_cycle: float = inf  # the size of the half-cycle before that count began
    first_s: float = inf


@kernel
def any_oscillates(devices: Records, usual: Floats, command: Floats, time_s: float) -> bool:
    """Take in one step's commands, and return whether any device's command oscillates.

    `usual` is the size of a command that does its work.
    """
    oscillates = False
    for at in range(len(devices)):
        own = devices[at]
        _follow(own, command[at], time_s, usual[at])
        # A command that is chopped at its threshold does not grow, and seldom goes on for long.
        grows = own.last_half_cycle > GROWN * own.first_half_cycle
        oscillates |= own.lasting >= HALF_CYCLES and (
            grows or own.started_s - own.first_s > LASTING_S
        )
        oscillates |= _reverses_and_grows(own, time_s, usual[at])
    return oscillates


@kernel
def _reverses_and_grows(own: Record, time_s: float, usual: float) -> bool:
    """Whether the command grows so fast that the guard must act within this half-cycle.

    Such a command has thrown frequency to the other threshold, has reversed, and is now well past
    its last peak. To wait for the end of this half-cycle would cost whole hertz.
    """
    peak = own.way * own.start + own.last_half_cycle
    is_quick = time_s - own.started_s + own.last_span_s < LONGEST_HALF_CYCLE_S
    is_past = own.way * own.furthest > GROWN * max(peak, usual)
    return bool(own.sign_changes >= 1 and is_quick and is_past)


@kernel
def _follow(own: Record, command: float, time_s: float, usual: float) -> None:
    """Track one command. A half-cycle ends once the command has come back by a good part of it."""
    if own.way * (command - own.furthest) > 0:
        own.furthest = command
        own.furthest_s = time_s
    half_cycle = abs(own.furthest - own.start)
    if abs(command - own.furthest) <= max(LEAST_OSCILLATION * usual, half_cycle / 3):
        return
    _count(own, half_cycle, own.furthest_s - own.started_s, usual)
    own.way = 1 if command > own.furthest else -1
    own.start = own.furthest
    own.started_s = own.furthest_s
    own.furthest = command
    own.furthest_s = time_s


@kernel
def _count(own: Record, half_cycle: float, span_s: float, usual: float) -> None:
    cycle_s, grows = own.last_span_s + span_s, half_cycle > own.half_cycle_before
    own.sign_changes = own.sign_changes + 1 if own.start * own.furthest < 0 else 0
    if span_s > LONGEST_HALF_CYCLE_S or cycle_s > SLOWER * own.last_cycle_s:  # something new
        own.lasting = 0
    elif grows and own.sign_changes >= 3:  # frequency crosses both thresholds, and ever further
        own.lasting = HALF_CYCLES
        own.first_s = -inf
    elif own.lasting and half_cycle < FADED * own.first_half_cycle:
        own.lasting = 0
    elif half_cycle < DYING * own.half_cycle_before:
        own.lasting = max(own.lasting - 2, 0)
    else:
        own.lasting += 2 if grows and half_cycle > VIOLENT * usual else 1
    if own.lasting == 0:
        own.first_half_cycle = (
            max(half_cycle, own.last_half_cycle) if own.last_half_cycle < inf else half_cycle
        )
        own.first_s = own.furthest_s
    own.half_cycle_before = own.last_half_cycle
    own.last_half_cycle = half_cycle
    own.last_span_s = span_s
    own.last_cycle_s = cycle_s
