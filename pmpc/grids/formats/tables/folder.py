"""pmpc's own format: a folder with buses.csv, lines.csv, machines.csv and grid.toml."""

import os
from pathlib import Path

import pandas as pd

from pmpc.basics.errors import InputError, suggestion
from pmpc.files.tables import read_table
from pmpc.files.toml import read_toml
from pmpc.grids.conventions import FrequencyNote
from pmpc.grids.grid import COLUMNS, Grid, located

FILES = ("buses.csv", "lines.csv", "machines.csv", "grid.toml")
_SETTINGS = {"base_mva": 100.0, "nominal_hz": 60.0}


def holds_other_grid(folder: Path, than: Path) -> bool:
    holds_grid = os.path.isdir(folder) and FILES[0] in map(str.lower, os.listdir(folder))
    return holds_grid and not folder.samefile(than)


def read_folder(folder: Path) -> Grid:
    present = {path.name.lower(): path for path in folder.iterdir()}
    tables = list[pd.DataFrame]()
    for kind, columns in COLUMNS.items():
        path = present.get(f"{kind}.csv")
        if path is None:
            raise InputError(f"{folder}: a grid's folder holds {', '.join(FILES)}; no {kind}.csv")
        # One bus needs no line, and a scenario may add all the units.
        lone = kind == "machines" or (kind == "lines" and len(tables[0]) == 1)
        tables.append(located(read_table(path, next(iter(columns)), columns.get, lone), path))

    given = read_toml(present["grid.toml"]) if "grid.toml" in present else {}
    for key in given.keys() - _SETTINGS.keys():
        raise InputError(
            f"{present['grid.toml']}: unknown key '{key}'; {suggestion(key, _SETTINGS)}"
        )
    settings = _SETTINGS | given
    return Grid(
        tables[0],
        tables[1],
        tables[2],
        base_mva=settings["base_mva"],
        nominal_hz=settings["nominal_hz"],
        name=folder.resolve().name,
        notes=tuple(
            (FrequencyNote if key == "nominal_hz" else str)(
                f"No {key} in grid.toml; took {settings[key]:g}."
            )
            for key in _SETTINGS
            if key not in given
        ),
    )
