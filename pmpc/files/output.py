"""Writing results so that a crash leaves whole files, and reading them back."""

import json
import math
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, PmpcError

FORMAT = 1

# A spreadsheet runs a cell that starts with one of these. A leading quote keeps it text, and is
# itself in the list so that reading can undo it.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")

# Older releases of pandas read the last digit of a float right only when asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class Locked(PmpcError):
    """Windows lets nobody replace a file that a spreadsheet has open."""

    def __init__(self, file: Path) -> None:
        super().__init__(f"{file} is read-only, or open in another program such as a spreadsheet")


def spare_folder(folder: Path) -> Path:
    """The first of run-2, run-3 and so on that does not yet exist inside `folder`."""
    return next(each for n in count(2) if not (each := folder / f"run-{n}").exists())


def remove(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        try:
            (folder / name).unlink(missing_ok=True)
        except PermissionError:
            raise Locked(folder / name) from None


def prepare_folder(folder: Path) -> None:
    """Make the folder and prove that it takes files, before any work that would be lost."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write results there ({error.strerror})") from None


def write_files(folder: Path, files: Mapping[str, str | bytes], sync: bool = True) -> None:
    """Write all files under other names, and only then move each into place, in order. Without
    `sync` it does not wait for the disk, so that a power cut may leave them damaged."""
    prepare_folder(folder)
    drafts = {name: folder / f".{name}.{os.getpid()}.draft" for name in files}
    try:
        for name, content in files.items():
            try:
                with drafts[name].open("wb") as file:
                    file.write(content.encode() if isinstance(content, str) else content)
                    file.flush()
                    if sync:
                        os.fsync(file.fileno())
            except OSError as error:  # a full disk names no file
                raise OSError(
                    error.errno, error.strerror or str(error), str(folder / name)
                ) from None
        try:
            for name in (name for name in files if (folder / name).exists()):
                (folder / name).open("r+b").close()  # so that none is replaced unless all can be
            for name, draft in drafts.items():
                draft.replace(folder / name)
        except PermissionError:
            raise Locked(folder / name) from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def to_json(content: Any) -> str:
    """Strict JSON: NaN becomes null, and infinity the text 'inf'."""
    return json.dumps(_plain(content), indent=2, allow_nan=False, ensure_ascii=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def read_json(path: Path) -> dict[str, Any]:
    """A result file of a format that this release knows."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror})") from None
    except ValueError as error:
        raise InputError(f"{path}: not a pmpc result ({error})") from None
    found = content.get("format") if isinstance(content, dict) else None
    if found != FORMAT:
        raise InputError(f"{path}: format is {found}; this release of pmpc reads format {FORMAT}")
    return content


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which no text can run as a formula."""

    def guard(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_ACTIVE) else cell

    text = {name: table[name].map(guard) for name in table.select_dtypes(exclude="number")}
    return table.assign(**text).to_csv(index=False, lineterminator="\n")


def read_csv(path: Path, types: Mapping[str, str]) -> pd.DataFrame:
    """The inverse of `to_csv`. Columns that `types` does not name hold floats."""
    try:
        table = pd.read_csv(
            path,
            keep_default_na=False,
            na_values=[""],
            dtype=defaultdict(lambda: "float64", types),
            **_EXACT,
        )
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot read it ({error})") from None
    table = table.astype({name: "float64" for name in table if name not in types})  # if it is empty
    text = [name for name in table if types.get(name) == "str"]
    return table.assign(**{name: table[name].fillna("").str.removeprefix("'") for name in text})
