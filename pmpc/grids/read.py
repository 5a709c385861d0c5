"""Reading a grid of any format, with the dynamics of its machines."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.files import bundled
from pmpc.files.tables import column_name, read_table
from pmpc.files.text import read_text
from pmpc.grids import folder, matlab
from pmpc.grids.dyr import read_dyr
from pmpc.grids.grid import COLUMNS, Grid, OmissionNote, checked_table, located
from pmpc.grids.matpower import read_matpower
from pmpc.grids.psse import read_raw
from pmpc.grids.pst import read_pst

_DYNAMIC = ("rating_mva", "inertia_s", "damping_pu", "droop_pu", "governor_lag_s")


def read_grid(
    case: str | os.PathLike[str] | Grid,
    dynamics: str | os.PathLike[str] | pd.DataFrame | None = None,
) -> Grid:
    """Read a bundled grid, a MATPOWER or Power System Toolbox .m file, a PSS/E .raw file or a
    folder of tables. `dynamics` is a .dyr file, or a table of machines as CSV or DataFrame."""
    grid = case if isinstance(case, Grid) else _read_case(case)
    return grid if dynamics is None else _with_dynamics(grid, dynamics)


def _read_case(case: str | os.PathLike[str]) -> Grid:
    path = Path(case)
    if home := bundled.grid(case):
        grid = folder.read_folder(home)
        if folder.holds_other_grid(path, than=home):
            note = f"Took the bundled grid; for the folder of that name, write ./{case}."
            return replace(grid, notes=(*grid.notes, note))
        return grid
    if not os.path.exists(path):
        names = ", ".join(bundled.grids())
        raise InputError(f"{case}: no such grid file or folder; the bundled grids are {names}")
    if path.is_dir() or path.name.lower() in folder.FILES:
        return folder.read_folder(path if path.is_dir() else path.parent)
    suffix = path.suffix.lower()
    if suffix == ".raw":
        return read_raw(path, read_text(path))
    if suffix != ".m":
        raise InputError(
            f"{path}: a grid is a MATPOWER or Power System Toolbox .m file, a PSS/E .raw file, "
            f"or a folder with {', '.join(folder.FILES)}"
        )
    text = read_text(path)
    statements = list(matlab.assignments(path, text))
    variables = {statement.variable for statement in statements}
    if any(variable.split(".")[0] == "mpc" for variable in variables):
        return read_matpower(path, statements)
    if variables & {"bus", "line", "mac_con"} and "branch" not in variables:
        return read_pst(path, statements)
    raise InputError(
        f"{path}, line {text.rstrip().count(chr(10)) + 1}: the file ends with neither mpc.bus "
        "(MATPOWER, version 2) nor bus, line and mac_con (Power System Toolbox)"
    )


def _with_dynamics(grid: Grid, source: str | os.PathLike[str] | pd.DataFrame) -> Grid:
    """Lay the given values over the grid's machines, matching bus and id."""
    notes = list(grid.notes)
    if isinstance(source, pd.DataFrame):
        name, given = "the dynamics table", source
    elif (path := Path(source)).suffix.lower() == ".dyr":
        name, given = path.name, read_dyr(path, read_text(path), notes)
    else:
        name, given = path.name, located(read_table(path, "bus", COLUMNS["machines"].get), path)
    table = checked_table(given, "machines", name, notes)
    columns = [column_name(column) for column in given]
    if not set(columns) & set(_DYNAMIC):
        raise InputError(f"{name}: none of the columns {', '.join(_DYNAMIC)} is in it")
    if unused := sorted(set(columns) & COLUMNS["machines"].keys() - {"bus", *_DYNAMIC}):
        notes.append(OmissionNote(f"Ignored in {name}, as the grid gives them: {listing(unused)}."))

    # Without ids, one row for a bus stands for all its machines, and several rows go by order.
    keys = ["bus", "id"] if "id" in columns or table.bus.duplicated().any() else ["bus"]
    labels = table[keys].astype(str).agg(" id ".join, axis=1)
    if labels.duplicated().any():
        raise InputError(f"{name}: bus {labels[labels.duplicated()].iloc[0]} is listed twice")
    known = grid.machines[keys].astype(str).agg(" id ".join, axis=1)
    stray = labels[~labels.isin(known)]
    if len(stray) == len(labels):
        raise InputError(f"{name}: no machine in it is in {grid.name} (bus {listing(stray, 3)})")
    if len(stray):
        units = counted(len(stray), "machine")
        notes.append(f"Skipped {units} of {name} not in the grid: bus {listing(stray)}.")

    matched = grid.machines[keys].merge(table, on=keys, how="left").set_axis(grid.machines.index)
    updated = {c: matched[c].where(matched[c].notna(), grid.machines[c]) for c in _DYNAMIC}
    return replace(grid, machines=grid.machines.assign(**updated), notes=tuple(notes))
