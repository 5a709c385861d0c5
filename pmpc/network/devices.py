"""Inverters with a store: a limit, a delay, a lag, a ramp, and energy that runs out.

The plant runs them with their true data, and the controller runs a twin with what it believes.
"""

from math import exp, inf, isfinite, log, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.jit import kernel

_SAME_S = 1e-10
_HALVINGS = 50


class Rating(NamedTuple):
    """Of one device. Power is in pu, and energy in pu·s."""

    delay_s: float = 0.0
    lag_s: float = 0.0
    ramp: float = inf
    capacity: float = inf
    efficiency: float = 1.0  # one way
    low: float = -inf
    high: float = inf
    charge: float = 0.5  # at the start


class Devices:
    """dy/dt = (command − y) / τ, within the ramp. A device whose store would run out starts to
    ramp down just in time."""

    def __init__(self, ratings: list[Rating]) -> None:
        self._table = floats(ratings).reshape(-1, len(Rating._fields))
        delay_s, _, _, self._capacity, self._efficiency, self._low, self._high, charge = (
            self._table.T
        )
        self._longest_s = delay_s.max(initial=0)
        self.time_s = 0.0
        self._sent_s, self._sent = floats([-inf]), np.zeros((1, len(ratings)))
        # What each delivers now, what it holds, and when its store first stopped it, by direction.
        self._state = np.full((4, len(ratings)), nan)
        self.output, self._stored, self.emptied_s, self.filled_s = self._state
        self.output[:], self._stored[:] = (
            0,
            np.where(self._capacity < inf, self._capacity, 0) * charge,
        )

    @property
    def charge(self) -> Floats:
        """From 0 to 1, or NaN without a store."""
        return np.where(self._capacity < inf, self._stored / self._capacity, nan)

    @property
    def room(self) -> Floats:
        """What each can still take and give at its terminals. Without a store, 0 stands in."""
        free = np.where(self._capacity < inf, self._capacity - self._stored, 0)
        return floats([free / self._efficiency, self._stored * self._efficiency])

    def send(self, command: Floats) -> None:
        """From now on, once the delay has passed."""
        spent = int(self._sent_s[1:].searchsorted(self.time_s - self._longest_s))
        within = np.minimum(np.maximum(command, self._low), self._high)
        self._sent_s = np.concatenate((self._sent_s[spent:], [self.time_s]))
        self._sent = np.concatenate((self._sent[spent:], within[None, :]))

    def advance(self, until_s: float) -> Floats:
        """The power of each device (columns) at the start, on average, and at the end."""
        power = np.empty((3, len(self.output)))
        _advance(self.time_s, until_s, self._sent_s, self._sent, self._table, self._state, power)
        self.time_s = until_s
        return power


@kernel
def _advance(
    from_s: float,
    until_s: float,
    sent_s: Floats,
    sent: Floats,
    table: Floats,
    state: Floats,
    power: Floats,
) -> None:
    for i in range(len(table)):
        power[0, i], energy, time_s = state[0, i], 0.0, from_s
        for j in range(len(sent_s)):
            end_s = sent_s[j + 1] + table[i, 0] if j + 1 < len(sent_s) else inf
            end_s = until_s if end_s > until_s - _SAME_S else end_s
            if end_s > time_s + _SAME_S:
                energy += _deliver(sent[j, i], time_s, end_s - time_s, table[i], state[:, i])
                time_s = end_s
        power[1, i] = energy / (until_s - from_s) if until_s > from_s + _SAME_S else state[0, i]
        power[2, i] = state[0, i]


@kernel
def _deliver(command: float, from_s: float, span: float, rating: Floats, state: Floats) -> float:
    """Follow one command, in pieces within which the power keeps its sign. Returns the energy."""
    lag_s, ramp, capacity, efficiency = rating[1], rating[2], rating[3], rating[4]
    total, left = 0.0, span
    while left > 0:
        start = state[0] if lag_s > 0 or ramp < inf else command
        giving = start > 0 or (start == 0 and command > 0)
        piece = min(left, _time_to_zero(start, command, lag_s, ramp))
        end, energy = _follow(start, command, lag_s, ramp, piece)
        end = 0.0 if piece < left else end
        room = state[1] * efficiency if giving else (capacity - state[1]) / efficiency
        if isfinite(capacity) and abs(energy) + end**2 / (2 * ramp) > room + 1e-14:
            free, late = 0.0, piece  # for how long it can follow, and still stop in time
            for _ in range(_HALVINGS):
                end, energy = _follow(start, command, lag_s, ramp, (free + late) / 2)
                if abs(energy) + end**2 / (2 * ramp) > room:
                    late = (free + late) / 2
                else:
                    free = (free + late) / 2
            end, energy = _follow(start, command, lag_s, ramp, free)
            stopped_s = free + abs(end) / ramp
            piece = min(stopped_s, left) if start * command < 0 else left  # then it may turn round
            end, braking = _follow(end, 0.0, 0.0, ramp, piece - free)
            end = 0.0 if stopped_s <= piece else end
            energy += braking
            if stopped_s <= left and np.isnan(state[2 if giving else 3]):
                state[2 if giving else 3] = from_s + span - left + stopped_s
        if isfinite(capacity):
            drawn = energy / efficiency if giving else energy * efficiency
            state[1] = min(max(state[1] - drawn, 0.0), capacity)
        state[0], total, left = end, total + energy, left - piece
    return total


@kernel
def _follow(
    start: float, command: float, lag_s: float, ramp: float, span: float
) -> tuple[float, float]:
    """The power after a time, and the energy until then: first at the ramp, then with the lag."""
    gap, ramping = command - start, 0.0
    if ramp < inf and abs(gap) > ramp * lag_s:
        ramping = min(span, abs(gap) / ramp - lag_s)
    turned = start + np.sign(gap) * ramp * ramping if ramping else start
    energy, rest = (start + turned) / 2 * ramping, span - ramping
    if rest <= 0:
        return turned, energy
    end = command + (turned - command) * exp(-rest / lag_s) if lag_s > 0 else command
    return end, energy + command * rest - lag_s * (end - turned)


@kernel
def _time_to_zero(start: float, command: float, lag_s: float, ramp: float) -> float:
    if not start * command < 0:
        return inf
    if abs(command) >= ramp * lag_s if ramp < inf else False:
        return abs(start) / ramp
    gap = min(abs(command - start), ramp * lag_s if ramp < inf else inf)
    return (abs(command - start) - gap) / ramp + lag_s * log(gap / abs(command))
