"""What every governor model has: named constants, a block diagram, and a linear stand-in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from pmpc.components.governors.blocks import Blocks

# In 1/s: about where 2 H R s meets a usual governor's gain, which sets the time of the nadir.
RATE = 0.5


class Shaft(NamedTuple):
    """What a governor sees, per unit on its own base."""

    speed: Any  # the deviation from nominal
    start: Any  # the power at the start
    electrical: Any  # the generator's power


class Diagram:
    """The block diagram of a governor model. Each constant is an attribute: a number, or an array
    with one value for each of several units."""

    MODELS: ClassVar[dict[str, type["Diagram"]]] = {}
    CONSTANTS: ClassVar[list[str]]

    def __init_subclass__(cls, name: str = "", constants: str = "") -> None:
        """Register the model by its name. A subclass without a name is only a base for others."""
        if name:
            cls.MODELS[name], cls.CONSTANTS = cls, constants.split()

    def __init__(self, constants: Sequence[Any]) -> None:
        self.constants = constants
        vars(self).update(zip(self.CONSTANTS, constants, strict=True))

    if TYPE_CHECKING:

        def __getattr__(self, constant: str) -> Any: ...

    def power(self, b: Blocks, shaft: Shaft) -> Any:
        """The turbine's power, without its damping."""
        raise NotImplementedError

    def linear(self) -> tuple[float, float]:
        """The droop, and the share of the settled response that it gives at `RATE`."""
        raise NotImplementedError

    def most(self, start: float) -> float:
        """The power with the valve wide open."""
        raise NotImplementedError

    def least(self, start: float) -> float:
        """The power with the valve shut."""
        return 0.0

    def damping(self, start: float) -> float:
        """The turbine's damping, which is added to the machine's D."""
        return 0.0

    def base_mva(self, rating_mva: float) -> float:
        return rating_mva

    def starts_outside(self, start: float) -> bool:
        """Whether this power lies past a limit."""
        blocks = Blocks()
        self.power(blocks, Shaft(0.0, start, start))
        return (
            bool(blocks.widened) or not self.least(start) - 1e-6 <= start <= self.most(start) + 1e-6
        )

    def as_lag(self, rating_mva: float) -> tuple[float, float]:
        """The droop on the machine's base, and the one lag with the same gain at rest and at
        `RATE`. The same mean delay would lose a reheat turbine's prompt share."""
        droop, gain = self.linear()
        if not (droop > 0 and gain > 0):  # it never acts
            return 0.0, np.nan
        base_mva = self.base_mva(rating_mva)
        scale = rating_mva / base_mva if rating_mva > 0 else 1.0
        return float(droop * scale), float(max((1 / gain - 1) / RATE, 0.0))


def stage(lag_s: float, lead_s: float = 0.0) -> float:
    """The gain of (1 + lead s) / (1 + lag s) at `RATE`."""
    return (1 + abs(lead_s) * RATE) / (1 + abs(lag_s) * RATE)


def inverse(value: Any) -> Any:
    """1 / value, or 0 for a value of 0, which files write for a part that is not there."""
    return (value != 0) / np.where(value != 0, value, 1.0)
