"""Lower bounds on a QP that trust no solver.

By weak duality, any multipliers at all give a bound. DAQP only proposes them, for the QP with soft
rows, which always has an answer. Its own word that a QP is infeasible can be a rounding error.
"""

from collections.abc import Hashable
from math import inf

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from pmpc.basics.arrays import Floats, Ints
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.qp import DenseQp

_SOFTNESS = (1e-6, 1e-7, 1e-8, 1e-10)  # the softer, the sooner solved, and the weaker the bound
_SETTLED = 1e-3  # relative; a bound that rises by less with stiffer rows will rise no further
_MOST_ENTRIES = 30_000_000  # in all workspaces
_SMALL = 200  # decisions
_ROUNDING = 1e-14  # of a sum, against the size of its terms


class DualBounds:
    def __init__(self, qp: DenseQp, limit_s: float, following: Ints) -> None:
        """`following` gives each decision and row the same one a step later."""
        self._qp, self._limit_s, self._following = qp, limit_s, following
        try:
            self._factors = splu(qp.hessian.tocsc())
        except RuntimeError:  # a decision without a cost: no bound can be worked out
            self._factors = None
        entries = len(_SOFTNESS) * len(qp.gradient) * (3 * len(qp.gradient) + 2 * len(qp.rows))
        self._room = max(1, _MOST_ENTRIES // entries)
        self._lanes: dict[Hashable, int] = {}
        self._solvers: dict[tuple[int, float], Daqp] = {}
        self._proofs: dict[Hashable, Floats] = {}

    def reaches(self, cost: float, lower: Floats, upper: Floats, family: Hashable) -> bool:
        """Whether it is proved that no point within these bounds costs less. The questions of one
        `family` are alike, and usually a step apart."""
        if (last := self._proofs.get(family)) is not None:
            later = last.copy()
            later[self._following[::-1]] = last[::-1]
            if self.bound(later, lower, upper) >= cost:
                self._proofs[family] = later
                return True
        return self._softly(cost, lower, upper, family) or self._by_ray(cost, lower, upper)

    def _by_ray(self, cost: float, lower: Floats, upper: Floats) -> bool:
        """Try to prove the bound with the multipliers of the least constraint violation.

        A row that is missed only narrowly raises a soft cost too little, but these multipliers show
        it all the same. Their LP is worth its time only on a small problem.
        """
        count = len(self._qp.gradient)
        if count > _SMALL:
            return False
        # A row can be nearly the same as a decision that is held. Only the rest of it then counts.
        held, slots = lower[:count] == upper[:count], np.vstack([np.eye(count), self._qp.rows])
        offset, sizes = (
            slots[:, held] @ lower[:count][held],
            np.linalg.norm(slots[:, ~held], axis=1),
        )
        scale = 1 / np.where(sizes > 0, sizes, 1)
        rows = slots[:, ~held] * scale[:, None]
        multipliers = scale * _ray(rows, (lower - offset) * scale, (upper - offset) * scale)
        multipliers[:count][held] -= (multipliers @ slots)[held]
        return self.bound(multipliers, lower, upper) >= cost

    def _softly(self, cost: float, lower: Floats, upper: Floats, family: Hashable) -> bool:
        lane, before = self._lanes.setdefault(family, len(self._lanes) % self._room), -inf
        for softness in _SOFTNESS:
            if (lane, softness) not in self._solvers:
                self._solvers[lane, softness] = Daqp(self._qp, self._limit_s, softness=softness)
            multipliers = self._solvers[lane, softness].solve(lower, upper).multipliers
            if multipliers is None:
                return False
            if (bound := self.bound(multipliers, lower, upper)) >= cost:
                self._proofs[family] = multipliers.copy()
                return True
            if bound - before <= _SETTLED * (cost - bound):
                return False
            before = bound
        return False

    def bound(self, multipliers: Floats, lower: Floats, upper: Floats) -> float:
        """The dual function, at the best multiple of these multipliers."""
        if self._factors is None:
            return -inf
        gradient, count = self._qp.gradient, len(self._qp.gradient)
        sides = np.where(multipliers > 0, upper, lower)
        y = np.where(np.isfinite(sides), multipliers, 0.0)
        active = np.flatnonzero(y)
        rows = active[active >= count]
        pull = y[:count] + y[rows] @ self._qp.rows[rows - count]
        pulled, sloped = self._factors.solve(pull), self._factors.solve(gradient)
        # At t y it is  −½ gᵀH⁻¹g + t rise − ½ t² bend.
        terms = y[active] * sides[active]
        rise = -terms.sum() - pull @ sloped - _ROUNDING * np.abs(terms).sum()
        bend = pull @ pulled + (_ROUNDING * np.abs(y).sum()) ** 2
        return float(-gradient @ sloped / 2 + (rise**2 / bend / 2 if rise > 0 < bend else 0))


def _ray(rows: Floats, lower: Floats, upper: Floats) -> Floats:
    """The multipliers of the point that misses these rows by least, or zeros."""
    above, below, multipliers = np.isfinite(upper), np.isfinite(lower), np.zeros(len(rows))
    sides = np.vstack([rows[above], -rows[below]])
    least_miss = linprog(
        np.append(np.zeros(rows.shape[1]), 1),
        np.column_stack([sides, -np.ones(len(sides))]),
        np.concatenate([upper[above], -lower[below]]),
        bounds=[(None, None)] * rows.shape[1] + [(0, None)],
    )
    if least_miss.success:
        multipliers[above] -= least_miss.ineqlin.marginals[: above.sum()]
        multipliers[below] += least_miss.ineqlin.marginals[above.sum() :]
    return multipliers
