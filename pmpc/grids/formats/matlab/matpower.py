"""MATPOWER case files.

powerio reads the tables and applies the unit conversions that some cases end with. It passes over
other code without a word and names no lines, so each statement is vetted here first.
"""

import re
from pathlib import Path

import pandas as pd
import powerio

from pmpc.basics.errors import InputError
from pmpc.grids import unit_types
from pmpc.grids.conventions import FrequencyNote
from pmpc.grids.formats.matlab import syntax
from pmpc.grids.formats.powerio import balanced
from pmpc.grids.grid import Grid, located

# Field: the least number of columns, and those in use, counted from 1.
_TABLES = {
    "bus": (13, [1, 2, 3, 5]),
    "gen": (10, [1, 2, 7, 8]),
    "branch": (13, [1, 2, 3, 4, 9, 10, 11]),
    "dcline": (17, [1, 2, 3, 4, 5]),
}
_TYPES = ("genfuel", "gentype")
_COLUMNS = {
    "pd": 3.0,
    "qd": 4,
    "gs": 5,
    "bs": 6,
    "pg": 2,
    "qg": 3,
    "mbase": 7,
    "pmax": 9,
    "pmin": 10,
}
_COLUMNS |= {"br_r": 3, "br_x": 4, "br_b": 5}
_COLUMN_NAMES = re.compile(r"idx_(bus|brch|gen|cost|dcline)")


def read_matpower(path: Path, statements: list[syntax.Statement]) -> Grid:
    tables: dict[str, pd.DataFrame] = {}
    script: list[tuple[syntax.Statement, str]] = []
    kinds: dict[str, list[str]] = {}
    constants: dict[str, float] = {}
    base, names = None, list[str]()
    for statement in statements:
        variable = statement.variable
        name = variable.removeprefix("mpc.") if variable.startswith("mpc.") else None
        if name in _TABLES and statement.target == variable and name not in tables:
            tables[name] = syntax.matrix(statement, _TABLES[name][0])
            syntax.require_finite(statement, tables[name], _TABLES[name][1])
            script.append((statement, ""))
        elif name == "basemva" and statement.target == variable and base is None:
            base = syntax.scalar(statement)
            script.append((statement, f"mpc.baseMVA = {base!r};"))
        elif name in _TYPES and statement.target == variable:
            kinds[name] = re.findall(r"'([^']*)'", statement.value)
        elif name == "bus_name" and statement.target == variable:
            quoted = re.findall(r"'((?:[^'\n]|'')*)'", statement.value)
            names = [each.replace("''", "'") for each in quoted]
        elif name in tables and syntax.scale(statement, tables[name], _COLUMNS | constants):
            syntax.require_finite(statement, tables[name], _TABLES[name][1])
        elif _is_conversion(statement, name):
            constants.pop(variable, None)
            if (
                statement.target == variable
                and (value := syntax.arithmetic(statement.value, constants)) is not None
            ):
                constants[variable] = value
            script.append((statement, _spelled_for_powerio(statement.code) + ";"))
        elif name is None or name in (*_TABLES, "basemva", *_TYPES):
            raise statement.not_run()
    missing = [name for name in ("bus", "gen", "branch") if name not in tables]
    if missing or base is None:
        field = missing[0] if missing else "baseMVA"
        raise statements[-1].error(f"the file ends without mpc.{field}; is it cut short?")
    _check_references(path, tables, base)
    script = [(s, code or _literal(s.variable, tables[s.variable[4:]])) for s, code in script]

    frames, notes = balanced.tables(_evaluate(path, script))
    notes.insert(0, FrequencyNote("The file gives no nominal frequency; took 60 Hz."))
    for frame, name in zip(frames, ("bus", "branch", "gen"), strict=True):
        located(frame, path).index = tables[name].index
    if len(names) == len(frames.buses):
        frames.buses["name"] = names
    marked = ((tables["gen"][10] < 0) & (tables["gen"][9] == 0)).to_numpy()  # dispatchable loads
    for words in kinds.values():
        if len(words) == len(marked):
            marked = marked | list(map(unit_types.is_converter, words))
    by = " and ".join(f"mpc.{field}" for field in kinds) or "their limits"
    notes += unit_types.mark_converters(frames.machines, marked.tolist(), by)
    return Grid(*frames, base_mva=base, name=path.name, notes=tuple(notes))


def _literal(variable: str, table: pd.DataFrame) -> str:
    rows = ";\n".join(" ".join(map(repr, row)) for row in table.values.tolist())
    return f"{variable} = [\n{rows}\n];"


def _is_conversion(statement: syntax.Statement, field: str | None) -> bool:
    """Whether this is of the kind that powerio either applies or reports as not applied."""
    if field is not None:
        return field in _TABLES and statement.target != statement.variable
    if statement.target.startswith("["):
        return bool(_COLUMN_NAMES.fullmatch(statement.value)) and "mpc" not in statement.target
    return statement.variable != "mpc" and "eval" not in statement.value


def _spelled_for_powerio(code: str) -> str:
    """Column names in capitals and the rest as MATPOWER spells it."""
    lower = r"mpc\.\w+|idx_\w+|\b\d[\d.]*e\b|\b\d[\d.]*e\d+|\b(?:sqrt|sin|cos|tan|acos|end)\b"
    spelled = re.sub(lower, lambda word: word[0].lower(), code.upper(), flags=re.IGNORECASE)
    return spelled.replace("mpc.basemva", "mpc.baseMVA")


def _check_references(path: Path, tables: dict[str, pd.DataFrame], base: float) -> None:
    """Let Grid name the line of a wrong bus number before powerio trips on it."""
    bus, branch, gen = tables["bus"], tables["branch"], tables["gen"]
    columns = (
        {"bus": bus[1]},
        {"from_bus": branch[1], "to_bus": branch[2], "reactance_pu": branch[4]},
        {"bus": gen[1]},
    )
    buses, lines, machines = (located(pd.DataFrame(each), path) for each in columns)
    Grid(buses, lines, machines, base_mva=base, name=str(path))


def _evaluate(path: Path, script: list[tuple[syntax.Statement, str]]) -> object:
    def parse(count: int) -> tuple[object, bool]:
        kept = (code for at, (s, code) in enumerate(script) if at < count or at not in conversions)
        module = balanced.parse("\n".join(kept), "matpower")
        return module.value, all("ASSIGNMENT" not in each.code for each in module.diagnostics)

    conversions = [
        at
        for at, (s, _) in enumerate(script)
        if s.variable[:4] == "mpc." and s.target != s.variable
    ]
    try:
        network, applied = parse(len(script))
        if not applied:
            first = next((at for at in conversions if not parse(at + 1)[1]), conversions[-1])
            raise script[first][0].not_run()
    except powerio.PowerIOError as error:
        raise InputError(f"{path}: {str(error).split(': ', 1)[-1]}") from None
    return network
