"""Whether a unit spins, and what its limits are, where its file only names its type.

Every reader comes here. A table of machines overrules what is decided.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.errors import counted

# These come first, so that solar thermal plants and pumped storage spin.
_SPINS = re.compile(
    r"solar.?therm|thermal.?solar|concentrat|hydro(?!gen)|pumped|reservoir|compressed.?air"
    r"|(?<![a-z])(csp|phs|psh|caes|dam)(?![a-z])"
)
_DOES_NOT = re.compile(
    r"wind|solar|photovolt|pv|rooftop|tidal|wave"
    r"|batter|lithium|li.?ion|redox|storage|fuel.?cell|flywheel|electroly|inverter|converter"
    # What only stands in for power: load that is shed or shifted, and what comes from outside.
    r"|shed|unserved|not.?(served|supplied)|lost.?load|curtail|demand|import|interconnect"
    r"|(?<![a-z])(b?ess|hvdc|v2g|statcom|svc|voll|ens|ds[mr])(?![a-z])"
    # The codes of MATPOWER and of PowerWorld.
    r"|^(wp|wt|ws|w[1-4]|wnd|sun|ba|es|fw|fc|dc|sv|dl|load)\b"
)
# In a name only whole words count, so that a plant at Windsor spins.
_NAMED_SO = re.compile(
    r"(?<![a-z])((on|off)?wind(farm|park)?|solar|pv|battery|bess|hvdc|shedding|voll)(?![a-z])"
)
_FUELS = re.compile(
    r"gas|coal|lignite|oil|uranium|nuclear|biomass|waste|ocgt|ccgt|chp|turbine|steam"
)


def is_converter(kind: object, name: object = "") -> bool:
    """Whether a unit is a converter, going by its type, fuel or carrier, or by its name if it has
    none of those. A unit that is not recognized is taken to be synchronous."""
    text, words = (name, _NAMED_SO) if _is_blank(kind) else (kind, _DOES_NOT)
    text = str(text).strip().lower()
    return bool(words.search(text) and not _SPINS.search(text))


def _is_blank(kind: object) -> bool:
    return str(kind).strip() in ("", "None", "nan", "<NA>")


def is_plant(*kinds: object) -> bool:
    """Whether a storage unit, or a link from a fuel, is a synchronous plant. It is only if its type
    says so."""
    texts = [str(each).lower() for each in kinds]
    named = any(_SPINS.search(text) or _FUELS.search(text) for text in texts)
    return named and not is_converter(kinds[0])


def is_machine_sgen(row: dict[str, Any]) -> bool:
    """pandapower's converter makes a static generator of a bus's second unit. That one is
    controllable and has no type, whereas one that a user makes has a type."""
    controllable = row.get("controllable")
    return bool(_is_blank(row.get("type")) and pd.notna(controllable) and controllable)


def is_unbuilt(capacity_mw: pd.Series, output_mw: pd.Series, may_lack: pd.Series) -> pd.Series:
    """Whether each unit is unbuilt, which a capacity of 0 means. The 0 is a missing value instead
    if the unit gives power, if no unit has a capacity, or if the unit `may_lack` one, as the slack
    of a power flow may."""
    scale = max(output_mw.abs().sum(), capacity_mw[np.isfinite(capacity_mw)].sum())
    none = (capacity_mw <= 1e-7 * scale) & (output_mw.abs() < 1e-3)
    return none & ~may_lack & bool((capacity_mw > 0).any())


def mark_converters(machines: pd.DataFrame, marked: Sequence[bool], by: str) -> list[str]:
    """Give the `marked` units no inertia and no governor. Returns notes."""
    if not any(marked):
        return []
    machines.loc[list(marked), ["inertia_s", "droop_pu"]] = 0.0
    machines["guessed"] = np.maximum(machines.get("guessed", 0), np.array(marked, dtype=int))
    units = counted(sum(marked), "unit that is", "units that are")
    return [f"No inertia and no governor at {units} not synchronous, going by {by}."]
