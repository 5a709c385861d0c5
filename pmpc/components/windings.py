"""A synchronous machine's windings, as one reactance and one damper for rotor oscillations."""

from collections.abc import Mapping
from math import pi

_OSCILLATION = 2j * pi  # s at 1 Hz, a usual frequency of rotor oscillation


def link(windings: Mapping[str, float], step_up_pu: float = 0.0) -> dict[str, float]:
    """A machine's `reactance_pu` 1 / b and `damper_s` τ, with b (1 + τ s) = (1/X_d + 1/X_q) / 2.

    The keys are xd, xd1 (X′), xd2 (X″), td1 (T′₀), td2 (T″₀), and the same with q. A winding that
    is missing, or 0, is not there. Data that make no sense give a reactance of 0.
    """
    axes = [_axis(windings, axis) + step_up_pu for axis in "dq"]
    if not all(each.real > 0 for each in axes):
        return {"reactance_pu": 0.0, "damper_s": 0.0}
    return from_stiffness(sum(1 / each for each in axes) / 2)


def behind(reactance_pu: float, damper_s: float, step_up_pu: float) -> dict[str, float]:
    """A machine's `reactance_pu` and `damper_s`, as seen through its step-up transformer."""
    return from_stiffness(1 / (reactance_pu / (1 + damper_s * _OSCILLATION) + step_up_pu))


def from_stiffness(stiffness: complex) -> dict[str, float]:
    damper_s = stiffness.imag / _OSCILLATION.imag / stiffness.real
    return {"reactance_pu": 1 / stiffness.real, "damper_s": max(damper_s, 0.0)}


def _axis(windings: Mapping[str, float], axis: str) -> complex:
    """X(s) = X″ + (X′ − X″) / (1 + s T″₀) + (X − X′) / (1 + s T′₀)."""
    x, x1, x2, t1, t2 = (
        windings.get(name.format(axis), 0.0) for name in ("x{}", "x{}1", "x{}2", "t{}1", "t{}2")
    )
    x = x or x1
    x1 = x1 or x
    x2 = x2 or x1
    return x2 + (x1 - x2) / (1 + _OSCILLATION * t2) + (x - x1) / (1 + _OSCILLATION * t1)
