"""A block diagram to first order, in continuous time.

Limits, dead bands and backlash are left out. A growing oscillation soon gets past dead bands and
backlash, and limits only bound it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Diagram, Shaft

_NUDGE = 1e-8
_SLOPE_S = 1e-4  # the lag with which a slope is taken, so that it has a state
_NO_LAG_S = 1e-6
_NO_LINK = 1e-6  # what the nudges' rounding leaves of a cancelled term


class LinearGovernor(NamedTuple):
    """dz/dt = A z + B speed, and power = C z + D speed, per unit on the governor's base."""

    A: Floats
    B: Floats
    C: Floats
    D: float


class _LinearBlocks(Blocks):
    """Blocks that linearize a diagram by central differences.

    Each state, and each signal that is fed back, is a variable. The first pass finds their values
    at rest. In the next, each is nudged up and down in columns of its own.
    """

    def __init__(self) -> None:
        super().__init__()
        self.at_rest: list[Any] = []
        self.nudges: Floats | None = None  # by variable (rows)
        self.rates: dict[int, Any] = {}  # of the states
        self.fed_back: dict[str, int] = {}
        self.kept: dict[str, Any] = {}
        self._count = 0

    def again(self, nudges: Floats) -> None:
        self.nudges = nudges
        self._count = 0
        self.fed_back = {}

    def _variable(self, start: Any) -> int:
        if self.nudges is None:
            self.at_rest.append(start)
        self._count += 1
        return self._count - 1

    def value(self, at: int) -> Any:
        return self.at_rest[at] + (0.0 if self.nudges is None else self.nudges[at])

    def lag(self, value: Any, lag_s: Any, within: Any = None, rates: Any = None) -> Any:
        if np.max(lag_s) < _NO_LAG_S:
            return value
        at = self._variable(value)
        self.rates[at] = (value - self.value(at)) / lag_s
        return self.value(at)

    def integral(self, rate: Any, start: Any, within: Any = None, rates: Any = None) -> Any:
        at = self._variable(start)
        self.rates[at] = rate
        return self.value(at)

    def slope(self, value: Any) -> Any:
        return (value - self.lag(value, _SLOPE_S)) / _SLOPE_S

    def limit(self, value: Any, low: Any, high: Any) -> Any:
        return value

    def dead_band(self, value: Any, width: Any) -> Any:
        return value

    def uneven_band(self, value: Any, low: Any, high: Any) -> Any:
        return value

    def backlash(self, value: Any, width: Any) -> Any:
        return value

    def recall(self, name: str, start: Any) -> Any:
        if name not in self.fed_back:
            self.fed_back[name] = self._variable(start)
        return self.value(self.fed_back[name])

    def keep(self, name: str, value: Any) -> Any:
        self.kept[name] = value
        return value


def linearized(diagram: Diagram, power: float, momentum_s: float) -> LinearGovernor:
    """Linearize a governor about the turbine output `power`. `momentum_s` is its rotor's 2 H."""
    blocks = _LinearBlocks()

    def run(speed: Any) -> Any:
        electrical = blocks.recall("turbine", power) - momentum_s * blocks.slope(speed)
        return blocks.keep("turbine", diagram.power(blocks, Shaft(speed, power, electrical)))

    run(0.0)
    size = len(blocks.at_rest) + 1  # the last column is the speed's
    nudges = _NUDGE * np.hstack([np.eye(size), -np.eye(size)])
    blocks.again(nudges)
    run(nudges[-1])

    def slopes(signals: list[Any]) -> Floats:
        rows = floats([np.broadcast_to(each, 2 * size) for each in signals]).reshape(-1, 2 * size)
        return (rows[:, :size] - rows[:, size:]) / (2 * _NUDGE)

    free, tied = [*blocks.rates, size - 1], list(blocks.fed_back.values())
    rates = slopes(list(blocks.rates.values()))
    fed = slopes([blocks.kept[name] for name in blocks.fed_back])
    solved = np.linalg.lstsq(np.eye(len(tied)) - fed[:, tied], fed[:, free])[0]
    system = np.vstack([rates[:, free] + rates[:, tied] @ solved, solved[0]])
    kept = np.flatnonzero(_between_speed_and_power(system))
    return LinearGovernor(
        system[np.ix_(kept, kept)], system[kept, -1], system[-1, kept], float(system[-1, -1])
    )


def _between_speed_and_power(system: Floats) -> Bools:
    """The states that the speed moves and that move the power. Any other would add a mode that is
    no part of the loop. The last row of `system` is the power's, and the last column the speed's.
    """
    sizes = np.abs(system)
    links = sizes > _NO_LINK
    last = len(system) - 1
    moves_power = np.isfinite(shortest_path(links, indices=last, unweighted=True))
    is_moved = np.isfinite(shortest_path(links.T.copy(), indices=last, unweighted=True))
    return (moves_power & is_moved)[:-1]
