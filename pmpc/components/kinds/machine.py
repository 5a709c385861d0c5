"""A synchronous machine with a turbine."""

from typing import Any

import pandas as pd

from pmpc.components.kinds.kind import Kind


class Machine(Kind, name="machine"):
    SYNCHRONOUS = TURBINE = True

    @classmethod
    def columns(cls, units: pd.DataFrame, source: str) -> dict[str, Any]:
        cls.require(units, source, "inertia_s", units.inertia_s != 0, "more than 0")
        return {}
