"""Steam turbines, from the block diagrams of the standard models."""

from math import inf
from typing import Any

import numpy as np

from pmpc.components.governors.blocks import Blocks, curve
from pmpc.components.governors.diagram import Diagram, Shaft, inverse, stage

_IEEEG1 = "jbus m k t1 t2 t3 uo uc pmax pmin t4 k1 k2 t5 k3 k4 t6 k5 k6 t7 k7 k8"
_CURVE = " ".join(f"gv{n} pgv{n}" for n in range(1, 6))


class Tgov1(Diagram, name="TGOV1", constants="r t1 vmax vmin t2 t3 dt"):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        valve = b.lag(shaft.start - shaft.speed / self.r, self.t1, (self.vmin, self.vmax))
        return b.lead_lag(valve, self.t2, self.t3)

    def linear(self) -> tuple[float, float]:
        return self.r, stage(self.t1) * stage(self.t3, self.t2)

    def most(self, start: float) -> float:
        return self.vmax

    def damping(self, start: float) -> float:
        return self.dt


class Ieesgo(Diagram, name="IEESGO", constants="t1 t2 t3 t4 t5 t6 k1 k2 k3 pmax pmin"):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        order = b.lag(b.lead_lag(self.k1 * shaft.speed, self.t2, self.t1), self.t3)
        high = b.lag(b.limit(shaft.start - order, self.pmin, self.pmax), self.t4)
        reheated = b.lag(self.k2 * high, self.t5)
        return (1 - self.k2) * high + (1 - self.k3) * reheated + b.lag(self.k3 * reheated, self.t6)

    def linear(self) -> tuple[float, float]:
        low = 1 - self.k3 + self.k3 * stage(self.t6)
        turbine = stage(self.t4) * (1 - self.k2 + self.k2 * stage(self.t5) * low)
        return inverse(self.k1), stage(self.t1, self.t2) * stage(self.t3) * turbine

    def most(self, start: float) -> float:
        return self.pmax


class Ieeeg1(Diagram, name="IEEEG1", constants=_IEEEG1):
    """Both shafts drive this machine. The reader makes two of a cross-compound unit."""

    @property
    def stages(self) -> list[tuple[Any, Any]]:
        """The lag and the share of power of each turbine stage."""
        c = self.constants
        return [(c[at], c[at + 1] + c[at + 2]) for at in (10, 13, 16, 19)]

    @property
    def total(self) -> Any:
        return sum(share for _, share in self.stages)

    def power(self, b: Blocks, shaft: Shaft) -> Any:
        steam, power = self.steam(b, shaft.speed, shaft.start / self.total), 0.0
        for lag_s, share in self.stages:
            steam = b.lag(steam, lag_s)
            power = power + share * steam
        return power

    def steam(self, b: Blocks, speed: Any, start: Any) -> Any:
        return self.valve(b, speed, start, self.pmin)

    def valve(self, b: Blocks, speed: Any, start: Any, least: Any) -> Any:
        order = start - b.lead_lag(self.k * speed, self.t2, self.t1)
        return b.lag(order, self.t3, (least, self.pmax), (self.uc, self.uo))

    def linear(self) -> tuple[float, float]:
        steam, power = stage(self.t1, self.t2) * stage(self.t3), 0.0
        for lag_s, share in self.stages:
            steam *= stage(lag_s)
            power += steam * share
        return inverse(self.k * self.total), power * inverse(self.total)

    def most(self, start: float) -> float:
        return self.pmax * self.total


class Wsieg1(Ieeeg1, name="WSIEG1", constants=f"{_IEEEG1} db1 err db2 {_CURVE} iblock"):
    """IEEEG1 with a dead band, backlash and a valve curve. The dead band has no hysteresis here."""

    def steam(self, b: Blocks, speed: Any, start: Any) -> Any:
        gates, flows = self.constants[25:35:2], self.constants[26:35:2]
        gate = curve(start, flows, gates)
        least = np.where((self.iblock % 2 == 1) & (self.pmin == 0), inf, self.pmin)
        valve = self.valve(b, b.dead_band(speed, np.abs(self.db1)), gate, least)
        return curve(b.backlash(valve, np.abs(self.db2)), gates, flows)

    def most(self, start: float) -> float:
        return curve(self.pmax, self.constants[25:35:2], self.constants[26:35:2]) * self.total
