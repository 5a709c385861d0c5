"""The records of a .dyr file that make a converter answer to frequency.

REPCA1's layout is that of ANDES and of OpenRESV, and those of REECA1 and REECB1 are ANDES's.
REGFMA1 is WECC's REGFM_A1, in the order that
InterPSS reads and that PSS/E writes: one or two flags, and then 18 constants.
"""

from collections.abc import Callable
from math import inf
from typing import Any

from pmpc.components import governors
from pmpc.components.kinds.grid_forming import DEFAULTS, RANGES

PLANT_CONTROLLERS = ("REPCA1", "REPCTA1", "REPCAU1", "REPCTAU1")
LIMITED_PLANT = "REPCA1-REEC"
PLANT_FIELDS, LINE, FLAG, FIRST_OF_POWER = 34, slice(1, 3), 6, 22
_FORMING_CONSTANTS = 18
# For each converter's own control: its number of fields, and where dPmax stands among them.
_ELECTRICAL = {"REECA1": (51, 29), "REECAU1": (51, 29), "REECB1": (30, 24), "REECBU1": (30, 24)}

# Makes numbers of fields, or raises an error that names the record.
Numbers = Callable[[list[str]], list[float]]


def is_read(model: str, fields: list[str]) -> bool:
    if model in PLANT_CONTROLLERS:
        return len(fields) == PLANT_FIELDS
    return model == "REGFMA1" and len(fields) - _FORMING_CONSTANTS in (1, 2)


def has_limits(model: str, fields: list[str]) -> bool:
    """Whether this is a record of a converter's own control that `limited` can read."""
    return model in _ELECTRICAL and len(fields) == _ELECTRICAL[model][0]


def limited(
    governor: str, model: str, fields: list[str], numbers: Numbers, unit: Any
) -> dict[str, Any]:
    """The governor columns of a plant, behind the limits of its converter. At 1 pu of voltage, the
    limit on the current is one on the power."""
    up, down, most, least, current = numbers(fields[_ELECTRICAL[model][1] :][:5])
    limits = [up, down, min(most, current or inf), max(least, -(current or inf))]
    constants = [*governors.diagram_of(governor).constants, *limits]
    return governors.columns(LIMITED_PLANT, constants, unit.rating_mva)


def columns(model: str, fields: list[str], numbers: Numbers, unit: Any) -> dict[str, Any]:
    """What the record says of its unit, which is a row of the machines."""
    if model in PLANT_CONTROLLERS:
        flag, *constants = numbers([fields[FLAG], *fields[FIRST_OF_POWER:]])
        return _plant(constants, unit) if flag else {}
    return _forming(numbers(fields[-_FORMING_CONSTANTS:]), unit)


def _plant(constants: list[float], unit: Any) -> dict[str, Any]:
    """The governor columns of a REPCA1 plant, capped at the power available in the power flow."""
    most = governors.MODELS["REPCA1"].CONSTANTS.index("pmax")
    available = unit.max_mw / unit.rating_mva if unit.max_mw > 0 and unit.rating_mva > 0 else inf
    constants[most] = min(constants[most], available)
    return governors.columns("REPCA1", constants, unit.rating_mva)


def _forming(constants: list[float], unit: Any) -> dict[str, Any]:
    filter_s, most, least, droop = (constants[at] for at in (0, 6, 7, 10))
    source = unit.source_reactance_pu  # of which 1 is the format's default
    return {
        "kind": "grid-forming",
        "inertia_s": max(filter_s / (2 * droop), RANGES["inertia_s"][0]) if droop > 0 else None,
        "droop_pu": droop,
        "reactance_pu": source if 0 < source < 1 else DEFAULTS["reactance_pu"],
        "max_mw": most * unit.rating_mva,
        "min_mw": least * unit.rating_mva,
    }
