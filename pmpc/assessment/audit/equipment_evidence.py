"""The evidence that the audit collects on real (non-ideal) devices."""

from math import inf
from typing import Any

import numpy as np

from pmpc.assessment.audit.worst import Worst
from pmpc.assessment.steps import StepTable
from pmpc.basics.arrays import floats
from pmpc.devices.bank import Device
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.control import Control


class EquipmentEvidence:
    """Evidence on the controller's commands, and on the power that the devices deliver."""

    def __init__(self, control: Control, devices: dict[int, Device]) -> None:
        count = len(control.actuated)
        self._thresholds = (
            floats([control.thresholds_hz(bus) for bus in control.actuated]).reshape(-1, 2).T
        )
        self._devices: Any = Device(
            *floats([*devices.values()] or [Device()] * count).reshape(count, len(Device._fields)).T
        )
        self._last_pu, self._given = np.zeros((1, count)), np.zeros(count)
        self._last_s, self._hidden = 0.0, np.zeros(count)
        self.unforeseen = False  # whether a command came with no prediction
        self.unjustified = Worst(count)  # |command| with no predicted ω past the right threshold
        self.aiding, self.opposing = np.zeros((2, count))
        self.past = {"limit": Worst(count), "ramp": Worst(count), "storage": Worst(count)}

    def add(self, steps: StepTable) -> None:
        time_s, command, foreseen = steps.time_s, steps.command_pu, steps.foreseen_hz
        (low, high), device, power = self._thresholds, self._devices, steps.input_pu
        self.unforeseen |= bool(np.isnan(foreseen[command != 0]).any())
        inside = np.where(command > 0, foreseen - low, high - foreseen) > ROUNDING_HZ
        self.unjustified.add(time_s, np.abs(command), inside)
        # What the plant did: the devices' work on the deviation, which must not add to it.
        work = steps.held_s[:, None] * power * steps.frequency_hz
        self.aiding += np.maximum(work, 0).sum(axis=0)
        self.opposing += np.maximum(-work, 0).sum(axis=0)

        self.past["limit"].add(time_s, np.maximum(device.low - power, power - device.high))
        apart_s = (steps.held_s + np.append(self._last_s, steps.held_s[:-1]))[:, None] / 2
        change = np.abs(np.diff(power, axis=0, prepend=self._last_pu))
        self.past["ramp"].add(
            time_s, change - device.ramp * apart_s, steps.present & steps.available
        )
        both = floats([power, steps.recharge_pu])
        drawn = np.where(both > 0, both / device.efficiency, both * device.efficiency).sum(axis=0)
        given = self._given + np.cumsum(steps.held_s[:, None] * drawn, axis=0)
        stored = np.where(device.capacity < inf, device.capacity, 0) * device.charge
        # A step in which the power reverses loses more than its mean shows.
        turned = np.abs(np.diff(np.sign(power), axis=0, prepend=np.sign(self._last_pu))) > 0
        loss = (1 / device.efficiency - device.efficiency) * steps.held_s[:, None] * change * turned
        hidden = self._hidden + np.cumsum(loss, axis=0)
        past = np.maximum(given - stored, stored - given - hidden - device.capacity)
        self.past["storage"].add(time_s, past, device.capacity < inf)
        self._hidden = hidden[-1]
        self._last_pu, self._last_s, self._given = power[-1:], steps.held_s[-1], given[-1]
