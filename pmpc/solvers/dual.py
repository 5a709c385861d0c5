"""Lower bounds on a QP that trust no solver.

By weak duality, any multipliers at all give a bound. DAQP only proposes them, for the QP with soft
rows, which always has an answer. Its own word that a QP is infeasible can be a rounding error.
"""

from collections.abc import Hashable
from math import inf

import numpy as np
from scipy.sparse.linalg import splu

from pmpc.basics.arrays import Floats, Ints
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.qp import DenseQp

_SOFTNESS = (1e-6, 1e-7, 1e-8, 1e-10)  # the softer, the sooner solved, and the weaker the bound
_SETTLED = 1e-3  # relative; a bound that rises by less with stiffer rows will rise no further
_MOST_ENTRIES = 30_000_000  # in all workspaces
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
