"""A grid with the scenario's devices and responses in front of it, and its meters behind."""

from dataclasses import replace
from math import ceil
from typing import Protocol

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats
from pmpc.network.devices import Devices
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup
from pmpc.simulation.andes_plant import AndesPlant
from pmpc.simulation.plant import Collapse, Plant, SwingPlant, require_usable
from pmpc.simulation.responding import SAMPLE_S, Responding

_METER_STREAM = 2**32 - 1  # of the seed's random numbers; each disturbance has the one of its index


class Bare(Protocol):
    def measure(self) -> Measurement: ...

    def drive(self, power_pu: Floats, until_s: float) -> Floats:
        """As `Plant.advance`, with the power at the start, on average and at the end in rows."""


class Equipped:
    """`advance` takes commands, and `measure` gives the readings at the metered buses."""

    def __init__(self, setup: Setup, grid: Bare) -> None:
        self._setup, self._grid, rig = setup, grid, setup.rig
        self._step_s = setup.scenario.control.step_s
        self.responding = Responding(setup)
        self._responds = bool(setup.fleet.units)
        self._part_s = min(self._step_s, SAMPLE_S) if self._responds else self._step_s
        self._controlled = setup.network.positions(rig.ratings)
        self._metered = setup.network.positions(rig.meters)
        self._random = np.random.default_rng([setup.scenario.simulation.seed, _METER_STREAM])
        self._read_at, self._readings = -1, np.zeros(len(rig.meters))
        self.devices = Devices(list(rig.ratings.values()))
        self.delivered_pu = np.zeros(len(setup.network.buses))  # on average over the last advance
        self.truth, self.notes = grid.measure(), getattr(grid, "notes", [])
        self.warnings = getattr(grid, "warnings", [])

    def measure(self) -> Measurement:
        now, rig = self.truth, self._setup.rig
        if not rig.meters:
            return now
        if (reading := int(now.time_s / (rig.stride * self._step_s) + 1e-6)) > self._read_at:
            settled = self._setup.divider(now.network, rig.meters).settled(now.frequency_hz)
            self._read_at, self._readings = reading, self._random.normal(settled, rig.noise_hz)
        frequency = now.frequency_hz.copy()
        frequency[self._metered] = self._readings
        return replace(now, frequency_hz=frequency)

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        from_s, command = self.truth.time_s, floats(input_pu)
        require_usable(command, len(self.delivered_pu), from_s, until_s)
        count = max(1, ceil((until_s - from_s) / self._part_s - 1e-6))
        self.devices.send(command[self._controlled])
        looks, delivered = [], np.zeros_like(command)
        for part in range(1, count + 1):
            end_s = until_s if part == count else from_s + (until_s - from_s) * part / count
            power = np.array([command] * 3)
            power[:, self._controlled] = self.devices.advance(end_s)
            if self.truth.network is not self._setup.network:  # a device goes with its machine
                power[:, self.truth.network.positions(self._setup.lost(self.truth.network))] = 0
            power = floats([*map(self.truth.network.at_terminals, sent := power)])
            others = self.responding.advance(self.truth, end_s) if self._responds else 0
            try:
                looks.append(self._grid.drive(power + others, end_s))
            except Collapse:
                if not looks:
                    raise
                break
            self.truth = self._grid.measure()
            if self._responds:
                injection = self.truth.injection_pu + self.responding.injection_pu
                self.truth = replace(self.truth, injection_pu=injection)
            delivered += sent[1] / count
        self.delivered_pu = delivered
        return looks[0] if len(looks) == 1 else np.vstack(looks)


def plant_for(setup: Setup) -> Plant:
    if setup.scenario.simulation.plant == "andes":
        return Equipped(setup, AndesPlant(setup))
    grid = SwingPlant(setup)
    return (
        Equipped(setup, grid)
        if setup.rig.ratings or setup.rig.meters or setup.fleet.units
        else grid
    )


def responses_of(plant: Plant, setup: Setup) -> pd.DataFrame:
    """What each unit has done. A user's own plant tells of none."""
    return (
        plant.responding.table() if isinstance(plant, Equipped) else Responding(setup).table()[:0]
    )
