"""Closing the gap of Q_cvx by moving its pattern, one QP at a time.

Every pattern is a convex part of Φ_disc, so every iterate is feasible for Q_disc, and an iterate
is kept only if it costs less.
"""

from collections.abc import Iterator

import numpy as np

from pmpc.control.planner import Planner, Solver
from pmpc.control.planning import move_pattern
from pmpc.control.plans import LEAST_GAIN, TOLERANCE, Plan
from pmpc.models.data import ABOVE, BELOW, BETWEEN, Pattern

_USUAL_PU = 0.01  # the least input for which the tolerance suits its prices
_SOLVES = 200
_TRIALS = 8  # of each kind, before a point counts as a local optimum


def refine(planner: Planner, plan: Plan, solver: Solver) -> Plan:
    """A plan that costs no more than the given one."""
    tried = {plan.pattern.tobytes()}
    while True:
        for pattern in _moves(planner, plan):
            if len(tried) > _SOLVES:
                return plan
            if pattern.tobytes() in tried:
                continue
            tried.add(pattern.tobytes())
            trial = planner.solve(pattern, solver)
            if isinstance(trial, Plan) and trial.cost < plan.cost - LEAST_GAIN * abs(plan.cost):
                plan = trial
                break
        else:
            return plan


def _moves(planner: Planner, plan: Plan) -> Iterator[Pattern]:
    """Patterns to try, the most promising first."""
    low, high = planner.thresholds.T
    prices, pattern, frequency = planner.prices(plan), plan.pattern, plan.frequency
    input_price, frequency_price = prices.reshape(2, *pattern.shape)
    size = min(np.abs(plan.inputs).max() / _USUAL_PU, 1.0) or 1.0
    input_price /= size  # a price falls with the inputs, while the tolerance does not
    frequency_price /= size**2

    # First the answer as the next reference, which keeps it feasible and so cannot lose.
    moved = pattern.copy()
    move_pattern(plan.inputs, frequency, prices, planner.thresholds, moved)
    yield moved

    # An input that is held at zero would pay on the side that its multiplier points to.
    wanted = np.where(input_price > 0, BELOW, ABOVE)
    distance = np.where(wanted == BELOW, frequency - low, high - frequency)
    barred = (pattern == BETWEEN) & (np.abs(input_price) > TOLERANCE)
    # A frequency that is held at its threshold would pay to cross it.
    pinned = (frequency_price * pattern < -TOLERANCE) & (
        np.abs(frequency - np.where(pattern == BELOW, low, high)) <= TOLERANCE
    )

    # Then single moves that cut the answer off, and so have to be tried.
    idle = np.abs(plan.inputs) <= TOLERANCE
    opening = np.where(
        barred & (distance > TOLERANCE), np.abs(input_price) / np.maximum(distance, TOLERANCE), 0
    )
    closing = np.where(
        pinned & ~idle, np.abs(frequency_price) / np.maximum(np.abs(plan.inputs), TOLERANCE), 0
    )
    for rank in range(_TRIALS):
        for promise, side in ((closing, 0 * wanted), (opening, wanted)):
            at = np.argsort(-promise, axis=None)[rank % promise.size]
            if promise.flat[at] > 0:
                moved = pattern.copy()
                moved.flat[at] = side.flat[at]
                yield moved
