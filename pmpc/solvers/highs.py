"""HiGHS on the condensed QP. With the states kept, its QP solver fails on all but small grids."""

import highspy
import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, floats
from pmpc.solvers.qp import LARGEST_DECISION, DenseQp, QpAnswer, are_crossed

_TOLERANCE = 1e-9
# HiGHS has no rule against cycling, and on a degenerate QP the last bit of the data decides whether
# it cycles. A sound solve takes a few iterations for each decision and row.
_ITERATIONS_EACH = 50
# HiGHS loses values under 1e-4, and then finds its own answer infeasible. After that error, or
# after cycling, it starts again with the bounds scaled by each of these powers of 2 in turn.
_BOUND_SCALES = (0, 10, 7, 13)
_RETRIED = (highspy.HighsModelStatus.kSolveError, highspy.HighsModelStatus.kIterationLimit)


class Highs:
    """HiGHS as a QP solver. Each solve starts cold, without the fixed decisions and the free
    rows."""

    def __init__(self, qp: DenseQp, limit_s: float) -> None:
        self._qp, self.limit_s = qp, limit_s

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        qp, count = self._qp, len(self._qp.gradient)
        if are_crossed(lower, upper):
            return QpAnswer("infeasible")
        free = lower[:count] < upper[:count]
        solution = np.where(free, 0.0, lower[:count])
        shift = qp.rows @ solution
        low, high = lower[count:] - shift, upper[count:] - shift
        rows = qp.rows[:, free]
        moved = rows.any(axis=1)
        if (np.maximum(low, -high)[~moved] > 1e3 * _TOLERANCE).any():
            return QpAnswer("infeasible")
        kept = moved & (np.isfinite(low) | np.isfinite(high))

        on_rows = np.zeros(len(rows))
        if free.any():
            highs = self._loaded(
                sparse.csc_array(sparse.tril(qp.hessian[free][:, free])),
                (qp.gradient + qp.hessian @ solution)[free],
                sparse.csc_array(rows[kept]),
                (lower[:count][free], upper[:count][free], low[kept], high[kept]),
            )
            for scale in _BOUND_SCALES:
                highs.setOptionValue("user_bound_scale", scale)
                highs.run()
                if (status := highs.getModelStatus()) not in _RETRIED:
                    break
                highs.clearSolver()
            if status != highspy.HighsModelStatus.kOptimal:
                return QpAnswer(highs.modelStatusToString(status).lower())
            found = highs.getSolution()
            solution[free], on_rows[kept] = found.col_value, -floats(found.row_dual)
        if qp.gradient.any() and np.abs(solution).max() > LARGEST_DECISION:
            return QpAnswer("unbounded")  # only the regularization has stopped it
        on_bounds = -(qp.hessian @ solution + qp.gradient + qp.rows.T @ on_rows)
        return QpAnswer("optimal", solution, np.concatenate([on_bounds, on_rows]))

    def _loaded(
        self,
        hessian: sparse.csc_array,
        gradient: Floats,
        rows: sparse.csc_array,
        bounds: tuple[Floats, Floats, Floats, Floats],
    ) -> highspy.Highs:
        model = highspy.HighsModel()
        lp, matrix, square = model.lp_, model.lp_.a_matrix_, model.hessian_
        lp.num_row_, lp.num_col_ = rows.shape
        lp.col_cost_ = gradient
        lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = bounds
        matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
        if hessian.nnz:
            square.dim_, square.value_ = len(gradient), hessian.data
            square.start_, square.index_ = hessian.indptr, hessian.indices

        highs = highspy.Highs()
        for option, value in {
            "output_flag": False,
            "time_limit": float(self.limit_s),  # for all runs of this model together
            "qp_iteration_limit": _ITERATIONS_EACH * sum(rows.shape),
            "primal_feasibility_tolerance": _TOLERANCE,
            "small_matrix_value": 1e-12,
            "qp_regularization_value": 1e-12,
        }.items():
            highs.setOptionValue(option, value)
        highs.passModel(model)
        return highs
