"""A last defence, which trusts no model of the grid or of the devices' timing.

It watches the plan's commands for a swing that does not die away. Then it backs off to a gentle
law, which is too slow to feed a swing and still gives all the power that the band needs.
"""

from dataclasses import dataclass, field
from math import exp, inf, nan
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Ints, Record, Records, ints, records
from pmpc.basics.jit import kernel
from pmpc.control import constants as k
from pmpc.control.fallback import Fallback

_SWING, _BLIND = "its inputs may feed a swing", "its meters are lost"


class GentleLaw(NamedTuple):
    """Of one device. It takes its bus for one mass, which all devices move together."""

    mass: float  # M
    approach_s: float  # T_c, of the plan
    rate: float  # in rad/s, of its observer
    low_hz: float  # the edges that it aims at
    high_hz: float
    threshold_low_hz: float
    threshold_high_hz: float
    least_pu: float
    most_pu: float
    noise_pu: float = 0.0  # the standard deviation of the plan's command


class _Watch(NamedTuple):
    """Of one device: the gentle law's observer, and the legs of its command from turn to turn."""

    frequency: float = nan
    push: float = 0.0
    way: float = 0.0  # of this leg: 1 up, −1 down, and 0 before the first
    start: float = 0.0
    furthest: float = 0.0
    turned_s: float = -inf  # when it got there
    started_s: float = -inf
    last_leg: float = inf
    leg_before: float = inf  # which went the same way as this one
    last_span_s: float = inf
    last_cycle_s: float = inf  # of the last two legs
    lasting: float = 0.0  # legs in a row that were about as long as the one before of their way
    turned_round: float = 0.0  # legs in a row that changed the command's sign
    first_leg: float = inf  # of the lasting ones
    first_s: float = inf


@dataclass
class GuardMemory:
    watches: Records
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
    columns: Ints  # of each device's bus, among the watched frequencies

    def start(self) -> GuardMemory:
        return GuardMemory(records(_Watch, [_Watch()] * len(self.laws)))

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
        seen = self.columns, watched_hz, output, memory.backed_off_s <= time_s
        swings = _watch(self.laws, memory.watches, *seen, command, time_s, span_s)
        if swings and not memory.backed_off_s <= time_s:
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
        _gentle(self.laws, memory.watches, command)
        if command.any():
            memory.needed_s = time_s
        patience = 2.0 ** (memory.times - 1)
        is_calm = time_s - memory.needed_s >= k.CALM_S * patience
        if is_calm or time_s - memory.backed_off_s >= k.RETRY_S * patience:
            memory.backed_off_s = nan
            memory.watches["lasting"] = 0
        cut = self._cut(memory, time_s, _SWING, 0.0)
        return Restraint(cut, memory.watches["frequency"].copy())

    def _cut(
        self, memory: GuardMemory, time_s: float, reason: str, share: float
    ) -> tuple[Fallback, ...]:
        said = f"The controller backs off at {time_s:g} s in region {self.region}: {reason}."
        memory.warnings.setdefault(reason, said)
        return (Fallback(time_s, self.region, "cut back", reason, None, nan, nan, share),)


class NoGuard(Guard):
    """With the paper's equipment, the stability condition is guard enough."""

    def __init__(self) -> None:
        super().__init__("", records(GentleLaw, []), ints([]))

    def restrain(self, *_: object, **__: object) -> Restraint:
        return _NONE


_LEAST_SWING, _LONGEST_LEG_S = k.LEAST_SWING, k.LONGEST_LEG_S
_GROWN, _LASTING_S, _SLOWER = k.GROWN, k.LASTING_S, k.SLOWER
_STANDING_BY = k.STANDING_BY
_DYING, _LEGS, _VIOLENT, _NOISE = k.DYING, k.LEGS, k.VIOLENT, k.SIGMAS / k.LEAST_SWING


@kernel
def _watch(
    laws: Records,
    watches: Records,
    columns: Ints,
    watched: Floats,
    output: Floats,
    is_gentle: bool,
    command: Floats,
    time_s: float,
    span_s: float,
) -> bool:
    """Returns whether any device's command swings."""
    swings = False
    for at in range(len(laws)):
        law, own = laws[at], watches[at]
        rate = law.rate if is_gentle else _STANDING_BY * law.rate
        _observe(law.mass, rate, own, watched[columns[at]], output[at], span_s)
        # What would move its bus across the band within T_c, unless noise makes more.
        usual = law.mass * min(-law.low_hz, law.high_hz) / law.approach_s
        _follow_legs(own, command[at], time_s, max(usual, _NOISE * law.noise_pu))
        # A command that is chopped at its threshold does not grow, and seldom goes on for long.
        grows = own.last_leg > _GROWN * own.first_leg
        swings |= own.lasting >= _LEGS and (grows or own.started_s - own.first_s > _LASTING_S)
    return swings


@kernel
def _observe(
    mass: float, rate: float, own: Record, frequency: float, output: float, span_s: float
) -> None:
    """Both poles lie at the observer's rate, whatever the span."""
    if not abs(own.frequency) < inf:
        own.frequency = frequency
        return
    own.frequency += span_s * (own.push + output) / mass
    kept, surprise = exp(-rate * span_s), frequency - own.frequency
    if span_s > 0 and abs(surprise) < inf:
        own.frequency += (1 - kept**2) * surprise
        own.push += (1 - kept) ** 2 * mass * surprise / span_s


@kernel
def _follow_legs(own: Record, command: float, time_s: float, usual: float) -> None:
    """A leg ends once the command has come back by a good part of it. One event gives a long leg up
    and one down, and then shorter ones. Only a swing gives many in a row that do not shrink."""
    if own.way * (command - own.furthest) > 0:
        own.furthest = command
        own.turned_s = time_s
    leg = abs(own.furthest - own.start)
    if abs(command - own.furthest) <= max(_LEAST_SWING * usual, leg / 3):
        return
    _count_leg(own, leg, own.turned_s - own.started_s, usual)
    own.way = 1 if command > own.furthest else -1
    own.start = own.furthest
    own.started_s = own.turned_s
    own.furthest = command
    own.turned_s = time_s


@kernel
def _count_leg(own: Record, leg: float, span_s: float, usual: float) -> None:
    """A swing keeps its pace. A cycle that takes far longer than the last is something new."""
    cycle_s = own.last_span_s + span_s
    if span_s > _LONGEST_LEG_S or cycle_s > _SLOWER * own.last_cycle_s:
        own.lasting = 0
    elif leg < _DYING * own.leg_before:
        own.lasting = max(own.lasting - 2, 0)
    else:
        own.lasting += 2 if leg > _VIOLENT * usual and leg > own.leg_before else 1
    turns_round = own.start * own.furthest < 0
    if own.lasting and turns_round and own.turned_round >= 2 and leg > own.leg_before:
        own.lasting = _LEGS  # frequency crosses both thresholds, and ever further
        own.first_leg = 0
    own.turned_round = own.turned_round + 1 if turns_round else 0
    if own.lasting == 0:
        own.first_leg = max(leg, own.last_leg) if own.last_leg < inf else leg
        own.first_s = own.turned_s
    own.leg_before = own.last_leg
    own.last_leg = leg
    own.last_span_s = span_s
    own.last_cycle_s = cycle_s


@kernel
def _gentle(laws: Records, watches: Records, command: Floats) -> None:
    """Meet the push, and near the band's edge half as fast as the observer follows."""
    for at in range(len(laws)):
        law, own = laws[at], watches[at]
        gain, wanted = law.mass * law.rate / 2, 0.0
        if own.frequency <= law.threshold_low_hz:
            wanted = max(gain * (law.low_hz - own.frequency) - own.push, 0.0)
        elif own.frequency >= law.threshold_high_hz:
            wanted = min(gain * (law.high_hz - own.frequency) - own.push, 0.0)
        command[at] = min(max(wanted, law.least_pu), law.most_pu)
