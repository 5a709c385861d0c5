"""Screening of the readings of frequency and power: which of them are new, and plausible.

A reading that moves further than its `Meter` allows is held back. It counts from the next one on if
that confirms it, so a violent event is late by one reading, and a bad frame has no effect.
"""

from math import inf, isfinite, isnan, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Matrix, Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import is_zero, set_all
from pmpc.basics.structs import Struct
from pmpc.control.constants import SIGMAS, STUCK_READINGS

# The verdicts on a reading. The last two are for PMUs.
FINE, MISSING, WILD, STUCK, NO_RADIANS, CLOCK_STEP = VERDICTS = range(6)
_STILL = 1e-4  # of the change that a meter allows, below which its reading has not moved


class Meter(NamedTuple):
    noise: float
    most: float  # the largest magnitude that it can read
    jump: float  # by how much a reading may change at once
    rate: float  # by how much more a reading may change per second


class Screen(Struct):
    meters: Table[Meter]
    frequencies: int  # how many of them read a frequency; those come first
    every_s: float  # the time after which readings are new, even if they are the same


class MeterHistory(NamedTuple):
    """The recent readings of one meter, and the verdict on the last."""

    good: float = nan  # the last reading that counted
    good_s: float = -inf
    last: float = nan  # the last reading, whether it counted or not
    last_s: float = -inf
    slope: float = nan
    repeats: int = 0
    is_held_back: bool = False  # the last one
    verdict: int = FINE


class ScreenLog(Struct):
    """What either kind of screen has found."""

    counted: Vector  # the last readings, with NaN for those that are old or do not count
    faults_s: Matrix  # when each meter (rows) first got each verdict, or NaN
    blind_s: float = 0.0  # for how long readings of frequency have been overdue
    first_s: float = inf  # the time of the first sample
    frame_s: float = -inf  # when readings last came
    seen_s: float = inf  # when a reading of frequency last counted
    missing: float = 0.0  # how many readings have not counted, which may pass 32 bits


def start_log(meters: int) -> ScreenLog:
    return ScreenLog(np.zeros(meters), np.full((meters, len(VERDICTS)), nan))


@kernel
def note_fault(log: ScreenLog, meter: int, verdict: int, time_s: float) -> None:
    if isnan(log.faults_s[meter, verdict]):
        log.faults_s[meter, verdict] = time_s


@kernel
def screen_meters(
    screen: Screen,
    history: Table[MeterHistory],
    log: ScreenLog,
    time_s: float,
    readings: Vector,
    output: Vector,
) -> None:
    """Fill in the readings that count. While the devices have any `output`, a true reading cannot
    stand still."""
    log.seen_s = min(log.seen_s, time_s)
    set_all(log.counted, nan)
    since_s = time_s - log.frame_s
    is_new = since_s >= screen.every_s
    is_moving = not is_zero(output)
    for at in range(len(readings)):
        meter, change = screen.meters[at], abs(readings[at] - history[at].last)
        is_new = is_new or (isfinite(readings[at]) and change != 0)
        least = _STILL * (meter.jump + meter.rate * since_s) + 2 * SIGMAS * meter.noise
        is_moving = is_moving or change > least
    if is_new:
        log.frame_s = time_s
    for at in range(len(readings) if is_new else 0):
        if _counts(screen.meters[at], history[at], readings[at], time_s, is_moving):
            log.counted[at] = readings[at]
            if at < screen.frequencies:
                log.seen_s = time_s
        log.missing += history[at].verdict != FINE
        if history[at].verdict > MISSING:
            note_fault(log, at, history[at].verdict, time_s)
    log.blind_s = time_s - log.seen_s - screen.every_s


@kernel
def _counts(
    meter: Record[Meter], own: Record[MeterHistory], value: float, time_s: float, is_moving: bool
) -> bool:
    """Whether a reading counts. Also enters it in the meter's history, with a verdict."""
    own.verdict = FINE
    if not isfinite(value):
        own.verdict = MISSING
        return False
    last = own.last
    since_s = time_s - own.last_s
    was_held_back = own.is_held_back
    expected = last if meter.jump > 0 else last + own.slope * since_s  # a power moves in steps
    own.last = value
    own.last_s = time_s
    own.slope = (value - last) / since_s
    own.is_held_back = False

    if value == last and (is_moving or meter.noise > 0 or own.repeats >= STUCK_READINGS):
        own.repeats = min(own.repeats + 1, STUCK_READINGS)
        if was_held_back:
            own.verdict = WILD
        elif own.repeats >= STUCK_READINGS:
            own.verdict = STUCK
        return False
    own.repeats = 0

    leeway = 2 * SIGMAS * meter.noise + meter.jump
    is_possible = abs(value) <= meter.most
    is_near = not abs(value - own.good) > leeway + meter.rate * (time_s - own.good_s)
    is_confirmed = abs(value - expected) <= leeway + meter.rate * since_s
    if not is_possible or (was_held_back and not is_confirmed):
        own.verdict = WILD
    if is_possible and (is_near or is_confirmed):
        own.good = value
        own.good_s = time_s
        return True
    own.is_held_back = is_possible
    return False
