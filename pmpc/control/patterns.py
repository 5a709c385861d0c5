"""Patterns: the piece of the stability set that holds at each bus and move, as bounds on rows."""

from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.models import Actuator, Problem
from pmpc.models.data import ABOVE, BELOW, BETWEEN, Pattern
from pmpc.models.stability import Piece, pieces

_NO_INPUT = 1e-14  # pu

# More entries for a pattern, beside the pieces of Φ_disc.
ANYWHERE = 2  # drops the stability set at that bus and move
INSIDE = 3  # the part of BETWEEN that the other two pieces do not cover
PIECES = (BELOW, INSIDE, ABOVE)  # which ANYWHERE stands for


def piece_bounds(problem: Problem, thresholds: Floats) -> Floats:
    """For each actuator, and each entry from BELOW on, the bounds on u and then on ω."""
    table = []
    for stated, (low, high) in zip(problem.actuators, thresholds.tolist(), strict=True):
        actuator = Actuator(stated.bus, (low, high))
        choices = pieces(actuator) | {
            ANYWHERE: Piece(input=(-inf, inf), frequency=(-inf, inf)),
            INSIDE: Piece(input=(0, 0), frequency=actuator.threshold_hz),
        }
        if not problem.has_stability_set:
            choices = dict.fromkeys(choices, choices[ANYWHERE])
        table.append([(*piece.input, *piece.frequency) for _, piece in sorted(choices.items())])
    return floats(table)


def pattern_of(frequency: Floats, thresholds: Floats) -> Pattern:
    """The pattern of a frequency trajectory: below, between or above the thresholds at each
    move."""
    low, high = thresholds.T
    return np.select([frequency <= low, frequency >= high], [BELOW, ABOVE], BETWEEN)


def pattern_near(inputs: Floats, frequency: Floats, thresholds: Floats) -> Pattern:
    """The pattern of a point that is nearly in Φ_disc. Where both an input and the distance from
    its threshold are positive, the smaller of the two is taken to be the error."""
    low, high = thresholds.T
    share = inputs / (np.abs(inputs).max() or 1.0)
    below = np.maximum(share, 0) > (frequency - low) / -low
    above = np.maximum(-share, 0) > (high - frequency) / high
    return np.select([below, above], [BELOW, ABOVE], BETWEEN)


def depth_inside(inputs: Floats, frequency: Floats, thresholds: Floats) -> Floats:
    """How far each frequency is short of the threshold that its input needs, or 0 without one."""
    low, high = thresholds.T
    return np.where(inputs > 0, frequency - low, high - frequency) * (np.abs(inputs) > _NO_INPUT)
