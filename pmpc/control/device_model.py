"""The device model: a region's simulation of its own devices, corrected by their reports."""

from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy
from pmpc.basics.structs import Struct
from pmpc.devices.bank import (
    LAST,
    MEAN,
    Bank,
    Device,
    advance,
    new_bank,
    send,
    set_stored,
    switch_off,
)

_CREDIBLE = 1.1  # a report is believed up to this multiple of the largest command


class DeviceModel(Struct):
    devices: Table[Device]  # as they are believed to be
    step_s: float
    takes_reports: bool = False  # which then take precedence over the believed delay
    every_s: float = 0.0  # the time after which a report is new, even if it is the same
    takes_charges: bool = False
    takes_status: bool = False


class DeviceReport(NamedTuple):
    last: float = 0.0
    apart: float = 0.0  # the reported power less the simulated power
    most_asked: float = 0.0
    has_tripped: bool = False


class DeviceMemory(Struct):
    """Arrays are by device."""

    simulated: Bank  # its time counts from the first sample, and it has the past commands
    reports: Table[DeviceReport]
    output: Vector  # the power now
    delivered: Vector  # on average over the last step
    report_s: float = -inf


def start_devices(model: DeviceModel, commands: int) -> DeviceMemory:
    """The memory of devices at rest, with room for this many past commands."""
    count = len(model.devices)
    reports = blank_records(DeviceReport, count)
    return DeviceMemory(new_bank(model.devices, commands), reports, *np.zeros((2, count)))


@kernel
def follow_devices(
    model: DeviceModel, memory: DeviceMemory, span_s: float, reports: Vector
) -> None:
    """Simulate the devices over the time since the last sample, which is infinite at the first."""
    bank = memory.simulated
    if span_s < inf:
        for _ in range(min(round(span_s / model.step_s) - 1, len(bank.sent))):
            _repeat_command(bank)
        advance(model.devices, bank, bank.time_s + span_s)
        copy(bank.power[MEAN], memory.delivered)
        copy(bank.power[LAST], memory.output)
    if model.takes_reports:
        _correct_by_reports(model, memory, reports)


@kernel
def follow_status(
    model: DeviceModel, memory: DeviceMemory, charges: Vector, available: Vector
) -> None:
    """Take in what the devices say of their storage and of a trip. A value that is missing, or out
    of its range, changes nothing."""
    bank = memory.simulated
    for i in range(len(charges)):
        if 0 <= charges[i] <= 1 and model.devices[i].capacity < inf:
            set_stored(model.devices, bank, i, charges[i] * model.devices[i].capacity)
    for i in range(len(available)):
        own = memory.reports[i]
        if own.has_tripped:
            memory.delivered[i] = 0.0
        if 0 <= available[i] <= 1:
            own.has_tripped = available[i] < 0.5
        if own.has_tripped:
            switch_off(bank, i)
            own.apart = 0.0
            memory.output[i] = 0.0


@kernel
def _repeat_command(bank: Bank) -> None:
    """A sample was skipped, so the last command was held for one more step."""
    sent_s = bank.sent_s[0]
    send(bank, bank.sent[0])
    bank.sent_s[0] = sent_s


@kernel
def _correct_by_reports(model: DeviceModel, memory: DeviceMemory, reports: Vector) -> None:
    bank = memory.simulated
    is_new = bank.time_s - memory.report_s >= model.every_s
    for i in range(len(reports)):
        is_new = is_new or reports[i] != memory.reports[i].last
    if is_new:
        memory.report_s = bank.time_s
    for i in range(len(reports)):
        own = memory.reports[i]
        before = own.apart
        own.most_asked = max(own.most_asked, abs(bank.sent[0, i]))
        if is_new:
            own.last = reports[i]
            is_credible = abs(reports[i]) <= _CREDIBLE * own.most_asked + 1e-6
            own.apart = reports[i] - memory.output[i] if is_credible else 0.0
        memory.output[i] += own.apart
        memory.delivered[i] += (before + own.apart) / 2
