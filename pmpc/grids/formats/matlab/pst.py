"""Power System Toolbox data files."""

import re
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.components import governors, windings
from pmpc.files.text import at_line
from pmpc.grids.conventions import FrequencyNote, stabilizer_notes
from pmpc.grids.formats.matlab import syntax
from pmpc.grids.grid import Grid, located

# The columns in use, counted from 1 as in the toolbox's manual.
_USED = {
    "bus": [1, 4, 6, 8, 10],
    "line": [1, 2, 3, 4],
    "mac_con": [1, 2, 3, 16],
    "tg_con": [1, 2, 4, 5, 6, 7, 8, 9, 10],
}
_WINDINGS = dict(enumerate(("xd", "xd1", "xd2", "td1", "td2", "xq", "xq1", "xq2", "tq1", "tq2"), 6))
_SETTINGS = {"basmva": ("system base", 100.0, "MVA"), "sys_freq": ("nominal frequency", 60.0, "Hz")}


def read_pst(path: Path, statements: list[syntax.Statement]) -> Grid:
    tables: dict[str, pd.DataFrame] = {}
    settings: dict[str, float] = {}
    unused, stabilizers = set(), 0
    for statement in statements:
        name = statement.variable
        if name in _USED:
            if not (name in tables and syntax.scale(statement, tables[name], {})):
                tables[name] = syntax.matrix(statement, max(_USED[name]))
            syntax.require_finite(statement, tables[name], _USED[name])
        elif name in _SETTINGS:
            settings[name] = syntax.scalar(statement)
        elif not name or "eval" in statement.value:
            raise statement.not_run()
        else:
            unused.add(name)
            if name == "pss_con":
                stabilizers = len(re.findall(r"[^;\n]*\d[^;\n]*", statement.value))
    for name in ("bus", "line", "mac_con"):
        if name not in tables:
            raise statements[-1].error(f"the file ends without a '{name}' matrix; is it cut short?")

    notes = [f"Not modelled: {', '.join(sorted(unused))}."] if unused else []
    notes += stabilizer_notes(stabilizers, path.name)
    for name, (meaning, default, unit) in _SETTINGS.items():
        if name not in settings:
            settings[name] = default
            kind = FrequencyNote if unit == "Hz" else str
            notes.append(kind(f"The file gives no {meaning}; took {default:g} {unit}."))
    base, bus, line = settings["basmva"], tables["bus"], tables["line"]
    buses = pd.DataFrame(
        {
            "bus": bus[1],
            "load_mw": (bus[6] + bus[8]) * base,
            "generation_mw": bus[4].where(~bus[1].isin(tables["mac_con"][2]), 0) * base,
            "slack": bus[10] == 1,
        }
    )
    lines = pd.DataFrame(
        {
            "from_bus": line[1],
            "to_bus": line[2],
            "reactance_pu": line[4],
            "resistance_pu": line[3],
            "tap": line.get(6, 1.0),
            "shift_deg": line.get(7, 0.0),
        }
    )
    machines = _machines(path, tables, dict(zip(bus[1], bus[4] * base, strict=True)))
    return Grid(
        located(buses, path),
        located(lines, path),
        located(machines, path),
        base_mva=base,
        nominal_hz=settings["sys_freq"],
        name=path.name,
        notes=tuple(notes),
    )


def _machines(
    path: Path, tables: dict[str, pd.DataFrame], generation_mw: dict[float, float]
) -> pd.DataFrame:
    mac = tables["mac_con"]
    share = mac[3] / mac.groupby(2)[3].transform("sum")
    if 22 in mac:  # the machine's fraction of its bus's active power, where there are several
        share = mac[22].where(mac[22].groupby(mac[2]).transform("max") > 0, share)
    machines = pd.DataFrame(
        {
            "bus": mac[2],
            "generation_mw": mac[2].map(generation_mw) * share,
            "rating_mva": mac[3],
            "inertia_s": mac[16],
            "damping_pu": mac.get(17, 0.0),
        }
    )
    links = [_link(row) for row in mac.rename(columns=_WINDINGS).fillna(0).to_dict("records")]
    machines = pd.concat([machines, pd.DataFrame(links, mac.index)], axis=1)
    if len(tg := tables.get("tg_con", pd.DataFrame())):
        stray = tg.index[~tg[2].isin(mac[1])]
        if len(stray):
            raise at_line(path, stray[0], "this governor's machine is not in mac_con")
        rows = {row[2]: _governor(path, line, row) for line, row in tg.iterrows()}
        governed = pd.DataFrame(
            [rows.get(number, {"droop_pu": 0.0}) for number in mac[1]], mac.index
        )
        machines = pd.concat([machines, governed], axis=1)
    return machines


def _link(row: dict[Any, float]) -> dict[str, float]:
    """A machine's reactance and damper. Without T′d0 the machine is classical, and without X″d it
    has no subtransient windings."""
    if not row["xd1"]:
        return {}
    if not row["td1"]:
        return windings.link({"xd": row["xd1"], "xq": row["xd1"]})
    if not row["tq1"]:  # the toolbox then holds the flux of that winding
        row |= {"xq": row["xq1"] or row["xq"]}
    return windings.link(row | {"xq2": row["xd2"] and (row["xq2"] or row["xd2"])})


def _governor(path: Path, line: int, row: pd.Series) -> dict[str, Any]:
    if (model := f"PST{row[1]:g}") not in governors.MODELS:
        raise at_line(path, line, f"tg_con has the models 1 and 2, and no {row[1]:g}")
    count = len(governors.MODELS[model].CONSTANTS)
    if len(constants := row.loc[4:].tolist()[:count]) < count:
        raise at_line(path, line, f"model {row[1]:g} of tg_con takes {count + 3} columns")
    return governors.columns(model, constants, nan)
