"""Recorded readings, as phasor data concentrators and spreadsheets write them."""

import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, counted
from pmpc.files.tables import column_name, read_table

READING = re.compile(
    r"(phase_deg|phase_rad|delivered_mw|frequency_hz|machine_mw|charge|available)_(\d+)"
)
_TIME = re.compile(r"time_s|(utc_)?(time_?(stamp)?|date_?time|soc)(_utc|_ms|_s|_local)?|t|utc")
_NUMERIC_TIMES = ("time_s", "time_ms", "t", "soc")
_MISSING = ("nan", "na", "n/a", "#n/a", "null", "none", "-", "#num!", "#value!")
_DATE_S = 1e6  # a time past this counts from some date, and not from the start of the recording
_DATE_MS = 1e11
_SPREADSHEET_DAYS = (20_000, 80_000)  # the dates from 1954 to 2119
_DAY_S = 86_400


class Recording(NamedTuple):
    readings: pd.DataFrame  # by time in seconds, which rises from row to row
    notes: list[str]


def read_recording(source: str | os.PathLike[str] | pd.DataFrame) -> Recording:
    if isinstance(source, pd.DataFrame):
        where, table = "the recording", source.reset_index() if _has_time_index(source) else source
        table = table.rename(columns=column_name).rename(columns={"index": "time"})
    elif isinstance(source, str | os.PathLike):
        where = os.fspath(source)
        table = read_table(Path(source), _TIME, _is_numeric, missing=_MISSING)
    else:
        raise InputError(f"the recording is a {type(source).__name__}; give a file or a DataFrame")
    times_s, notes = _seconds(table, where)
    try:
        readings = table[[name for name in table if READING.fullmatch(name)]].astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: a reading is not a number ({error})") from None
    if (lacking := int(np.isnan(times_s).sum())) > 0:
        notes.append(f"{counted(lacking, 'row')} of the recording had no time, and went unused.")
    readings = readings.replace([np.inf, -np.inf], np.nan).groupby(times_s).first()
    if len(readings) < 2:
        raise InputError(f"{where}: it has fewer than two different times")
    if repeats := len(times_s) - lacking - len(readings):
        notes.append(
            f"The recording repeats a time in {counted(repeats, 'row')}; the first counts."
        )
    return Recording(readings, notes)


def _has_time_index(table: pd.DataFrame) -> bool:
    index = table.index
    return isinstance(index, pd.DatetimeIndex) or bool(_TIME.fullmatch(column_name(index.name)))


def _is_numeric(name: str) -> bool:
    return bool(READING.fullmatch(name)) or name in (*_NUMERIC_TIMES, "fracsec")


def _seconds(table: pd.DataFrame, where: str) -> tuple[Floats, list[str]]:
    """The time of each row. Times that tell the date count from the first."""
    names = sorted(filter(_TIME.fullmatch, table), key=lambda name: name != "time_s")
    if not names:
        raise InputError(f"{where}: it has no column time_s, and none of time stamps")
    name, cells = names[0], table[names[0]]
    if name == "soc" and "fracsec" in table:  # which counts microseconds, unless it is below 1
        cells = cells - cells.min() + table.fracsec / (1e6 if table.fracsec.max() >= 1 else 1)
    is_given = cells.notna() & (cells.astype(str) != "")
    numbers = pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce")
    if numbers[is_given].notna().all():
        return _from_numbers(floats(numbers), name)
    if "date" in table:
        cells = table.date.astype(str) + " " + cells.astype(str)
    stamps = _stamps(cells.where(is_given))
    if len(wrong := cells[is_given & stamps.isna()]):
        place = f"{table.index.name or 'row'} {wrong.index[0]}"
        raise InputError(f"{where}, {place}: '{str(wrong.iloc[0])[:40]}' is not a time")
    seconds = floats((stamps - stamps.min()).dt.total_seconds())
    if np.nanmax(seconds) > _DAY_S / 2 and np.nanmax(seconds) < _DAY_S:  # clock times past midnight
        seconds = (seconds - seconds[np.isfinite(seconds)][0] + 3600) % _DAY_S
        return seconds - np.nanmin(seconds), ["Time counts from the start of the recording."]
    return seconds, [f"Time counts from {stamps.min():%Y-%m-%d %H:%M:%S.%f}."]


def _from_numbers(times: Floats, name: str) -> tuple[Floats, list[str]]:
    first, known = np.nanmin(times), np.unique(times[np.isfinite(times)])
    is_days = _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and name not in _NUMERIC_TIMES
    if is_days and len(known) > 1 and np.median(np.diff(known)) < 1 / _DAY_S:
        return (times - first) * _DAY_S, ["Its times are a spreadsheet's days, from the first on."]
    per_s = 1e3 if name.endswith("_ms") or first > _DATE_MS else 1.0
    if abs(first) > _DATE_S * per_s:
        return (times - first) / per_s, [f"Time counts from {first / per_s:.3f} s."]
    return times / per_s, []


def _stamps(cells: pd.Series) -> pd.Series:
    """Whether the day or the month comes first only matters past midnight. The reading that makes
    the recording shorter is then taken."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pd.to_datetime(cells, utc=True)
    text = cells.astype("string").str.replace(r"(:\d\d)[,:](\d{3,})", r"\1.\2", regex=True)
    text = text.str.replace(
        r"^(\d{1,2}:\d\d\.\d+)$", r"0:\1", regex=True
    )  # a spreadsheet's mm:ss.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the formats that pandas guesses
        options = {"utc": True, "errors": "coerce"}
        stamps = pd.to_datetime(text, format="ISO8601", **options)
        if stamps[text.notna()].notna().all():
            return stamps
        both = [pd.to_datetime(text, format="mixed", dayfirst=d, **options) for d in (False, True)]
    return min(both, key=lambda each: (each.isna().sum(), each.max() - each.min()))
