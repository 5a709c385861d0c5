"""Gas turbines, from the block diagrams of the standard models."""

from math import inf
from typing import Any

import numpy as np

from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import RATE, Diagram, Shaft, inverse, stage

_GGOV1 = (
    "rselect flag r tpelec maxerr minerr kpgov kigov kdgov tdgov vmax vmin tact kturb wfnl tb tc "
    "teng tfload kpload kiload ldref dm ropen rclose kimw aset ka ta trate db tsa tsb rup rdown"
)
_LOOP_S = 0.05  # a lag that keeps the algebraic loop of a droop on the governor's output stable
_SLOW = 0.1  # in 1/s, where the gain of an isochronous governor stands in for a droop


class Gast(Diagram, name="GAST", constants="r t1 t2 t3 at kt vmax vmin dturb"):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        load = np.maximum(self.at, shaft.start)
        cool_enough = load + self.kt * (load - b.recall("exhaust", shaft.start))
        order = np.minimum(shaft.start - shaft.speed / self.r, cool_enough)
        fuel = b.lag(b.lag(order, self.t1, (self.vmin, self.vmax)), self.t2)
        b.keep("exhaust", b.lag(fuel, self.t3))
        return fuel

    def linear(self) -> tuple[float, float]:
        return self.r, stage(self.t1) * stage(self.t2)

    def most(self, start: float) -> float:
        return min(self.vmax, self.at)

    def damping(self, start: float) -> float:
        return self.dturb


class Ggov1(Diagram, name="GGOV1", constants=_GGOV1):
    """The lowest of three orders wins: for speed, for temperature and for acceleration. The
    engine's transport delay counts as a lag."""

    def power(self, b: Blocks, shaft: Shaft) -> Any:
        start = shaft.start / self.kturb + self.wfnl
        last = b.recall("order", start)
        orders = self._speed(b, shaft, start, last), self._heat(b, start, last)
        spare = self.aset - b.lag(b.slope(shaft.speed), self.ta)
        racing = np.where((spare < 0) & (self.ka > 0), last + self.ka * b.step_s * spare, inf)
        order = b.keep(
            "order", b.limit(np.minimum(np.minimum(*orders), racing), self.vmin, self.vmax)
        )
        valve = b.keep("valve", b.lag(order, self.tact, rates=(self.rclose, self.ropen)))
        fuel = b.keep("fuel", valve * (1 + shaft.speed * (self.flag == 1)))
        return b.lead_lag(b.lag(self.kturb * (fuel - self.wfnl), self.teng), self.tc, self.tb)

    def _speed(self, b: Blocks, shaft: Shaft, start: Any, last: Any) -> Any:
        delivered = b.lag(shaft.electrical, self.tpelec) - shaft.start
        stroke = (
            np.where(self.rselect == -1, b.recall("valve", start), b.lag(last, _LOOP_S)) - start
        )
        fed_back = np.where(self.rselect > 0, delivered, stroke * (self.rselect < 0))
        reset = b.integral(-self.kimw * delivered, 0.0, (-1.1 * self.r, 1.1 * self.r))
        error = b.dead_band(reset - shaft.speed - self.r * fed_back, np.abs(self.db))
        error = b.limit(error, self.minerr, self.maxerr)
        # The integral follows the order that won, and so does not wind up.
        tracking = np.where(self.kpgov > 0, self.kigov * inverse(self.kpgov), 1 / _LOOP_S)
        rate = self.kigov * error + tracking * (last - b.recall("speed", start))
        prompt = self.kpgov * error + self.kdgov * b.lag(b.slope(error), self.tdgov)
        return b.keep("speed", prompt + b.integral(rate, start))

    def _heat(self, b: Blocks, start: Any, last: Any) -> Any:
        exhaust = b.lag(b.lead_lag(b.recall("fuel", start), self.tsa, self.tsb), self.tfload)
        room = np.maximum(self.ldref / self.kturb + self.wfnl, start) - exhaust
        order = self.kpload * room + b.lag(last, self.kpload * inverse(self.kiload))
        return np.where(self.kpload > 0, order, inf)

    def linear(self) -> tuple[float, float]:
        control = (self.kpgov + self.kigov / RATE) * stage(self.tact)
        turbine = stage(self.teng) * stage(self.tb, self.tc)
        if self.rselect == 0 or self.r == 0:
            slow = self.kpgov + self.kigov / _SLOW
            return inverse(self.kturb * slow), control * turbine * inverse(slow)
        if self.rselect > 0:
            loop = abs(self.r * self.kturb) * control * turbine
            return self.r * (self.kturb > 0), loop / (1 + loop)
        return self.r * inverse(self.kturb), turbine * self.r * control / (1 + self.r * control)

    def most(self, start: float) -> float:
        return min(self.kturb * (self.vmax - self.wfnl), self.ldref if self.kpload > 0 else inf)

    def damping(self, start: float) -> float:
        return max(self.dm, 0.0)

    def base_mva(self, rating_mva: float) -> float:
        return self.trate or rating_mva
