"""DAQP on the part of a QP that matters now.

An active-set solver takes an iteration for each bound that comes or goes, and reads every slack row
at each. While few bounds are active, one workspace serves from sample to sample. Once many are, the
decisions on them are left out, and come back in bulk when their multipliers ask for it.
"""

from math import inf
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints
from pmpc.solvers.daqp import TOLERANCE, Daqp
from pmpc.solvers.qp import DenseQp, QpAnswer

_FEW = 32  # bounds or rows, whose iterations cost about as much as setting DAQP up anew
_PRICE = 1e-9  # of the largest, by which a decision must pull away from its bound to be let in
_ROUNDS = 12  # after which nothing is left out again, so that the rounds end


class Layout(NamedTuple):
    """How a QP's slots, its decisions and then its rows, lie along the horizon."""

    following: Ints  # the same slot one step later, or itself
    family: Ints  # the same number for all steps of one constraint at one bus
    standing: Bools  # whether it is likely to bind


class WorkingSet:
    """Solves a QP on a working set of its decisions and rows. An answer is optimal if it also meets
    the rows left out. The caller must check that, and `watch` those that it misses."""

    def __init__(self, qp: DenseQp, limit_s: float, layout: Layout) -> None:
        self._qp, self._limit_s, self._layout = qp, limit_s, layout
        self._count = count = len(qp.gradient)
        self._coupled = np.diff(qp.hessian.indptr) > (qp.hessian.diagonal() != 0)
        self._watched = layout.standing | (np.arange(len(layout.standing)) < count)
        self._solution, self._multipliers = np.zeros(count), np.zeros(len(self._watched))
        self._whole: _Part | None = self._part(self._watched)
        self.sample_is_new = False  # set by the caller: the last answer is then a step behind

    def watch(self, slots: Ints) -> bool:
        """Take these rows in, at every step. Returns whether any is new."""
        family, slots = self._layout.family, slots[slots >= 0]
        if self._watched[slots].all():
            return False
        self._watched |= np.isin(family, family[slots])
        self._whole = None
        return True

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        count, behind = self._count, self.sample_is_new
        self.sample_is_new = False
        if (
            _most_fixed(self._multipliers, lower, upper, count)
            <= (3 * _FEW if self._whole else _FEW) + count // 16
        ):
            self._whole = self._whole or self._part(self._watched)
            return self._kept(self._whole.solve(lower, upper, None))
        if behind:
            self._solution = self._solution[self._layout.following[:count]]
            self._multipliers = self._multipliers[self._layout.following]
        self._whole = None
        return self._in_rounds(lower, upper)

    def _in_rounds(self, lower: Floats, upper: Floats) -> QpAnswer:
        until, count = perf_counter() + self._limit_s, self._count
        low, high = lower[:count], upper[:count]
        taken, rounds, solved = np.zeros(len(lower), dtype=bool), 0, False
        while perf_counter() < until:
            resting = np.clip(self._solution, low, high)
            values = self._qp.rows @ resting
            miss = np.maximum(lower[count:] - values, values - upper[count:])
            pull = self._pull(resting, low, high)
            if solved and not np.append(pull > 0, miss > TOLERANCE)[~taken].any():
                return QpAnswer("optimal", self._solution, self._multipliers)

            price = np.abs(self._multipliers)
            urgency = np.where(low < high, np.where(pull > 0, pull, -price[:count]), -inf)
            chosen = np.append(
                _choice((low < high) & (price[:count] == 0), urgency, _FEW),
                _choice(price[count:] > 0, miss, 3 * _FEW),
            )
            chosen[:count] |= self._coupled & (resting != 0)
            chosen[0] |= not chosen[:count].any()  # DAQP needs a decision
            taken, rounds = chosen | (taken if rounds >= _ROUNDS else False), rounds + 1
            self._multipliers = self._multipliers.copy()
            self._multipliers[:count][taken[:count] & (pull > 0)] = (
                0  # these start off their bounds
            )
            answer = self._kept(self._part(taken).solve(lower, upper, resting))
            if answer.status == "infeasible" and (~taken[:count] & (low < high)).any():
                taken[:count] |= low < high
                answer = self._kept(self._part(taken).solve(lower, upper, resting))
            if not (solved := answer.status == "optimal"):
                return answer
        return QpAnswer("time limit reached")

    def _part(self, taken: Bools) -> "_Part":
        return _Part(self._qp, self._limit_s, taken, self._multipliers)

    def _kept(self, answer: QpAnswer) -> QpAnswer:
        if answer.solution is not None and answer.multipliers is not None:
            self._solution, self._multipliers = answer.solution, answer.multipliers
        return answer

    def _pull(self, resting: Floats, low: Floats, high: Floats) -> Floats:
        """By how much each decision's multiplier pulls it to a side where it has room."""
        price = self._multipliers[: self._count]
        pull = np.abs(price) * (np.where(price > 0, high - resting, resting - low) > TOLERANCE)
        return np.where(pull > _PRICE * np.abs(self._multipliers).max(), pull, 0.0)


def _most_fixed(multipliers: Floats, lower: Floats, upper: Floats, count: int) -> int:
    """The number of decisions that last lay on a bound, or of those whose bounds are equal,
    whichever is larger."""
    pinned = lower[:count] == upper[:count]
    return int(max(np.count_nonzero(multipliers[:count]), np.count_nonzero(pinned)))


def _choice(kept: Bools, urgency: Floats, spare: int) -> Bools:
    """Choose the slots of the next working set: those `kept`, many of those with an urgency above
    0, and `spare` more. To take all that are urgent would be slower, as most would only fall
    back."""
    waiting = np.flatnonzero(~kept & (urgency > -inf))
    asking = np.count_nonzero(urgency[waiting] > 0)
    most = min(asking, 2 * _FEW + np.count_nonzero(kept) // 2) + spare
    kept[waiting[np.argsort(-urgency[waiting])[:most]]] = True
    return kept


class _Part:
    """Some decisions and rows of a QP. Those that have multipliers start active."""

    def __init__(self, qp: DenseQp, limit_s: float, taken: Bools, multipliers: Floats) -> None:
        self._qp, count = qp, len(qp.gradient)
        self._slots, self._outside = np.flatnonzero(taken), np.flatnonzero(~taken[:count])
        self._columns, self._rows = np.flatnonzero(taken[:count]), np.flatnonzero(taken[count:])
        hessian, rows = qp.hessian, qp.rows[self._rows]
        if len(self._outside):
            hessian, rows = hessian[self._columns][:, self._columns], rows.take(self._columns, 1)
        active = multipliers[self._slots]
        self._daqp = Daqp(DenseQp(hessian, qp.gradient[self._columns], rows), limit_s, active)

    def solve(self, lower: Floats, upper: Floats, resting: Floats | None) -> QpAnswer:
        """The answer for the whole QP, in which the other decisions are `resting`."""
        qp, outside, width = self._qp, self._outside, len(self._columns)
        low, high = lower.take(self._slots), upper.take(self._slots)
        if resting is not None and len(off := outside[resting[outside] != 0]):
            shift = qp.rows[np.ix_(self._rows, off)] @ resting[off]
            low[width:] -= shift
            high[width:] -= shift
        answer = self._daqp.solve(low, high)
        if answer.solution is None or answer.multipliers is None:
            return answer
        multipliers = np.zeros(len(lower))
        multipliers[self._slots] = answer.multipliers
        if resting is None:
            return QpAnswer("optimal", answer.solution, multipliers)
        solution, on_rows = resting.copy(), multipliers[len(resting) :]
        solution[self._columns], active = answer.solution, np.flatnonzero(on_rows)
        slope = qp.hessian @ solution + qp.gradient + on_rows[active] @ qp.rows[active]
        multipliers[outside] = -slope[outside]
        return QpAnswer("optimal", solution, multipliers)
