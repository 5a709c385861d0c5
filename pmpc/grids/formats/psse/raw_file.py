"""PSS/E power-flow files (.raw), revisions 32 to 35.

powerio reads the records. It accepts a file that is cut short, names no lines, and finds the
sections by their optional comments. So the file's outline is read here, by position.
"""

import re
from bisect import bisect_left
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import powerio

from pmpc.basics.errors import InputError, counted
from pmpc.files.text import at_line
from pmpc.grids import unit_types
from pmpc.grids.conventions import FIRST_STAR_POINT, FrequencyNote
from pmpc.grids.formats.powerio import balanced, remarks
from pmpc.grids.formats.psse import raw_equipment
from pmpc.grids.grid import Grid, located

# A name may hold an apostrophe, which no separator then follows.
_FIELD = re.compile(
    r"""\s*('(?:[^',/]|'(?![\s,/]|$))*'(?=[\s,/]|$)|'[^']*'|"[^"]*"|/.*|[^,\s/]+|(?=,))\s*,?"""
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
# The sections in the file's order, and the fields a record needs before defaults may stand in.
_REQUIRED = {
    "bus": 4,
    "load": 6,
    "fixed shunt": 4,
    "generator": 3,
    "branch": 5,
    "system switching device": 4,  # from revision 34
    "transformer": 2,
}
_OPTIONAL = ("area", "two-terminal dc")
# The sections that follow, which powerio is not given.
_FURTHER = (
    *("VSC DC lines", "impedance correction", "multi-terminal DC lines", "multi-section line"),
    *("zone", "inter-area transfer", "owner", "FACTS devices", "switched shunt", "GNE devices"),
    "induction machines",
)
_BEYOND_POWERIO = ("VSC DC lines", "FACTS devices", "induction machines")
_MOTOR = [
    *("ibus", "id", "stat", "scode", "dcode", "area", "zone", "owner", "tcode", "bcode"),
    *("mbase", "ratekv", "pcode", "pset"),
]
_CONVERTER = ["ibus", "type", "mode", "dcset", "acset", "aloss", "bloss", "minloss"]
_OLDEST = 32
_METERED = re.compile(r"^(\d+[\s,]+)-(?=\d)")  # a minus sign marks a branch's metered end


@dataclass(frozen=True)
class RawRecord:
    line: int
    text: str
    fields: list[str]
    further: tuple["RawRecord", ...] = ()  # the other lines of a record that has several

    @property
    def ends_section(self) -> bool:
        return self.fields == ["0"]

    def number(self, position: int, default: float = 0.0) -> float:
        return float(self.fields[position]) if self.numeric(position) else default

    def value(self, position: int) -> Any:
        """A whole number, a number or text; None if the record leaves it out."""
        if self.numeric(position):
            return int(number) if (number := self.number(position)).is_integer() else number
        return self.fields[position].strip("'\" ") or None if position < len(self.fields) else None

    def named(self, *keys: str) -> dict[str, Any]:
        """The first fields. All but a name and an id are numbers."""
        return {
            key: self.value(at) if key in ("name", "ckt") or self.numeric(at) else None
            for at, key in enumerate(keys)
        }

    def numeric(self, *positions: int) -> bool:
        return all(at < len(self.fields) and _NUMBER.fullmatch(self.fields[at]) for at in positions)


def power_flow(path: Path, text: str) -> tuple[Any, list[str]]:
    """powerio's network, with the switched shunts too, and the names of what it leaves out."""
    header, sections = _read(path, text)
    left_out = [name for name in _BEYOND_POWERIO if sections[name]]
    return _parse(path, header, sections, also="switched shunt").value, left_out


def _read(path: Path, text: str) -> tuple[RawRecord, dict[str, list[RawRecord]]]:
    records = [
        RawRecord(number, line.strip(), [f for f in _FIELD.findall(line) if not f.startswith("/")])
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip() and not line.lstrip().startswith("@!")
    ]
    header, body = _split(path, records)
    try:
        return header, _sections(path, header, _past_titles(body, header.line + 2))
    except InputError:
        # The two lines after the header are free text, unless someone has taken them out.
        if not (body and body[0].line <= header.line + 2 and body[0].fields[1][:1] in "'\""):
            raise
        return header, _sections(path, header, body)


def read_raw(path: Path, text: str) -> Grid:
    header, sections = _read(path, text)
    module = _parse(path, header, sections)

    notes = remarks.notes_of(path, module.diagnostics)
    if not (header.numeric(5) and float(header.fields[5])):
        notes.append(FrequencyNote("The file gives no nominal frequency; took 60 Hz."))
    if count := len(module.value.transformers_3w):
        notes.append(
            f"Made a star of {counted(count, 'three-winding transformer')}; "
            f"star points are numbered from {FIRST_STAR_POINT}."
        )
    tables, said = balanced.tables(module.value)
    buses, lines, machines = tables
    machines["id"] = [record.fields[1] for record in sections["generator"]]
    notes += said + _add_what_powerio_drops(float(header.fields[2]), sections, tables)
    further = _as_rawx(float(header.fields[2]), sections)
    notes += raw_equipment.add(path, further.__getitem__, tables)
    names = {int(r.number(0)): _unquoted(r.fields[1]) for r in sections["bus"]}
    buses["name"] = buses.bus.map(names)
    located(machines, path).index = [record.line for record in sections["generator"]]
    return Grid(
        buses,
        lines,
        machines,
        base_mva=module.value.base_mva,
        nominal_hz=module.value.base_frequency or 60.0,
        name=path.name,
        notes=tuple(notes),
    )


def _unquoted(field: str) -> str:
    return field[1:-1].replace("''", "'") if field[:1] in ("'", '"') else field


def _add_what_powerio_drops(
    revision: float, sections: dict[str, list[RawRecord]], tables: balanced.Tables
) -> list[str]:
    buses, lines, machines = tables
    wind_mode = 28 if revision >= 35 else 26
    source = 11 if revision >= 35 else 10
    machines["source_reactance_pu"] = [r.number(source, 1.0) for r in sections["generator"]]
    machines["step_up_pu"] = [r.number(source + 2) for r in sections["generator"]]
    marked = [record.number(wind_mode) > 0 for record in sections["generator"]]
    notes = unit_types.mark_converters(machines, marked, "WMOD")
    of_load = {int(record.number(0)) for record in sections["bus"] if record.number(3, 1) == 1}
    notes += balanced.drop_at_load_buses(machines, of_load)
    feeding = [r for r in sections["load"] if revision >= 34 and r.number(16) and r.number(2, 1)]
    notes += balanced.split_generation(buses, [(int(r.number(0)), r.number(14)) for r in feeding])
    named = [(r, 2) for r in sections["branch"] + sections.get("system switching device", [])]
    named += [(r, 3) for r in sections["transformer"] if not r.number(2) and len(r.fields) > 3]
    balanced.name_circuits(
        lines, [(int(r.number(0)), int(r.number(1)), r.fields[at]) for r, at in named]
    )
    return notes


def _as_rawx(
    revision: float, sections: dict[str, list[RawRecord]]
) -> dict[str, list[dict[str, Any]]]:
    """The tables that `raw_equipment` reads."""

    def headed(section: str, by: int, *keys: str) -> list[dict[str, Any]]:
        """The records whose field `by` is quoted. The others continue them."""
        heads = (r for r in sections[section] if "".join(r.fields[by : by + 1])[:1] in ("'", '"'))
        return [record.named(*keys) for record in heads]

    vsc, ends = sections["VSC DC lines"], [[f"{key}{n}" for key in _CONVERTER] for n in "12"]
    table_at = 13 if revision < 34 else 22 if revision < 35 else 23
    return {
        "vscdc": [
            line.named("name", "mdc", "rdc") | first.named(*ends[0]) | second.named(*ends[1])
            for line, first, second in zip(vsc[::3], vsc[1::3], vsc[2::3], strict=False)
        ],
        "ntermdc": [
            record.named("name", "nconv", "ndcbs", "ndcln", "mdc")
            for record in sections["multi-terminal DC lines"]
            if not record.numeric(0)
        ],
        "facts": [r.named("name", "ibus", "jbus", "mode") for r in sections["FACTS devices"]],
        "gne": headed("GNE devices", 0, "name"),
        "indmach": headed("induction machines", 1, *_MOTOR),
        "impcor": _corrections(revision, sections["impedance correction"]),
        "transformer": [
            record.named("ibus", "jbus", "kbus", "ckt")
            | {f"tab{n}": int(r.number(table_at)) for n, r in enumerate(record.further[1:], 1)}
            for record in sections["transformer"]
        ],
    }


def _corrections(revision: float, records: list[RawRecord]) -> list[dict[str, Any]]:
    """The points of the impedance correction tables. From revision 34 the factors are complex, and
    a table may go on over several lines."""
    keys = ("tap", "refact") if revision < 34 else ("tap", "refact", "imfact")
    points, table = list[dict[str, Any]](), 0.0
    for record in records:
        numbers = [record.number(at) for at in range(len(record.fields))]
        if len(numbers) % len(keys):
            table = numbers.pop(0)
        for at in range(0, len(numbers), len(keys)):
            points.append({"itable": table} | dict(zip(keys, numbers[at:], strict=False)))
    return points


def _past_titles(records: list[RawRecord], last_title: int) -> list[RawRecord]:
    data = (
        at
        for at, r in enumerate(records)
        if r.line > last_title and r.numeric(0) and not r.ends_section
    )
    return records[next(data, len(records) - 1) :]


def _split(path: Path, records: list[RawRecord]) -> tuple[RawRecord, list[RawRecord]]:
    """The header, and all from the first line that may be a bus."""
    header = next((r for r in records[:10] if r.numeric(0, 1) and r.fields[0] in ("0", "1")), None)
    if header is not None and ";" not in header.text and header.number(2, 30) < _OLDEST:
        told = f"revision {header.fields[2]}" if header.numeric(2) else "no revision, as before 31"
        message = f"the header gives {told}; save the case as revision {_OLDEST} to 35"
        raise at_line(path, header.line, message)
    if header is None or not header.numeric(2) or ";" in header.text.split("/")[0]:
        message = "expected a header such as '0, 100.00, 33, 0, 1, 60.00', with decimal points"
        raise at_line(path, header.line if header else 1, message)
    if header.fields[0] == "1":
        raise at_line(path, header.line, "this is a change case (IC = 1); export the whole case")
    rest = [record for record in records if record.line > header.line]
    for at, record in enumerate(rest):
        if record.numeric(0) and (record.line > header.line + 2 or record.numeric(2, 3)):
            return header, rest[at:]
    raise at_line(path, records[-1].line, "the file ends before the bus data; is it cut short?")


def _sections(path: Path, header: RawRecord, body: list[RawRecord]) -> dict[str, list[RawRecord]]:
    sections = _outline(path, header, body)
    _check_references(path, sections)
    return sections


def _outline(path: Path, header: RawRecord, body: list[RawRecord]) -> dict[str, list[RawRecord]]:
    names = [*_REQUIRED, *_OPTIONAL, *_FURTHER]
    if float(header.fields[2]) < 34:
        names.remove("system switching device")
    sections: dict[str, list[RawRecord]] = {name: [] for name in names}
    records = iter(body)
    for name in names:
        for record in records:
            if record.ends_section:
                break
            if not any(record.fields):  # only within a transformer does this mean the defaults
                continue
            if record.text.upper() == "Q" and name not in names[:4]:
                return sections
            if len(record.fields) < _REQUIRED.get(name, 0):
                message = f"this {name} record has {counted(len(record.fields), 'field')}"
                raise at_line(path, record.line, f"{message}; is it cut short?")
            if name == "transformer":  # three further lines, or four with a third winding
                further = islice(records, 3 if record.fields[2:3] in ([], ["0"], [""]) else 4)
                record = replace(record, further=tuple(further))
            elif name == "branch":
                record = replace(record, text=_METERED.sub(r"\1", record.text))
            sections[name].append(record)
        else:
            if name in _REQUIRED or sections[name]:
                message = f"the file ends in the {name} data; is it cut short?"
                raise at_line(path, body[-1].line, message)
    return sections


def _check_references(path: Path, sections: dict[str, list[RawRecord]]) -> None:
    buses = {record.fields[0].lstrip("+0") for record in sections["bus"]} | {""}
    for name in _REQUIRED:
        ends = {"branch": 2, "system switching device": 2, "transformer": 3}.get(name, 1)
        for record in sections.get(name, []):
            for bus in record.fields[:ends]:
                if bus.lstrip("+-0") not in buses:
                    raise at_line(path, record.line, f"{name} at bus {bus}, which is not listed")


def _parse(
    path: Path, header: RawRecord, sections: dict[str, list[RawRecord]], also: str = ""
) -> Any:
    lines = [(header.line, f"{header.text}\ntitle\ntitle")]
    previous = "system-wide"
    for name in (name for name in sections if name not in _FURTHER or name == also):
        lines.append((lines[-1][0], f"0 / end of {previous} data, begin {name} data".upper()))
        lines += [(r.line, r.text) for first in sections[name] for r in (first, *first.further)]
        previous = name

    def attempt(count: int) -> Any:
        try:
            return balanced.parse("\n".join(text for _, text in lines[:count]), "psse")
        except powerio.PowerIOError as error:
            return str(error).split(": ", 2)[-1]

    outcome = attempt(len(lines))
    if isinstance(outcome, str):
        # The shortest beginning of the file that fails in the same way ends at the faulty line.
        at = bisect_left(range(len(lines)), True, key=lambda at: attempt(at + 1) == outcome)
        raise at_line(path, lines[at][0], outcome)
    return outcome
