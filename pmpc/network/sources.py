"""The power that a grid can lose at once: each unit's, and each infeed's."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from pmpc.grids.conventions import listed_mw

SIZES = ["generation_mw", "rating_mva", "max_mw", "min_mw", "headroom_mw", "footroom_mw", "part"]
_ROUNDING_MW = 1e-6


def units_mw(machines: pd.DataFrame) -> dict[tuple[int, str], float]:
    """By bus and id, the output of each unit that runs, with any part of it that is an inverter. Of
    a unit with modules, it is that of one."""
    found = defaultdict[tuple[int, str], float](float)
    if "is_rest" in machines:
        machines = machines[~machines.is_rest]
    rows = _rows(machines, "bus", "id", "generation_mw", "modules", "in_service")
    for bus, name, power_mw, modules, runs in rows:
        if runs:
            found[bus, name] += power_mw / modules
    return dict(found)


def with_one_module_apart(machines: pd.DataFrame, first_row: int) -> pd.DataFrame:
    """Split each unit that has modules into one of them, which is what a trip takes, and the rest.
    The new rows are numbered from `first_row`."""
    modules, machines = machines.modules, machines.assign(modules=1.0, is_rest=False)
    if not (is_split := modules > 1).any():
        return machines
    rest = machines[is_split].assign(is_rest=True)
    rest[SIZES] = rest[SIZES].mul(1 - 1 / modules[is_split], axis=0)
    machines[SIZES] = machines[SIZES].div(modules, axis=0)
    return pd.concat([machines, rest.set_axis(first_row + np.arange(len(rest)))])


def infeeds_mw(buses: pd.DataFrame, loading: float = 1.0) -> dict[int, list[float]]:
    """By bus, the sources that are no machines, largest first: generation, imports and negative
    loads. `loading` scales the listed sources, as it has the other columns."""
    found = {}
    for bus, given_mw, load_mw, listed in _rows(
        buses, "bus", "generation_mw", "load_mw", "source_sizes"
    ):
        parts = [loading * each for each in listed_mw(listed)]
        parts.append(max(given_mw - sum(parts), 0) - min(load_mw, 0))
        if powers_mw := [each for each in parts if each > _ROUNDING_MW * bool(listed)]:
            found[bus] = sorted(powers_mw, reverse=True)
    return found


def _rows(table: pd.DataFrame, *keys: str) -> list[tuple[Any, ...]]:
    """The rows of these columns, as tuples. They are read from a copy, as the tables of a year
    would each keep the columns that they hand out."""
    copy = table.copy(deep=False)
    return list(zip(*(copy[key].tolist() for key in keys), strict=True))
