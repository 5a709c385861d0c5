"""A last defence, which rests on the readings and the commands, and on no model."""

from dataclasses import dataclass, field
from math import exp, inf, nan
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Ints, Record, Records, ints, records
from pmpc.basics.jit import kernel
from pmpc.control.constants import BLIND_S, MEMORY_S, RECOVERY_S
from pmpc.control.fallback import Fallback
from pmpc.control.screening import ScreenMemory

NO_METER = -1


class GuardLimits(NamedTuple):
    """Of one device's bus."""

    low: float = -inf  # the band
    high: float = inf
    leeway: float = 0.0  # by which frequency only slips past it
    jolt: float = inf  # the most by which the command may leap while the band is lost


class _Course(NamedTuple):
    mean: float = 0.0  # of the command
    ceiling: float = inf
    depth: float = 0.0  # how far past the band it has been this time
    worst: float = 0.0  # and before
    cycles: float = 0.0  # of the region's commands
    armed: float = 0.0
    peak: float = 0.0
    trough: float = inf


@dataclass
class GuardMemory:
    courses: Records
    time_s: float = -inf
    warnings: dict[str, str] = field(default_factory=dict)  # by reason


@dataclass(frozen=True, eq=False)
class Guard:
    """Sound control may let frequency out of its band, but not further than before while its own
    commands swing. Then a region's commands get a ceiling of half their recent mean, which
    halves again at each repeat. A region that has lost all its readings runs its commands down."""

    region: str
    limits: Records  # `GuardLimits`, by device
    meters: Ints  # for each device, the reading of its bus's frequency, or NO_METER
    few_cycles: float  # below which the commands do not swing

    def start(self) -> GuardMemory:
        return GuardMemory(records(_Course, [_Course()] * len(self.limits)))

    def restrain(
        self, memory: GuardMemory, time_s: float, seen: ScreenMemory, command: Floats
    ) -> tuple[Fallback, ...]:
        """Cut the command back where that is called for, and say so."""
        span_s = min(time_s - memory.time_s, MEMORY_S)
        memory.time_s = time_s
        sight = min(max(1.5 - seen.blind_s / BLIND_S / 2, 0.0), 1.0)
        tables = self.limits, memory.courses
        share = _restrain(
            *tables, self.few_cycles, self.meters, seen.counted, span_s, sight, command
        )
        if share >= 1 and sight >= 1:
            return ()
        reason = "its meters are lost" if sight < 1 else "its inputs may feed a swing"
        said = f"The controller backs off at {time_s:g} s in region {self.region}: {reason}."
        memory.warnings.setdefault(reason, said)
        cut = Fallback(time_s, self.region, "cut back", reason, None, nan, nan, share)
        return (cut,) if share < 1 else ()


class NoGuard(Guard):
    """With the paper's equipment, the stability condition is guard enough."""

    def __init__(self) -> None:
        super().__init__("", records(GuardLimits, []), ints([]), inf)

    def restrain(
        self, memory: GuardMemory, time_s: float, seen: ScreenMemory, command: Floats
    ) -> tuple[Fallback, ...]:
        return ()


@kernel
def _count_cycles(own: Record, size: float, kept: float) -> None:
    """A cycle of the commands ends when they have fallen to half, and doubled again."""
    own.cycles *= kept
    if own.trough == inf:
        own.peak = max(own.peak, size)
        own.trough = size if size < own.peak / 2 else inf
    elif size > max(2 * own.trough, own.peak / 2):
        own.cycles += 1
        own.peak = size
        own.trough = inf
        own.armed = 1
    else:
        own.trough = min(own.trough, size)
        own.peak *= kept


@kernel
def _restrain(
    limits: Records,
    courses: Records,
    few: float,
    meters: Ints,
    readings: Floats,
    span: float,
    sight: float,
    command: Floats,
) -> float:
    """Returns the share of the commands that is left."""
    size = 0.0
    for i in range(len(command)):
        size += abs(command[i])
    again = False
    jolt = inf
    for i in range(len(command)):
        own, limit = courses[i], limits[i]
        _count_cycles(own, size, exp(-span / MEMORY_S))
        frequency = nan if meters[i] == NO_METER else readings[meters[i]]
        past = max(limit.low - frequency, frequency - limit.high)
        own.worst *= exp(-span / RECOVERY_S)
        if past > own.worst + limit.leeway and own.cycles > few and own.armed:
            again = True
            own.armed = 0
        if past > 0:
            jolt = min(jolt, limit.jolt)
        else:
            own.worst = max(own.worst, own.depth)
            own.depth = 0
        own.depth = max(own.depth, past)
    sent = 0.0
    for i in range(len(command)):
        own = courses[i]
        own.ceiling *= exp(span / RECOVERY_S)
        if again:
            own.ceiling = min(own.ceiling, abs(own.mean)) / 2
        most = min(own.ceiling, abs(own.mean) + jolt)
        command[i] = sight * min(max(command[i], -most), most)
        own.mean += (1 - exp(-span / (MEMORY_S / 6))) * (command[i] - own.mean)
        sent += abs(command[i])
    return sent / size if size else 1.0
