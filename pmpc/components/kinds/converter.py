"""An inverter that follows the grid. Its power stays, unless it is given a governor."""

from typing import Any

import pandas as pd

from pmpc.components.kinds.kind import Kind


class Converter(Kind, name="converter"):
    @classmethod
    def columns(cls, units: pd.DataFrame, source: str) -> dict[str, Any]:
        need = '0, or the kind "grid-forming"'
        cls.require(units, source, "inertia_s", ~(units.inertia_s > 0), need)
        return {"inertia_s": 0.0}
