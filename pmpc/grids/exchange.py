"""Every other format from which powerio gives a balanced network."""

import io
import os
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import powerio

from pmpc.basics import limits
from pmpc.basics.errors import InputError, counted, listing
from pmpc.files.tables import read_table
from pmpc.files.text import read_text
from pmpc.grids import balanced, unit_data
from pmpc.grids.grid import FrequencyNote, Grid

# The format of each ending, where powerio cannot tell it from the text.
TEXT = {
    ".rawx": "psse-rawx",
    ".epc": "pslf",
    ".aux": "powerworld",
    ".json": None,
    ".xiidm": "xiidm",
    ".iidm": "xiidm",
    ".xml": "xiidm",
    ".jiidm": "jiidm",
    ".uct": "ucte",
    ".ucte": "ucte",
    ".cdf": "ieee-cdf",
    ".cf": "ieee-cdf",
    ".txt": "ieee-cdf",
}
BINARY = (".pwb", ".zip")

_STATE_FREQUENCY = ("psse-rawx", "pandapower-json", "ucte")
_EUROPEAN = ("cgmes", "xiidm", "jiidm")
_NAME_BUSES = ("pypsa-csv", "ucte", "pandapower-json", *_EUROPEAN)
_MOST_WARNINGS = 3
_DECLARATION = re.compile(r"^\s*<\?xml.*?\?>")  # of an encoding, which decoded text no longer has
_POWERS = ("p_set", "p_nom", "p_max_pu")
_PYPSA_NUMBERS = {
    "buses": ("v_nom",),
    "generators": _POWERS,
    "storage_units": _POWERS,
    "loads": ("p_set",),
    "links": ("p_set", "efficiency"),
    "lines": ("r", "x"),
    "transformers": ("r", "x", "s_nom", "tap_ratio", "phase_shift"),
}


def is_exchange_folder(folder: Path) -> bool:
    """PyPSA's tables, or the profiles of CGMES."""
    names = {name.lower() for name in os.listdir(folder)}
    theirs = "generators.csv" in names or any(name.endswith(".xml") for name in names)
    return theirs and "machines.csv" not in names


def read_exchange(path: Path) -> Grid:
    text = read_text(path) if path.suffix.lower() in TEXT and path.is_file() else ""
    if path.suffix.lower() == ".xml" and "rdf:RDF" in text:  # one profile of several
        path, text = path.parent, ""
    files = [each for each in path.iterdir() if each.is_file()] if path.is_dir() else [path]
    size = sum(each.stat().st_size for each in files)
    limits.require_at_most(size, limits.FILE_BYTES, f"{path}, bytes", "reduce the grid")
    module = _parse(path, text)
    network, notes = _balanced(path, module.value)
    kind = str(network.source_format)

    said = dict.fromkeys(str(each.message) for each in module.diagnostics)
    notes += [f"The reader says: {message}." for message in list(said)[:_MOST_WARNINGS]]
    if len(said) > _MOST_WARNINGS:
        notes.append(f"It has {counted(len(said) - _MOST_WARNINGS, 'more remark')} of that kind.")
    if kind in _NAME_BUSES:
        first = listing((f"{bus['id']} ({bus['uid'][:24]})" for bus in network.buses), 3)
        notes.append(f"Buses are numbered as the reader meets them: {first}.")
    nominal_hz = network.base_frequency or 60.0
    if kind not in _STATE_FREQUENCY and nominal_hz == 60:
        nominal_hz = 50.0 if kind in _EUROPEAN else 60.0
        notes.append(FrequencyNote(f"The file gives no nominal frequency; took {nominal_hz:g} Hz."))

    tables, of_tables = balanced.tables(network)
    notes += of_tables + unit_data.add(kind, path, text, network, tables)
    return Grid(*tables, network.base_mva, nominal_hz, path.resolve().name, tuple(notes))


def _parse(path: Path, text: str) -> Any:
    try:
        if path.is_dir():
            with tempfile.TemporaryDirectory() as scratch:
                for file in path.iterdir():
                    if file.is_file() and file.suffix.lower() in (".csv", ".xml"):
                        name = file.with_suffix(file.suffix.lower()).name
                        Path(scratch, name).write_text(_plain(file), "utf-8")
                    elif file.is_file() and file.suffix.lower() == ".zip":
                        shutil.copy(file, scratch)
                return powerio.parse(scratch)
        if not text:
            return powerio.parse(str(path))
        text = _DECLARATION.sub("", text)
        return powerio.parse(io.StringIO(text), format=TEXT[path.suffix.lower()], name=path.name)
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def _plain(file: Path) -> str:
    """A file of a folder as powerio takes it. It would read a number that is none as 0."""
    if not file.stat().st_size:
        return ""
    text = _DECLARATION.sub("", read_text(file))
    numeric = _PYPSA_NUMBERS.get(file.stem.lower())
    if numeric is None or not re.search(r"[,;\t]", text):
        return text
    return str(read_table(file, "name", numeric.__contains__, True).to_csv(index=False))


def _balanced(path: Path, value: Any) -> tuple[Any, list[str]]:
    notes = []
    if isinstance(value, powerio.TimeSeries):
        notes.append(f"Took the first of {counted(len(value), 'snapshot')}.")
        value = value[0]
    value = getattr(value, "network", value)
    if not isinstance(value, powerio.BalancedNetwork):
        raise InputError(f"{path} holds a {type(value).__name__}, and not one balanced network")
    return value, notes
