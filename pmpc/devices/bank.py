"""Inverters with storage: a limit, a delay, a lag, a ramp, and energy that runs out.

The plant runs them with their true data, and the controller's device model with believed data.
"""

from collections.abc import Iterable
from math import exp, inf, isfinite, isnan, log, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Given, Matrix, Record, Table, Vector, blank_records, records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, shift_in, sign
from pmpc.basics.structs import Struct

FIRST, MEAN, LAST = range(3)  # the rows of a bank's power: at the start, on average and at the end
TAKE, GIVE = range(2)  # the rows of its room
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


class DeviceState(NamedTuple):
    output: float = 0.0  # what it delivers now
    stored: float = 0.0
    emptied_s: float = nan  # when empty storage first stopped it delivering
    filled_s: float = nan


class Bank(Struct):
    """The state of some devices, which follow dy/dt = (command − y) / τ within their ramp limits.

    A device whose storage would run out starts to ramp down just in time.
    """

    states: Table[DeviceState]
    sent: Matrix  # the commands, latest first. The last row counts as sent long ago
    sent_s: Vector
    power: Matrix  # over the last advance
    room: Matrix  # the energy that each can still absorb and deliver; 0 without storage
    time_s: float = 0.0


def table_of_devices(devices: Iterable[Device]) -> Table[Device]:
    table: Table[Device] = records(Device, devices)
    return table


def new_bank(devices: Table[Device], commands: int) -> Bank:
    """Devices at rest, which remember this many commands."""
    count, states = len(devices), blank_records(DeviceState, len(devices))
    states["stored"] = np.nan_to_num(devices["capacity"], posinf=0.0) * devices["charge"]
    sent, sent_s = np.zeros((commands, count)), np.full(commands, -inf)
    bank = Bank(states, sent, sent_s, np.zeros((3, count)), np.zeros((2, count)))
    has_storage, efficiency = devices["capacity"] < inf, devices["efficiency"]
    bank.room[TAKE] = np.where(has_storage, devices["capacity"] - states["stored"], 0) / efficiency
    bank.room[GIVE] = states["stored"] * efficiency
    return bank


def commands_within(delay_s: float, step_s: float) -> int:
    """How many commands a bank must remember, with some to spare for calls that come early."""
    return int(1.25 * delay_s / step_s) + 3


def storage_of(devices: Table[Device], bank: Bank) -> Floats:
    """The storage of each device (columns), in three rows.

    The rows are the state of charge from 0 to 1, the time when it first ran empty, and the time
    when it first ran full. An entry that does not apply is NaN.
    """
    capacity = np.where(devices["capacity"] < inf, devices["capacity"], nan)
    states = bank.states
    return np.array([states["stored"] / capacity, states["emptied_s"], states["filled_s"]])


def unlimited_room(devices: Table[Device], bank: Bank) -> Floats:
    """The bank's `room`, with infinity for a device whose energy is not limited."""
    return np.where(devices["capacity"] < inf, bank.room, inf)


@kernel
def charge_of(device: Record[Device], state: Record[DeviceState]) -> float:
    """The state of charge from 0 to 1, or NaN without storage."""
    return state.stored / device.capacity if device.capacity < inf else nan


@kernel
def send(bank: Bank, command: Given) -> None:
    """Send a command now. Each device follows it once its delay has passed."""
    shift_in(command, bank.sent)
    for row in range(len(bank.sent_s) - 1, 0, -1):
        bank.sent_s[row] = bank.sent_s[row - 1]
    bank.sent_s[0] = bank.time_s


@kernel
def advance(devices: Table[Device], bank: Bank, until_s: float) -> None:
    """Simulate up to `until_s`, and fill in the bank's `power` and `room`."""
    span_s = until_s - bank.time_s
    for i in range(len(devices)):
        device, state = devices[i], bank.states[i]
        bank.power[FIRST, i] = state.output
        energy = _follow_commands(device, bank, i, until_s)
        bank.power[LAST, i] = state.output
        bank.power[MEAN, i] = energy / span_s if span_s > _SAME_S else state.output
        if device.capacity < inf:
            set_stored(devices, bank, i, state.stored)
    bank.time_s = until_s


@kernel
def set_stored(devices: Table[Device], bank: Bank, i: int, stored: float) -> None:
    """Set the energy in a device's storage, and with it the device's room."""
    device, state = devices[i], bank.states[i]
    state.stored = clip(stored, 0.0, device.capacity)
    bank.room[TAKE, i] = (device.capacity - state.stored) / device.efficiency
    bank.room[GIVE, i] = state.stored * device.efficiency


@kernel
def draw_energy(devices: Table[Device], bank: Bank, i: int, energy: float) -> None:
    """Give the grid this energy from a device's storage, besides that of the device's commands."""
    set_stored(devices, bank, i, bank.states[i].stored - _with_losses(devices[i], energy))


@kernel
def _with_losses(device: Record[Device], energy: float) -> float:
    return energy / device.efficiency if energy > 0 else energy * device.efficiency


@kernel
def switch_off(bank: Bank, i: int) -> None:
    """A device that has tripped gives no power, and forgets its commands."""
    bank.states[i].output = 0.0
    for row in range(len(bank.sent)):
        bank.sent[row, i] = 0.0


@kernel
def _follow_commands(device: Record[Device], bank: Bank, i: int, until_s: float) -> float:
    """Let one device follow each command for the time in which that acts. Returns the energy."""
    time_s = bank.time_s
    acting = 0
    while acting + 1 < len(bank.sent_s) and bank.sent_s[acting] + device.delay_s > time_s:
        acting += 1
    energy = 0.0
    for row in range(acting, -1, -1):
        end_s = bank.sent_s[row - 1] + device.delay_s if row > 0 else inf
        if end_s > until_s - _SAME_S:
            end_s = until_s
        if end_s > time_s + _SAME_S:
            command = clip(bank.sent[row, i], device.low, device.high)
            energy += _deliver(device, bank.states[i], command, time_s, end_s - time_s)
            time_s = end_s
    return energy


@kernel
def _deliver(
    device: Record[Device], state: Record[DeviceState], command: float, from_s: float, span: float
) -> float:
    """Follow one command, in pieces within which the power keeps its sign. Returns the energy."""
    total = 0.0
    left = span
    while left > 0:
        start = state.output if device.lag_s > 0 or device.ramp < inf else command
        is_giving = start > 0 or (start == 0 and command > 0)
        piece = min(left, _time_to_zero(device, start, command))
        energy = _follow(state, start, command, device.lag_s, device.ramp, piece)
        if piece < left:
            state.output = 0.0
        room = state.stored * device.efficiency
        if not is_giving:
            room = (device.capacity - state.stored) / device.efficiency
        if isfinite(device.capacity) and _needed(device, state, energy) > room + 1e-14:
            free = _time_to_brake(device, state, start, command, piece, room)
            energy = _follow(state, start, command, device.lag_s, device.ramp, free)
            stopped = free + abs(state.output) / device.ramp
            piece = min(stopped, left) if start * command < 0 else left  # then it may turn round
            energy += _follow(state, state.output, 0.0, 0.0, device.ramp, piece - free)
            if stopped <= piece:
                state.output = 0.0
            if stopped <= left and is_giving and isnan(state.emptied_s):
                state.emptied_s = from_s + span - left + stopped
            if stopped <= left and not is_giving and isnan(state.filled_s):
                state.filled_s = from_s + span - left + stopped
        if isfinite(device.capacity):
            state.stored = clip(state.stored - _with_losses(device, energy), 0.0, device.capacity)
        total += energy
        left -= piece
    return total


@kernel
def _needed(device: Record[Device], state: Record[DeviceState], energy: float) -> float:
    """This energy, and that of a ramp down from the present output."""
    return abs(energy) + state.output**2 / (2 * device.ramp)


@kernel
def _time_to_brake(
    device: Record[Device],
    state: Record[DeviceState],
    start: float,
    command: float,
    longest: float,
    room: float,
) -> float:
    """For how long a device can follow its command, and still stop before its room is used up."""
    free = 0.0
    late = longest
    for _ in range(_HALVINGS):
        middle = (free + late) / 2
        energy = _follow(state, start, command, device.lag_s, device.ramp, middle)
        if _needed(device, state, energy) > room:
            late = middle
        else:
            free = middle
    return free


@kernel
def _follow(
    state: Record[DeviceState], start: float, command: float, lag_s: float, ramp: float, span: float
) -> float:
    """Set the output after a time, first at the ramp and then with the lag. Returns the energy."""
    gap = command - start
    ramping = 0.0
    state.output = start
    if ramp < inf and abs(gap) > ramp * lag_s:
        ramping = min(span, abs(gap) / ramp - lag_s)
        state.output += sign(gap) * ramp * ramping
    turned = state.output
    energy = (start + turned) / 2 * ramping
    rest = span - ramping
    if rest <= 0:
        return energy
    state.output = command + (turned - command) * exp(-rest / lag_s) if lag_s > 0 else command
    return energy + command * rest - lag_s * (state.output - turned)


@kernel
def _time_to_zero(device: Record[Device], start: float, command: float) -> float:
    if not start * command < 0:
        return inf
    linear = device.ramp * device.lag_s if device.ramp < inf else inf  # the gap left to the lag
    if abs(command) >= linear:
        return abs(start) / device.ramp
    gap = min(abs(command - start), linear)
    return (abs(command - start) - gap) / device.ramp + device.lag_s * log(gap / abs(command))
