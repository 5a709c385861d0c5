"""CSV tables as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted
from pmpc.files.text import at_line, read_text

_DELIMITERS = ",;\t|"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a fraction, or above a thousand?
_FAULT = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+)")  # as a spreadsheet writes one: #DIV/0!, ####
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_HEADER_WITHIN = 50  # lines


def column_name(name: object) -> str:
    """'Load MW' and 'load (MW)' both name the column load_mw."""
    return re.sub(r"[\s()\[\]-]+", "_", str(name).lower()).strip("_")


def read_table(
    path: Path,
    key: str | re.Pattern[str],
    is_numeric: Callable[[str], object],
    may_be_empty: bool = False,
    hashed: bool = False,
    missing: Collection[str] = (),
) -> pd.DataFrame:
    """The table whose header holds the column `key`, or one that matches it, by line number.

    Cells become numbers, or NaN where they are empty, in each column whose name `is_numeric`.
    With `hashed`, a whole row may start with a # and be no comment. The words in `missing` count
    as empty cells.
    """
    lines = read_text(path).split("\n")
    start, delimiter, header = _find_header(path, lines, key)
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise at_line(path, start, f"the column '{twice}' appears twice")

    rows: dict[int, list[str]] = {}
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            line, cells = start + reader.line_num, [cell.strip() for cell in row]
            is_row = hashed and len(cells) == len(header) and any(cells[1:])
            if not any(cells) or (_is_comment(cells) and not is_row):
                continue
            if any(cells[len(header) :]) or any(header[len(cells) :]):
                hint = "; is a comma both the separator and the decimal mark?"
                message = f"{counted(len(cells), 'value')} under {len(header)} columns"
                clash = delimiter == "," and len(cells) > len(header)
                raise at_line(path, line, message + hint * clash)
            rows[line] = [cell for name, cell in zip(header, cells, strict=False) if name]
    except csv.Error as error:
        raise at_line(path, start + reader.line_num, str(error)) from None
    if not rows and may_be_empty:
        return pd.DataFrame(columns=named)
    if not rows:
        raise at_line(path, start, "no rows follow the header")

    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), named)
    numeric = [name for name in named if is_numeric(name)]
    mark = _decimal_mark(path, table[numeric], delimiter)
    numbers = {
        name: np.array(
            [
                _number(path, line, name, "" if cell.lower() in missing else cell, mark)
                for line, cell in table[name].items()
            ]
        )
        for name in numeric
    }
    return pd.DataFrame({name: numbers.get(name, table[name]) for name in named}, table.index)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not (_FAULT.fullmatch(cells[0]) and any(cells[1:]))


def _find_header(
    path: Path, lines: list[str], key: str | re.Pattern[str]
) -> tuple[int, str, list[str]]:
    for number, line in enumerate(lines[:_HEADER_WITHIN], start=1):
        if line.lstrip().startswith("#") or len(line) > csv.field_size_limit():
            continue
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            header = [column_name(cell) for cell in cells]
            has_key = key in header if isinstance(key, str) else any(map(key.fullmatch, header))
            if has_key and sum(map(bool, header)) > 1:
                return number, delimiter, header
    name = key if isinstance(key, str) else key.pattern.partition("|")[0]
    raise InputError(
        f"{path}, line 1: found no header with the column '{name}' and others, "
        "separated by commas, semicolons or tabs"
    )


def _decimal_mark(path: Path, cells: pd.DataFrame, delimiter: str) -> str:
    """The mark that the file's own numbers prove, else the one that goes with its delimiter."""
    marked = []
    for line, *row in cells.itertuples():
        for cell in row:
            if ("," in cell or "." in cell) and _NUMBER.fullmatch(cell.replace(",", ".")):
                if not _GROUPED.fullmatch(cell):
                    return "," if "," in cell else "."
                marked.append((line, cell))
    usual = "," if delimiter == ";" else "."
    for line, cell in marked:
        if usual not in cell:
            message = f"'{cell}' may be a fraction or over a thousand; use '{usual}' for decimals"
            raise at_line(path, line, message + " and no thousands separator")
    return usual


def _number(path: Path, line: int, column: str, cell: str, mark: str) -> float:
    if not cell:
        return float("nan")
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    other = "." if mark == "," else ","
    if other not in cell and _NUMBER.fullmatch(plain := cell.replace(",", ".")):
        return float(plain)
    hint = f" with '{mark}' as decimal mark and no thousands separator" if other in cell else ""
    raise at_line(path, line, f"{column} is '{cell[:40]}', which is not a number{hint}")
