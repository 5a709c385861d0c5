"""Caps on the inputs, which keep the angles across the watched lines within their limit.

A device that loads a line may give what it has lately given, and a part of the power that would
bring the line to its limit. The angle is extrapolated for that, which also damps the line's
oscillation. As in the paper's barrier law, the cap recedes to infinity at a threshold, so that it
changes nothing while the lines are far from their limit.
"""

from dataclasses import dataclass
from itertools import compress
from math import exp, inf, nan, pi
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Record, Records, Selection, records
from pmpc.basics.errors import listing
from pmpc.basics.jit import kernel
from pmpc.control.constants import BLIND_S, LATELY_S

NO_CAP_PU = 1e6  # finite, as it is a parameter of the problem
_ROUNDING_PU = 1e-6
_NONE = np.zeros(0)


class WatchedLine(NamedTuple):
    shift_rad: float
    rest_rad: float
    threshold_rad: float  # below which the line sets no cap
    aim_rad: float
    gain: float  # the pu that each device that loads it may add, for each radian of room
    gain_at_once: float  # the pu from each that raise its sine by 1 before any machine moves
    ahead_s: float  # for how long its angle is extrapolated
    smoothing_s: float  # of the angle's rate of change


class _Angle(NamedTuple):
    rad: float = nan  # without wraps
    rate: float = 0.0
    time_s: float = -inf


@dataclass
class CapMemory:
    angles: Records
    lately_pu: Floats  # by device: its power, smoothed
    past_pu: Floats  # its power at the last samples (rows), latest first
    caps: Floats  # by device: the least and the most input
    first_s: float = inf
    capped_s: float = inf  # when a command first stood at its cap
    time_s: float = -inf


@dataclass(frozen=True, eq=False)
class LineCaps:
    names: list[str]
    lines: Records  # `WatchedLine`
    loads: Floats  # by line and device: 1 if its power raises the angle, −1 if it lowers it, or 0
    steps_back: int = 1  # the samples that a reading of an angle may be behind the devices' power

    def start(self) -> CapMemory:
        lines, devices = self.loads.shape
        caps = np.tile([-NO_CAP_PU, NO_CAP_PU], (devices, 1))
        past_pu = np.zeros((self.steps_back, devices))
        return CapMemory(records(_Angle, [_Angle()] * lines), np.zeros(devices), past_pu, caps)

    def follow(self, memory: CapMemory, time_s: float, across_rad: Floats, output: Floats) -> None:
        """`across_rad` are the differences of the phases at the lines' ends. One is NaN if it is
        not new, and infinite if its line is known to be open."""
        kept = exp((memory.time_s - time_s) / LATELY_S)
        memory.first_s, memory.time_s = min(memory.first_s, time_s), time_s
        memory.lately_pu[:] = output + kept * (memory.lately_pu - output)
        _follow_angles(self.lines, memory.angles, time_s, across_rad)
        memory.past_pu[1:], memory.past_pu[0] = memory.past_pu[:-1], output
        powers = memory.lately_pu, memory.past_pu
        _set_caps(self.lines, self.loads, memory.angles, *powers, memory.caps)

    def parameters(self, memory: CapMemory, actuators: Selection) -> Floats:
        """`Parameters.caps`."""
        return memory.caps[actuators].ravel()

    def enforce(self, memory: CapMemory, command: Floats) -> None:
        """Apply the caps to a command that may not come from the plan."""
        if _clip(command, memory.caps):
            memory.capped_s = min(memory.capped_s, memory.time_s)

    def warnings(self, memory: CapMemory) -> list[str]:
        unseen = list(compress(self.names, np.isnan(memory.angles["rad"])))
        if not unseen or memory.time_s < memory.first_s + BLIND_S:
            return []
        return [
            f"No angle has come for line {listing(unseen)}, so limits.angle_deg is not kept "
            "there. Give the phases of both ends in Measurement.phase_rad."
        ]


class NoCaps(LineCaps):
    """Without a limit on the angles, or without a line that could reach it."""

    def __init__(self) -> None:
        super().__init__([], records(WatchedLine, []), np.zeros((0, 0)))

    def follow(self, memory: CapMemory, time_s: float, across_rad: Floats, output: Floats) -> None:
        pass

    def parameters(self, memory: CapMemory, actuators: Selection) -> Floats:
        return _NONE

    def enforce(self, memory: CapMemory, command: Floats) -> None:
        pass


@kernel
def _clip(command: Floats, caps: Floats) -> bool:
    """Returns whether any command that is not zero stands at its cap."""
    is_capped = False
    for at in range(len(command)):
        command[at] = min(max(command[at], caps[at, 0]), caps[at, 1])
        room = min(command[at] - caps[at, 0], caps[at, 1] - command[at])
        is_capped |= room < _ROUNDING_PU < abs(command[at])
    return is_capped


@kernel
def _follow_angles(lines: Records, angles: Records, time_s: float, across_rad: Floats) -> None:
    """An angle that has not come for a while stays where it was, and so does its line's cap."""
    for at in range(len(lines)):
        own, span_s = angles[at], time_s - angles[at].time_s
        if across_rad[at] == inf:
            own.rad = inf
        elif np.isnan(across_rad[at]):
            own.rate = own.rate if span_s < BLIND_S else 0.0
        elif span_s > 0:
            before = own.rad if span_s < inf else lines[at].rest_rad
            turned = (across_rad[at] - lines[at].shift_rad - before + pi) % (2 * pi) - pi
            own.rate += (1 - exp(-span_s / lines[at].smoothing_s)) * (turned / span_s - own.rate)
            own.rad, own.time_s = before + turned, time_s


@kernel
def _set_caps(
    lines: Records, loads: Floats, angles: Records, lately: Floats, past: Floats, caps: Floats
) -> None:
    caps[:, 0], caps[:, 1] = -NO_CAP_PU, NO_CAP_PU
    for at in range(len(lines)):
        if not abs(angles[at].rad) < pi:  # the line is open, or its angle has never come
            continue
        for way in (-1.0, 1.0):
            may_add, may_jump = _room_pu(lines[at], angles[at], way)
            for device in range(len(lately)):
                sign = way * loads[at, device]
                if sign != 0:
                    seen = (sign * past[:, device]).min()  # which the angle is sure to show
                    most = min(sign * lately[device] + may_add, seen + may_jump)
                    side = int(sign > 0)
                    caps[device, side] = sign * min(max(most, 0.0), sign * caps[device, side])


@kernel
def _room_pu(line: Record, own: Record, way: float) -> tuple[float, float]:
    """What a device that turns a line this way may add to its recent power, and to its present one.

    An angle jumps at an event, which is no lasting rate of change. So it is extrapolated by no more
    than it has already moved, as an undamped oscillation would overshoot.
    """
    angle, moved = way * own.rad, way * (own.rad - line.rest_rad)
    foreseen = angle + min(line.ahead_s * way * own.rate, max(moved, 0.0))
    least = min(max(min(angle, foreseen), -pi / 2), line.aim_rad)
    may_jump = inf
    if line.gain_at_once < inf:
        may_jump = line.gain_at_once * (np.sin(line.aim_rad) - np.sin(least))
    if foreseen <= line.threshold_rad:
        return inf, may_jump
    receding = max((line.aim_rad - line.threshold_rad) / (foreseen - line.threshold_rad), 1.0)
    return line.gain * (line.aim_rad - foreseen) * receding, may_jump
