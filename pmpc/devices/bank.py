"""Inverters with storage: a limit, a delay, a lag, a ramp, and energy that runs out.

The plant runs them with their true data, and the controller's device model with believed data.
"""

from collections.abc import Iterable, Mapping
from math import exp, inf, isfinite, log, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Record, Records, records
from pmpc.basics.jit import kernel

_SAME_S = 1e-10
_HALVINGS = 50


class Device(NamedTuple):
    """The data of one device. Power is in pu, and energy in pu·s."""

    delay_s: float = 0.0
    lag_s: float = 0.0
    ramp: float = inf
    capacity: float = inf
    efficiency: float = 1.0  # one way
    low: float = -inf
    high: float = inf
    charge: float = 0.5  # the state of charge at the start

    @property
    def slow(self) -> bool:
        return self.delay_s > 0 or self.lag_s > 0 or self.ramp < inf


class _State(NamedTuple):
    output: float  # what it delivers now
    stored: float
    emptied_s: float = nan  # when empty storage first stopped it delivering
    filled_s: float = nan


class IdealDevices:
    """Devices that deliver each command at once, and have no energy limit."""

    def __init__(self, count: int) -> None:
        self.output = np.zeros(count)
        self.storage = np.full((3, count), nan)
        self.room = np.zeros((2, count))

    def send(self, command: Floats) -> None:
        self.output = command

    def advance(self, until_s: float) -> Floats:
        """The power of each device (columns), in a single row because it is constant over the
        step."""
        return self.output[None, :]


class DeviceBank:
    """Simulates devices by dy/dt = (command − y) / τ, within the ramp limit.

    A device whose storage would run out starts to ramp down just in time.
    """

    def __init__(self, devices: Iterable[Device]) -> None:
        rated = list(devices)
        self._table = records(Device, rated)
        stored = (each.capacity * each.charge if each.capacity < inf else 0.0 for each in rated)
        self._state = records(_State, (_State(0.0, each) for each in stored))
        self._time_s = 0.0
        # The commands that may still act, each after its time, and how many rows they fill.
        self._sent = np.zeros((4, 1 + len(rated)))
        self._sent[0, 0] = -inf
        self._count = 1
        # The energy that each can still absorb and deliver at its terminals; 0 without storage.
        self.room = np.zeros((2, len(rated)))
        _find_room(self._table, self._state, self.room)

    @property
    def output(self) -> Floats:
        return self._state["output"]

    @property
    def storage(self) -> Floats:
        """The storage of each device (columns), in three rows.

        The rows are the state of charge from 0 to 1, the time when it first ran empty, and the time
        when it first ran full. An entry that does not apply is NaN.
        """
        return _storage(self._table, self._state)

    def take_charge_of(self, other: "DeviceBank") -> None:
        """Set the stored energy to that of another simulation of the same devices."""
        self._state["stored"] = other._state["stored"]
        _find_room(self._table, self._state, self.room)

    def send(self, command: Floats) -> None:
        """Send a command now. Each device follows it once its delay has passed."""
        if self._count == len(self._sent):
            self._sent = np.vstack([self._sent, self._sent])
        self._count = _send(self._time_s, command, self._table, self._sent, self._count)

    def advance(self, until_s: float) -> Floats:
        """Simulate up to `until_s`, and return the power of each device (columns).

        The rows are the power at the start, on average, and at the end.
        """
        from_s = self._time_s
        self._time_s = until_s
        power = np.empty((3, len(self._table)))
        sent = self._sent[: self._count]
        _advance(from_s, until_s, sent, self._table, self._state, self.room, power)
        return power


def unlimited_room(devices: DeviceBank | IdealDevices) -> Floats:
    """Their `room`, with infinity for a device whose energy is not limited."""
    return np.where(np.isnan(devices.storage[0]), inf, devices.room)


def devices_for(devices: Mapping[int, Device], count: int) -> DeviceBank | IdealDevices:
    return DeviceBank(devices.values()) if devices else IdealDevices(count)


@kernel
def _storage(table: Records, state: Records) -> Floats:
    storage = np.empty((3, len(table)))
    for i in range(len(table)):
        storage[0, i] = state[i].stored / table[i].capacity if table[i].capacity < inf else nan
        storage[1, i] = state[i].emptied_s
        storage[2, i] = state[i].filled_s
    return storage


@kernel
def _find_room(table: Records, state: Records, room: Floats) -> None:
    for i in range(len(table)):
        if table[i].capacity < inf:
            room[0, i] = (table[i].capacity - state[i].stored) / table[i].efficiency
            room[1, i] = state[i].stored * table[i].efficiency


@kernel
def _send(time_s: float, command: Floats, table: Records, sent: Floats, count: int) -> int:
    """Drop the commands that every device is done with, and add this one."""
    longest_s, spent = 0.0, 0
    sent[count, 0] = time_s
    for i in range(len(table)):
        longest_s = max(longest_s, table[i].delay_s)
        sent[count, 1 + i] = min(max(command[i], table[i].low), table[i].high)
    while spent + 1 < count and sent[spent + 1, 0] < time_s - longest_s:
        spent += 1
    for row in range(count + 1 - spent):
        for column in range(sent.shape[1]):
            sent[row, column] = sent[row + spent, column]
    return count + 1 - spent


@kernel
def _advance(
    from_s: float,
    until_s: float,
    sent: Floats,
    table: Records,
    state: Records,
    room: Floats,
    power: Floats,
) -> None:
    count = len(sent)
    for i in range(len(table)):
        power[0, i] = state[i].output
        energy = 0.0
        time_s = from_s
        for j in range(count):
            end_s = sent[j + 1, 0] + table[i].delay_s if j + 1 < count else inf
            end_s = until_s if end_s > until_s - _SAME_S else end_s
            if end_s > time_s + _SAME_S:
                energy += _deliver(sent[j, 1 + i], time_s, end_s - time_s, table[i], state[i])
                time_s = end_s
        power[2, i] = state[i].output
        power[1, i] = energy / (until_s - from_s) if until_s > from_s + _SAME_S else power[2, i]
    _find_room(table, state, room)


@kernel
def _deliver(command: float, from_s: float, span: float, device: Record, state: Record) -> float:
    """Follow one command, in pieces within which the power keeps its sign. Returns the energy."""
    lag_s, ramp = device.lag_s, device.ramp
    capacity, efficiency = device.capacity, device.efficiency
    total, left = 0.0, span
    while left > 0:
        start = state.output if lag_s > 0 or ramp < inf else command
        giving = start > 0 or (start == 0 and command > 0)
        piece = min(left, _time_to_zero(start, command, lag_s, ramp))
        end, energy = _follow(start, command, lag_s, ramp, piece)
        end = 0.0 if piece < left else end
        room = state.stored * efficiency if giving else (capacity - state.stored) / efficiency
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
            if stopped_s <= left:
                when_s = from_s + span - left + stopped_s
                if giving:
                    state.emptied_s = np.fmin(state.emptied_s, when_s)
                else:
                    state.filled_s = np.fmin(state.filled_s, when_s)
        if isfinite(capacity):
            drawn = energy / efficiency if giving else energy * efficiency
            state.stored = min(max(state.stored - drawn, 0.0), capacity)
        state.output = end
        total += energy
        left -= piece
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
