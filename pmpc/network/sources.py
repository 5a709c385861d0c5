"""The power that a grid can lose at once: each unit's, and each infeed's."""

from collections import defaultdict
from typing import Any

import pandas as pd


def units_mw(machines: pd.DataFrame) -> dict[tuple[int, str], float]:
    """By bus and id, the output of each unit that runs, with any part of it that is an inverter."""
    found = defaultdict[tuple[int, str], float](float)
    for bus, name, power_mw, runs in _rows(machines, "bus", "id", "generation_mw", "in_service"):
        if runs:
            found[bus, name] += power_mw
    return dict(found)


def infeeds_mw(buses: pd.DataFrame) -> dict[int, float]:
    """By bus, the sources that are no machines: generation, imports and negative loads."""
    rows = _rows(buses, "bus", "generation_mw", "load_mw")
    powers = {bus: max(given_mw, 0) - min(load_mw, 0) for bus, given_mw, load_mw in rows}
    return {bus: power_mw for bus, power_mw in powers.items() if power_mw > 0}


def _rows(table: pd.DataFrame, *keys: str) -> list[tuple[Any, ...]]:
    """The rows of these columns, as tuples. They are read from a copy, as the tables of a year
    would each keep the columns that they hand out."""
    copy = table.copy(deep=False)
    return list(zip(*(copy[key].tolist() for key in keys), strict=True))
