"""What the audit keeps of real devices."""

from math import inf
from typing import Any

import numpy as np

from pmpc.basics.arrays import floats
from pmpc.network.devices import Rating
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.setup import Setup
from pmpc.simulation.stretch import Stretch
from pmpc.simulation.worst import Worst


class EquipmentEvidence:
    """Of the commands, and of what the devices make of them."""

    def __init__(self, setup: Setup) -> None:
        control = setup.scenario.control
        count = len(control.actuated)
        self._thresholds = floats([control.thresholds_hz(bus) for bus in control.actuated]).T
        self._ratings: Any = Rating(*floats([*setup.rig.ratings.values()] or [Rating()] * count).T)
        self._last_pu, self._given = np.zeros((1, count)), np.zeros(count)
        self._last_s = 0.0
        self.unforeseen = False  # whether a command came with no prediction
        self.out_of_turn = Worst(count)  # |command| with no predicted ω past the right threshold
        self.past = {"limit": Worst(count), "ramp": Worst(count), "store": Worst(count)}

    def add(self, stretch: Stretch) -> None:
        if stretch.inner is None:
            return
        time_s, command, foreseen = stretch.time_s, stretch.command_pu, stretch.inner.foreseen_hz
        (low, high), rating, power = self._thresholds, self._ratings, stretch.input_pu
        self.unforeseen |= bool(np.isnan(foreseen[command != 0]).any())
        inside = np.where(command > 0, foreseen - low, high - foreseen) > ROUNDING_HZ
        self.out_of_turn.add(time_s, np.abs(command), inside)

        self.past["limit"].add(time_s, np.maximum(rating.low - power, power - rating.high))
        apart_s = (stretch.held_s + np.append(self._last_s, stretch.held_s[:-1]))[:, None] / 2
        change = np.abs(np.diff(power, axis=0, prepend=self._last_pu))
        self.past["ramp"].add(time_s, change - rating.ramp * apart_s, stretch.present)
        given = self._given + np.cumsum(stretch.held_s[:, None] * power, axis=0)
        stored = np.where(rating.capacity < inf, rating.capacity, 0) * rating.charge
        self.past["store"].add(time_s, given - stored * rating.efficiency, rating.capacity < inf)
        self._last_pu, self._last_s, self._given = power[-1:], stretch.held_s[-1], given[-1]
