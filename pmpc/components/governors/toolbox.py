"""The two models of the Power System Toolbox. The constants are `tg_con` from column 4 on."""

from typing import Any

from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import RATE, Diagram, Shaft, inverse, stage


class Thermal(Diagram, name="PST1", constants="gain tmax ts tc t3 t4 t5"):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        order = b.lag(b.limit(shaft.start - self.gain * shaft.speed, 0, self.tmax), self.ts)
        return b.lead_lag(b.lead_lag(order, self.t3, self.tc), self.t4, self.t5)

    def linear(self) -> tuple[float, float]:
        return inverse(self.gain), stage(self.ts) * stage(self.tc, self.t3) * stage(
            self.t5, self.t4
        )

    def most(self, start: float) -> float:
        return self.tmax


class Hydro(Diagram, name="PST2", constants="rp rt tmax opening closing ts ks tg tr tw"):
    """The toolbox closes the loop of its pilot servo, so that is a lag of Ts / Ks."""

    def power(self, b: Blocks, shaft: Shaft) -> Any:
        last = b.recall("order", shaft.start)
        droop = self.rp * (last - shaft.start) + self.rt * (last - b.lag(last, self.tr))
        pilot = b.lag(-shaft.speed - droop, self.ts * inverse(self.ks))
        order = b.integral(pilot, shaft.start, (0, self.tmax), (self.closing, self.opening))
        gate = b.lag(b.keep("order", order), self.tg)
        return b.lead_lag(gate, -self.tw, self.tw / 2)

    def linear(self) -> tuple[float, float]:
        order = self.rp / (RATE + self.rp + self.rt * (1 - stage(self.tr)))
        return self.rp, order * stage(self.tg) * stage(1.5 * self.tw)

    def most(self, start: float) -> float:
        return self.tmax
