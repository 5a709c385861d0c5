"""Which frames of a region's PMUs are new and plausible, and their phases without the wraps.

An event moves a phase through the PMU's window, and so over two frames or more. A step of the PMU's
clock comes whole within one frame. So a sudden large change is held back for one frame, which then
tells an event from a step of the clock, and from a single bad frame.
"""

from dataclasses import dataclass
from math import inf, nan, pi
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Record, Records, records
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
from pmpc.control.constants import BLIND_S, SIGMAS, STUCK_READINGS
from pmpc.control.screening import ScreenMemory

_FINE, _MISSING, _NO_RADIANS, _BAD, _STUCK, _CLOCK = range(6)
_FAULTS = {
    _MISSING: "has sent no frame by {:g} s. Give its phase in Measurement.phase_rad.",
    _NO_RADIANS: "gives a phase past ±2π at {:g} s, which may be in degrees. It is skipped.",
    _BAD: "gives a frame that cannot be true at {:g} s. Such frames are skipped.",
    _STUCK: "is stuck at {:g} s. Such frames are skipped.",
    _CLOCK: "has a step in its clock at {:g} s. The step is subtracted from its phase.",
}
_WIDEST_RAD = 2 * pi + 1e-9  # some PMUs report from 0 to 2π
_WHOLE = 0.05  # of a sudden change, that the frames beside it may hold if it came at once
_STILL_RAD = 1e-9


class _Frames(NamedTuple):
    """What is remembered of one PMU."""

    reported: float = nan  # its last frame, as it came
    phase: float = nan  # the last that counted, without wraps and steps of the clock
    phase_s: float = -inf
    offset: float = 0.0  # which is added to what it reports
    rate: float = 0.0  # in rad/s, over the last two frames that counted
    miss: float = 0.0  # by how much the last of those missed its extrapolation
    held: float = 0.0  # by how much a frame that is held back misses it
    repeats: float = 0
    verdict: float = _FINE


@dataclass(frozen=True, eq=False)
class PhaseScreen:
    buses: list[int]
    sudden_rad: Floats  # by PMU: a jump of this size would move its virtual rotor noticeably
    noise_rad: float
    every_s: float  # after which a new frame is due

    def start(self) -> ScreenMemory:
        return ScreenMemory(records(_Frames, [_Frames()] * len(self.buses)))

    def accept(
        self, memory: ScreenMemory, time_s: float, readings: Floats, output: Floats
    ) -> Floats:
        """The phases, with NaN where a frame is old or does not count."""
        is_first = memory.frame_s == -inf
        memory.first_s, memory.seen_s = min(memory.first_s, time_s), min(memory.seen_s, time_s)
        is_due = time_s - max(memory.frame_s, memory.seen_s) >= self.every_s
        counted = np.empty(len(readings))
        new, faults = _accept(
            memory.history, self.sudden_rad, self.noise_rad, time_s, is_due, readings, counted
        )
        if is_first and (np.abs(readings) > _WIDEST_RAD).any():
            raise InputError(
                f"a PMU reads a phase of {np.nanmax(np.abs(readings)):.4g}, which is past ±π; give "
                "Measurement.phase_rad in radians and wrapped, and not in degrees"
            )
        if new:
            memory.frame_s = memory.seen_s = time_s
        if faults and (new or is_due):
            self._note(memory, time_s)
        memory.blind_s = time_s - memory.seen_s - self.every_s
        return counted

    def _note(self, memory: ScreenMemory, time_s: float) -> None:
        for at, (bus, own) in enumerate(zip(self.buses, memory.history, strict=True)):
            verdict = int(own["verdict"])
            memory.missing += verdict not in (_FINE, _CLOCK)
            is_dropout = verdict == _MISSING and (
                own["phase_s"] > -inf or time_s < memory.first_s + BLIND_S
            )
            if verdict != _FINE and not is_dropout:
                said = f"The PMU at bus {bus} {_FAULTS[verdict].format(time_s)}"
                memory.warnings.setdefault((at, verdict), said)


@kernel
def _accept(
    history: Records,
    sudden_rad: Floats,
    noise_rad: float,
    time_s: float,
    is_due: bool,
    readings: Floats,
    counted: Floats,
) -> tuple[int, int]:
    """Fills in `counted`. Returns the number of frames that count, and that of faults."""
    new, faults = 0, 0
    for at in range(len(readings)):
        own = history[at]
        counts = _is_new(own, readings[at], noise_rad, is_due)
        counts = counts and _follows(own, readings[at], time_s, sudden_rad[at], noise_rad)
        counted[at] = own.phase if counts else nan
        new += counts
        faults += own.verdict != _FINE
    return new, faults


@kernel
def _is_new(own: Record, reported: float, noise_rad: float, is_due: bool) -> bool:
    """A phase that is exactly the last one is a repeated frame, unless the grid stands still and
    the PMU has no noise."""
    own.verdict = _FINE
    if not abs(reported) <= _WIDEST_RAD:
        own.verdict = _MISSING if np.isnan(reported) else _NO_RADIANS
        return False
    if reported != own.reported:
        own.reported, own.repeats = reported, 0
        return True
    if is_due and (noise_rad > 0 or abs(own.rate) > _STILL_RAD):
        own.repeats += 1
        own.verdict = _STUCK if own.repeats >= STUCK_READINGS else _MISSING
        return False
    return is_due


@kernel
def _follows(own: Record, reported: float, time_s: float, sudden: float, noise: float) -> bool:
    """Whether a new frame counts. If it does, it becomes the PMU's `phase`."""
    span_s = time_s - own.phase_s
    if not span_s < inf:
        own.phase, own.phase_s = reported, time_s
        own.miss = inf  # so that the next frame counts, as the frequency is not known yet
        return True
    expected = own.phase + own.rate * span_s
    miss = (reported + own.offset - expected + pi) % (2 * pi) - pi
    held, own.held = own.held, 0.0
    slack = _WHOLE * abs(held if held else miss) + 2 * SIGMAS * noise
    if held and abs((miss - held + pi) % (2 * pi) - pi) <= slack:
        own.verdict = _CLOCK
        own.offset -= miss
        miss = 0.0
    elif held and abs(miss) <= slack:
        own.verdict = _BAD
    elif not held and abs(miss) > sudden + 2 * SIGMAS * noise and abs(own.miss) < sudden:
        own.held = miss
        return False
    own.rate += miss / span_s
    own.phase, own.phase_s, own.miss = expected + miss, time_s, miss
    return True
