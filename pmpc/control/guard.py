"""The guard: a last defence, which trusts no model of the grid or of the devices' timing.

It watches the plan's commands for an oscillation that does not die away. If it finds one, it
switches to the backup controller.
"""

from dataclasses import dataclass, field
from math import inf, nan
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Ints, Records, floats, ints, records
from pmpc.control import constants as k
from pmpc.control.backup import BackupLaw, Mass, backup_command, follow_masses, withhold_reversals
from pmpc.control.fallback import Fallback
from pmpc.control.half_cycles import HalfCycles, any_oscillates

_OSCILLATION, _BLIND = "its inputs may feed an oscillation", "its meters are lost"


@dataclass
class GuardMemory:
    half_cycles: Records  # by device
    masses: Records
    time_s: float = -inf
    on_backup_s: float = nan  # when the backup took over; NaN while the plan is in control
    needed_s: float = -inf  # when an input was last asked for
    times: int = 0  # how often the guard has switched to the backup
    warnings: dict[str, str] = field(default_factory=dict)  # by reason


class Restraint(NamedTuple):
    fallbacks: tuple[Fallback, ...] = ()
    acts_on_hz: Floats | None = None  # by device, if that is not the plan's frequency


_NONE = Restraint()


@dataclass(frozen=True, eq=False)
class Guard:
    """Switches from the plan to the backup controller if the commands oscillate.

    It returns to the plan once no input has been needed for a while, or else after a long time.
    Both waits double at each repeat. Without any readings, it ramps the commands down to zero.
    """

    region: str
    laws: Records  # `BackupLaw`, by device
    usual_pu: Floats  # the size of a command that does its work, and is more than noise
    columns: Ints  # the index of each device's bus among the watched frequencies

    def start(self) -> GuardMemory:
        count = len(self.laws)
        return GuardMemory(
            records(HalfCycles, [HalfCycles()] * count), records(Mass, [Mass()] * count)
        )

    def restrain(
        self,
        memory: GuardMemory,
        time_s: float,
        watched_hz: Floats,
        output: Floats,
        blind_s: float,
        command: Floats,
    ) -> Restraint:
        """Change the plan's command where that is called for. `output` is the devices' power."""
        span_s = min(time_s - memory.time_s, k.BLIND_S)
        memory.time_s = time_s
        was_off = memory.on_backup_s <= time_s
        faster = 1.0 if was_off else k.STANDING_BY
        follow_masses(self.laws, memory.masses, self.columns, watched_hz, output, span_s, faster)
        if any_oscillates(memory.half_cycles, self.usual_pu, command, time_s) and not was_off:
            memory.on_backup_s = memory.needed_s = time_s
            memory.times += 1
        withhold_reversals(self.laws, memory.masses, self.columns, watched_hz, command)
        is_off = memory.on_backup_s <= time_s
        if not is_off and blind_s <= k.BLIND_S:
            return _NONE

        restraint = self._use_backup(memory, time_s, command) if is_off else _NONE
        if blind_s > k.BLIND_S:
            share_left = max(1.5 - blind_s / k.BLIND_S / 2, 0.0)
            cut = self._cut(memory, time_s, _BLIND, 0.0 if is_off else share_left)
            restraint = restraint._replace(fallbacks=cut if command.any() else ())
            command *= share_left
        return restraint

    def _use_backup(self, memory: GuardMemory, time_s: float, command: Floats) -> Restraint:
        backup_command(self.laws, memory.masses, command)
        if command.any():
            memory.needed_s = time_s
        patience = 2.0 ** (memory.times - 1)
        is_idle = time_s - memory.needed_s >= k.IDLE_S * patience
        if is_idle or time_s - memory.on_backup_s >= k.RETRY_S * patience:
            memory.on_backup_s = nan
            memory.half_cycles["in_a_row"] = 0
        cut = self._cut(memory, time_s, _OSCILLATION, 0.0)
        return Restraint(cut, memory.masses["frequency"].copy())

    def _cut(
        self, memory: GuardMemory, time_s: float, reason: str, share: float
    ) -> tuple[Fallback, ...]:
        what = "switches to its backup" if reason == _OSCILLATION else "runs its commands down"
        said = f"The controller {what} at {time_s:g} s in region {self.region}: {reason}."
        memory.warnings.setdefault(reason, said)
        return (Fallback(time_s, self.region, "cut back", reason, None, nan, nan, share),)


class NoGuard(Guard):
    """With the paper's equipment, the stability condition is guard enough."""

    def __init__(self) -> None:
        super().__init__("", records(BackupLaw, []), floats([]), ints([]))

    def restrain(self, *_: object, **__: object) -> Restraint:
        return _NONE
