"""What goes on inside the controller and the devices, for the record and the audit."""

from math import nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.scenario.setup import Setup
from pmpc.simulation.equipped import Equipped


class Inner(NamedTuple):
    """By controlled bus. What a user's own controller or plant does not tell is NaN."""

    delivered_pu: Floats  # on average over the step
    estimate_hz: Floats  # at the sample
    foreseen_hz: Floats  # for when the command starts to act
    charge: Floats  # at the sample
    emptied_s: Floats  # when a store first ran empty, so far
    filled_s: Floats


class Insight:
    def __init__(self, setup: Setup, controller: object, plant: object) -> None:
        self._at = setup.network.positions(setup.scenario.control.actuated)
        self._controller, self._unknown = controller, np.full(len(setup.network.buses), nan)
        self._plant = plant if isinstance(plant, Equipped) and len(plant.devices.output) else None
        self._charge = self._plant.devices.charge if self._plant else self._unknown[self._at]

    def take(self, command_pu: Floats) -> Inner:
        """Of the step that has just been made."""
        at, charge = self._at, self._charge
        estimate, foreseen = (
            getattr(self._controller, name, self._unknown)[at]
            for name in ("estimate_hz", "foreseen_hz")
        )
        if self._plant is None:
            return Inner(command_pu[at], estimate, foreseen, charge, charge, charge)
        devices = self._plant.devices
        self._charge, stops = devices.charge, (devices.emptied_s.copy(), devices.filled_s.copy())
        return Inner(self._plant.delivered_pu[at], estimate, foreseen, charge, *stops)
