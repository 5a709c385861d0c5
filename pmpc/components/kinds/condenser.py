"""A synchronous condenser: a machine without a turbine."""

from typing import Any

import pandas as pd

from pmpc.components.kinds.kind import Kind


class Condenser(Kind, name="condenser"):
    SYNCHRONOUS = True

    @classmethod
    def columns(cls, units: pd.DataFrame, source: str) -> dict[str, Any]:
        cls.require(units, source, "rating_mva", units.rating_mva > 0, "more than 0")
        cls.require(units, source, "inertia_s", units.inertia_s != 0, "more than 0")
        for column in ("generation_mw", "droop_pu"):
            cls.require(units, source, column, ~(units[column] > 0), "0, as it has no turbine")
        return {"droop_pu": 0.0, "governor": ""}
