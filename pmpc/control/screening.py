"""Which readings of a region are new, and can be true."""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.basics.jit import kernel
from pmpc.control.constants import SIGMAS, STUCK_READINGS

FINE, MISSING, WILD, STUCK = range(4)
# The rows of the table, which has a column for each meter.
_NOISE, _MOST, _JUMP, _RATE, _GOOD, _GOOD_S, _LAST, _LAST_S, _SLOPE, _REPEATS, _DOUBTED = range(11)


class Meter(NamedTuple):
    noise: float
    most: float  # that it can show, either way
    jump: float  # by which it may change at once
    rate: float  # and by which more in a second


class Screen:
    """A reading that moves further than its `Meter` allows is held back. It counts from the next
    one on if that confirms it, so a violent event is late by one reading, and a bad frame has no
    effect."""

    def __init__(self, meters: list[Meter]) -> None:
        self._table = np.vstack([floats(meters).T, np.zeros((7, len(meters)))])
        self._table[[_GOOD, _LAST, _SLOPE]], self._table[[_GOOD_S, _LAST_S]] = nan, -inf
        self._time_s = -inf

    def is_new(self, readings: Floats) -> bool:
        """Whether any differs from its last."""
        return _is_new(self._table, readings)

    def sift(self, readings: Floats, time_s: float, acting: bool) -> Ints:
        """Put NaN in place of those that do not count, and give a verdict on each. `acting` says
        that devices are at work, so that a true reading cannot stand still."""
        every_s, self._time_s = time_s - self._time_s, time_s
        return _sift(self._table, readings, time_s, every_s, acting)


@kernel
def _is_new(table: Floats, readings: Floats) -> bool:
    new = 0
    for at, value in enumerate(readings):
        new += np.isfinite(value) and value != table[_LAST, at]
    return new > 0


@kernel
def _sift(table: Floats, readings: Floats, time_s: float, every_s: float, acting: bool) -> Ints:
    verdicts, moving = np.zeros(len(readings), np.int64), acting
    for at, value in enumerate(readings):
        moving |= abs(value - table[_LAST, at]) > 1e-4 * (
            table[_JUMP, at] + table[_RATE, at] * every_s
        )
    for at, value in enumerate(readings):
        meter, readings[at] = table[:, at], nan
        if not np.isfinite(value):
            verdicts[at] = MISSING
            continue
        last, since_s, doubted = meter[_LAST], time_s - meter[_LAST_S], meter[_DOUBTED]
        going_on = last if meter[_JUMP] else last + meter[_SLOPE] * since_s  # power steps
        meter[_LAST], meter[_LAST_S], meter[_DOUBTED] = value, time_s, 0
        meter[_SLOPE] = (value - last) / since_s
        if value == last and (moving or meter[_NOISE] > 0 or meter[_REPEATS] >= STUCK_READINGS):
            meter[_REPEATS] += 1
            verdicts[at] = WILD if doubted else STUCK if meter[_REPEATS] >= STUCK_READINGS else FINE
            continue
        meter[_REPEATS], leeway = 0, 2 * SIGMAS * meter[_NOISE] + meter[_JUMP]
        near = not abs(value - meter[_GOOD]) > leeway + meter[_RATE] * (time_s - meter[_GOOD_S])
        confirmed = abs(value - going_on) <= leeway + meter[_RATE] * since_s
        if abs(value) <= meter[_MOST] and (near or confirmed):
            readings[at], meter[_GOOD], meter[_GOOD_S] = value, value, time_s
        else:
            meter[_DOUBTED] = abs(value) <= meter[_MOST]
        if not abs(value) <= meter[_MOST] or (doubted and not confirmed):
            verdicts[at] = WILD
    return verdicts
