"""The power that the grid-forming units of a run deliver on top of their dispatch."""

from math import nan

import numpy as np
import pandas as pd

from pmpc.assessment.steps import StepTable
from pmpc.basics.arrays import Floats, floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.system import PowerSystem


class UnitRecord:
    """The peak power, energy and time at a limit of each grid-forming unit, from the samples."""

    def __init__(self, system: PowerSystem, own_plant: bool = True) -> None:
        """Only the scenario's own plant shows the units' storage."""
        network, homes = system.network, system.network.buses[system.network.forming.at]
        self._machines, self._rows = system.running.machines, network.forming.unit
        self._base_mva, self.buses = network.base_mva, np.unique(homes)
        self._by_bus = homes[:, None] == self.buses
        self._peak, self._energy, self._limited_s = np.zeros((3, len(homes)))
        stored = system.stored_units if own_plant else ()
        self._stored = [each.place for each in stored]
        self._storage = np.full((3, len(homes)), nan)
        storing = np.unique(homes[self._stored])
        sizes = floats([each.device.capacity for each in stored])[:, None]
        sizes = sizes * (homes[self._stored, None] == storing)
        self._charge_by_bus = sizes / sizes.sum(axis=0)
        self.names = [f"unit_mw_{bus}" for bus in self.buses]
        self.names += [f"unit_charge_{bus}" for bus in storing]

    def add(self, steps: StepTable) -> Floats:
        """Record the steps. Returns the columns that `names` lists: by bus, the units' total
        output in MW, and their state of charge."""
        network = steps.network
        if not len(self.buses):
            return np.zeros((len(steps.time_s), 0))
        running = network.has_machine[network.forming_nodes]
        power = network.forming_pu(steps.all_angle_rad) * running
        self._peak = np.maximum(self._peak, np.abs(power).max(axis=0))
        self._energy += steps.held_s @ np.abs(power)
        moved = np.abs(steps.all_frequency_hz[:, network.forming_nodes]) > ROUNDING_HZ
        self._limited_s += steps.held_s @ (network.at_limit(power) & moved)
        output_mw = (network.forming.start_pu + power) @ self._by_bus * self._base_mva
        charge = steps.unit_charge[:, : len(self._stored)]
        return np.hstack([output_mw, charge @ self._charge_by_bus])

    def close(self, storage: Floats) -> None:
        """Record the units' storage after the last step."""
        self._storage[:, self._stored] = storage[:, : len(self._stored)]

    def table(self) -> pd.DataFrame:
        if not len(self._rows):
            return pd.DataFrame()
        units = self._machines.loc[self._rows, ["bus", "id", "rating_mva"]]
        return units.reset_index(drop=True).assign(
            peak_mw=self._peak * self._base_mva,
            energy_mwh=self._energy * self._base_mva / 3600,
            limited_s=self._limited_s,
            final_charge=self._storage[0],
            emptied_s=self._storage[1],
            filled_s=self._storage[2],
        )
