"""One mode of a linear system, in the terms of small-signal stability."""

from math import hypot, pi
from typing import NamedTuple, Self


class Mode(NamedTuple):
    growth_per_s: float  # the real part of its eigenvalue
    frequency_hz: float

    @classmethod
    def of(cls, eigenvalue: complex) -> Self:
        return cls(eigenvalue.real, abs(eigenvalue.imag) / (2 * pi))

    @property
    def damping_ratio(self) -> float:
        """The damping ratio, which is negative for a mode that grows."""
        return -self.growth_per_s / (hypot(self.growth_per_s, 2 * pi * self.frequency_hz) or 1.0)

    def __str__(self) -> str:
        """A clause that says how an unstable mode grows."""
        if not self.frequency_hz:
            return f"a non-oscillatory mode grows by {self.growth_per_s:.2g} /s"
        return (
            f"an oscillation of {self.frequency_hz:.3g} Hz has a damping ratio of "
            f"{100 * self.damping_ratio:.2g}%, and grows by {self.growth_per_s:.2g} /s"
        )
