"""The reference integrator: scipy's Radau, started afresh for each interval as the input jumps."""

from itertools import count
from math import inf
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import PmpcError
from pmpc.basics.factorization import factorize
from pmpc.plant.swing import ANGLE, FREQUENCY, Swing

# Radau's error estimate is two orders below its solution, which is so much better than asked for.
_TOLERANCES = {"rtol": 1e-5, "atol": 1e-7}
_KEPT_FACTORS = 12
_JACOBIAN_DRIFT = 0.01  # relative, in any line's cos λ
_MOST_PARTS = 64
_MOST_STEPS = 5_000  # of one interval


class Adaptive:
    """Integrates the swing equations with scipy's Radau.

    An interval is cut into 1, 2, 4… equal steps, so that the sparse factors of one serve the next.
    Radau still shortens any step that is not accurate.
    """

    def __init__(self, swing: Swing) -> None:
        self._swing, self._parts = swing, 1
        self._cosines = np.zeros(len(swing.network.start))
        self._matrix: Any = None
        self._factors: dict[str, Any] = {}

    def integrate(self, span_s: float, subsamples: Floats) -> None:
        """Advance the state by `span_s`, and write each node's frequency at equally spaced times
        into `subsamples`. It raises an error if it fails."""
        from scipy.integrate import Radau  # slow to load, and seldom needed

        swing, step = self._swing, span_s / self._parts
        steps = {"first_step": step, "max_step": step}
        solver = Radau(
            swing.rates, 0.0, swing.state.copy(), span_s, jac=self._jacobian, **steps, **_TOLERANCES
        )
        solver.lu = self._factorize
        subsamples[0] = solver.f[: subsamples.shape[1]] / swing.network.angle_rate
        subsamples[0, swing.tables.moving] = swing.tables.nodes[FREQUENCY, swing.tables.moving]
        times, seen, longest, least_proposed = np.linspace(0, span_s, len(subsamples)), 1, 0.0, inf
        # Steps may add up to a rounding error less than the span, and Radau fails on that rest.
        for taken in count():
            if seen == len(times):
                break
            if taken == _MOST_STEPS:
                raise PmpcError(f"the integrator failed: its step fell to {solver.step_size:.1g} s")
            if (failure := solver.step()) is not None:
                raise PmpcError(f"the integrator failed: {failure.rstrip('.')}")
            due = slice(seen, seen := int(np.searchsorted(times, solver.t + 1e-12 * span_s)))
            subsamples[due] = self._frequencies(solver, times[due])
            longest = max(longest, solver.step_size)
            least_proposed = min(least_proposed, solver.h_abs)
        if longest < 0.99 * step:
            self._parts = min(2 * self._parts, _MOST_PARTS)
        elif least_proposed > 2.5 * step:
            self._parts = max(self._parts // 2, 1)
        swing.state[:] = solver.y
        vars(solver).clear()  # it refers to itself, which would keep its matrices for long

    def _frequencies(self, solver: Any, times: Floats) -> Floats:
        """Each node's frequency at these times. At a node without inertia, ω is the slope of θ."""
        tables, nudge = self._swing.tables, 1e-4 * solver.step_size
        around = solver.dense_output()(np.concatenate([times - nudge, times + nudge])).T
        before, after, nodes = around[: len(times)], around[len(times) :], tables.nodes.shape[1]
        frequencies = (after - before)[:, :nodes] / (2 * nudge * tables.angle_rate)
        frequencies[:, tables.moving] = (after + before)[:, nodes : nodes + len(tables.moving)] / 2
        return frequencies

    def _jacobian(self, time: float, state: Floats) -> Any:
        """The Jacobian, rebuilt only once the line angles have moved; Newton's method needs no
        more."""
        start = self._swing.tables.nodes[ANGLE]
        angles = self._swing.network.line_angles(start + state[: len(start)])
        cosines = np.cos(self._swing.as_springs(angles))
        drifted = np.abs(cosines - self._cosines) > _JACOBIAN_DRIFT * np.abs(cosines)
        if self._matrix is None or drifted.any():
            self._cosines, self._matrix, self._factors = cosines, self._swing.jacobian(angles), {}
        return self._matrix

    def _factorize(self, matrix: Any) -> Any:
        """The cached factors of Radau's matrix μ/h − J. At the angle of a bus with inertia, J's
        diagonal is zero, so that entry identifies μ/h."""
        key = f"{matrix.diagonal()[self._swing.tables.moving[0]]:.9e}"
        factors = self._factors.pop(key, None) or factorize(matrix, pivot_threshold=1e-3)
        self._factors[key] = factors
        if len(self._factors) > _KEPT_FACTORS:
            del self._factors[next(iter(self._factors))]
        return factors

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": {}}  # SuperLU's cannot be copied
