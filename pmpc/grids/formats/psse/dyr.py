"""PSS/E dynamics files (.dyr): the machines, and their governors."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from math import isfinite, nan
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.components import governors, windings
from pmpc.files.text import at_line
from pmpc.grids.conventions import WarningNote, machine_id, stabilizer_notes
from pmpc.grids.formats.psse import dyr_converters
from pmpc.grids.formats.psse import dyr_models as names
from pmpc.grids.grid import located

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^,\s/]+""")
_MODEL = re.compile(r"""['"]?\s*([A-Za-z]\w*)\s*['"]?""")
_CONVERTER = {"inertia_s": 0.0, "damping_pu": 0.0}
_TURBINES = governors.MODELS.keys() - {
    *dyr_converters.PLANT_CONTROLLERS,
    dyr_converters.LIMITED_PLANT,
}
_HIGH_SHAFT, _LOW_SHAFT = (11, 14, 17, 20), (12, 15, 18, 21)  # among the constants of IEEEG1

Unit = tuple[int, str]  # bus and id


def read_dyr(
    path: Path,
    text: str,
    units: Mapping[Unit, Any],
    idle: Collection[Unit],
) -> tuple[pd.DataFrame, list[str]]:
    """One row for each machine that the file describes, indexed by line, and notes. `units` are
    the rows of the grid's machines. The records of `idle` ones are not read."""
    rows: dict[Unit, dict[str, Any]] = {}
    rating_mva = {unit: row.rating_mva for unit, row in units.items()}
    skipped: Counter[str] = Counter()
    converters: dict[Unit, int] = {}
    short = []
    electrical: dict[Unit, tuple[int, str, list[str]]] = {}  # the converters' own controls
    unread: Counter[str] = Counter()  # of the records that bear on frequency
    for line, model, fields in records(path, text):
        model, role, given = unwrapped(model, fields)
        known = model in names.MACHINES or model in _TURBINES
        governs = role == names.USER_GOVERNOR or names.GOVERNORS.fullmatch(model)
        static = role in names.USER_CONVERTERS or names.NO_MACHINE.fullmatch(model)
        responds = dyr_converters.is_read(model, given)
        passive = static and not names.MAY_RESPOND.fullmatch(model)
        skipped[model] += not (known or responds or passive)
        answers = governs or names.MAY_RESPOND.fullmatch(model) or names.RELAYS.fullmatch(model)
        unread[model] += bool(answers) and not (known or responds or _unit_of(fields) in idle)
        if not (known or governs or static):
            continue
        if (unit := _unit_of(fields)) is None:
            if static:  # a compensator may go by a name
                continue
            raise at_line(path, line, f"a {model} record starts with a bus, a model and an id")
        if unit in idle:
            continue
        if static:
            converters.setdefault(unit, line)
            if model.startswith("REEC"):
                electrical[unit] = line, model, given
            if not (responds and unit in units):
                continue
        said: dict[Unit, dict[str, Any]] = {unit: {"droop_pu": nan}}
        if static:
            numbers = partial(_numbers, path, line, model)
            said = {unit: dyr_converters.columns(model, given, numbers, units[unit])}
        elif model in names.MACHINES:
            said = {unit: _machine(machine_constants(path, line, model, given), units.get(unit))}
        elif known:
            said = _governor(path, line, model, unit, given, rating_mva)
        if known and len(given) < len(_keys(model)):
            short.append(f"{model} at bus {unit[0]}")
        for each, values in said.items():
            row = rows.setdefault(each, {"line": line})
            if static and "kind" in row | values:  # a grid-forming unit has no governor
                skipped["REPCA1"] += bool(values) and len(row) > 1
                rows[each] = {"line": line} | (values if "kind" in values else row)
                continue
            if values.keys() & row.keys():
                raise at_line(path, line, f"a second model of this kind for the unit at {each[0]}")
            row.update(values)
    for unit, (line, model, given) in electrical.items():
        if not (governor := rows.get(unit, {}).get("governor", "")).startswith("REPCA1"):
            continue
        if dyr_converters.has_limits(model, given):
            numbers = partial(_numbers, path, line, model)
            rows[unit] |= dyr_converters.limited(governor, model, given, numbers, units[unit])
        else:
            unread[model] += 1
    for unit, line in converters.items():
        rows[unit] = {"line": line} | _CONVERTER | rows.get(unit, {})
    if not rows:
        raise InputError(f"{path}: no machine or governor model that pmpc reads is in it")
    notes = []
    if short:
        notes.append(f"Took as 0 the last constants that {path.name} leaves out: {listing(short)}.")
    if skipped := +skipped:
        notes.append(f"Skipped in {path.name}: {_tally(skipped)}.")
    if unread := +unread:
        warning = (
            f"pmpc does not read {_tally(unread)} of {path.name}, though such records bear on "
            "frequency. A governor among them gets the defaults, and any other has no effect."
        )
        notes.append(WarningNote(warning))
    stabilizers = sum(n for model, n in skipped.items() if names.STABILIZERS.fullmatch(model))
    notes += stabilizer_notes(stabilizers, path.name)
    inert = (unit for unit in converters if unit in units and not rows[unit].get("droop_pu"))
    if static_count := len(list(inert)):
        count = counted(static_count, "converter or compensator", "converters and compensators")
        notes.append(f"No inertia and no governor at {count}, going by {path.name}.")
    # A machine that is modelled without a governor has none, which a droop of 0 says.
    table = [{"bus": bus, "id": id_, "droop_pu": 0.0, **row} for (bus, id_), row in rows.items()]
    return located(pd.DataFrame(table).set_index("line"), path), notes


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{model} ({count})" for model, count in sorted(counts.items()))


def _unit_of(fields: list[str]) -> Unit | None:
    is_unit = fields[0].isascii() and fields[0].isdigit() and len(fields) > 2
    return (int(fields[0]), machine_id(fields[2])) if is_unit else None


def unwrapped(model: str, fields: list[str]) -> tuple[str, str, list[str]]:
    """The name, the role and the constants. A user model has six numbers before its constants."""
    role, given = "", fields[3:]
    if model == names.USER_MODEL and len(fields) >= 5:
        model, role, given = fields[3].strip("'\" ").upper(), fields[4], fields[10:]
    model = names.ALIASES.get(model, model)
    if model == "IEEEG1D" and len(given) == len(_keys(model)) - 2:  # it has one shaft
        given = ["0", "0", *given]
    return model, role, given


def machine_constants(path: Path, line: int, model: str, fields: list[str]) -> dict[str, float]:
    """A machine model's constants by name. The models that give one X″ have it in both axes."""
    constants = dict(zip(_keys(model), _constants(path, line, model, fields), strict=True))
    if constants["h"] == 0:
        message = f"{model} with H = 0 is an infinite bus, which has no swing equation; give an H"
        raise at_line(path, line, message)
    return {"xq2": constants.get("xd2", 0.0)} | constants


def _machine(constants: dict[str, float], row: Any) -> dict[str, Any]:
    """A machine's inertia, damping, reactance and damper. `row` is the machine's row in the power
    flow, which has the X′ of a classical model."""
    values = {"inertia_s": constants["h"], "damping_pu": constants["d"]}
    if row is None:
        return values
    if "xd" in constants:
        return values | windings.link(constants, row.step_up_pu)
    source = row.source_reactance_pu
    reactance = max(source + row.step_up_pu, 0.0) if source else nan
    return values | {"reactance_pu": reactance, "damper_s": 0.0}


def _governor(
    path: Path,
    line: int,
    model: str,
    unit: Unit,
    fields: list[str],
    rating_mva: Mapping[Unit, float],
) -> dict[Unit, dict[str, Any]]:
    """What a record says of its machine, or of the two that share the governor."""
    wanted, second = governors.MODELS[model].CONSTANTS, ""
    if wanted[0] == "jbus" and len(fields) > 2:
        second, fields = machine_id(fields[1]), [fields[0], "0", *fields[2:]]
    constants = _constants(path, line, model, fields)
    shafts = {unit: constants}
    if second and (other := (int(constants[0]), second)) in rating_mva.keys() - {unit}:
        # Cross-compound: each machine gets the diagram with its own shaft's shares, on its base.
        scale = rating_mva.get(unit, nan) / (rating_mva[other] or nan)
        low = [
            c * (scale if isfinite(scale) else 1) if at in _LOW_SHAFT else c
            for at, c in enumerate(constants)
        ]
        shafts = {unit: _without(constants, _LOW_SHAFT), other: _without(low, _HIGH_SHAFT)}
    return {
        each: governors.columns(model, own, rating_mva.get(each, nan))
        for each, own in shafts.items()
    }


def _without(constants: list[float], places: Collection[int]) -> list[float]:
    return [0.0 if at in places else value for at, value in enumerate(constants)]


def _keys(model: str) -> list[str]:
    return (
        names.MACHINES[model].split()
        if model in names.MACHINES
        else governors.MODELS[model].CONSTANTS
    )


def _constants(path: Path, line: int, model: str, fields: list[str]) -> list[float]:
    """A record's constants. Those left out at its end are 0, if the model can run without them."""
    keys = _keys(model)
    count = len(keys)
    least = keys.index(names.LAST_NEEDED[model]) + 1 if model in names.LAST_NEEDED else count
    constants = _numbers(path, line, model, fields)
    if not least <= len(constants) <= count:
        hint = " (decimals take a point, not a comma)" if len(constants) > count else ""
        raise at_line(path, line, f"{model} takes {count} constants, not {len(constants)}{hint}")
    return constants + [0.0] * (count - len(constants))


def _numbers(path: Path, line: int, model: str, fields: list[str]) -> list[float]:
    numbers = []
    for field in fields:
        try:
            numbers.append(float(field.lower().replace("d", "e")))
        except ValueError:
            numbers.append(nan)
        if not isfinite(numbers[-1]):
            hint = "; is the '/' after this record missing?" if field[0] in "'\"" else ""
            raise at_line(path, line, f"{field[:40]} in this {model} record is not a number{hint}")
    return numbers


def records(path: Path, text: str) -> Iterator[tuple[int, str, list[str]]]:
    """(line, model, fields) of each record. A record ends at '/', and a comment may follow."""
    fields: list[str] = []
    start = 0
    for number, line in enumerate(text.split("\n"), start=1):
        tokens = _TOKEN.findall(line)
        comment = line.lstrip().startswith(("@!", "#", "//"))
        title = not start and not re.match(r"""\s*(\d+[\s,;]|\d+$|\w+[\s,]+['"])""", line)
        if comment or title or not tokens:
            continue
        if not fields:
            start = number
        fields += tokens[: tokens.index("/")] if "/" in tokens else tokens
        if "/" in tokens and fields:
            model = _MODEL.fullmatch(fields[1]) if len(fields) > 1 else None
            if model is None:
                message = "expected a record such as 1 'GENCLS' 1 4.0 0.0 / with spaces or commas"
                raise at_line(path, start, message)
            known = {*names.MACHINES, *_TURBINES}
            if any(field.strip("'\" ").upper() in known for field in fields[4:]):
                raise at_line(path, start, "this record runs into the next; is its '/' missing?")
            yield start, model[1].upper(), fields
            fields = []
    if fields:
        raise at_line(path, start, "this record has no closing '/'; is the file cut short?")
