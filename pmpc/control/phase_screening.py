"""Which frames of a region's PMUs are new and plausible, and their phases without the wraps.

An event moves a phase through the PMU's window, and so over two frames or more. A step of the PMU's
clock comes whole within one frame. So a sudden large change is held back for one frame, which then
tells an event from a step of the clock, and from a single bad frame.
"""

from math import inf, isnan, nan, pi
from typing import NamedTuple

from pmpc.basics.arrays import Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct
from pmpc.control.constants import BLIND_S, SIGMAS, STUCK_READINGS
from pmpc.control.screening import (
    CLOCK_STEP,
    FINE,
    MISSING,
    NO_RADIANS,
    STUCK,
    WILD,
    ScreenLog,
    note_fault,
)

WIDEST_RAD = 2 * pi + 1e-9  # some PMUs report from 0 to 2π
_WHOLE = 0.05  # of a sudden change, that the frames beside it may hold if it came at once
_STILL_RAD = 1e-9
_OUTAGE_S = 2 * BLIND_S


class PhaseScreen(Struct):
    sudden_rad: Vector  # by PMU: a jump of this size would move its virtual rotor noticeably
    noise_rad: float
    every_s: float  # after which a new frame is due


class PmuHistory(NamedTuple):
    """What is remembered of one PMU."""

    reported: float = nan  # its last frame, as it came
    phase: float = nan  # the last that counted, without wraps and steps of the clock
    phase_s: float = -inf
    offset: float = 0.0  # which is added to what it reports
    rate: float = 0.0  # in rad/s, over the last two frames that counted
    miss: float = 0.0  # by how much the last of those missed its extrapolation
    held: float = 0.0  # by how much a frame that is held back misses it
    repeats: int = 0
    verdict: int = FINE


@kernel
def wrapped(angle_rad: float) -> float:
    """The same angle within ±π."""
    return (angle_rad + pi) % (2 * pi) - pi


@kernel
def screen_phases(
    screen: PhaseScreen, history: Table[PmuHistory], log: ScreenLog, time_s: float, readings: Vector
) -> None:
    """Fill in the phases that count, without their wraps."""
    log.first_s = min(log.first_s, time_s)
    log.seen_s = min(log.seen_s, time_s)
    is_due = time_s - log.seen_s >= screen.every_s
    for at in range(len(readings)):
        own = history[at]
        log.counted[at] = nan
        if not _is_new(own, readings[at], screen.noise_rad, is_due):
            continue
        if _follows(own, readings[at], time_s, screen.sudden_rad[at], screen.noise_rad):
            log.counted[at] = own.phase
            log.seen_s = time_s
            log.frame_s = time_s
    for at in range(len(readings) if is_due or log.frame_s == time_s else 0):
        own = history[at]
        log.missing += own.verdict != FINE and own.verdict != CLOCK_STEP
        may_come = own.phase_s > -inf or time_s < log.first_s + BLIND_S
        if own.verdict != FINE and not (own.verdict == MISSING and may_come):
            note_fault(log, at, own.verdict, time_s)
    log.blind_s = time_s - log.seen_s - screen.every_s


@kernel
def _is_new(own: Record[PmuHistory], reported: float, noise_rad: float, is_due: bool) -> bool:
    """A phase that is exactly the last one is a repeated frame, unless the grid stands still and
    the PMU has no noise."""
    own.verdict = FINE
    if not abs(reported) <= WIDEST_RAD:
        own.verdict = MISSING if isnan(reported) else NO_RADIANS
        return False
    if reported != own.reported:
        own.reported = reported
        own.repeats = 0
        return True
    if is_due and (noise_rad > 0 or abs(own.rate) > _STILL_RAD):
        own.repeats = min(own.repeats + 1, STUCK_READINGS)
        own.verdict = STUCK if own.repeats >= STUCK_READINGS else MISSING
        return False
    return is_due


@kernel
def _follows(
    own: Record[PmuHistory], reported: float, time_s: float, sudden: float, noise: float
) -> bool:
    """Whether a new frame counts. If it does, it becomes the PMU's `phase`."""
    span_s = time_s - own.phase_s
    if not span_s < inf:
        own.phase = reported
        own.phase_s = time_s
        own.miss = inf  # so that the next frame counts, as the frequency is not known yet
        return True
    expected = own.phase + own.rate * span_s
    miss = wrapped(reported + own.offset - expected)
    held = own.held
    own.held = 0.0
    if span_s > _OUTAGE_S:  # after which the phase may be anywhere, and the frequency has changed
        own.phase = expected + miss
        own.phase_s = time_s
        own.miss = inf
        return True
    slack = _WHOLE * abs(held if held != 0 else miss) + 2 * SIGMAS * noise
    if held != 0 and abs(wrapped(miss - held)) <= slack:
        own.verdict = CLOCK_STEP
        own.offset -= miss
        miss = 0.0
    elif held != 0 and abs(miss) <= slack:
        own.verdict = WILD
    elif held == 0 and abs(miss) > sudden + 2 * SIGMAS * noise and abs(own.miss) < sudden:
        own.held = miss
        return False
    own.rate += miss / span_s
    own.phase = expected + miss
    own.phase_s = time_s
    own.miss = miss
    return True
