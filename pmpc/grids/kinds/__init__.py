"""Kinds of unit. A new one is one subclass of `Kind` in a file of this folder."""

from importlib import import_module
from pkgutil import iter_modules

import pandas as pd

from pmpc.grids.kinds.kind import Kind

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

KINDS = Kind.KINDS


def unstated(machines: pd.DataFrame) -> pd.Series:
    """The kind of each unit, if none is stated."""
    return machines.inertia_s.eq(0).map({True: "converter", False: "machine"})


def filled(machines: pd.DataFrame, source: str) -> pd.DataFrame:
    """A copy in which each unit has a kind, and what follows from that."""
    table = machines.assign(kind=machines.kind.where(machines.kind != "", unstated(machines)))
    for name in sorted(set(machines.kind) - {""}):
        rows = table.index[machines.kind == name]
        for column, values in KINDS[name].columns(table.loc[rows], source).items():
            table.loc[rows, column] = values
    return table


def having(machines: pd.DataFrame, trait: str) -> pd.Series:
    """Whether each unit's kind has this trait, such as "TURBINE"."""
    return machines.kind.isin([name for name, kind in KINDS.items() if getattr(kind, trait)])
