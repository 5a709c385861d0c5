"""The buses as the user knows them: with those that were reduced away, and with no star point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError
from pmpc.grids.conventions import FIRST_STAR_POINT
from pmpc.grids.names import names_of
from pmpc.network.build import InService


@dataclass(frozen=True, eq=False)
class Sites:
    injection_pu: dict[int, float]  # each bus's own p(0)
    load_mw: dict[int, float]
    with_machine: frozenset[int]
    load_damping: float  # the share by which a load rises for each Hz
    names: dict[int, str]

    @classmethod
    def of(cls, running: InService) -> "Sites":
        buses, machines = running.buses, running.machines
        numbers, load_mw = pd.Index(buses.bus), floats(buses.load_mw)
        generation = np.bincount(
            numbers.get_indexer(machines.bus), machines.generation_mw, len(buses)
        )
        net_pu = (generation + floats(buses.generation_mw) - load_mw) / running.grid.base_mva
        own = numbers < FIRST_STAR_POINT
        options = running.options
        of_loads = options.units == "physical" and options.damping_pu_per_hz is None
        return cls(
            dict(zip(numbers[own].tolist(), net_pu[own].tolist(), strict=True)),
            dict(zip(numbers[own].tolist(), load_mw[own].tolist(), strict=True)),
            frozenset(machines.bus.tolist()),
            of_loads * options.load_damping / (options.nominal_hz or running.grid.nominal_hz),
            names_of(running.buses),
        )

    def chosen(self, choice: Any, key: str) -> list[int]:
        """The buses of a list, or of a group's name."""
        if isinstance(choice, tuple):
            return list(choice)
        wanted = {"all": (True, False), "generator": (True,), "non-generator": (False,)}[choice]
        chosen = [bus for bus in self.injection_pu if (bus in self.with_machine) in wanted]
        if not chosen:
            raise InputError(f"{key}: the network has no {choice} bus")
        return chosen
