"""A grid as three checked tables, in the units of grid files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from math import inf, nan
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics import limits
from pmpc.basics.errors import InputError, listing, suggestion
from pmpc.basics.html_tables import facts_html
from pmpc.basics.units import power_text
from pmpc.components.governors import diagram_of
from pmpc.components.kinds import KINDS
from pmpc.files.tables import column_name
from pmpc.grids.conventions import OmissionNote, machine_id
from pmpc.grids.formats.pandapower import from_pandapower
from pmpc.grids.formats.pypsa import from_pypsa


class Column(NamedTuple):
    default: float | None = None  # None where a value is required, NaN where it may stay unknown
    least: float = -inf
    whole: bool = False


_BUS = Column(least=0, whole=True)
_UNKNOWN = Column(nan, least=0)
COLUMNS = {
    "buses": {
        "bus": _BUS,
        "load_mw": Column(0),
        "generation_mw": Column(0),
        "slack": Column(0, least=0, whole=True),
        "in_service": Column(1, least=0, whole=True),
    },
    "lines": {
        "from_bus": _BUS,
        "to_bus": _BUS,
        "reactance_pu": Column(),
        "resistance_pu": Column(0),
        "tap": Column(1, least=0),
        "shift_deg": Column(0),
        "in_service": Column(1, least=0, whole=True),
    },
    "machines": {
        "bus": _BUS,
        "generation_mw": Column(0),
        "rating_mva": _UNKNOWN,
        "max_mw": Column(nan),
        "min_mw": Column(nan),
        "inertia_s": _UNKNOWN,
        "damping_pu": _UNKNOWN,
        "reactance_pu": _UNKNOWN,
        "damper_s": _UNKNOWN,
        "source_reactance_pu": Column(0),
        "step_up_pu": Column(0),
        "droop_pu": _UNKNOWN,
        "governor_lag_s": _UNKNOWN,
        "modules": Column(1, least=1),
        "on_share": Column(1, least=0),
        "guessed": Column(0, least=0, whole=True),
        "in_service": Column(1, least=0, whole=True),
    },
}
_TEXT = {
    "buses": ("name", "source_sizes"),
    "lines": ("id",),
    "machines": ("id", "governor", "kind"),
}
_LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses, lines and machines as pandas tables; docs/grids.md lists their columns.

    `notes` says what reading the grid assumed or left out.
    """

    buses: pd.DataFrame = field(repr=False)
    lines: pd.DataFrame = field(repr=False)
    machines: pd.DataFrame = field(repr=False)
    base_mva: float = 100.0
    nominal_hz: float = 60.0
    name: str = "grid"
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for key in ("base_mva", "nominal_hz"):
            value = getattr(self, key)
            if not (isinstance(value, Real) and 0 < float(value) < inf):
                raise InputError(f"{self.name}: {key} is {value!r}; it must be a positive number")
            object.__setattr__(self, key, float(value))
        limits.require_at_most(len(self.buses), limits.BUSES, f"{self.name}, buses", "reduce it")
        notes = list(self.notes)
        for kind in COLUMNS:
            table = getattr(self, kind)
            table, said = checked_table(table, kind, self.name)
            object.__setattr__(self, kind, table)
            notes += said
        object.__setattr__(self, "notes", tuple(notes))
        self._check_references()

    def _repr_html_(self) -> str:
        facts: dict[str, object] = {kind: f"{len(getattr(self, kind)):,}" for kind in COLUMNS}
        facts["load"] = power_text(self.buses.load_mw.sum())
        facts["base"] = f"{self.base_mva:g} MVA, {self.nominal_hz:g} Hz"
        return facts_html(f"Grid {self.name}", facts.items())

    @classmethod
    def from_networkx(
        cls, graph: Any, *, base_mva: float = 100.0, nominal_hz: float = 60.0
    ) -> "Grid":
        """Build a grid from a NetworkX graph.

        Args:
            graph: A graph whose nodes are bus numbers and whose edges are lines, with the columns
                of the tables as attributes. A node that has `inertia_s` or `generation_mw` carries
                one machine.
            base_mva: The base power of the per-unit values.
            nominal_hz: The nominal frequency.

        Returns:
            A checked `Grid`.
        """
        nodes = [{**data, "bus": node} for node, data in graph.nodes(data=True)]
        edges = [{**data, "from_bus": a, "to_bus": b} for a, b, data in graph.edges(data=True)]
        of_machine = {*COLUMNS["machines"], "governor", "kind"} - {"bus", "in_service"}

        def without(row: Mapping[str, Any], keys: set[str]) -> dict[str, Any]:
            return {key: value for key, value in row.items() if key not in keys}

        buses = [without(node, of_machine) for node in nodes]
        machines = [
            without(node, node.keys() - {"bus", "in_service", *of_machine})
            for node in nodes
            if node.get("inertia_s") or node.get("generation_mw") or node.get("kind") in KINDS
        ]
        tables = pd.DataFrame(buses), pd.DataFrame(edges), pd.DataFrame(machines)
        return cls(*tables, base_mva=base_mva, nominal_hz=nominal_hz, name=graph.name or "graph")

    @classmethod
    def from_pandapower(cls, net: Any) -> "Grid":
        """Build a grid from a pandapower network, as its DC power flow models it.

        Args:
            net: The pandapower network.

        Returns:
            A checked `Grid`, in which each bus's number is its pandapower index plus 1.
        """
        return cls(*from_pandapower.contents(net))

    @classmethod
    def from_pypsa(cls, network: Any, snapshot: Any = None) -> "Grid":
        """Build a grid from a PyPSA network at one snapshot.

        Args:
            network: The PyPSA network. Its results are used if it is solved, and otherwise its
                set-points.
            snapshot: The snapshot to take; by default, the first that is solved.

        Returns:
            A checked `Grid`.
        """
        return cls(*from_pypsa.contents(network, snapshot))

    def _check_references(self) -> None:
        def refuse(kind: str, rows: pd.Series, column: str, complaint: str) -> None:
            if rows.any():
                table, at = getattr(self, kind), int(np.argmax(rows))
                where = _place(table, at, kind, self.name)
                raise InputError(f"{where}: {column} {table[column].iloc[at]} {complaint}")

        refuse("buses", self.buses.bus.duplicated(), "bus", "is listed twice")
        for kind, column in (("lines", "from_bus"), ("lines", "to_bus"), ("machines", "bus")):
            known = getattr(self, kind)[column].isin(self.buses.bus)
            refuse(kind, ~known, column, "is not among the buses")
        refuse("lines", self.lines.from_bus == self.lines.to_bus, "to_bus", "is also its from_bus")
        refuse("machines", self.machines.duplicated(["bus", "id"]), "bus", "has this id twice")


def changed(grid: Grid, **parts: Any) -> Grid:
    """Copy a grid with some parts replaced. It skips the checks, unlike `dataclasses.replace`."""
    new = object.__new__(Grid)
    vars(new).update(vars(grid), **parts)
    return new


def checked_table(given: pd.DataFrame, kind: str, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Check a table's values. Returns a copy with every column of its kind, and notes."""
    if not isinstance(given, pd.DataFrame):
        raise InputError(f"{name}: {kind} must be a pandas DataFrame")
    table = given.rename(columns=column_name)
    if len(twice := table.columns[table.columns.duplicated()]):
        raise InputError(f"{name}, {kind}: the column '{twice[0]}' appears twice")
    if table.index.name == "bus" and "bus" not in table:
        table = table.reset_index()
    table.attrs = dict(given.attrs)
    source = table.attrs.get("file", f"{name}, {kind}")
    known = [*COLUMNS[kind], *_TEXT.get(kind, ())]
    if table.empty and kind == "buses":
        raise InputError(f"{source}: there are no {kind}")
    unused = [column for column in table if column not in known]

    result = pd.DataFrame(index=table.index)
    for column, rule in COLUMNS[kind].items():
        if column not in table and rule.default is None and not table.empty:
            hint = f" ({suggestion(column, unused)})" if unused else ""
            raise InputError(f"{source}: the column '{column}' is missing{hint}")
        raw = table[column] if column in table else pd.Series(nan, index=table.index)
        values = pd.to_numeric(raw, errors="coerce").to_numpy(dtype=float, na_value=nan)
        absent = raw.isna().to_numpy()
        valid = (np.abs(values) < _LARGEST) & (values >= rule.least)
        if rule.whole:
            valid &= values == np.round(values)
        if rule.default is not None:
            valid |= absent
            values = np.where(absent, rule.default, values)
        if not valid.all():
            at = int(np.argmin(valid))
            need = "a whole number" if rule.whole else "a finite number"
            need += f" of {rule.least:g} or more" if rule.least > -inf else ""
            found = "empty" if absent[at] else raw.iloc[at]
            raise InputError(f"{_place(table, at, kind, name)}: {column} is {found}; give {need}")
        result[column] = values.astype(np.int64) if rule.whole else values
    if kind == "buses":
        result["name"] = [_name(each) for each in table.get("name", [""] * len(table))]
        result["source_sizes"] = _sources(table, name)
    else:  # lines or machines without an id are numbered from 1 at each place
        place = np.sort(result.filter(regex="bus$"), axis=1).T
        order = (result.groupby(list(place)).cumcount() + 1).astype(str).tolist()
        ids = table["id"].tolist() if "id" in table else [nan] * len(table)
        result["id"] = [machine_id(id_) or n for id_, n in zip(ids, order, strict=True)]
    if kind == "machines":
        result["governor"] = _governors(table, name)
        result["kind"] = _kinds(table, name)
    result.attrs = table.attrs
    missing = [column for column in known if column not in table]
    meant = [f" Did you mean {near}?" for each in unused for near in _near(each, missing)]
    said = OmissionNote(f"Ignored columns of {kind}: {listing(unused)}.{''.join(meant[:3])}")
    return result, [said] * bool(unused)


def _near(column: str, known: list[str]) -> list[str]:
    return get_close_matches(column, known, n=1, cutoff=0.75)


def _name(given: Any) -> str:
    text = f"{given:.15g}" if isinstance(given, float) else str(given)
    return "" if pd.isna(given) is True else " ".join(text.split())


def _sources(table: pd.DataFrame, name: str) -> list[str]:
    texts = [_name(each) for each in table.get("source_sizes", [""] * len(table))]
    for at, text in ((at, text) for at, text in enumerate(texts) if text):
        if not np.isfinite(pd.to_numeric(text.split(), errors="coerce")).all():
            where = _place(table, at, "buses", name)
            raise InputError(f"{where}: source_sizes is {text}; give numbers with spaces between")
    return texts


def _governors(table: pd.DataFrame, name: str) -> list[str]:
    texts = [
        "" if pd.isna(each) else str(each).strip()
        for each in table.get("governor", [""] * len(table))
    ]
    for at, text in enumerate(texts):
        try:
            if text and not np.isfinite(diagram_of(text).constants).all():
                raise ValueError("its constants must be finite")
        except ValueError as error:
            raise InputError(f"{_place(table, at, 'machines', name)}: governor: {error}") from None
    return texts


def _kinds(table: pd.DataFrame, name: str) -> list[str]:
    given = map(_name, table.get("kind", [""] * len(table)))
    kinds = [column_name(each).replace("_", "-") for each in given]
    for at, kind in enumerate(kinds):
        if kind and kind not in KINDS:
            where = _place(table, at, "machines", name)
            raise InputError(f"{where}: no kind is called '{kind}'; {suggestion(kind, KINDS)}")
    return kinds


def located(table: pd.DataFrame, file: object) -> pd.DataFrame:
    """Mark a table whose index is line numbers as coming from `file`, for error messages."""
    table.attrs["file"] = str(file)
    return table


def _place(table: pd.DataFrame, at: int, kind: str, name: str) -> str:
    if "file" in table.attrs:
        return f"{table.attrs['file']}, line {table.index[at]}"
    return f"{name}, {kind} row {at + 1}"
