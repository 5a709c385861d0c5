"""The multipliers that give the best Lagrangian bound: a semidefinite program.

With x = (z, 1), the Lagrangian less γ is xᵀ S x, and γ is a bound wherever S is positive definite.
A primal-dual interior-point method raises γ, along the direction of Helmberg, Kojima and Monteiro,
with Mehrotra's corrector. Every constraint is one entry of x times a linear form of x, so a step
costs a few matrix products, where a general solver takes minutes.

Nothing here needs to be right for a bound to be: `checked_bound` decides that.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.solvers.lagrangian import Quadratic

_RIDGE = 1e-13
_LAST = 1e-7  # of the cost, that the bound may still gain at the end
_ITERATIONS = 80


class Iterate(NamedTuple):
    multipliers: Floats
    bound: float
    minimizer: Floats  # of the relaxation, which is Q_disc's if the bound is tight


class _Constraints:
    """The constraints, each as x[entry] (form · x) = xᵀ A x. The last is −1, with multiplier γ."""

    def __init__(self, program: Quadratic) -> None:
        size, last = program.response.shape
        sides = [np.c_[program.response, program.free - side] for side in program.thresholds]
        rows = np.c_[program.rows, -program.limits]
        self.forms = np.vstack([*sides, rows, -np.eye(1, last + 1, last)])
        self.entries = np.r_[:size, :size, np.full(len(rows) + 1, last)]
        self._size = size

    def values(self, matrix: Floats) -> Floats:
        """The trace of each A times a symmetric matrix."""
        return np.einsum("ij,ij->i", self.forms, matrix[self.entries])

    def sum(self, weights: Floats) -> Floats:
        size, terms = self._size, weights[:, None] * self.forms
        total = np.zeros((terms.shape[1],) * 2)
        total[:size], total[-1] = terms[:size] + terms[size : 2 * size], terms[2 * size :].sum(0)
        return _symmetric(total)

    def pairs(self, left: Floats, right: Floats) -> Floats:
        """trace(Aᵢ L Lᵀ Aⱼ R Rᵀ) for every i and j."""
        (aa, ab, bb), (cc, cd, dd) = self._products(left), self._products(right)
        ab *= cd.T
        total = np.multiply(aa, dd, out=aa)
        for term in (np.multiply(bb, cc, out=bb), ab, ab.T):
            total += term
        return np.multiply(total, 0.25, out=total)

    def _products(self, root: Floats) -> tuple[Floats, Floats, Floats]:
        """The inner products under root rootᵀ: of entries with entries, of entries with forms, and
        of forms with forms."""
        of_forms, at = self.forms @ root, self.entries
        return (root @ root.T)[:, at][at], (root @ of_forms.T)[at], of_forms @ of_forms.T


class _Iterate(NamedTuple):
    moments: Floats  # X, which stands for x xᵀ
    slacks: Floats  # of the constraints
    matrix: Floats  # S
    multipliers: Floats  # and then γ

    @property
    def gap(self) -> float:
        return float(np.vdot(self.moments, self.matrix) + self.slacks @ self.multipliers[:-1])

    def moved(self, step: "_Iterate", primal: float, dual: float) -> "_Iterate":
        shares = (primal, primal, dual, dual)
        return _Iterate(*(a + share * b for a, b, share in zip(self, step, shares, strict=True)))


def ascent(program: Quadratic, scale: float) -> Iterator[Iterate]:
    """Ever better multipliers, until rounding stops them. `scale` is about the least cost. There
    are none unless the cost is strictly convex."""
    if not (program.hessian.diagonal() > 0).all():
        return
    constraints = _Constraints(program)
    with suppress(linalg.LinAlgError):
        now = _start(program, scale)
        for _ in range(_ITERATIONS):
            newton, mean = _Newton(constraints, now), now.moments[-1]
            yield Iterate(now.multipliers[:-1], newton.bound, mean[:-1] / mean[-1])
            if now.gap < _LAST * scale:
                return
            now = newton.next()


def _start(program: Quadratic, scale: float) -> _Iterate:
    """Multipliers that are too large rather than too small, as a step can hardly raise one, and
    the centre that goes with them. A grid is nearly passive, so equal ones on all the products keep
    the Lagrangian convex until they are very large."""
    size = len(program.free)
    reach = np.sqrt(scale / program.hessian.diagonal())  # about how large each decision can be
    equal = np.r_[np.ones(2 * size), np.zeros(len(program.rows))]
    added = program.lagrangian(equal)[0] - program.hessian
    [least] = linalg.eigvalsh(added, program.hessian, subset_by_index=(0, 0))
    product = (reach[:size] * np.abs(program.thresholds)).min()
    spans = np.linalg.norm(program.rows * reach, axis=1) + np.abs(program.limits)
    of_products = np.full(2 * size, 1 / max(-2 * least, product / scale))
    multipliers = np.r_[of_products, scale / spans / np.sqrt(max(len(spans), 1))]
    hessian, gradient, constant = program.lagrangian(multipliers)
    lowest = constant - gradient @ linalg.cho_solve(linalg.cho_factor(hessian), gradient) / 2
    room = max(scale, scale - lowest)
    corner = np.array([[2 * (constant - lowest + room)]])
    matrix = np.block([[hessian, gradient[:, None]], [gradient, corner]]) / 2
    root = _inverse_root(matrix)
    return _Iterate(
        room * root.T @ root, room / multipliers, matrix, np.r_[multipliers, lowest - room]
    )


class _Newton:
    """One step towards X S = t I, slack × multiplier = t, and the constraints on X."""

    def __init__(self, constraints: _Constraints, now: _Iterate) -> None:
        self._constraints, self._now = constraints, now
        self._of_matrix = _inverse_root(now.matrix)
        self._inverse = self._of_matrix.T @ self._of_matrix
        self.bound = float(now.multipliers[-1] + 1 / self._inverse[-1, -1])

    def next(self) -> _Iterate:
        now, root = self._now, linalg.cholesky(self._now.moments, lower=True, check_finite=False)
        self._of_moments = linalg.lapack.dtrtri(root, lower=True)[0]
        pairs = self._constraints.pairs(root, self._of_matrix.T)
        more = np.r_[now.slacks / now.multipliers[:-1], 0]
        pairs[np.diag_indices_from(pairs)] = pairs.diagonal() * (1 + _RIDGE) + more
        self._factors = linalg.cho_factor(pairs.T, overwrite_a=True, check_finite=False)

        bold = self._step(0 * now.moments, 0 * now.slacks, 0.0)
        left = (1 - min(self._shares(bold))) ** 3
        t = left * now.gap / (len(now.matrix) + len(now.slacks))
        step = self._step(
            t * self._inverse - _symmetric(bold.moments @ bold.matrix @ self._inverse),
            (t - bold.slacks * bold.multipliers[:-1]) / now.multipliers[:-1],
            left,
        )
        return now.moved(step, *self._shares(step, 0.9))

    def _step(self, moments: Floats, slacks: Floats, left: float) -> _Iterate:
        """The Newton step, given where X and the slacks would go if the multipliers stayed.

        X's miss of its constraints falls to the share `left`, as t does. Any faster, and the steps
        would jam.
        """
        now, values = self._now, self._constraints.values
        wanted = values(moments - left * now.moments) + np.r_[slacks - left * now.slacks, 1 - left]
        multipliers = linalg.cho_solve(self._factors, wanted, check_finite=False)
        matrix = self._constraints.sum(multipliers)
        return _Iterate(
            moments - now.moments - _symmetric(now.moments @ matrix @ self._inverse),
            slacks - now.slacks * (1 + multipliers[:-1] / now.multipliers[:-1]),
            matrix,
            multipliers,
        )

    def _shares(self, step: _Iterate, part: float = 1.0) -> tuple[float, float]:
        """The lengths of the primal and the dual step that go `part` of the way to the boundary."""
        now = self._now
        primal = _fall(self._of_moments, step.moments, step.slacks / now.slacks)
        dual = _fall(self._of_matrix, step.matrix, step.multipliers[:-1] / now.multipliers[:-1])
        return part / max(primal, part), part / max(dual, part)


def _fall(inverse_root: Floats, change: Floats, ratios: Floats) -> float:
    """The largest share by which an eigenvalue or an entry falls."""
    relative = inverse_root @ change @ inverse_root.T
    [least] = linalg.eigvalsh(relative, subset_by_index=(0, 0), check_finite=False)
    return float(-min(least, ratios.min()))


def _inverse_root(matrix: Floats) -> Floats:
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2
