"""Caps on the inputs, which keep the angles across the watched lines within their limit.

A device that loads a line may give what it has lately given, and a part of the power that would
bring the line to its limit. The angle is extrapolated for that, which also damps the line's
oscillation. As in the paper's barrier law, the cap recedes to infinity at a threshold, so that it
changes nothing while the lines are far from their limit.
"""

from math import exp, inf, isfinite, nan, pi, sin
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Matrix, Record, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, shift_in
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.constants import BLIND_S, LATELY_S, LONGEST_HALF_CYCLE_S, RETRY_S, SWUNG_BACK
from pmpc.control.phase_screening import wrapped

NO_CAP_PU = 1e6  # finite, as it is a parameter of the problem
LOW, HIGH = range(2)  # the columns of the caps
_ROUNDING_PU = 1e-6


class WatchedLine(NamedTuple):
    shift_rad: float
    rest_rad: float
    threshold_rad: float  # below which the line sets no cap
    aim_rad: float
    limit_rad: float
    gain: float  # the pu that each device that loads it may add, for each radian of room
    gain_at_once: float  # the pu from each that raise its sine by 1 before any machine moves
    ahead_s: float  # for how long its angle is extrapolated
    smoothing_s: float  # of the angle's rate of change


class LineAngle(NamedTuple):
    rad: float = nan  # without wraps
    rate: float = 0.0
    time_s: float = -inf
    is_past: bool = False  # whether it has passed its limit, and not yet swung back
    passed_s: float = -inf  # when it last did


class LineCaps(Struct):
    """It has no lines without a limit on the angles, or without a line that could reach it."""

    lines: Table[WatchedLine] = EMPTY
    loads: Matrix = EMPTY  # by line and device: 1 if its power raises the angle, −1 if not, or 0
    steps_back: int = 1  # the samples that a reading of an angle may be behind the devices' power


class CapMemory(Struct):
    angles: Table[LineAngle]
    lately_pu: Vector  # by device: its power, smoothed
    past_pu: Matrix  # its power at the last samples (rows), latest first
    caps: Matrix  # by device: the least and the most input
    capped_s: float = inf  # when a command first stood at its cap
    is_capped: bool = False  # whether the last one did
    stands_down_s: float = -inf  # until when the devices give no more power


def start_caps(design: LineCaps, devices: int) -> CapMemory:
    return CapMemory(
        angles=blank_records(LineAngle, len(design.lines)),
        lately_pu=np.zeros(devices),
        past_pu=np.zeros((design.steps_back, devices)),
        caps=np.tile([-NO_CAP_PU, NO_CAP_PU], (devices, 1)),
    )


@kernel
def follow_lines(
    design: LineCaps,
    memory: CapMemory,
    time_s: float,
    span_s: float,
    across_rad: Vector,
    output: Vector,
) -> None:
    """`across_rad` are the differences of the phases at the lines' ends. One is NaN if it is not
    new, and infinite if its line is known to be open."""
    if len(design.lines) == 0:
        return
    kept = exp(-span_s / LATELY_S)
    for device in range(len(output)):
        memory.lately_pu[device] += (1 - kept) * (output[device] - memory.lately_pu[device])
        memory.caps[device, LOW] = -NO_CAP_PU
        memory.caps[device, HIGH] = NO_CAP_PU
        if time_s < memory.stands_down_s:  # so that its power fades, and does not step
            memory.caps[device, LOW] = min(memory.lately_pu[device] / 2, 0.0)
            memory.caps[device, HIGH] = max(memory.lately_pu[device] / 2, 0.0)
    shift_in(output, memory.past_pu)
    for at in range(len(design.lines)):
        _follow_angle(design.lines[at], memory.angles[at], time_s, across_rad[at])
        if abs(memory.angles[at].rad) < pi:  # else the line is open, or its angle has never come
            if _passes_again(design.lines[at], memory.angles[at], time_s):
                memory.stands_down_s = time_s + RETRY_S
            _cap_devices(design, memory, at, -1.0)
            _cap_devices(design, memory, at, 1.0)


@kernel
def enforce_caps(design: LineCaps, memory: CapMemory, time_s: float, command: Vector) -> None:
    """Apply the caps to a command that may not come from the plan."""
    memory.is_capped = False
    for at in range(len(command) if len(design.lines) > 0 else 0):
        low, high = memory.caps[at, LOW], memory.caps[at, HIGH]
        command[at] = clip(command[at], low, high)
        if min(command[at] - low, high - command[at]) < _ROUNDING_PU < abs(command[at]):
            memory.is_capped = True
            memory.capped_s = min(memory.capped_s, time_s)


@kernel
def _follow_angle(
    line: Record[WatchedLine], own: Record[LineAngle], time_s: float, across_rad: float
) -> None:
    """An angle that has not come for a while stays where it was, and so does its line's cap."""
    span_s = time_s - own.time_s
    if across_rad == inf:
        own.rad = inf
        own.time_s = -inf
    elif not isfinite(across_rad):
        own.rate = own.rate if span_s < BLIND_S else 0.0
    elif span_s > 0:
        before = own.rad if span_s < inf else line.rest_rad
        turned = wrapped(across_rad - line.shift_rad - before)
        own.rate += (1 - exp(-span_s / line.smoothing_s)) * (turned / span_s - own.rate)
        own.rad = before + turned
        own.time_s = time_s


@kernel
def _passes_again(line: Record[WatchedLine], own: Record[LineAngle], time_s: float) -> bool:
    """Whether an angle passes its limit for the second time in one oscillation. The caps have then
    failed, and the devices may be what feeds it."""
    if abs(own.rad) < SWUNG_BACK * line.limit_rad:
        own.is_past = False
    if own.is_past or abs(own.rad) <= line.limit_rad:
        return False
    is_again = time_s - own.passed_s < 2 * LONGEST_HALF_CYCLE_S
    own.is_past = True
    own.passed_s = time_s
    return is_again


@kernel
def _cap_devices(design: LineCaps, memory: CapMemory, at: int, way: float) -> None:
    """Cap the devices that turn a line this way. Each may add some power to what it has lately
    given, and some to what it gives now.

    An angle jumps at an event, which is no lasting rate of change. So it is extrapolated by no more
    than it has already moved, as an undamped oscillation would overshoot.
    """
    line, own = design.lines[at], memory.angles[at]
    angle = way * own.rad
    moved = angle - way * line.rest_rad
    foreseen = angle + min(line.ahead_s * way * own.rate, max(moved, 0.0))
    may_jump = inf
    if line.gain_at_once < inf:
        least = clip(min(angle, foreseen), -pi / 2, line.aim_rad)
        may_jump = line.gain_at_once * (sin(line.aim_rad) - sin(least))
    may_add = inf
    if foreseen > line.threshold_rad:
        receding = (line.aim_rad - line.threshold_rad) / (foreseen - line.threshold_rad)
        may_add = line.gain * (line.aim_rad - foreseen) * max(receding, 1.0)

    for device in range(len(memory.lately_pu)):
        loading = way * design.loads[at, device]  # the sign of the power that turns it this way
        if loading == 0:
            continue
        seen = inf  # the power that the angle is sure to show
        for row in range(len(memory.past_pu)):
            seen = min(seen, loading * memory.past_pu[row, device])
        most = min(loading * memory.lately_pu[device] + may_add, seen + may_jump)
        side = HIGH if loading > 0 else LOW
        memory.caps[device, side] = loading * clip(most, 0.0, loading * memory.caps[device, side])
