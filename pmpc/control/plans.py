"""What a solve gives, and the check that an answer must pass to count as a plan."""

from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats, unsigned
from pmpc.basics.jit import kernel
from pmpc.control.prediction import Predictor
from pmpc.models import Problem
from pmpc.models.data import Pattern
from pmpc.solvers.compiler import Compiled

TOLERANCE = 1e-7  # by which a checked plan may miss a constraint, in Hz or pu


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


class Check:
    """Simulates an answer afresh, and tests it against every row of the model."""

    def __init__(
        self, problem: Problem, compiled: Compiled, predictor: Predictor, bounds: Floats
    ) -> None:
        """`bounds` holds the rows' lower and upper bounds, which may change between checks."""
        self._compiled, self._predictor = compiled, predictor
        self._lower, self._upper = bounds
        self._size = compiled.shape[0] * compiled.shape[1]
        hessian = compiled.hessian
        self._cost = unsigned(hessian.indptr), unsigned(hessian.indices), floats(hessian.data)
        self._hard_limits = floats(
            [each.limit_pu if each.saturates else (-inf, inf) for each in problem.actuators]
        )

    def __call__(
        self, decisions: Floats, pattern: Pattern, multipliers: Floats | None
    ) -> Plan | Failure:
        size, compiled, lower, upper = self._size, self._compiled, self._lower, self._upper
        inputs = decisions[:size].reshape(compiled.shape)
        _snap(inputs, lower, upper, self._hard_limits)
        cost = _cost(*self._cost, compiled.gradient, decisions)
        if not abs(cost) < inf:
            return Failure("its answer is not finite")
        values = self._predictor.respond(decisions)
        if not within(values, lower, upper, TOLERANCE):
            past = np.where(np.isfinite(values), np.maximum(lower - values, values - upper), inf)
            reason = f"its answer misses {self.name(int(past.argmax()))} by {past.max():.2g}"
            return Failure(
                reason, np.flatnonzero(past > TOLERANCE), cost + compiled.constant, past.max()
            )
        frequency = values[size : 2 * size].reshape(compiled.shape).copy()
        return Plan(cost + compiled.constant, inputs, frequency, pattern, decisions, multipliers)

    def name(self, row: int) -> str:
        name = str(self._compiled.sources[row])
        return f"stable_{name}" if row < 2 * self._size else name


@kernel
def within(values: Floats, lower: Floats, upper: Floats, tolerance: float) -> bool:
    count = 0
    for row in range(len(values)):
        count += (values[row] - lower[row] >= -tolerance) & (upper[row] - values[row] >= -tolerance)
    return count == len(values)


@kernel
def _snap(inputs: Floats, lower: Floats, upper: Floats, hard_limits: Floats) -> None:
    """Put each input that misses its sign or its hard limit by a rounding error exactly on it."""
    moves, width = inputs.shape
    for k in range(moves):
        for column in range(width):
            low = max(lower[k * width + column], hard_limits[column, 0])
            high = min(upper[k * width + column], hard_limits[column, 1])
            nearest = min(max(inputs[k, column], low), high)
            if abs(nearest - inputs[k, column]) <= TOLERANCE:
                inputs[k, column] = nearest + 0.0  # which turns −0 into 0


@kernel
def _cost(
    starts: Ints, columns: Ints, hessian: Floats, gradient: Floats, decisions: Floats
) -> float:
    total = 0.0
    for row in range(len(decisions)):
        slope = gradient[row]
        for at in range(starts[row], starts[row + 1]):
            slope += hessian[at] * decisions[columns[at]] / 2
        total += slope * decisions[row]
    return total
