"""The governors that have a block diagram, stepped beside the swing equations.

They are slow beside a stretch. So each stretch holds their mean power, found from speeds that go on
as they last did, and the stiff integrator meets none of their limits.
"""

from collections import defaultdict
from math import ceil

import numpy as np

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.basics.errors import PmpcError
from pmpc.grids.governors.blocks import Blocks
from pmpc.grids.governors.diagram import Shaft
from pmpc.network.network import Network

LONGEST_S = 0.025  # of a stretch
_STEP_S = 0.0125


class Governing:
    def __init__(self, network: Network, frequency_hz: Floats) -> None:
        self.which = ints([at for at, each in enumerate(network.turbines) if each])
        turbines = [each for each in network.turbines if each]
        self.units, self.at = network.governor_unit[self.which], network.governor_at[self.which]
        self._nominal_hz = network.nominal_hz
        self._base, self._start, self._momentum = floats([t[1:] for t in turbines]).reshape(-1, 3).T
        kinds = defaultdict(list)
        for at, each in enumerate(turbines):
            kinds[type(each.diagram)].append(at)
        self._groups = [
            (
                ints(own),
                kind(list(floats([turbines[at].diagram.constants for at in own]).T)),
                Blocks(),
            )
            for kind, own in kinds.items()
        ]
        self._change, self._offset = np.zeros((2, len(turbines)))
        self._offset = self._power(0 * self._start, 0 * self._start)
        self._speed, self._span_s = frequency_hz[self.at] / self._nominal_hz, LONGEST_S
        self.output_pu = np.zeros(len(turbines))

    def advance(self, frequency_hz: Floats, span_s: float) -> None:
        """Set `output_pu` to the mean over the stretch that starts at these frequencies."""
        speed = frequency_hz[self.at] / self._nominal_hz
        slope, parts = (speed - self._speed) / self._span_s, ceil(span_s / _STEP_S)
        self._speed, self._span_s, total = speed, span_s, np.zeros_like(speed)
        for part in range(parts):
            for _, _, blocks in self._groups:
                blocks.begin(span_s / parts)
            self._change = self._power(speed + slope * span_s * (part + 0.5) / parts, slope)
            total += self._change
        self.output_pu = total * self._base / parts
        if not np.isfinite(total).all():
            raise PmpcError("a governor's block diagram has diverged; check its constants")

    def _power(self, speed: Floats, slope: Floats) -> Floats:
        """Less that at the start."""
        electrical, power = (
            self._start + self._change - self._momentum * slope,
            np.empty_like(speed),
        )
        for own, diagram, blocks in self._groups:
            power[own] = diagram.power(blocks, Shaft(speed[own], self._start[own], electrical[own]))
        return power - self._offset
