"""Laying a .dyr file or a table of machines over a grid."""

import os
import re
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.components import kinds
from pmpc.components.ratings import capacity_mw, is_placeholder
from pmpc.files.tables import column_name, read_table
from pmpc.files.text import read_text
from pmpc.grids.conventions import OmissionNote
from pmpc.grids.formats.psse.dyr import read_dyr
from pmpc.grids.grid import COLUMNS, Grid, checked_table, located
from pmpc.grids.names import BusNames

Dynamics: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_DYNAMIC = (
    *("rating_mva", "inertia_s", "damping_pu", "reactance_pu", "damper_s"),
    *("droop_pu", "governor_lag_s", "governor", "kind", "min_mw"),
)
_TAKEN = (*_DYNAMIC, "max_mw")
_SIZES = ["rating_mva", "max_mw", "min_mw"]
_OF_A_KIND = ("inertia_s", "damping_pu", "reactance_pu", "damper_s", "droop_pu", "governor_lag_s")
_LONGEST_H_S = 15  # of a machine on its own base


def with_dynamics(grid: Grid, source: Dynamics) -> Grid:
    """Lay the given values over the grid's machines, matching bus and id."""
    notes, machines = list(grid.notes), grid.machines
    dead = grid.buses.bus[grid.buses.in_service == 0]
    running = (machines.in_service > 0) & ~machines.bus.isin(dead)
    if isinstance(source, pd.DataFrame):
        name, given = "the dynamics table", source
    elif (path := Path(source)).suffix.lower() == ".dyr":
        units = list(zip(machines.bus.tolist(), machines.id, strict=True))
        rows = dict(zip(units, machines.itertuples(), strict=True))
        idle = set(compress(units, ~running))
        name, (given, said) = path.name, read_dyr(path, read_text(path), rows, idle)
        notes += said
    else:
        numeric = COLUMNS["machines"].keys() - {"bus"}
        name, given = path.name, located(read_table(path, "bus", numeric.__contains__), path)
    table, said = checked_table(_numbered(given, grid, name), "machines", name)
    notes += said
    columns = [column_name(column) for column in given]
    if not set(columns) & set(_TAKEN):
        raise InputError(f"{name}: none of the columns {', '.join(_TAKEN)} is in it")

    # Without ids, one row for a bus stands for all its machines, and several rows go by order.
    keys = ["bus", "id"] if "id" in columns or table.bus.duplicated().any() else ["bus"]
    labels = table[keys].astype(str).agg(" id ".join, axis=1)
    if labels.duplicated().any():
        raise InputError(f"{name}: bus {labels[labels.duplicated()].iloc[0]} is listed twice")
    known = grid.machines[keys].astype(str).agg(" id ".join, axis=1)
    stray = labels[~labels.isin(known)]
    if len(stray) == len(labels):
        there = known[machines.bus.isin(table.bus)]
        raise InputError(
            f"{name}: no machine in it is in {grid.name} (bus {listing(stray, 3)})"
            + f", which has bus {listing(there)}" * bool(len(there))
        )
    if len(stray):
        count = counted(len(stray), "machine")
        notes.append(f"Skipped {count} of {name} not in the grid: bus {listing(stray)}.")

    matched = grid.machines[keys].merge(table, on=keys, how="left").set_axis(grid.machines.index)
    if keys == ["bus"] and (several := running.groupby(machines.bus).transform("sum") > 1).any():
        shares = _shares(machines, running).where(several & running, 1)
        matched[_SIZES] = matched[_SIZES].mul(shares, axis=0)
        if (shared := several & matched.rating_mva.notna()).any():
            at = listing(machines.bus[shared].unique())
            notes.append(f"The machines at bus {at} share the rating in {name}, by their size.")
    matched[_SIZES] = matched[_SIZES].mul(machines.on_share, axis=0)
    machines = _of_new_kinds(machines, matched)
    if overruled := (machines.guessed < grid.machines.guessed).sum():
        notes.append(
            f"For {counted(overruled, 'unit')}, {name} overrules what their type suggests."
        )
    unused = set(columns) & COLUMNS["machines"].keys() - {"bus", *_TAKEN}
    if (matched.max_mw.notna() & (matched.max_mw != machines.max_mw)).any():
        unused.add("max_mw")
    if unused:
        ignored = listing(sorted(unused))
        notes.append(OmissionNote(f"Ignored in {name}, as the grid gives them: {ignored}."))

    updated = {c: matched[c].where(matched[c].notna(), machines[c]) for c in _DYNAMIC}
    updated["kind"] = machines.kind
    # A governor goes as a whole: a new droop ends the old diagram, and a new diagram the old droop.
    drawn = matched.governor.fillna("") != ""
    replaced = drawn | matched.droop_pu.notna() | matched.governor_lag_s.notna()
    updated["governor"] = matched.governor.where(replaced, machines.governor)
    for column in ("droop_pu", "governor_lag_s"):
        updated[column] = updated[column].mask(drawn, matched[column])
    if not name.lower().endswith(".dyr"):  # whose H is on the file's base, whatever that is
        usual = matched.inertia_s.between(0, _LONGEST_H_S, "right") & matched.rating_mva.isna()
        updated["rating_mva"] = updated["rating_mva"].mask(usual & _placeholder(grid))
    return replace(grid, machines=machines.assign(**updated), notes=tuple(notes))


def _of_new_kinds(machines: pd.DataFrame, matched: pd.DataFrame) -> pd.DataFrame:
    """A unit that is given another kind keeps none of the old one's dynamics. Its capacity is the
    grid's, unless that has none or a kind is stated."""
    stated, machines = matched.kind.fillna("") != "", machines.copy()
    before = machines.kind.where(machines.kind != "", kinds.unstated(machines))
    spun = ~stated & (matched.inertia_s > 0) & (before == "converter")
    changed = spun | (stated & (matched.kind != before))
    machines.loc[changed, list(_OF_A_KIND)] = np.nan
    machines.loc[changed, "governor"] = ""
    return machines.assign(
        kind=matched.kind.where(stated, machines.kind.mask(spun, "")),
        guessed=machines.guessed.mask(stated | matched.inertia_s.notna(), 0),
        max_mw=matched.max_mw.where(stated | machines.max_mw.isna()).fillna(machines.max_mw),
    )


def _numbered(table: pd.DataFrame, grid: Grid, source: str) -> pd.DataFrame:
    """The table with bus numbers in place of bus names."""
    names, table = BusNames(grid.buses, grid.name), table.copy()
    if table.index.name == "bus" and "bus" not in map(column_name, table):
        table = table.reset_index()

    def number(bus: Any) -> Any:
        if not isinstance(bus, str) or not bus:
            return None if bus == "" else bus
        if whole := re.fullmatch(r"\+?(\d+)([.,]0+)?", bus.strip()):
            return int(whole[1])
        return names.number(bus, source) if names else bus

    for column in (column for column in table if column_name(column) == "bus"):
        table[column] = table[column].map(number)
    return table


def _size_mw(machines: pd.DataFrame) -> pd.Series:
    return np.fmax(capacity_mw(machines), machines.generation_mw.abs())


def _shares(machines: pd.DataFrame, running: pd.Series) -> pd.Series:
    size = (_size_mw(machines) + 1e-9) * running
    return size / size.groupby(machines.bus).transform("sum")


def _placeholder(grid: Grid) -> pd.Series:
    """Whether each machine's rating is only the format's default, and does not fit the machine."""
    rating, size = grid.machines.rating_mva, _size_mw(grid.machines)
    default = rating.isin([100.0, grid.base_mva]) | is_placeholder(rating, size)
    return default & (size > 0) & ~(size / rating).between(0.6, 1)
