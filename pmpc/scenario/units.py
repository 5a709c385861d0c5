"""The [[unit]] tables: units that a scenario adds to its grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from pmpc.basics.errors import InputError
from pmpc.basics.settings import NonNegative, Number, Positive, Settings, Whole
from pmpc.components import kinds
from pmpc.devices.bank import Device
from pmpc.grids.conventions import machine_id
from pmpc.grids.grid import Grid, checked_table
from pmpc.network.network import Network

_OF_STORAGE = ("energy_mwh", "charge", "efficiency")


class AddedUnit(Settings):
    """One [[unit]] table. Apart from those of its storage, its keys are columns of the grid's table
    of machines."""

    kind: Literal["grid-forming", "condenser"]
    bus: Whole
    rating_mva: Annotated[Positive, Field(le=1e7)]
    id: int | str | None = None
    generation_mw: Number | None = None
    max_mw: Number | None = None
    min_mw: Number | None = None
    inertia_s: Positive | None = None
    damping_pu: NonNegative | None = None
    reactance_pu: Positive | None = None
    damper_s: NonNegative | None = None
    step_up_pu: NonNegative | None = None
    droop_pu: NonNegative | None = None
    in_service: bool | Literal[0, 1] | None = None
    energy_mwh: Positive | None = None
    charge: Annotated[NonNegative, Field(le=1)] | None = None
    efficiency: Annotated[Positive, Field(ge=0.01, le=1)] | None = None

    @model_validator(mode="after")
    def _stores(self) -> Self:
        for key in (key for key in _OF_STORAGE if getattr(self, key) is not None):
            if self.kind != "grid-forming":
                raise ValueError(f"a {self.kind} has no storage, and so takes no {key}")
        return self

    def name(self, place: int) -> str:
        """Its id or, without one, U1, U2… by its place in the scenario."""
        return machine_id(self.id) or f"U{place + 1}"


class StoredUnit(NamedTuple):
    """A grid-forming unit with storage."""

    table: int  # its place in the scenario
    place: int  # and among the network's grid-forming units
    bus: int
    device: Device  # with the limits on its whole output


def stored_units(
    units: Sequence[AddedUnit], machines: pd.DataFrame, network: Network
) -> tuple[list[StoredUnit], list[str]]:
    """The units with storage that are among these running machines, and notes."""
    found, notes, forming = list[StoredUnit](), [], network.forming
    for table, unit in enumerate(units):
        if unit.energy_mwh is None:
            if given := [key for key in _OF_STORAGE if getattr(unit, key) is not None]:
                notes.append(f"unit.{table}.{given[0]} is not used without energy_mwh.")
            continue
        running = machines.loc[forming.unit]
        for at in np.flatnonzero((running.bus == unit.bus) & (running.id == unit.name(table))):
            low, high = forming.start_pu[at] + forming.range_pu[:, at]
            device = Device(
                capacity=unit.energy_mwh * 3600 / network.base_mva,
                efficiency=unit.efficiency or 1.0,
                low=low,
                high=high,
                charge=Device().charge if unit.charge is None else unit.charge,
            )
            found.append(StoredUnit(table, int(at), unit.bus, device))
            if unit.charge is None:
                notes.append(
                    f"No state of charge is given for unit.{table}; took {device.charge:.0%}."
                )
    return found, notes


def with_units(grid: Grid, units: Sequence[AddedUnit]) -> Grid:
    """Append the units to the grid's machines."""
    if not units:
        return grid
    live = set(grid.buses.bus[grid.buses.in_service > 0].tolist())
    taken, rows = set(zip(grid.machines.bus.tolist(), grid.machines.id, strict=True)), []
    for at, unit in enumerate(units):
        key, name = f"unit.{at}", unit.name(at)
        if unit.bus not in live:
            raise InputError(f"{key}.bus: {grid.name} has no bus {unit.bus} in service")
        if (unit.bus, name) in taken:
            raise InputError(f"{key}.id: bus {unit.bus} already has a unit with the id {name}")
        taken.add((unit.bus, name))
        columns = {column: value for column, value in unit if column not in _OF_STORAGE}
        rows.append(checked_table(pd.DataFrame([columns | {"id": name}]), "machines", key)[0])
        kinds.filled(rows[-1], key)
    tables = [grid.machines, *rows] if len(grid.machines) else rows
    return replace(grid, machines=pd.concat(tables, ignore_index=True))
