"""Reading a grid of any format, with the dynamics of its machines."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.files import bundled
from pmpc.files.text import read_text
from pmpc.grids.formats.matlab import syntax
from pmpc.grids.formats.matlab.matpower import read_matpower
from pmpc.grids.formats.matlab.pst import read_pst
from pmpc.grids.formats.pandapower import pandapower_file
from pmpc.grids.formats.powerio import exchange
from pmpc.grids.formats.psse.raw_file import read_raw
from pmpc.grids.formats.pypsa import pypsa_file
from pmpc.grids.formats.tables import folder
from pmpc.grids.formats.tables.dispatch_table import DispatchTable
from pmpc.grids.grid import Grid
from pmpc.grids.overlay import Dynamics, with_dynamics
from pmpc.grids.snapshots import Snapshots


def read_grid(
    case: str | os.PathLike[str] | Grid,
    dynamics: str | os.PathLike[str] | pd.DataFrame | None = None,
) -> Grid:
    """Read a grid into pandas tables, to examine it or to use as a scenario's `network.case`.

    Args:
        case: The name of a bundled grid, the path of a file or folder, or a `Grid`.
            docs/grids.md lists the formats.
        dynamics: The machines' dynamic data: a .dyr file, or a table as a CSV file or DataFrame.

    Returns:
        A `Grid`, with the tables `buses`, `lines` and `machines`.

    Example:
        >>> pmpc.read_grid("ieee9").machines.bus.tolist()
        [1, 2, 3]
    """
    grid = case if isinstance(case, Grid) else _read_case(case)
    return grid if dynamics is None else with_dynamics(grid, dynamics)


def read_snapshots(
    case: str | os.PathLike[str] | Grid,
    dynamics: Dynamics | None,
    dispatch: str | os.PathLike[str] | pd.DataFrame | None,
) -> Snapshots:
    """The snapshots of the dispatch table or, without one, the case's own snapshots."""
    if dispatch is not None:
        return DispatchTable(read_grid(case), dispatch, dynamics)
    if not (isinstance(case, Grid) or bundled.grid(case)) and (own := _reader(case).snapshots):
        return own(Path(case), dynamics)
    raise InputError("this grid has no snapshots; give a table of them as network.dispatch")


def looks_like_grid(path: Path) -> bool:
    return bool(bundled.grid(str(path))) or any(each.takes(path) for each in _READERS)


class _Reader(NamedTuple):
    read: Callable[[Path], Grid]
    endings: tuple[str, ...] = ()
    folders: Callable[[set[str]], bool] | None = None  # by the names of their files
    snapshots: Callable[[Path, Dynamics | None], Snapshots] | None = None

    def takes(self, path: Path) -> bool:
        if os.path.isdir(path):
            names = {name.lower() for name in os.listdir(path)}
            return self.folders is not None and self.folders(names)
        return path.suffix.lower() in self.endings or path.name.lower() in self.endings


def _read_json(path: Path) -> Grid:
    if pandapower_file.is_pandapower(text := read_text(path)):
        return pandapower_file.read_pandapower(path, text)
    return exchange.read_exchange(path)


def _read_matlab(path: Path) -> Grid:
    text = read_text(path)
    statements = list(syntax.assignments(path, text))
    variables = {statement.variable for statement in statements}
    if any(variable.split(".")[0] == "mpc" for variable in variables):
        return read_matpower(path, statements)
    if variables & {"bus", "line", "mac_con"} and "branch" not in variables:
        return read_pst(path, statements)
    raise InputError(
        f"{path}, line {text.rstrip().count(chr(10)) + 1}: the file ends with neither mpc.bus "
        "(MATPOWER, version 2) nor bus, line and mac_con (Power System Toolbox)"
    )


def _read_folder(path: Path) -> Grid:
    return folder.read_folder(path if path.is_dir() else path.parent)


def _holds_profiles(names: set[str]) -> bool:
    return any(name.endswith((".xml", ".zip")) for name in names) and "machines.csv" not in names


# The first that takes a path reads it.
_READERS = (
    _Reader(_read_matlab, (".m",)),
    _Reader(lambda path: read_raw(path, read_text(path)), (".raw",)),
    _Reader(_read_json, (".json",)),
    _Reader(
        pypsa_file.read_pypsa,
        (pypsa_file.NETCDF,),
        pypsa_file.is_pypsa_folder,
        pypsa_file.PypsaSnapshots,
    ),
    _Reader(exchange.read_exchange, (*exchange.TEXT, *exchange.BINARY), _holds_profiles),
    _Reader(_read_folder, folder.FILES, lambda names: True),
)


def _reader(case: str | os.PathLike[str]) -> _Reader:
    if not os.path.exists(path := Path(case)):
        known = ", ".join(bundled.grids())
        raise InputError(f"{case}: no such grid file or folder; the bundled grids are {known}")
    for reader in _READERS:
        if reader.takes(path):
            return reader
    others = dict.fromkeys(end for each in _READERS[2:-1] for end in each.endings)
    raise InputError(
        f"{path}: a grid is a .m or .raw file, a folder with {', '.join(folder.FILES)}, a "
        f"folder of PyPSA or CGMES, or one of {', '.join(others)}"
    )


def _read_case(case: str | os.PathLike[str]) -> Grid:
    if not (home := bundled.grid(case)):
        return _reader(case).read(Path(case))
    grid = folder.read_folder(home)
    if folder.holds_other_grid(Path(case), than=home):
        note = f"Took the bundled grid; for the folder of that name, write ./{case}."
        return replace(grid, notes=(*grid.notes, note))
    return grid
