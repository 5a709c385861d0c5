"""The power that the grid-forming units of a run deliver on top of their dispatch."""

import numpy as np
import pandas as pd

from pmpc.assessment.steps import StepTable
from pmpc.basics.arrays import Floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.system import PowerSystem


class UnitRecord:
    """The peak power, energy and time at a limit of each grid-forming unit, from the samples."""

    def __init__(self, system: PowerSystem) -> None:
        network, homes = system.network, system.network.buses[system.network.forming.at]
        self._machines, self._rows = system.running.machines, network.forming.unit
        self._base_mva, self.buses = network.base_mva, np.unique(homes)
        self._by_bus = homes[:, None] == self.buses
        self._peak, self._energy, self._limited_s = np.zeros((3, len(homes)))

    def add(self, steps: StepTable) -> Floats:
        """Record the steps. Returns the units' total output in MW, by step and by bus of
        `buses`."""
        network = steps.network
        if not len(self.buses):
            return np.zeros((len(steps.time_s), 0))
        running = network.has_machine[network.forming_nodes]
        power = network.forming_pu(steps.all_angle_rad) * running
        self._peak = np.maximum(self._peak, np.abs(power).max(axis=0))
        self._energy += steps.held_s @ np.abs(power)
        moved = np.abs(steps.all_frequency_hz[:, network.forming_nodes]) > ROUNDING_HZ
        self._limited_s += steps.held_s @ (network.at_limit(power) & moved)
        return (network.forming.start_pu + power) @ self._by_bus * self._base_mva

    def table(self) -> pd.DataFrame:
        if not len(self._rows):
            return pd.DataFrame()
        units = self._machines.loc[self._rows, ["bus", "id", "rating_mva"]]
        return units.reset_index(drop=True).assign(
            peak_mw=self._peak * self._base_mva,
            energy_mwh=self._energy * self._base_mva / 3600,
            limited_s=self._limited_s,
        )
