"""pandapower's JSON. With the extra, pandapower reads it. Without, powerio reads a plain one."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics import extras
from pmpc.basics.errors import InputError
from pmpc.grids.formats.pandapower import from_pandapower
from pmpc.grids.formats.powerio import balanced, exchange
from pmpc.grids.grid import Grid

# The tables that powerio reads right, or that give and carry no active power.
_PLAIN = (
    *("bus", "load", "sgen", "gen", "ext_grid", "storage", "shunt", "line", "trafo", "dcline"),
    *("svc", "ssc", "switch", "measurement", "group", "poly_cost", "pwl_cost"),
)
_CLASS = re.compile(r"""["']_module\\*["']""")  # as a key, however deeply it is quoted
_AT_BUSES = ("bus", "from_bus", "hv_bus")

Tables = dict[str, pd.DataFrame]


def is_pandapower(text: str) -> bool:
    return '"pandapowerNet"' in text[:1000] or '"pandapowerNet"' in text[-1000:]


def read_pandapower(path: Path, text: str) -> Grid:
    try:
        document = json.loads(text)
        net = document["_object"]
        net = json.loads(net) if isinstance(net, str) else net
        tables = {name: _table(value) for name, value in net.items() if _is_table(value)}
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path}: not a whole pandapower network ({error})") from None
    if not extras.installed("pandapower"):
        return _plain(path, text, tables)
    try:
        read, kept = _by_pandapower(path, net, tables)
    except InputError:
        with suppress(InputError):  # other tools write files that pandapower cannot convert
            return _plain(path, text, tables)
        raise
    grid = Grid.from_pandapower(read)
    left = [name for name in sorted(net.keys() - kept) if len(tables.get(name, "."))]
    notes = [f"Left out the Python objects in '{name}', which are not run." for name in left]
    return replace(grid, notes=(*grid.notes, *notes))


def _by_pandapower(
    path: Path, net: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> tuple[Any, set[str]]:
    """The network, and the entries that it was given. pandapower would import and call whatever
    class a file names, so it gets the data alone."""
    data = {name: value for name, value in net.items() if not _CLASS.search(json.dumps(value))}
    data |= {name: net[name] for name in tables if not _CLASS.search(str(tables[name].to_dict()))}
    whole = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": data}
    library = extras.require("pandapower", str(path))
    with extras.quietly("pandapower", f"{path}: pandapower cannot read it"):
        read = library.from_json_string(json.dumps(whole), convert=True)
    read.name = path.name
    return read, set(data)


def _is_table(value: Any) -> bool:
    of_pandas = isinstance(value, dict) and str(value.get("_module")).split(".")[0] == "pandas"
    return of_pandas and value.get("_class") == "DataFrame" and value.get("orient") == "split"


def _table(value: dict[str, Any]) -> pd.DataFrame:
    split = json.loads(value["_object"])
    if value.get("is_multiindex") or value.get("is_multicolumn"):
        return pd.DataFrame(split["data"])
    return pd.DataFrame(split["data"] or None, split["index"], split["columns"])


def _plain(path: Path, text: str, tables: Tables) -> Grid:
    for kind, rows in _beyond_powerio(tables):
        for index in rows.index[rows]:
            raise extras.needs("pandapower", f"{path}: {kind} {index}")
    grid = exchange.read_text_form(path, text)
    units = [tables.get(kind, pd.DataFrame()) for kind in from_pandapower.UNITS]
    kinds = [k for k, each in zip(from_pandapower.UNITS, units, strict=True) for _ in each.index]
    if len(kinds) != len(grid.machines):
        raise extras.needs("pandapower", f"{path}: an external grid beside a generator")
    given = [row for each in units for row in each.to_dict("records")]
    machines = grid.machines.assign(  # powerio makes up what is missing
        rating_mva=balanced.stated(pd.Series([row.get("sn_mva") for row in given])),
        max_mw=balanced.stated(pd.Series([row.get("max_p_mw") for row in given])),
        min_mw=balanced.stated(pd.Series([row.get("min_p_mw") for row in given])),
    )
    notes = from_pandapower.marked(machines, kinds, given)
    if "res_bus" not in tables:  # another tool wrote it, from a solved flow
        notes = [note for note in notes if note != from_pandapower.SET_POINTS]
    return replace(grid, machines=machines, notes=(*grid.notes, *notes))


def _beyond_powerio(tables: Tables) -> list[tuple[str, pd.Series]]:
    """Kinds of element, and which rows are of that kind."""

    def flag(kind: str, column: str, default: bool = False) -> pd.Series:
        table = tables.get(kind, pd.DataFrame())
        return table.get(column, pd.Series(default, table.index)).isin([True])

    found = [
        (kind, flag(kind, "in_service", True))
        for kind, table in tables.items()
        if kind not in _PLAIN and table.columns.isin(_AT_BUSES).any()
    ]
    if "et" in (switches := tables.get("switch", pd.DataFrame())):
        found.append(("switch", flag("switch", "closed") == (switches.et == "b")))
    found.append(("the tap table of trafo", flag("trafo", "tap_dependency_table")))
    found.append(("the tap table of trafo", flag("trafo", "tap_dependent_impedance")))
    if "tap2_pos" in (trafos := tables.get("trafo", pd.DataFrame())):
        moved = pd.to_numeric(trafos.tap2_pos) - pd.to_numeric(trafos.get("tap2_neutral", 0))
        found.append(("the second tap changer of trafo", moved.fillna(0) != 0))
    found.append(("the step table of shunt", flag("shunt", "step_dependency_table")))
    if "p_mw" in (links := tables.get("dcline", pd.DataFrame())):
        found.append(("the reversed flow of dcline", links.p_mw < 0))
    slacks = flag("ext_grid", "in_service"), flag("gen", "slack") & flag("gen", "in_service")
    if sum(each.sum() for each in slacks) > 1:
        found += zip(
            ("a second slack beside ext_grid", "a second slack beside gen"), slacks, strict=True
        )
    return found
