"""The equipment of PSS/E that powerio passes over: it is read here, or refused by its name.

Tables and fields have the names that a .rawx file gives them.
"""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pmpc.basics.errors import InputError, counted
from pmpc.grids.conventions import FIRST_STAR_POINT, machine_id
from pmpc.grids.formats.powerio.balanced import Tables, add_power

Row = dict[str, Any]
Rows = Callable[[str], list[Row]]

_POWER_CONTROL = 2  # a converter's TYPE
_RATIOS = (0.5, 1.5)  # a correction table that goes beyond these is one of phase shift


def add(path: Path, rows: Rows, tables: Tables) -> list[str]:
    """Add the equipment that powerio passes over to the tables, or refuse it. Returns notes."""
    unread = {
        "multi-terminal DC line": [each for each in rows("ntermdc") if each.get("mdc")],
        "series FACTS device": [e for e in rows("facts") if e.get("jbus") and e.get("mode") != 0],
        "GNE device": [each for each in rows("gne") if each.get("stat") != 0],
    }
    for kind, first in ((kind, found[0]) for kind, found in unread.items() if found):
        raise InputError(
            f"{path}: pmpc cannot read the {kind} '{first.get('name')}', which bears on the "
            "flows; replace it by loads at its ends, or take it out of service"
        )
    lines = [e for e in rows("vscdc") if e.get("mdc") != 0 and e.get("type1") and e.get("type2")]
    infeeds = [end for line in lines for end in _converters(path, line)]
    motors = [(e["ibus"], e.get("pset") or 0.0) for e in rows("indmach") if e.get("stat") != 0]
    for bus in {bus for bus, _ in infeeds + motors} - set(tables.buses.bus):
        raise InputError(f"{path}: a converter or motor is at bus {bus}, which is not listed")
    add_power(tables.buses, "generation_mw", infeeds)
    add_power(tables.buses, "load_mw", motors)
    corrected = _correct_impedances(path, rows, tables)
    notes = {
        f"Took {counted(len(lines), 'VSC DC line')} as constant injections.": lines,
        f"Took {counted(len(motors), 'induction machine')} as load, without inertia.": motors,
        f"Corrected the impedance of {counted(corrected, 'winding')} by its table.": corrected,
    }
    return [note for note, applies in notes.items() if applies]


def _converters(path: Path, line: Row) -> list[tuple[int, float]]:
    """The power that each end of a VSC DC line feeds into its bus. One converter controls the
    power, and the other the DC voltage."""
    held, other = "12" if line["type1"] == _POWER_CONTROL else "21"
    fed_mw, kilovolts = line.get(f"dcset{held}"), line.get(f"dcset{other}")
    if fed_mw is None or not kilovolts or line["type1"] == line["type2"]:
        raise InputError(
            f"{path}: the VSC DC line '{line.get('name')}' needs one converter that sets its "
            "power, and one that sets its voltage"
        )
    kiloamperes = abs(fed_mw / kilovolts)
    lost_mw = (line.get("rdc") or 0) * kiloamperes**2
    for end in "12":
        idle, by_current, least = (line.get(f"{k}loss{end}") or 0 for k in ("a", "b", "min"))
        lost_mw += max(idle / 1e3 + by_current * kiloamperes, least / 1e3)
    return [(line.get(f"ibus{held}", 0), fed_mw), (line.get(f"ibus{other}", 0), -fed_mw - lost_mw)]


def _correct_impedances(path: Path, rows: Rows, tables: Tables) -> int:
    """Scale each winding that names a table by the factor at its ratio or its phase shift."""
    points = defaultdict(list)
    for each in rows("impcor"):
        if factor := complex(each.get("refact") or 0, each.get("imfact") or 0):
            points[each.get("itable")].append((each.get("tap") or 0, factor))
    lines, star, count = tables.lines, FIRST_STAR_POINT - 1, 0
    for each in rows("transformer"):
        star += bool(each.get("kbus"))
        for side, end in zip("123", ("ibus", "jbus", "kbus"), strict=True):
            if not (table := each.get(f"tab{side}")):
                continue
            if table not in points:
                called = f"{each['ibus']}-{each['jbus']}"
                raise InputError(f"{path}: transformer {called} names table {table}, which is none")
            ends = [each[end], star if each.get("kbus") else each["jbus"]]
            here = lines.from_bus.isin(ends) & lines.to_bus.isin(ends)
            if not each.get("kbus"):
                here &= lines.id.map(machine_id) == machine_id(each.get("ckt"))
            at, factors = zip(*sorted(points[table], key=lambda point: point[0]), strict=True)
            by_shift = at[0] < _RATIOS[0] or at[-1] > _RATIOS[1]
            position = lines.shift_deg[here] if by_shift else lines.tap[here].replace(0, 1)
            impedance = lines.resistance_pu[here] + 1j * lines.reactance_pu[here]
            impedance = impedance.to_numpy() * np.interp(position, at, factors)
            lines.loc[here, "resistance_pu"] = impedance.real
            lines.loc[here, "reactance_pu"] = impedance.imag
            count += 1
    return count
