"""A table of dispatch, with a row for each snapshot of a grid."""

import os
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.basics.errors import InputError, counted, listing, suggestion
from pmpc.components.ratings import capacity_mw, is_no_output
from pmpc.files.tables import column_name, read_table
from pmpc.grids.conventions import IdleNote, OmissionNote, SetPointNote, SnapshotNote
from pmpc.grids.grid import Grid, changed
from pmpc.grids.overlay import Dynamics, with_dynamics
from pmpc.grids.snapshots import TURNS, Snapshots, comes_twice, without_turn

_KEY, _POWERS = "snapshot", ("load_mw_", "generation_mw_")
_WEIGHT = "weight_h"
_SUMS = r"(grand |sub)?(totals?|sum|summe|gesamt):?"
_IDLE = IdleNote("Took machines with an output of 0 to spin; for one that is off, empty its cell.")
_LOADS, _SOURCES, _MACHINES = range(3)
# The fractions by which generation may fall short of the load, and exceed it for the losses.
_MOST_SHORT, _MOST_OVER = 0.01, 0.1


class DispatchTable(Snapshots):
    """The snapshots of a table of dispatch. A value that has no column stays as in the grid."""

    def __init__(
        self, grid: Grid, source: str | os.PathLike[str] | pd.DataFrame, dynamics: Dynamics | None
    ) -> None:
        self.source, table, self._places = _table(source)
        sums = table[_KEY].astype(str).str.fullmatch(_SUMS, case=False).to_numpy()
        if has_sums := sums.any() and not sums.all():
            table, self._places = table[~sums], list(compress(self._places, ~sums))
        self.names = _names(table[_KEY], self._places)
        self.weights_h = _weights_h(table, self._places)
        powers = [name for name in table if name.startswith(_POWERS)]
        if not powers:
            raise InputError(f"{self.source}: no column starts with {' or '.join(_POWERS)}")
        self._columns, self._values = powers, _numbers(table[powers], self._places)
        self._kinds, self._rows = ints(_targets(grid, powers, self.source)).T

        # A machine that is off in the grid's file may be on in some hour, and needs its dynamics.
        listed = np.isin(np.arange(len(grid.machines)), self._rows[self._kinds == _MACHINES])
        in_service = grid.machines.in_service.mask(listed, 1)
        is_given = np.isin(np.arange(len(grid.buses)), self._rows[self._kinds == _SOURCES])
        buses = grid.buses.assign(source_sizes=grid.buses.source_sizes.mask(is_given, ""))
        grid = replace(grid, buses=buses, machines=grid.machines.assign(in_service=in_service))
        self._grid = grid if dynamics is None else with_dynamics(grid, dynamics)
        for cells in (self._grid.buses, self._grid.lines, self._grid.machines):
            cells.attrs = {}  # they are checked, and pandas would copy these at every operation
        machines = self._grid.machines
        self._capacity_mw = floats(capacity_mw(machines).fillna(machines.rating_mva))
        self._is_listed = listed
        self._has_turbine = (
            (machines.inertia_s != 0) & machines.kind.isin(["", "machine"])
        ).to_numpy()

        self._notes = [note for note in self._grid.notes if not isinstance(note, SetPointNote)]
        self._unused = [name for name in table if name not in (_KEY, _WEIGHT, *powers)]
        if self._unused:
            self._notes.append(OmissionNote(f"Ignored in {self.source}: {listing(self._unused)}."))
        if has_sums:
            self._notes.append(f"Left out the row of totals in {self.source}.")
        if twice := [without_turn(name) for name in self.names if name.endswith(TURNS[1])]:
            self._notes.append(
                f"{self.source} has {listing(twice, 2)} twice, as summer time ends; read in order."
            )
        if kept := int((~listed & (in_service > 0)).sum()):
            self._notes.append(f"With no column of dispatch: {counted(kept, 'running machine')}.")

    def grid(self, at: int) -> Grid:
        buses, machines, values = self._grid.buses, self._grid.machines, self._values[at]
        where = f"{self._places[at]}, snapshot {self.names[at]}"
        for column in np.flatnonzero(np.isnan(values) & (self._kinds == _LOADS)):
            raise InputError(f"{where}: {self._columns[column]} is empty; give a number")

        def laid_over(own: pd.Series, kind: int, given: Floats) -> Floats:
            result, mine = own.to_numpy(copy=True), self._kinds == kind
            result[self._rows[mine]] = given[mine]
            return np.asarray(result)

        power = np.nan_to_num(values)
        load = laid_over(buses.load_mw, _LOADS, power)
        sources = laid_over(buses.generation_mw, _SOURCES, power)
        output = laid_over(machines.generation_mw, _MACHINES, power)
        running = laid_over(machines.in_service, _MACHINES, ~np.isnan(values))
        is_idle = self._is_listed & (running > 0) & is_no_output(output, self._capacity_mw)
        output[is_idle] = 0.0
        live = buses.in_service.to_numpy() > 0
        connected = np.isin(machines.bus, buses.bus.to_numpy()[live]) & (running > 0)
        generation_mw = sources[live].sum() + output[connected].sum()
        _require_balance(where, load[live].sum(), generation_mw, self._unused)
        said = SnapshotNote(f"Took snapshot {self.names[at]}, of {len(self.names):,}.")
        return changed(
            self._grid,
            buses=_with(buses, load_mw=load, generation_mw=sources),
            machines=_with(machines, generation_mw=output, in_service=running),
            notes=(*self._notes, said, *[_IDLE] * bool((is_idle & self._has_turbine).any())),
        )


def _with(table: pd.DataFrame, **columns: Floats) -> pd.DataFrame:
    """Like `DataFrame.assign`, but the other columns are shared by all hours and not copied."""
    copy = table.copy(deep=False)
    for name, values in columns.items():
        copy[name] = values
    return copy


def _table(source: str | os.PathLike[str] | pd.DataFrame) -> tuple[str, pd.DataFrame, list[str]]:
    """Read a table of dispatch. Returns its name, its cells, and where each row is, for
    messages."""
    if not isinstance(source, pd.DataFrame):
        path = Path(source)
        table = read_table(path, _KEY, lambda name: name.startswith((*_POWERS, _WEIGHT)))
        return path.name, table, [f"{path}, line {line}" for line in table.index]
    name, table = "the dispatch table", source.rename(columns=column_name)
    if _KEY not in table:
        table = table.assign(**{_KEY: table.index})
    for twice in table.columns[table.columns.duplicated()]:
        raise InputError(f"{name}: the column '{twice}' appears twice")
    if table.empty:
        raise InputError(f"{name} has no rows")
    return name, table, [f"{name}, row {at + 1}" for at in range(len(table))]


def _names(cells: pd.Series, places: list[str]) -> list[str]:
    given = ["" if pd.isna(cell) else " ".join(str(cell).split()) for cell in cells]
    names, seen = given.copy(), dict[str, int]()
    for at, (name, place) in enumerate(zip(given, places, strict=True)):
        if not name:
            raise InputError(f"{place}: the snapshot has no name")
        if (first := seen.setdefault(name, at)) == at:
            continue
        if names[first] != name or not comes_twice(given, first, at):
            also = places[first].rpartition(", ")[2]
            raise InputError(f"{place}: snapshot {name} is repeated; it is also at {also}")
        names[first], names[at] = (name + turn for turn in TURNS)
    return names


def _weights_h(table: pd.DataFrame, places: list[str]) -> list[float]:
    if _WEIGHT not in table:
        return [1.0] * len(table)
    weights_h = _numbers(table[[_WEIGHT]], places)[:, 0]
    for row in np.flatnonzero(~(weights_h >= 0)):
        raise InputError(f"{places[row]}: {_WEIGHT} must be a number of 0 or more")
    return list(weights_h.tolist())


def _numbers(cells: pd.DataFrame, places: list[str]) -> Floats:
    values = cells.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(values) & cells.notna().to_numpy()):
        if str(cell := cells.iat[row, column]).strip():
            raise InputError(f"{places[row]}: {cells.columns[column]} is {cell}; give a number")
    return np.asarray(values)


def _targets(grid: Grid, columns: list[str], source: str) -> list[tuple[int, int]]:
    """For each column, what it gives and the row of that in the grid. A bus may go by its name."""
    known: dict[str, tuple[int, int]] = {}
    names = dict(zip(grid.buses.bus.tolist(), grid.buses.name, strict=True))
    units = list(zip(grid.machines.bus.tolist(), grid.machines.id, strict=True))
    shared = set(grid.buses.name[grid.buses.name.map(column_name).duplicated(keep=False)])
    for called in ({b: n for b, n in names.items() if n not in shared}, {b: b for b in names}):
        for row, bus in enumerate(names):
            if bus in called:
                known[column_name(f"load_mw_{called[bus]}")] = _LOADS, row
                known[column_name(f"generation_mw_{called[bus]}")] = _SOURCES, row
        for row, (bus, name) in enumerate(units):
            if bus in called:
                known[column_name(f"generation_mw_{called[bus]}_{name}")] = _MACHINES, row
    found: dict[tuple[int, int], str] = {}
    for column in columns:
        if column not in known:
            raise InputError(
                f"{source}, header: {column} names no bus and no unit of {grid.name}; "
                f"{suggestion(column, known)}"
            )
        if (duplicate := found.setdefault(known[column], column)) != column:
            raise InputError(f"{source}, header: {duplicate} and {column} give the same power")
    return list(found)


def _require_balance(where: str, load_mw: float, generation_mw: float, unused: list[str]) -> None:
    if not -_MOST_SHORT * abs(load_mw) <= generation_mw - load_mw <= _MOST_OVER * abs(load_mw):
        said = (
            f"{where} is unbalanced: {generation_mw:,.1f} MW of generation, for {load_mw:,.1f} MW "
            f"of load. It may be {_MOST_SHORT:.0%} less, or {_MOST_OVER:.0%} more for the losses"
        )
        if unused:
            said += f". These columns are not read: {listing(unused)}"
        raise InputError(said)
