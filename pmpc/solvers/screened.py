"""DAQP on only some rows of a QP. Most of a warm solve goes to reading rows that are slack."""

from dataclasses import replace

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.qp import DenseQp, QpAnswer


class Screened:
    """An answer that also meets the rows left out is optimal. The caller must check that."""

    def __init__(self, qp: DenseQp, limit_s: float, rows: Ints) -> None:
        count = len(qp.gradient)
        self._kept = np.concatenate([np.arange(count), count + rows])
        self._solver = Daqp(replace(qp, rows=qp.rows[rows]), limit_s)

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        answer = self._solver.solve(lower[self._kept], upper[self._kept])
        if answer.multipliers is None:
            return answer
        multipliers = np.zeros(len(lower))
        multipliers[self._kept] = answer.multipliers
        return QpAnswer(answer.status, answer.solution, multipliers)
