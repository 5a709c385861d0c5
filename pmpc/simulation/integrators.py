"""scipy's stiff integrators, started afresh for each stretch because the input jumps."""

from itertools import count
from math import inf
from typing import Any, Protocol

import numpy as np
from scipy.integrate import Radau, odeint

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import PmpcError
from pmpc.basics.factorization import factorize
from pmpc.simulation.swing import Swing, derivative

_DENSE_UP_TO = 250  # states
# LSODA starts each stretch with an explicit method, which a very stiff network stalls. Up to this
# many Hz for each radian, its error in the angles also stays under 1e-6 Hz.
_MILD_HZ_PER_RAD = 1e4
_LSODA_TOLERANCES = {"rtol": 1e-8, "atol": 1e-10}
# Radau's error estimate is two orders below its solution, which is so much better than asked for.
_RADAU_TOLERANCES = {"rtol": 1e-5, "atol": 1e-7}
_KEPT_FACTORS = 12
_JACOBIAN_DRIFT = 0.01  # relative, in any line's cos λ
_MOST_PARTS = 64
_MOST_STEPS = 5_000  # of one stretch


class Integrator(Protocol):
    interpolates: bool  # whether a state before the last is exact enough to go on from

    def integrate(self, state: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The state, and the frequency of each bus, at each of `times`, which start at 0."""


def integrator_for(swing: Swing) -> Integrator:
    mild = swing.size <= _DENSE_UP_TO and swing.sensitivity <= _MILD_HZ_PER_RAD
    return Lsoda(swing) if mild else SparseRadau(swing)


class _Jacobian:
    """Rebuilt only once the line angles have moved; Newton's method needs no more."""

    def __init__(self, swing: Swing, dense: bool) -> None:
        self._swing, self._dense = swing, dense
        self._cosines = np.zeros_like(swing.line_angles)
        self.matrix: Any = None

    def __call__(self, time: float, state: Floats) -> Any:
        network = self._swing.network
        angles = self._swing.line_angles + state[network.start] - state[network.end]
        cosines = np.cos(angles)
        drifted = np.abs(cosines - self._cosines) > _JACOBIAN_DRIFT * np.abs(cosines)
        if self.matrix is None or drifted.any():
            matrix = self._swing.jacobian(angles)
            self._cosines, self.matrix = cosines, matrix.toarray() if self._dense else matrix
        return self.matrix


class Lsoda:
    """For small networks, where the time goes to Python rather than to linear algebra."""

    interpolates = True

    def __init__(self, swing: Swing) -> None:
        self._swing, self._jacobian = swing, _Jacobian(swing, dense=True)

    def integrate(self, state: Floats, times: Floats) -> tuple[Floats, Floats]:
        states, report = odeint(
            derivative,
            state,
            times,
            args=self._swing.arguments,
            Dfun=lambda time, state, *_: self._jacobian(time, state),
            mxstep=1_000_000,
            tfirst=True,
            full_output=True,
            **_LSODA_TOLERANCES,
        )
        if report["message"] != "Integration successful.":
            raise PmpcError(f"the integrator failed: {report['message'].rstrip('.')}")
        return states, self._swing.frequencies(times, states)


class SparseRadau:
    """For large or very stiff networks. A stretch is cut into 1, 2, 4… equal steps, so that the
    sparse factors of one serve the next. Radau still shortens any step that is not accurate."""

    interpolates = False

    def __init__(self, swing: Swing) -> None:
        self._swing, self._jacobian = swing, _Jacobian(swing, dense=False)
        self._factored: Any = None  # the Jacobian that the factors belong to
        self._factors: dict[str, Any] = {}
        self._parts = 1

    def integrate(self, state: Floats, times: Floats) -> tuple[Floats, Floats]:
        swing, span, step = self._swing, times[-1], times[-1] / self._parts
        solver = Radau(
            lambda time, state: derivative(time, state, *swing.arguments),
            0.0,
            state,
            span,
            jac=self._jacobian,
            first_step=step,
            max_step=step,
            **_RADAU_TOLERANCES,
        )
        solver.lu = self._factorize
        frequencies = [swing.frequencies(times[:1], floats([state]))[0]]
        longest, least_proposed = 0.0, inf
        # Steps may add up to a rounding error less than the span, and Radau fails on that rest.
        for taken in count():
            if len(frequencies) == len(times):
                break
            if taken == _MOST_STEPS:
                raise PmpcError(f"the integrator failed: its step fell to {solver.step_size:.1g} s")
            if (failure := solver.step()) is not None:
                raise PmpcError(f"the integrator failed: {failure.rstrip('.')}")
            due = times[len(frequencies) : np.searchsorted(times, solver.t + 1e-12 * span)]
            frequencies.extend(self._frequencies(solver, due))
            longest = max(longest, solver.step_size)
            least_proposed = min(least_proposed, solver.h_abs)
        if longest < 0.99 * step:
            self._parts = min(2 * self._parts, _MOST_PARTS)
        elif least_proposed > 2.5 * step:
            self._parts = max(self._parts // 2, 1)
        state = solver.y
        vars(solver).clear()  # it refers to itself, which would keep its matrices for long
        return np.broadcast_to(state, (len(times), len(state))), floats(frequencies)

    def _frequencies(self, solver: Any, times: Floats) -> Floats:
        """Without inertia, ω is taken from the slope of θ. Taken from the balance of power, it
        would hold the error of interpolating θ many million times over."""
        swing, nudge = self._swing, 1e-4 * solver.step_size
        around = solver.dense_output()(np.concatenate([times - nudge, times + nudge])).T
        before, after = around[: len(times)], around[len(times) :]
        network = swing.network
        frequencies = (after - before)[:, : len(network.buses)] / (2 * nudge * network.angle_rate)
        frequencies[:, swing.moving] = (after + before)[:, swing.speeds] / 2
        return frequencies

    def _factorize(self, matrix: Any) -> Any:
        """The matrix is μ/h − J. At the angle of a bus with inertia, J's diagonal is zero."""
        if self._jacobian.matrix is not self._factored:
            self._factored, self._factors = self._jacobian.matrix, {}
        key = f"{matrix.diagonal()[self._swing.moving[0]]:.9e}"
        factors = self._factors.pop(key, None) or factorize(matrix, pivot_threshold=1e-3)
        self._factors[key] = factors
        if len(self._factors) > _KEPT_FACTORS:
            del self._factors[next(iter(self._factors))]
        return factors
