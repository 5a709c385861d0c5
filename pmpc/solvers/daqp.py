"""DAQP, a dual active-set solver, with its workspace kept from one solve to the next."""

from typing import Any

import daqp
import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.solvers.qp import LARGEST_DECISION, DenseQp, QpAnswer, are_crossed

TOLERANCE = 1e-10
# Iterations without progress before it gives up. Short steps make many rows nearly the same.
_IDLE = 100
_STATUS = {
    -1: "infeasible",
    -2: "cycling",
    -3: "unbounded",
    -4: "iteration limit",
    -7: "time limit reached",
}

# DAQP keeps its active set between solves. It would carry on with an infinite bound that was
# active, and it never lets go of a pair of bounds that were equal. So it is shown neither.
_FAR = 1e9
_GAP = 2e-11
_SOFT = 8  # DAQP's mark of a soft row


class Daqp:
    retries_from_cold = True  # whether a failure counts only if it also happens from a cold start

    def __init__(
        self, qp: DenseQp, limit_s: float, multipliers: Floats | None = None, softness: float = 0
    ) -> None:
        """The first solve starts with the constraints active whose `multipliers` are not 0. With
        `softness`, a row may be missed by that much times its multiplier."""
        size = len(qp.gradient) + len(qp.rows)
        self._low, self._high = np.full(size, -_FAR), np.full(size, _FAR)
        self._inactive = np.zeros(size, dtype=np.intc)
        self._inactive[len(qp.gradient) :] = _SOFT * bool(softness)
        self._model = daqp.Model()
        # Given a gradient, even of zeros, DAQP multiplies it by every row at every update.
        self._sloped = bool(qp.gradient.any())
        gradient = qp.gradient if self._sloped else None
        bounds = self._high, self._low, self._inactive.copy()
        self._model.setup(qp.hessian.toarray(), gradient, qp.rows, *bounds)
        self._model.settings = {"primal_tol": TOLERANCE, "cycle_tol": _IDLE}
        self.limit_s = limit_s
        if softness:
            self._model.settings = {"rho_soft": softness, "primal_tol": 1e3 * TOLERANCE}
        self._start = None
        if multipliers is not None and multipliers.any():
            self._start = ((multipliers != 0) + 2 * (multipliers < 0)).astype(np.intc)
        else:
            self.solve(self._low, self._high)  # what a first solve loads must not delay a sample

    @property
    def limit_s(self) -> float:
        """The seconds that one solve may take."""
        return float(self._model.settings["time_limit"])

    @limit_s.setter
    def limit_s(self, seconds: float) -> None:
        self._model.settings = {"time_limit": seconds}

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer:
        if are_crossed(lower, upper):
            return QpAnswer("infeasible")
        np.maximum(lower, -_FAR, out=self._low)
        least = self._low + _GAP * np.maximum(np.abs(self._low), 1.0)
        np.maximum(np.minimum(upper, _FAR), least, out=self._high)
        if self._start is not None:  # a bound that has gone cannot be active
            self._start[np.where(self._start == 1, self._high, -self._low) >= _FAR] = 0
        start, self._start = self._start, None
        solution, flag, info = self._solved(start)
        if flag < 0 and flag != -7 and (self.retries_from_cold or flag != -1):
            solution, flag, info = self._solved(self._inactive)
        if flag < 0:
            return QpAnswer(_STATUS.get(flag, f"exit flag {flag}"))
        if (
            self._sloped and np.abs(solution).max() > LARGEST_DECISION
        ):  # on its way to a stand-in bound
            return QpAnswer("unbounded")
        return QpAnswer("optimal", solution, info["lam"])

    def _solved(self, sense: Any) -> tuple[Any, int, Any]:
        """After an update that fails, a solve would answer for the last bounds."""
        if (flag := self._model.update(bupper=self._high, blower=self._low, sense=sense)) < 0:
            return None, flag, None
        solution, _, flag, info = self._model.solve()
        return solution, flag, info
