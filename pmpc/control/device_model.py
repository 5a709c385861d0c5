"""The device model: a region's simulation of its own devices, corrected by their reports."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Records, Selection, records
from pmpc.basics.jit import kernel
from pmpc.devices.bank import Device, DeviceBank

_CREDIBLE = 1.1  # a report is believed up to this multiple of the largest command


class _Report(NamedTuple):
    last: float = 0.0
    apart: float = 0.0  # the reported power less the simulated power
    most_asked: float = 0.0


@dataclass
class DeviceModelMemory:
    """The state of a device model between samples. Arrays are by device."""

    simulated: DeviceBank
    sent: Floats  # the commands in rows, latest first
    output: Floats  # the power now
    delivered: Floats  # on average over the last step
    reports: Records
    first_s: float = inf
    time_s: float = -inf
    report_s: float = -inf


class KnownDevices(NamedTuple):
    """The fields of `Parameters` that describe the devices."""

    sent: Floats
    output: Floats
    room: Floats


@dataclass(frozen=True, eq=False)
class DeviceModel:
    count: int
    devices: dict[int, Device]  # as they are believed to be; none if they act at once
    step_s: float

    def start(self) -> DeviceModelMemory:
        longest_s = max((each.delay_s for each in self.devices.values()), default=0)
        return DeviceModelMemory(
            simulated=DeviceBank(self.devices.values() or [Device()] * self.count),
            sent=np.zeros((int(longest_s / self.step_s) + 2, self.count)),
            output=np.zeros(self.count),
            delivered=np.zeros(self.count),
            reports=records(_Report, [_Report()] * self.count),
        )

    def advance(self, memory: DeviceModelMemory, time_s: float, reports: Floats) -> None:
        if time_s <= memory.time_s:
            return
        memory.first_s = min(memory.first_s, time_s)
        if 1.5 * self.step_s < (since_s := time_s - memory.time_s) < inf:
            skipped = round(since_s / self.step_s) - 1
            for _ in range(min(skipped, len(memory.sent))):
                _shift_in(memory.sent, memory.sent[0])  # the last command was held for longer
        memory.time_s = time_s
        power = memory.simulated.advance(time_s - memory.first_s)
        memory.delivered = power[1]
        memory.output = power[2]

    def send(self, memory: DeviceModelMemory, command: Floats) -> None:
        _shift_in(memory.sent, command)
        memory.simulated.send(command)

    def known(self, memory: DeviceModelMemory, columns: Selection, steps_back: int) -> KnownDevices:
        """The last commands, the output and the energy headroom of the devices in `columns`.

        The result is valid only until the next step.
        """
        sent, room = memory.sent[:steps_back, columns], memory.simulated.room[:, columns]
        return KnownDevices(sent, memory.output[columns], room)


@dataclass(frozen=True, eq=False)
class ReportingDeviceModel(DeviceModel):
    """A device model for devices that report their power.

    The reports take precedence, since the simulated power rests on the believed delay.
    """

    every_s: float  # the time after which a report is new, even if it is the same

    def advance(self, memory: DeviceModelMemory, time_s: float, reports: Floats) -> None:
        super().advance(memory, time_s, reports)
        due = time_s - memory.report_s >= self.every_s
        if _correct(memory.reports, reports, due, memory.sent, memory.output, memory.delivered):
            memory.report_s = time_s


_NOTHING_KNOWN = KnownDevices(*np.zeros((3, 0)))


class IdealDeviceModel(DeviceModel):
    """With the paper's equipment, the devices give what they were last asked for."""

    def advance(self, memory: DeviceModelMemory, time_s: float, reports: Floats) -> None:
        pass

    def send(self, memory: DeviceModelMemory, command: Floats) -> None:
        memory.output = command

    def known(self, memory: DeviceModelMemory, columns: Selection, steps_back: int) -> KnownDevices:
        return _NOTHING_KNOWN


@kernel
def _shift_in(sent: Floats, command: Floats) -> None:
    for column in range(sent.shape[1]):
        for row in range(len(sent) - 1, 0, -1):
            sent[row, column] = sent[row - 1, column]
        sent[0, column] = command[column]


@kernel
def _correct(
    table: Records, reports: Floats, due: bool, sent: Floats, output: Floats, delivered: Floats
) -> bool:
    """Correct the simulated output and mean power by the reports. Returns whether those are new."""
    is_new = due
    for i in range(len(table)):
        is_new |= reports[i] != table[i].last
    for i in range(len(table)):
        own, before = table[i], table[i].apart
        own.most_asked = max(own.most_asked, abs(sent[0, i]))
        if is_new:
            own.last = reports[i]
            credible = abs(reports[i]) <= _CREDIBLE * own.most_asked + 1e-6
            own.apart = reports[i] - output[i] if credible else 0.0
        output[i] += own.apart
        delivered[i] += (before + own.apart) / 2
    return is_new
