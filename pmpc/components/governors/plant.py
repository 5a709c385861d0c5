"""The frequency response of a wind, solar or battery plant, from WECC's diagram of REPC_A."""

from typing import Any

import numpy as np

from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import RATE, Diagram, Shaft, inverse, stage

_CONVERTER_S = 0.04  # from its order to its power: the usual 20 ms each of REEC and of REGC


class PlantController(
    Diagram, name="REPCA1", constants="kpg kig tp fdbd1 fdbd2 femax femin pmax pmin tg ddn dup"
):
    """The active-power path of REPC_A. Its constants are the last twelve of a record, which are all
    that affect active power."""

    def power(self, b: Blocks, shaft: Shaft) -> Any:
        fall = b.uneven_band(-shaft.speed, self.fdbd1, self.fdbd2)
        asked = np.abs(self.dup) * np.maximum(fall, 0) + np.abs(self.ddn) * np.minimum(fall, 0)
        measured = b.lag(b.recall("power", shaft.start), self.tp)
        error = b.limit(shaft.start + asked - measured, self.femin, self.femax)
        held = b.integral(self.kig * error, shaft.start, (self.pmin, self.pmax))
        order = b.limit(held + self.kpg * error, self.pmin, self.pmax)
        return b.keep("power", self.converted(b, b.lag(order, self.tg)))

    def converted(self, b: Blocks, order: Any) -> Any:
        return b.lag(order, _CONVERTER_S)

    def linear(self) -> tuple[float, float]:
        """The droop, and the share of the settled response that it gives at `RATE`, for the weaker
        of the directions in which the plant acts."""
        gain = min(filter(None, (abs(self.dup), abs(self.ddn))), default=0.0)
        settled = 1.0 if self.kig > 0 else self.kpg / (1 + self.kpg)
        loop = (self.kpg + self.kig / RATE) * stage(self.tg) * stage(_CONVERTER_S)
        return inverse(gain * settled), loop / (1 + loop * stage(self.tp)) * inverse(settled)

    def most(self, start: float) -> float:
        return self.pmax if self.dup else start

    def least(self, start: float) -> float:
        return self.pmin if self.ddn else start


class LimitedPlant(
    PlantController,
    name="REPCA1-REEC",
    constants=" ".join([*PlantController.CONSTANTS, "dpmax dpmin emax emin"]),
):
    """REPC_A ahead of the converter's own control, with its limits on power and on its rate."""

    def converted(self, b: Blocks, order: Any) -> Any:
        return b.lag(order, _CONVERTER_S, (self.emin, self.emax), (self.dpmin, self.dpmax))

    def most(self, start: float) -> float:
        return min(super().most(start), max(self.emax, start))

    def least(self, start: float) -> float:
        return max(super().least(start), min(self.emin, start))
