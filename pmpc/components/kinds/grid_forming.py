"""A grid-forming inverter: a rotor of its own behind a reactance, whose droop is its damping.

For droop control with a power filter T, H = T / (2 droop).
"""

from typing import Any

import pandas as pd

from pmpc.components.kinds.kind import Kind
from pmpc.components.ratings import capacity_mw

DEFAULTS = {"inertia_s": 0.5, "droop_pu": 0.01, "reactance_pu": 0.15}
RANGES = {"inertia_s": (0.001, 100.0), "droop_pu": (1e-5, 0.5), "reactance_pu": (0.001, 1.0)}


class GridForming(Kind, name="grid-forming"):
    FORMS = True

    @classmethod
    def columns(cls, units: pd.DataFrame, source: str) -> dict[str, Any]:
        units, rating = units.fillna(DEFAULTS), units.rating_mva
        cls.require(units, source, "rating_mva", rating > 0, "more than 0")
        for column, (low, high) in RANGES.items():
            need = f"{low:g} to {high:g}, on its own base"
            cls.require(units, source, column, units[column].between(low, high), need)
        most = capacity_mw(units).mask(units.max_mw <= 0, units.max_mw).fillna(rating)
        least = units.min_mw.fillna(-rating)
        cls.require(units, source, "min_mw", least < most, "less than max_mw")
        return {
            "inertia_s": units.inertia_s,
            "reactance_pu": units.reactance_pu + units.step_up_pu,
            "damping_pu": units.damping_pu.fillna(0.0) + 1 / units.droop_pu,
            "max_mw": most,
            "min_mw": least,
            "droop_pu": 0.0,
            "governor": "",
            "damper_s": 0.0,
        }
