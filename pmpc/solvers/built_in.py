"""Sets a QP up for the kernels of `active_set.py`, and offers them as a solver like the others."""

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.solvers.active_set import NO_SOLUTION, SOLVED, ActiveSet, QpRows, forget, solve
from pmpc.solvers.qp import INFEASIBLE, OPTIMAL, DenseQp, QpAnswer

ITERATIONS_PER_ROW = 4  # a sound solve adds and drops each row once or twice at most
_SHORTEST_GAP = 8  # zeros, that end a run of a row
_NEGLIGIBLE = 1e-18  # of a row of length 1


def is_suited(qp: DenseQp) -> bool:
    """Whether the cost is strictly convex, and least at z = 0."""
    diagonal = qp.hessian.diagonal()
    if qp.gradient.any() or not (diagonal > 0).all():
        return False
    if qp.hessian.nnz == len(diagonal):
        return True
    scaled = qp.hessian.toarray() / np.sqrt(np.outer(diagonal, diagonal))
    return bool(np.linalg.eigvalsh(scaled)[0] > 1e-9)


class BuiltIn:
    """It is limited by a number of iterations, and not by time, so its answers can be repeated."""

    def __init__(self, qp: DenseQp, limit_s: float = 0.0, rows: QpRows | None = None) -> None:
        """`rows` are those of an earlier solver for the same QP."""
        self.rows = rows or _rows_of(qp)
        count, slots = len(qp.gradient), len(self.rows.lengths)
        self.most_iterations = ITERATIONS_PER_ROW * slots
        self.state = ActiveSet(
            lower=np.zeros(slots),
            upper=np.zeros(slots),
            solution=np.zeros(count),
            multipliers=np.zeros(slots),
            sides=np.zeros(slots),
            members=np.zeros(count + 1, dtype=np.int64),
            weights=np.zeros(count + 1),
            direction=np.zeros(count + 1),
            factor=np.zeros(count * (count + 1) // 2),
            pivots=np.zeros(count + 1),
            point=np.zeros(count),
            spare=np.zeros(count),
        )

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        state = self.state
        if (lower > upper).any():
            return QpAnswer(INFEASIBLE)
        state.lower[:], state.upper[:] = lower, upper
        outcome = solve(self.rows, state, self.most_iterations)
        if outcome == SOLVED:
            return QpAnswer(OPTIMAL, state.solution.copy(), state.multipliers.copy())
        if outcome == NO_SOLUTION:
            return QpAnswer(INFEASIBLE)
        forget(state)
        return QpAnswer("iteration limit")


def _rows_of(qp: DenseQp) -> QpRows:
    diagonal = qp.hessian.diagonal()
    scale = diagonal.min()
    rows = np.vstack([np.eye(len(diagonal)), qp.rows])
    if qp.hessian.nnz == len(diagonal):
        rows /= np.sqrt(diagonal / scale)
    else:
        lower = np.linalg.cholesky(qp.hessian.toarray() / scale)
        rows = linalg.solve_triangular(lower, rows.T, lower=True).T
    lengths = np.linalg.norm(rows, axis=1)
    rows /= lengths[:, None]

    row, column = np.nonzero(np.abs(rows) > _NEGLIGIBLE)
    begins = (np.diff(row, prepend=-1) != 0) | (np.diff(column, prepend=0) > _SHORTEST_GAP)
    firsts = np.flatnonzero(begins)
    sizes = column[np.append(firsts[1:], len(row)) - 1] + 1 - column[firsts]
    starts = np.append(0, np.cumsum(sizes))
    columns = np.arange(starts[-1]) + np.repeat(column[firsts] - starts[:-1], sizes)
    return QpRows(
        first_runs=np.searchsorted(row[firsts], np.arange(len(rows) + 1)),
        columns=column[firsts],
        starts=starts,
        values=rows[np.repeat(row[firsts], sizes), columns],
        lengths=lengths,
        cost_scale=scale,
    )
