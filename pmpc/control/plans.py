"""What a solve gives: a plan that has passed the check, or the reason why there is none."""

from dataclasses import dataclass
from math import nan
from typing import NamedTuple

from pmpc.basics.arrays import Floats, Ints
from pmpc.models.data import Pattern

TOLERANCE = 1e-7  # by which a checked plan may miss a constraint, in Hz or pu
LEAST_GAIN = 1e-7  # of its cost, by which a plan must be cheaper to replace another


class Plan(NamedTuple):
    """A point that meets every constraint. Arrays are moves × actuators."""

    cost: float
    inputs: Floats
    frequency: Floats
    pattern: Pattern
    decisions: Floats
    multipliers: Floats | None  # of the condensed QP; None if no solve was needed


@dataclass(frozen=True)
class Failure:
    reason: str
    missed: Ints | None = None  # the rows that an answer misses
    cost: float = nan  # of that answer
    amount: float = nan  # by which it misses its worst row, in Hz or pu
    infeasible: bool = False
    timed_out: bool = False
