"""The controller's own simulation of its devices, which tells their output and charge."""

from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.control.design import Design
from pmpc.network.devices import devices_for


class DeviceTwin:
    """Its arrays are by controlled bus, but for `delivered_pu`."""

    def __init__(self, design: Design) -> None:
        control, believed, network = (
            design.control,
            design.equipment.believed,
            design.system.network,
        )
        self._at = network.positions(control.actuated)
        self._devices = devices_for(believed, len(self._at))
        longest_s = max((each.delay_s for each in believed.values()), default=0)
        self.sent = np.zeros((int(longest_s / control.step_s) + 2, len(self._at)))  # latest first
        self.delivered_pu = np.zeros(len(network.buses))  # on average over the last step
        self._time_s = -inf

    def advance(self, until_s: float) -> None:
        if until_s > self._time_s:
            self._time_s, power = until_s, self._devices.advance(until_s)
            self.delivered_pu[self._at] = power[len(power) // 2]

    def send(self, command_pu: Floats) -> None:
        """`command_pu` is by bus."""
        self.sent[1:] = self.sent[:-1]
        self.sent[0] = command = command_pu[self._at]
        self._devices.send(command)

    def givens(self, columns: Ints, back: int) -> dict[str, Floats]:
        """The fields of an Instant that tell of these devices, with their last `back` commands."""
        output, room = self._devices.output[columns], self._devices.room[:, columns]
        return {"sent": self.sent[:back, columns], "output": output, "room": room}
