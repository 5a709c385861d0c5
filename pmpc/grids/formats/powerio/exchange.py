"""Every other format from which powerio gives a balanced network."""

import io
import json
import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import powerio

from pmpc.basics import limits
from pmpc.basics.errors import InputError, counted
from pmpc.files.text import read_text
from pmpc.grids.conventions import FrequencyNote
from pmpc.grids.formats.powerio import balanced, cgmes, remarks, unit_data
from pmpc.grids.grid import Grid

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
# An encoding, which decoded text no longer has; and the label that some CDF files begin with.
_PREAMBLE = re.compile(r"^\s*(<\?xml.*?\?>|TAPE\b.*\n)", re.IGNORECASE)
_NO_SOURCE = re.compile(r"""(sourceFormat"?\s*[=:]\s*)(""|'')""")  # valid, but not to powerio


def read_exchange(path: Path) -> Grid:
    """Read a grid from a file in an exchange format, or from a folder of CGMES profiles."""
    text = read_text(path) if path.suffix.lower() in TEXT and path.is_file() else ""
    if path.suffix.lower() == ".xml" and "rdf:RDF" in text:  # one profile of several
        path, text = path.parent, ""
    require_modest_size(path)
    if text or path.suffix.lower() == ".pwb":
        return read_text_form(path, text)
    profiles = cgmes.profiles(path)
    module = parse_folder(path, profiles)
    grid = grid_of(path, "", module)
    tables = balanced.Tables(grid.buses, grid.lines, grid.machines)
    notes = cgmes.complete(path, profiles, module.value, tables)
    return replace(grid, notes=(*grid.notes, *notes))


def require_modest_size(path: Path) -> None:
    files = [each for each in path.iterdir() if each.is_file()] if path.is_dir() else [path]
    size = sum(each.stat().st_size for each in files)
    limits.require_at_most(size, limits.FILE_BYTES, f"{path}, bytes", "reduce the grid")


def read_text_form(path: Path, text: str) -> Grid:
    """Read a grid from the text of a file. If `text` is empty, the file is read as binary."""
    text = _NO_SOURCE.sub(r'\1"unknown"', _PREAMBLE.sub("", text))
    source = {"format": TEXT[path.suffix.lower()], "name": path.name} if text else {}
    return grid_of(path, text, _parse(path, io.StringIO(text) if text else str(path), **source))


def parse_folder(path: Path, texts: Mapping[str, str]) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in texts.items():
            Path(scratch, name).write_text(_PREAMBLE.sub("", text), "utf-8")
        return _parse(path, scratch)


def _parse(path: Path, source: Any, **options: Any) -> Any:
    try:
        return powerio.parse(source, **options)
    except (powerio.PowerIOError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def grid_of(path: Path, text: str, module: Any) -> Grid:
    network, notes = _balanced(path, module.value)
    kind = str(network.source_format)
    notes += remarks.notes_of(path, module.diagnostics)
    nominal_hz = network.base_frequency or 60.0
    if kind not in _STATE_FREQUENCY and nominal_hz == 60:
        nominal_hz = 50.0 if kind in _EUROPEAN else 60.0
        notes.append(FrequencyNote(f"The file gives no nominal frequency; took {nominal_hz:g} Hz."))

    tables, of_tables = balanced.tables(network)
    tables.buses["name"] = tables.buses.bus.map(_names(network, by_id=kind in _EUROPEAN))
    if any("is the calculation reference" in note for note in notes):  # and not the file's slack
        tables.buses["slack"] = False
    notes += of_tables + unit_data.add(kind, path, text, module, network, tables)
    return Grid(*tables, network.base_mva, nominal_hz, path.resolve().name, tuple(notes))


def _names(network: Any, by_id: bool) -> dict[int, str]:
    """The names that the file gives, which powerio has only in its own document. With `by_id`, an
    id serves for a name."""
    document = powerio.serialize(powerio.PioModule.from_value(network)).text or ""
    buses = json.loads(document)["value"]["data"]["buses"]
    return {each["id"]: each.get("name") or (each["uid"] if by_id else "") for each in buses}


def _balanced(path: Path, value: Any) -> tuple[Any, list[str]]:
    notes = []
    if isinstance(value, powerio.TimeSeries):
        notes.append(f"Took the first of {counted(len(value), 'snapshot')}.")
        value = value[0]
    value = getattr(value, "network", value)
    if not isinstance(value, powerio.BalancedNetwork):
        raise InputError(f"{path} holds a {type(value).__name__}, and not one balanced network")
    return value, notes
