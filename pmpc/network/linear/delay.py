"""A pure delay as a linear system of finitely many states."""

from math import ceil, pi

import numpy as np

from pmpc.basics.arrays import Floats

_FASTEST_HZ = 8  # of the machines' oscillations, whose damping depends on the delay's phase
_STATES_PER_RAD = 0.6  # each state follows a little less than 2 rad of phase
_MOST_STATES = 250


def pade(delay_s: float) -> tuple[Floats, Floats, Floats, float]:
    """A, B, C and D of a Padé approximation whose phase is right at the machines' oscillations.

    The delay is (1 − t) / (1 + t), where t = tanh(s `delay_s` / 2) is cut off as a continued
    fraction. Unlike the ratio of two polynomials, this form is well conditioned at any order.
    """
    order = min(ceil(_STATES_PER_RAD * 2 * pi * _FASTEST_HZ * delay_s) + 1, _MOST_STATES)
    first, scales = np.eye(order)[0], np.sqrt(2 * np.arange(order) + 1)
    ladder = np.eye(order, k=1) - np.eye(order, k=-1) + np.outer(first, first)
    inverse = np.linalg.inv(ladder) * np.outer(scales, scales)
    rates = -2 / delay_s * inverse
    return rates, rates[:, 0], -2 * inverse[0], 1 - 2 * inverse[0, 0]
