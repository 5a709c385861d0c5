"""PSS/E dynamics files (.dyr): inertia and damping of machines, droop and lag of governors."""

import re
from collections import Counter
from collections.abc import Iterator
from math import isfinite, nan
from pathlib import Path

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.files.text import at_line
from pmpc.grids import governors
from pmpc.grids.grid import located, machine_id

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^,\s/]+""")
_MODEL = re.compile(r"""['"]?\s*([A-Za-z]\w*)\s*['"]?""")

# Model: the number of its constants, and the position of H, which D follows.
_MACHINES = {
    "GENCLS": (2, 0),
    "GENTRA": (9, 1),
    "GENSAL": (12, 3),
    "GENSAE": (12, 3),
    "GENROU": (14, 4),
    "GENROE": (14, 4),
    "GENTPJ1": (16, 4),
}
_CONVERTERS = re.compile(r"REGC\w*|WT[34]G\d|PVGU1")
_OTHER_GOVERNORS = re.compile(r".*GOV.*|GAST.+|IEEEG\d|WSIEG1|WSHY..|WPIDHY|URGS3T|HYG3.*")


def read_dyr(path: Path, text: str, notes: list[str]) -> pd.DataFrame:
    """One row for each machine that the file describes, indexed by line. Adds to `notes`."""
    rows: dict[tuple[int, str], dict[str, float]] = {}
    skipped: Counter[str] = Counter()
    for line, model, fields in _records(path, text):
        values = _values(path, line, model, fields[3:])
        if values is None or model not in {*_MACHINES, *governors.MODELS}:
            skipped[model] += values is None or "droop_pu" in values
        if values is None:
            continue
        if not (fields[0].isascii() and fields[0].isdigit() and len(fields) > 2):
            raise at_line(path, line, f"a {model} record starts with a bus, a model and an id")
        row = rows.setdefault((int(fields[0]), machine_id(fields[2])), {"line": line})
        if values.keys() & row.keys():
            raise at_line(path, line, f"a second model of this kind for the unit at {fields[0]}")
        row.update(values)
    if not rows:
        raise InputError(f"{path}: no machine or governor model that pmpc reads is in it")
    if skipped := +skipped:
        models = ", ".join(f"{model} ({count})" for model, count in sorted(skipped.items()))
        notes.append(f"Skipped in {path.name}: {models}.")
    # A machine that is modelled without a governor has none, which a droop of 0 says.
    table = [{"bus": bus, "id": id_, "droop_pu": 0.0, **row} for (bus, id_), row in rows.items()]
    return located(pd.DataFrame(table).set_index("line"), path)


def _values(path: Path, line: int, model: str, fields: list[str]) -> dict[str, float] | None:
    """What a record says of its machine, or None if the model is of no use here."""
    if model in _MACHINES:
        count, at = _MACHINES[model]
        inertia, damping = _constants(path, line, model, fields, count)[at : at + 2]
        if inertia == 0:
            message = (
                f"{model} with H = 0 is an infinite bus, which has no swing equation; give an H"
            )
            raise at_line(path, line, message)
        return {"inertia_s": inertia, "damping_pu": damping}
    if model in governors.MODELS:
        count, reduce = governors.MODELS[model]
        if model == "IEEEG1" and len(fields) == count:
            fields = [fields[0], "0", *fields[2:]]  # the second unit's id may be text
        droop, gain = reduce(_constants(path, line, model, fields, count))
        if not gain > 0:  # it never acts
            return {"droop_pu": 0.0}
        return {"droop_pu": droop, "governor_lag_s": max(governors.equivalent_lag_s(gain), 0.0)}
    if _CONVERTERS.fullmatch(model):
        return {"inertia_s": 0.0, "damping_pu": 0.0}
    return {"droop_pu": nan} if _OTHER_GOVERNORS.fullmatch(model) else None


def _constants(path: Path, line: int, model: str, fields: list[str], count: int) -> list[float]:
    constants = []
    for field in fields:
        try:
            constants.append(float(field.lower().replace("d", "e")))
        except ValueError:
            constants.append(nan)
        if not isfinite(constants[-1]):
            hint = "; is the '/' after this record missing?" if field[0] in "'\"" else ""
            raise at_line(path, line, f"{field[:40]} in this {model} record is not a number{hint}")
    if len(constants) != count:
        hint = " (decimals take a point, not a comma)" if len(constants) > count else ""
        raise at_line(path, line, f"{model} takes {count} constants, not {len(constants)}{hint}")
    return constants


def _records(path: Path, text: str) -> Iterator[tuple[int, str, list[str]]]:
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
            known = {*_MACHINES, *governors.MODELS}
            if any(field.strip("'\" ").upper() in known for field in fields[3:]):
                raise at_line(path, start, "this record runs into the next; is its '/' missing?")
            yield start, model[1].upper(), fields
            fields = []
    if fields:
        raise at_line(path, start, "this record has no closing '/'; is the file cut short?")
