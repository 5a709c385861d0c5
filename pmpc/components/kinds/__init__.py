"""Kinds of unit. A new one is one subclass of `Kind` in a file of this folder."""

from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Bools
from pmpc.components.kinds.kind import Kind

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

KINDS = Kind.KINDS


def unstated(machines: pd.DataFrame) -> Any:
    """The kind of each unit, if none is stated."""
    return np.where(machines.inertia_s.to_numpy() == 0, "converter", "machine")


def filled(machines: pd.DataFrame, source: str) -> pd.DataFrame:
    """A copy in which each unit has a kind, and what follows from that."""
    stated = machines.kind.to_numpy()
    table = machines.assign(kind=np.where(stated != "", stated, unstated(machines)))
    for name in sorted(set(machines.kind) - {""}):
        rows = table.index[machines.kind == name]
        for column, values in KINDS[name].columns(table.loc[rows], source).items():
            table.loc[rows, column] = values
    return table


def having(machines: pd.DataFrame, trait: str) -> Bools:
    """Whether each unit's kind has this trait, such as "TURBINE"."""
    return np.array([getattr(KINDS[name], trait) for name in machines.kind.tolist()], dtype=bool)


def has_rotor(machines: pd.DataFrame) -> Bools:
    """Whether each unit has inertia: that of a synchronous rotor, or a grid-forming unit's."""
    return np.asarray(machines.inertia_s > 0)
