"""What the controller knows of its devices: a simulation of them, set right by their reports."""

from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.control.design import Design
from pmpc.network.devices import devices_for
from pmpc.network.measurement import Measurement


class DeviceTwin:
    def __init__(self, design: Design) -> None:
        control, network = design.control, design.system.network
        believed = design.equipment.believed
        self._at, self._step_s = network.positions(control.actuated), control.step_s
        self._devices = devices_for(believed, len(self._at))
        longest_s = max((each.delay_s for each in believed.values()), default=0)
        self._sent = np.zeros((int(longest_s / control.step_s) + 2, len(self._at)))  # latest first
        self._first_s, self._time_s = inf, -inf
        # By bus: the power now, and on average over the last step.
        self.output_pu, self.delivered_pu = np.zeros((2, len(network.buses)))

    def advance(self, now: Measurement) -> None:
        if now.time_s <= self._time_s:
            return
        self._first_s = min(self._first_s, now.time_s)
        if 1.5 * self._step_s < (since_s := now.time_s - self._time_s) < inf:
            for _ in range(min(round(since_s / self._step_s) - 1, len(self._sent))):
                self._sent[1:] = self._sent[:-1]  # the last command was held for longer
        self._time_s, power = now.time_s, self._devices.advance(now.time_s - self._first_s)
        self.delivered_pu[self._at], self.output_pu[self._at] = power[len(power) // 2], power[-1]
        self._correct(now)

    def _correct(self, now: Measurement) -> None:
        """Without power meters, the simulation is all that there is."""

    def send(self, command_pu: Floats) -> None:
        """`command_pu` is by bus."""
        self._sent[1:] = self._sent[:-1]
        self._sent[0] = command = command_pu[self._at]
        self._devices.send(command)

    def acting(self, buses: Ints) -> bool:
        return bool(self.output_pu[buses].any())

    def givens(self, columns: Ints, back: int) -> dict[str, Floats]:
        """The fields of an Instant that tell of these devices, with their last `back` commands."""
        output, room = self.output_pu[self._at[columns]], self._devices.room[:, columns]
        return {"sent": self._sent[:back, columns], "output": output, "room": room}


class IdealTwin(DeviceTwin):
    """With the paper's equipment, nothing asks what the devices do."""

    def advance(self, now: Measurement) -> None:
        pass

    def send(self, command_pu: Floats) -> None:
        pass


class ReportingTwin(DeviceTwin):
    """Each device reports its power. That counts, since the twin's rests on the believed delay."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        self._apart, self._most, self._last = np.zeros((3, len(self._at)))
        self._every_s = (design.equipment.meters.stride - 0.5) * design.control.step_s
        self._report_s = -inf

    def _correct(self, now: Measurement) -> None:
        at, before, reports = self._at, self._apart, now.delivered_pu[self._at]
        self._most = np.maximum(self._most, np.abs(self._sent[0]))
        if now.time_s - self._report_s >= self._every_s or (reports != self._last).any():
            self._report_s, self._last = now.time_s, reports
            credible = np.abs(reports) <= 1.1 * self._most + 1e-6  # no more than it was asked for
            self._apart = np.where(credible, reports - self.output_pu[at], 0.0)
        self.output_pu[at] += self._apart
        self.delivered_pu[at] += (before + self._apart) / 2
