"""A last defence, which trusts no model of the grid or of the devices' timing.

It watches the plan's commands for a swing that does not die away. Then it backs off to a gentle
law.
"""

from dataclasses import dataclass, field
from math import inf, nan
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Ints, Records, floats, ints, records
from pmpc.control import constants as k
from pmpc.control.fallback import Fallback
from pmpc.control.gentle_law import GentleLaw, Mass, command_gently, follow_masses
from pmpc.control.legs import Legs, any_swings

_SWING, _BLIND = "its inputs may feed a swing", "its meters are lost"


@dataclass
class GuardMemory:
    legs: Records  # by device
    masses: Records
    time_s: float = -inf
    backed_off_s: float = nan  # since when, while it is
    needed_s: float = -inf  # when an input was last asked for
    times: int = 0  # that it has backed off
    warnings: dict[str, str] = field(default_factory=dict)  # by reason


class Restraint(NamedTuple):
    fallbacks: tuple[Fallback, ...] = ()
    acts_on_hz: Floats | None = None  # by device, if that is not the plan's frequency


_NONE = Restraint()


@dataclass(frozen=True, eq=False)
class Guard:
    """It comes back to the plan once no input has been needed for a while, or else after a long
    time. Both waits double at each repeat. Without any readings, it runs the commands down."""

    region: str
    laws: Records  # `GentleLaw`, by device
    usual_pu: Floats  # the size of a command that does its work, and is more than noise
    columns: Ints  # of each device's bus, among the watched frequencies

    def start(self) -> GuardMemory:
        count = len(self.laws)
        return GuardMemory(records(Legs, [Legs()] * count), records(Mass, [Mass()] * count))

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
        was_off = memory.backed_off_s <= time_s
        faster = 1.0 if was_off else k.STANDING_BY
        follow_masses(self.laws, memory.masses, self.columns, watched_hz, output, span_s, faster)
        if any_swings(memory.legs, self.usual_pu, command, time_s) and not was_off:
            memory.backed_off_s = memory.needed_s = time_s
            memory.times += 1
        is_off = memory.backed_off_s <= time_s
        if not is_off and blind_s <= k.BLIND_S:
            return _NONE

        restraint = self._back_off(memory, time_s, command) if is_off else _NONE
        if blind_s > k.BLIND_S:
            sight = max(1.5 - blind_s / k.BLIND_S / 2, 0.0)
            cut = self._cut(memory, time_s, _BLIND, 0.0 if is_off else sight)
            restraint = restraint._replace(fallbacks=cut if command.any() else ())
            command *= sight
        return restraint

    def _back_off(self, memory: GuardMemory, time_s: float, command: Floats) -> Restraint:
        command_gently(self.laws, memory.masses, command)
        if command.any():
            memory.needed_s = time_s
        patience = 2.0 ** (memory.times - 1)
        is_calm = time_s - memory.needed_s >= k.CALM_S * patience
        if is_calm or time_s - memory.backed_off_s >= k.RETRY_S * patience:
            memory.backed_off_s = nan
            memory.legs["lasting"] = memory.legs["sign_changes"] = 0
        cut = self._cut(memory, time_s, _SWING, 0.0)
        return Restraint(cut, memory.masses["frequency"].copy())

    def _cut(
        self, memory: GuardMemory, time_s: float, reason: str, share: float
    ) -> tuple[Fallback, ...]:
        said = f"The controller backs off at {time_s:g} s in region {self.region}: {reason}."
        memory.warnings.setdefault(reason, said)
        return (Fallback(time_s, self.region, "cut back", reason, None, nan, nan, share),)


class NoGuard(Guard):
    """With the paper's equipment, the stability condition is guard enough."""

    def __init__(self) -> None:
        super().__init__("", records(GentleLaw, []), floats([]), ints([]))

    def restrain(self, *_: object, **__: object) -> Restraint:
        return _NONE
