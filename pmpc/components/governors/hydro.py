"""A water turbine, from the block diagrams of the standard models."""

from typing import Any

import numpy as np

from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Diagram, Shaft, inverse, stage

_SHUT = 1e-3  # a gate never closes further, as the head would have no bound


class Hygov(Diagram, name="HYGOV", constants="r rt tr tf tg velm gmax gmin tw at dturb qnl"):
    def power(self, b: Blocks, shaft: Shaft) -> Any:
        start = np.maximum(shaft.start / self.at + self.qnl, _SHUT)
        error = b.lag(-shaft.speed - self.r * (b.recall("order", start) - start), self.tf)
        rate = (b.slope(error) + error * inverse(self.tr)) / self.rt
        order = b.integral(rate, start, (self.gmin, self.gmax), (self.velm, self.velm))
        gate = np.maximum(b.lag(b.keep("order", order), self.tg), _SHUT)
        # Tw dq/dt = 1 − (q / g)² is a lag from g to q.
        flow = b.keep("flow", b.lag(gate, self.tw * gate**2 / (gate + b.recall("flow", start))))
        return self.at * (flow / gate) ** 2 * (flow - self.qnl)

    def linear(self) -> tuple[float, float]:
        """The water column first moves the wrong way. No lag does, so it counts as a delay."""
        dashpot = stage(self.tr * (1 + self.rt * inverse(self.r)), self.tr)
        droop = self.r * inverse(self.at) * (self.rt > 0)
        return droop, dashpot * stage(self.tg) * stage(1.5 * self.tw)

    def most(self, start: float) -> float:
        return self.at * (self.gmax - self.qnl)

    def damping(self, start: float) -> float:
        return self.dturb * (start / self.at + self.qnl)
