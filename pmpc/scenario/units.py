"""The [[unit]] tables: units that a scenario adds to its grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import pandas as pd
from pydantic import Field

from pmpc.basics.errors import InputError
from pmpc.basics.settings import NonNegative, Number, Positive, Settings, Whole
from pmpc.components import kinds
from pmpc.grids.conventions import machine_id
from pmpc.grids.grid import Grid, checked_table


class AddedUnit(Settings):
    """One [[unit]] table. Its keys are columns of the grid's table of machines."""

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


def with_units(grid: Grid, units: Sequence[AddedUnit]) -> Grid:
    """Append the units to the grid's machines. A unit without an id is named U1, U2… by its place
    in the scenario."""
    if not units:
        return grid
    live = set(grid.buses.bus[grid.buses.in_service > 0].tolist())
    taken, rows = set(zip(grid.machines.bus.tolist(), grid.machines.id, strict=True)), []
    for at, unit in enumerate(units):
        key, name = f"unit.{at}", machine_id(unit.id) or f"U{at + 1}"
        if unit.bus not in live:
            raise InputError(f"{key}.bus: {grid.name} has no bus {unit.bus} in service")
        if (unit.bus, name) in taken:
            raise InputError(f"{key}.id: bus {unit.bus} already has a unit with the id {name}")
        taken.add((unit.bus, name))
        rows.append(checked_table(pd.DataFrame([dict(unit) | {"id": name}]), "machines", key)[0])
        kinds.filled(rows[-1], key)
    tables = [grid.machines, *rows] if len(grid.machines) else rows
    return replace(grid, machines=pd.concat(tables, ignore_index=True))
