"""Screening of a region's readings: which of them are new, and plausible."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf, nan
from typing import NamedTuple, Protocol

import numpy as np

from pmpc.basics.arrays import Floats, Record, Records, records
from pmpc.basics.jit import kernel
from pmpc.control.constants import SIGMAS, STUCK_READINGS

_FINE, _MISSING, _WILD, _STUCK = range(4)
_FAULTS = {_WILD: "gives a reading that cannot be true", _STUCK: "is stuck"}
_STILL = 1e-4  # of the change that a meter allows, below which its reading has not moved


class Meter(NamedTuple):
    noise: float
    most: float  # the largest magnitude that it can read
    jump: float  # by how much a reading may change at once
    rate: float  # by how much more a reading may change per second


class _History(NamedTuple):
    """The recent readings of one meter, and the verdict on the last."""

    good: float = nan  # the last reading that counted
    good_s: float = -inf
    last: float = nan  # the last reading, whether it counted or not
    last_s: float = -inf
    slope: float = nan
    repeats: float = 0
    held_back: float = 0  # whether the last is being held back
    verdict: float = _FINE


@dataclass
class ScreenMemory:
    history: Records
    blind_s: float = 0.0  # for how long readings of frequency have been overdue
    first_s: float = inf  # the time of the first sample
    frame_s: float = -inf  # when readings last came
    seen_s: float = inf  # when a reading of frequency last counted
    missing: int = 0
    warnings: dict[tuple[int, int], str] = field(default_factory=dict)


class Screening(Protocol):
    def start(self) -> ScreenMemory: ...

    def accept(
        self, memory: ScreenMemory, time_s: float, readings: Floats, output: Floats
    ) -> Floats:
        """The readings, with NaN for those that are old or do not count."""


@dataclass(frozen=True, eq=False)
class Screen:
    """A reading that moves further than its `Meter` allows is held back. It counts from the next
    one on if that confirms it, so a violent event is late by one reading, and a bad frame has no
    effect."""

    meters: dict[str, Meter]  # by name
    frequencies: int  # how many of them read a frequency; those come first
    every_s: float  # the time after which readings are new, even if they are the same

    @cached_property
    def _table(self) -> Records:
        return records(Meter, self.meters.values())

    def start(self) -> ScreenMemory:
        return ScreenMemory(records(_History, [_History()] * len(self.meters)))

    def accept(
        self, memory: ScreenMemory, time_s: float, readings: Floats, output: Floats
    ) -> Floats:
        """The readings, with NaN for those that are old or do not count. While the devices have
        any `output`, a true reading cannot stand still."""
        memory.seen_s = min(memory.seen_s, time_s)
        since_s = time_s - memory.frame_s
        if since_s >= self.every_s or _is_new(memory.history, readings):
            memory.frame_s = time_s
            counted, first, faults = _accept(
                self._table, memory.history, readings, time_s, since_s, output
            )
            if faults:
                self._note(memory, time_s)
            if first < self.frequencies:
                memory.seen_s = time_s
        else:
            counted = np.full(len(readings), nan)
        memory.blind_s = time_s - memory.seen_s - self.every_s
        return counted

    def _note(self, memory: ScreenMemory, time_s: float) -> None:
        verdicts = memory.history["verdict"].astype(int).tolist()
        for at, (name, verdict) in enumerate(zip(self.meters, verdicts, strict=True)):
            memory.missing += verdict != _FINE
            if verdict in _FAULTS:
                said = f"The {name} {_FAULTS[verdict]} at {time_s:g} s. Such readings are skipped."
                memory.warnings.setdefault((at, verdict), said)


class OpenScreen(Screen):
    """The paper's readings are exact, and all of them count."""

    def __init__(self) -> None:
        super().__init__({}, 0, 0.0)

    def accept(
        self, memory: ScreenMemory, time_s: float, readings: Floats, output: Floats
    ) -> Floats:
        return readings


@kernel
def _is_new(history: Records, readings: Floats) -> bool:
    new = 0
    for at, value in enumerate(readings):
        new += np.isfinite(value) and value != history[at].last
    return new > 0


@kernel
def _accept(
    meters: Records,
    history: Records,
    readings: Floats,
    time_s: float,
    since_s: float,
    output: Floats,
) -> tuple[Floats, int, int]:
    """The readings that count, the place of the first of them, and the number of faults."""
    moving = bool(output.any())
    for at, value in enumerate(readings):
        allowed = meters[at].jump + meters[at].rate * since_s
        moving |= abs(value - history[at].last) > _STILL * allowed + 2 * SIGMAS * meters[at].noise
    counted = np.full(len(readings), nan)
    first = len(readings)
    faults = 0
    for at, value in enumerate(readings):
        if _counts(meters[at], history[at], value, time_s, moving):
            counted[at] = value
            first = min(first, at)
        faults += history[at].verdict != _FINE
    return counted, first, faults


@kernel
def _counts(meter: Record, own: Record, value: float, time_s: float, moving: bool) -> bool:
    """Whether a reading counts. Also enters it in the meter's history, with a verdict."""
    own.verdict = _FINE
    if not np.isfinite(value):
        own.verdict = _MISSING
        return False
    last = own.last
    since_s = time_s - own.last_s
    was_held_back = own.held_back
    expected = last if meter.jump else last + own.slope * since_s  # a power moves in steps
    own.last = value
    own.last_s = time_s
    own.slope = (value - last) / since_s
    own.held_back = 0

    if value == last and (moving or meter.noise > 0 or own.repeats >= STUCK_READINGS):
        own.repeats += 1
        if was_held_back:
            own.verdict = _WILD
        elif own.repeats >= STUCK_READINGS:
            own.verdict = _STUCK
        return False
    own.repeats = 0

    leeway = 2 * SIGMAS * meter.noise + meter.jump
    possible = abs(value) <= meter.most
    near = not abs(value - own.good) > leeway + meter.rate * (time_s - own.good_s)
    confirmed = abs(value - expected) <= leeway + meter.rate * since_s
    if not possible or (was_held_back and not confirmed):
        own.verdict = _WILD
    if possible and (near or confirmed):
        own.good = value
        own.good_s = time_s
        return True
    own.held_back = possible
    return False
