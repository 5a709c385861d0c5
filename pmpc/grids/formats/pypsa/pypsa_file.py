"""PyPSA's files. With the extra, PyPSA reads them. Without, powerio reads a plain folder."""

import csv
import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics import extras
from pmpc.basics.errors import InputError
from pmpc.components.ratings import without_dust
from pmpc.files.tables import read_table
from pmpc.files.text import read_text
from pmpc.grids import unit_types
from pmpc.grids.formats.powerio import exchange
from pmpc.grids.formats.pypsa import from_pypsa, plants, solution
from pmpc.grids.grid import Grid
from pmpc.grids.overlay import Dynamics, with_dynamics
from pmpc.grids.snapshots import Snapshots

NETCDF = ".nc"

_POWERS = ("p_set", "p_nom", "p_max_pu", "p_nom_opt")
_NUMBERS = {
    "buses": ("v_nom",),
    "generators": _POWERS,
    "storage_units": _POWERS,
    "loads": ("p_set",),
    "links": ("p_set", "efficiency"),
    "lines": ("r", "x", "length", "num_parallel"),
    "transformers": ("r", "x", "s_nom", "tap_ratio", "phase_shift"),
}
_COMPONENTS = (*_NUMBERS, "stores", "processes", "shunt_impedances")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
# powerio reads an element right only if these columns hold what the pattern matches.
_PLAIN = {
    "buses": {"carrier": "|".join(solution.ELECTRIC)},
    "generators": {"sign": r"1(\.0)?|", "p_nom_extendable": "False|", "p_nom_mod": r"0(\.0)?|"},
    "loads": {"sign": r"-1(\.0)?|"},
    "storage_units": {"sign": r"1(\.0)?|"},
    "shunt_impedances": {"sign": r"-1(\.0)?|"},
    "lines": {"type": ""},
    "transformers": {"type": ""},
    "links": {"bus2": ""},
    "stores": {"name": ""},
    "processes": {"name": ""},
}
_UNREAD_SERIES = re.compile(
    r"(links|storage_units)-(p0?|p_set|efficiency)\.csv|generators-status\.csv|investment_periods\.csv"
)


def is_pypsa_folder(names: set[str]) -> bool:
    return "generators.csv" in names and "machines.csv" not in names


def read_pypsa(path: Path) -> Grid:
    if path.is_dir() and not extras.installed("pypsa"):
        return _plain(path, _texts(path))
    snapshots = PypsaSnapshots(path)
    return snapshots.grid(snapshots.first)


class PypsaSnapshots(Snapshots):
    """The snapshots of a PyPSA network, each with its own power, capacity and commitment."""

    def __init__(self, path: Path, dynamics: Dynamics | None = None) -> None:
        self.source, self._dynamics, self._base = path.resolve().name, dynamics, list[float]()
        exchange.require_modest_size(path)
        if path.is_dir():
            with tempfile.TemporaryDirectory() as scratch:
                for name, text in (texts := _texts(path)).items():
                    Path(scratch, name).write_text(text, "utf-8")
                stated = next(csv.DictReader(io.StringIO(texts.get("network.csv", ""))), {})
                self._open(path, Path(scratch), stated.get("powerio_base_mva"))
        else:
            self._open(path, path.resolve())
        self.names = list(map(solution.name_of, self._network.snapshots))
        self.weights_h = self._network.snapshot_weightings.generators.tolist()
        self.first = int(solution.solved_snapshots(self._network).argmax())

    def _open(self, path: Path, source: Path, base_mva: Any = None) -> None:
        library = extras.require("pypsa", str(path))
        with (
            extras.quietly("pypsa", f"{path}: PyPSA cannot read it") as said,
            library.option_context("general.allow_network_requests", False),
        ):
            self._network = library.Network(source)
            self._base = [float(base_mva)] if base_mva else []
        self._network.name = self.source
        self._notes = [f"PyPSA says: {each}" for each in dict.fromkeys(said)]

    def grid(self, at: int) -> Grid:
        grid = Grid(*from_pypsa.contents(self._network, self._network.snapshots[at], *self._base))
        grid = replace(grid, notes=(*grid.notes, *self._notes))
        return grid if self._dynamics is None else with_dynamics(grid, self._dynamics)


def _texts(folder: Path) -> dict[str, str]:
    exchange.require_modest_size(folder)
    files = (each for each in folder.iterdir() if each.is_file() and each.suffix.lower() == ".csv")
    texts = {each.name.lower(): _with_commas(each) for each in files if each.stat().st_size}
    if "buses.csv" not in texts:
        raise InputError(f"{folder}: a folder of PyPSA has buses.csv")
    return texts


def _with_commas(file: Path) -> str:
    """A table as both readers take it, however a spreadsheet has saved it. They would read a
    number that is none as 0."""
    text, kind = read_text(file), file.stem.lower()
    if kind in _COMPONENTS and re.search(r"[,;\t]", text):
        table = read_table(file, "name", _NUMBERS.get(kind, ()).__contains__, True, hashed=True)
        others = table.columns.difference([*_NUMBERS.get(kind, ()), "name"], sort=False)
        for column in others[~others.str.match(r"bus\d*$")]:
            table[column] = table[column].map(_pointed)
        return str(table.set_index("name").to_csv())
    header = text.lstrip("\n").partition("\n")[0]
    if "," in header or (delimiter := max(";\t", key=header.count)) not in header:
        return text
    rows, plain = csv.reader(io.StringIO(text), delimiter=delimiter), io.StringIO()
    csv.writer(plain).writerows([_pointed(cell) for cell in row] for row in rows)
    return plain.getvalue()


def _pointed(cell: str) -> str:
    words = {"true": "True", "false": "False"}
    return (
        cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else words.get(cell.lower(), cell)
    )


def _plain(path: Path, texts: dict[str, str]) -> Grid:
    def table(kind: str) -> list[dict[str, str]]:
        return list(csv.DictReader(io.StringIO(texts.get(f"{kind}.csv", ""))))

    for kind, rules in _PLAIN.items():
        for row, (column, allowed) in ((row, r) for row in table(kind) for r in rules.items()):
            if not re.fullmatch(allowed, row.get(column) or ""):
                what = (
                    f"the {column} of " * (column != "name") + f"'{row.get('name')}' in {kind}.csv"
                )
                raise extras.needs("pypsa", f"{path}: {what}")
    for row in table("storage_units"):
        if unit_types.is_plant(row.get("carrier")):
            raise extras.needs(
                "pypsa", f"{path}: the plant '{row.get('name')}' in storage_units.csv"
            )
    for name in filter(_UNREAD_SERIES.fullmatch, sorted(texts)):
        raise extras.needs("pypsa", f"{path}: {name}")
    grid = exchange.grid_of(path, "", exchange.parse_folder(path, texts))
    generators = table("generators")
    units, machines = pd.DataFrame(generators), grid.machines.assign(rating_mva=None)
    machines["generation_mw"] = without_dust(machines)
    controls = units.get("control", units.bus * 0)
    plants.drop_unbuilt(machines, controls.eq("Slack").set_axis(machines.index))
    static = [unit_types.is_converter(row.get("carrier"), row.get("name")) for row in generators]
    notes = plants.marked(machines, static)
    slack = plants.slack_buses(grid.lines, machines, list(controls))
    buses = grid.buses.assign(
        name=[row["name"] for row in table("buses")], slack=grid.buses.bus.isin(slack)
    )
    notes += [from_pypsa.SET_POINTS] * ("generators-p.csv" not in texts)
    return replace(grid, buses=buses, machines=machines, notes=(*grid.notes, *notes))
