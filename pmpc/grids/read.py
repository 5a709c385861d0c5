"""Reading a grid of any format, with the dynamics of its machines."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.files import bundled
from pmpc.files.text import read_text
from pmpc.grids import exchange, folder, matlab, pandapower_file, pypsa_file
from pmpc.grids.grid import Grid
from pmpc.grids.matpower import read_matpower
from pmpc.grids.overlay import with_dynamics
from pmpc.grids.psse import read_raw
from pmpc.grids.pst import read_pst


def read_grid(
    case: str | os.PathLike[str] | Grid,
    dynamics: str | os.PathLike[str] | pd.DataFrame | None = None,
) -> Grid:
    """Read a bundled grid, a file or a folder; docs/grids.md lists the formats.
    `dynamics` is a .dyr file, or a table of machines as CSV or DataFrame."""
    grid = case if isinstance(case, Grid) else _read_case(case)
    return grid if dynamics is None else with_dynamics(grid, dynamics)


def looks_like_grid(path: Path) -> bool:
    suffixes = (".raw", ".m", pypsa_file.NETCDF, *exchange.TEXT, *exchange.BINARY)
    return os.path.isdir(path) or path.suffix.lower() in suffixes or bool(bundled.grid(str(path)))


def _read_case(case: str | os.PathLike[str]) -> Grid:
    path = Path(case)
    if home := bundled.grid(case):
        grid = folder.read_folder(home)
        if folder.holds_other_grid(path, than=home):
            note = f"Took the bundled grid; for the folder of that name, write ./{case}."
            return replace(grid, notes=(*grid.notes, note))
        return grid
    if not os.path.exists(path):
        known = ", ".join(bundled.grids())
        raise InputError(f"{case}: no such grid file or folder; the bundled grids are {known}")
    suffix = "" if path.is_dir() else path.suffix.lower()
    names = {name.lower() for name in os.listdir(path)} if path.is_dir() else set()
    if suffix == pypsa_file.NETCDF or pypsa_file.is_pypsa_folder(names):
        return pypsa_file.read_pypsa(path)
    if suffix == ".json" and pandapower_file.is_pandapower(text := read_text(path)):
        return pandapower_file.read_pandapower(path, text)
    profiles = (
        any(name.endswith((".xml", ".zip")) for name in names) and "machines.csv" not in names
    )
    if profiles or suffix in (*exchange.TEXT, *exchange.BINARY):
        return exchange.read_exchange(path)
    if path.is_dir() or path.name.lower() in folder.FILES:
        return folder.read_folder(path if path.is_dir() else path.parent)
    if suffix == ".raw":
        return read_raw(path, read_text(path))
    if suffix != ".m":
        others = ", ".join([*exchange.TEXT, *exchange.BINARY, pypsa_file.NETCDF])
        raise InputError(
            f"{path}: a grid is a .m or .raw file, a folder with {', '.join(folder.FILES)}, a "
            f"folder of PyPSA or CGMES, or one of {others}"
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
