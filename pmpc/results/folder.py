"""A result in a folder: its summary as JSON, and each table as CSV."""

import os
import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.basics.version import VERSION
from pmpc.files.output import FORMAT, read_csv, read_json, remove, to_csv, to_json, write_files
from pmpc.results.data import Data, GapData, tables_of

_CERTIFICATES = "certificates"


def write_data(data: Data, folder: Path) -> None:
    tables = {name: table for name, table in tables_of(data).items() if len(table.columns)}
    header: dict[str, Any] = {"format": FORMAT, "pmpc": VERSION}
    types = {name: _types(table) for name, table in tables.items()}
    files = {f"{name}.csv": to_csv(table) for name, table in tables.items()}
    if isinstance(data, GapData):
        header |= _write_certificates(data, folder)
    files[data.SUMMARY_FILE] = to_json(header | data.summary | {"tables": types})  # goes last
    write_files(folder, files)


def _write_certificates(data: GapData, folder: Path) -> dict[str, Any]:
    """Write a gap study's certificates. Those of an earlier study in the folder are removed, as
    they would be taken for this one's."""
    with suppress(InputError):
        earlier = read_json(folder / data.SUMMARY_FILE).get(_CERTIFICATES, ())
        remove(folder / _CERTIFICATES, (f"{int(row)}.npz" for row in earlier))
    if not data.certificates:
        return {}
    files = {f"{row}.npz": content for row, content in data.certificates.items()}
    write_files(folder / _CERTIFICATES, files)
    return {_CERTIFICATES: list(data.certificates)}


def written_before(folder: Path, data: Data) -> set[str]:
    """The files of an earlier report, and the tables of an earlier result of this kind.

    A plot is ours if the page of our report holds it, so no file of the user's is taken for one.
    """
    ours = set()
    with suppress(OSError, ValueError):
        page = (folder / "report.html").read_text("utf-8")
        held = set(re.findall(r"base64,([\w+/=]+)", page))
        plots = (each for each in folder.glob("*.png") if each.stat().st_size < len(page))
        ours = {each.name for each in plots if b64encode(each.read_bytes()).decode() in held}
        ours |= {"report.html"} if ours or 'class="verdict' in page else set()
    with suppress(InputError):
        listed = read_json(folder / data.SUMMARY_FILE).get("tables", ())
        ours |= {f"{name}.csv" for name in tables_of(data) if name in listed}
    return ours


def read_data(path: str | os.PathLike[str], kinds: Sequence[type[Data]]) -> Data:
    """The result last saved in a folder, or the one that a given JSON file belongs to."""
    given, named = Path(path), {kind.SUMMARY_FILE: kind for kind in kinds}
    found = [given / name for name in named] if given.name not in named else [given]
    found = [file for file in found if os.path.isfile(file)]
    if not found:
        raise InputError(f"{path}: no result is there; a result has one of {', '.join(named)}")
    file = max(found, key=os.path.getmtime)
    kind, summary = named[file.name], read_json(file)
    try:
        types = summary.pop("tables")
        names = [
            f.name for f in fields(kind)[1:] if f.name in types or f.default_factory is MISSING
        ]
        tables = {name: read_csv(file.with_name(f"{name}.csv"), types[name]) for name in names}
    except KeyError as error:
        raise InputError(f"{file}: its list of tables lacks {error}") from None
    if rows := summary.pop(_CERTIFICATES, ()):
        paths = {int(row): file.parent / _CERTIFICATES / f"{int(row)}.npz" for row in rows}
        tables[_CERTIFICATES] = {row: p.read_bytes() for row, p in paths.items() if p.is_file()}
    return kind({key: summary[key] for key in summary if key not in ("format", "pmpc")}, **tables)


def _types(table: pd.DataFrame) -> Mapping[str, str]:
    """The type of each column that does not hold floats. CSV alone would not keep them."""
    types = {name: str(dtype) for name, dtype in table.dtypes.items() if dtype != "float64"}
    return {name: "str" if kind == "object" else kind for name, kind in types.items()}
