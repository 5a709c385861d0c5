"""The swing equations in equal steps of the Radau IIA method, on kept factors.

The method is of order 5, and lets the jumps of buses without inertia die away at any step. An
interval is cut into 1, 2, 4… steps, until an estimate of each node's error in Hz is small enough.
See E. Hairer and G. Wanner, Solving Ordinary Differential Equations II, section IV.8.
"""

import numpy as np

from pmpc.basics.arrays import Bools, ComplexVector, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct
from pmpc.plant.integrators.nodal import NodalPattern, factor, pattern_of, solve
from pmpc.plant.swing import INERTIA, SUBSAMPLES, Swing, SwingTables, derivative

# Tolerances on one step's error estimate. That is of order 3, so the true error is far smaller. A
# machine's errors add up over a run, while those of a bus without inertia die away at once.
_MACHINE_HZ, _WATCHED_HZ, _OTHER_HZ = 2e-6, 1e-5, 1e-3
_NEWTON_SPEED, _NEWTON_ANGLE = 1e-2, 0.1  # of those, for what Newton's method may leave
_STALE, _MOST_ITERATIONS = 4, 15  # at each multiple of the first, the factors are made anew
_MOST_PARTS = 512
_EASY = 0.04  # of the tolerance; twice the step has up to 16 times the error

# A step's change is the cubic through 0 and the stages Z, at these shares of the step.
_NODES = np.array([0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1])
_CUBIC = np.linalg.inv(_NODES[:, None] ** np.arange(1, 4))  # from Z to the terms in t, t² and t³
_SLOPES = np.arange(1, 4) * _NODES[:, None] ** np.arange(3) @ _CUBIC  # at the stages
# In the eigenvectors of that matrix, Newton's step is one real system and one complex one.
_values, _vectors = np.linalg.eig(_SLOPES)
_order = np.argsort(_values.imag)[[1, 2, 0]]
_REAL, _COMPLEX = float(_values[_order[0]].real), complex(_values[_order[1]])
_OUT = np.ascontiguousarray(_vectors[:, _order])
_IN = np.linalg.inv(_OUT)


class FixedStep(Struct):
    pattern: NodalPattern
    tolerance: Vector  # by node
    real: Vector  # the factors
    complex: ComplexVector
    vectors: Matrix  # Z, the rates there, the state, its rates, and three spare
    wave: ComplexVector
    spare: ComplexVector
    parts: int = 1  # into which the next interval is cut
    step_s: float = 0.0  # that the factors are for


def fixed_step_for(swing: Swing, watched: Bools) -> FixedStep:
    """The frequency of `watched` nodes is wanted closely even if they have no inertia."""
    pattern, size = pattern_of(swing.network), len(swing.state)
    light, entries = np.where(watched, _WATCHED_HZ, _OTHER_HZ), len(pattern.columns) + len(watched)
    return FixedStep(
        pattern,
        np.where(swing.network.has_machine, _MACHINE_HZ, light),
        np.zeros(entries),
        np.zeros(entries, dtype=complex),
        np.zeros((11, size)),
        *np.zeros((2, size), dtype=complex),
    )


@kernel
def integrate(
    net: SwingTables, room: FixedStep, span: float, state: Vector, subsamples: Matrix
) -> bool:
    """Advance the state by `span`, and write each node's frequency into `subsamples`, at equally
    spaced times from the start to the end. Returns False, and leaves the state, if no step is
    accurate."""
    parts, now, rates = room.parts, room.vectors[6], room.vectors[7]
    while parts <= _MOST_PARTS:
        for at in range(len(state)):
            now[at] = state[at]
        derivative(net, 0.0, now, rates)
        for i in range(subsamples.shape[1]):
            subsamples[0, i] = rates[i] / net.angle_rate
        for at, i in enumerate(net.moving):
            subsamples[0, i] = state[subsamples.shape[1] + at]
        worst, step = 0.0, span / parts
        for part in range(parts):
            if not _stages(net, room, part * step, step):
                worst = np.inf
                break
            # What is left of a jump dies within a step or two, so it counts only where it shows.
            worst = max(worst, _error(net, room, step, (part + 1) * SUBSAMPLES >= parts))
            if worst > 1:
                break
            for subsample in range(
                part * SUBSAMPLES // parts + 1, (part + 1) * SUBSAMPLES // parts + 1
            ):
                _subsample(
                    net, room, subsample * parts / SUBSAMPLES - part, step, subsamples[subsample]
                )
            for at in range(len(state)):
                now[at] += room.vectors[2, at]
                rates[at] = room.vectors[5, at]
        if worst <= 1:
            room.parts = max(parts // 2, 1) if worst < _EASY else parts
            for at in range(len(state)):
                state[at] = now[at]
            return True
        parts *= 2
    room.parts = _MOST_PARTS
    return False


@kernel
def _stages(net: SwingTables, room: FixedStep, time: float, step: float) -> bool:
    """Find the Z at which the cubic's slopes are the rates. Returns whether that converges."""
    v, real, work, wave = room.vectors, room.vectors[8], room.vectors[9], room.wave
    count, size, per_step = len(room.tolerance), v.shape[1], 1 / step
    for at in range(size):
        v[0, at] = v[1, at] = v[2, at] = 0.0
        real[at] = (_IN[0, 0] + _IN[0, 1] + _IN[0, 2]).real * v[7, at]
        wave[at] = (_IN[1, 0] + _IN[1, 1] + _IN[1, 2]) * v[7, at]
    for iteration in range(_MOST_ITERATIONS):
        if (iteration + 1) % _STALE == 0 or abs(room.step_s * per_step - 1) > 1e-6:
            room.step_s, middle = step, v[10]
            for at in range(size):
                middle[at] = v[6, at] + v[1, at]
            factor(net, room.pattern, middle, _REAL * per_step, room.real, work)
            factor(net, room.pattern, middle, _COMPLEX * per_step, room.complex, room.spare)
        solve(net, room.pattern, _REAL * per_step, room.real, real, work)
        solve(net, room.pattern, _COMPLEX * per_step, room.complex, wave, room.spare)
        for j in range(3):
            for at in range(size):
                v[j, at] += _OUT[j, 0].real * real[at] + 2 * (_OUT[j, 1] * wave[at]).real
                work[at] = v[6, at] + v[j, at]
            derivative(net, time + _NODES[j] * step, work, v[3 + j])

        for at in range(size):
            a, b, c = v[0, at] * per_step, v[1, at] * per_step, v[2, at] * per_step
            first = v[3, at] - (_SLOPES[0, 0] * a + _SLOPES[0, 1] * b + _SLOPES[0, 2] * c)
            second = v[4, at] - (_SLOPES[1, 0] * a + _SLOPES[1, 1] * b + _SLOPES[1, 2] * c)
            third = v[5, at] - (_SLOPES[2, 0] * a + _SLOPES[2, 1] * b + _SLOPES[2, 2] * c)
            real[at] = _IN[0, 0].real * first + _IN[0, 1].real * second + _IN[0, 2].real * third
            wave[at] = _IN[1, 0] * first + _IN[1, 1] * second + _IN[1, 2] * third
            work[at] = abs(first) + abs(second) + abs(third)
        met = 0
        for i in range(count):
            met += work[i] <= _NEWTON_ANGLE * net.angle_rate * room.tolerance[i]
        for at in range(len(net.moving)):
            met += work[count + at] * step <= _NEWTON_SPEED * _MACHINE_HZ
        if met == count + len(net.moving):
            return True
    return False


@kernel
def _error(net: SwingTables, room: FixedStep, step: float, light: bool) -> float:
    """A step's estimated error as a share of the tolerance, from how far the cubic's first slope is
    from the rates."""
    v, error, count = room.vectors, room.vectors[8], len(room.tolerance)
    for at in range(v.shape[1]):
        slope = _CUBIC[0, 0] * v[0, at] + _CUBIC[0, 1] * v[1, at] + _CUBIC[0, 2] * v[2, at]
        error[at] = v[7, at] - slope / step
    solve(net, room.pattern, _REAL / step, room.real, error, v[9])
    worst, hertz = 0.0, _REAL / step / net.angle_rate
    for at in range(len(net.moving)):
        worst = max(worst, abs(error[count + at]) / _MACHINE_HZ)
    for i in range(count if light else 0):
        if net.nodes[INERTIA, i] == 0:
            worst = max(worst, abs(error[i]) * hertz / room.tolerance[i])
    return worst


@kernel
def _subsample(net: SwingTables, room: FixedStep, share: float, step: float, out: Vector) -> None:
    """Write each node's frequency at this share of the step into `out`.

    Without inertia, ω is the slope of θ. Taken from the balance of power, it would hold the error
    of interpolating θ many million times over.
    """
    v, count = room.vectors, len(out)
    a, b, c = _weights(1.0, 2 * share, 3 * share**2)
    for i in range(count):
        out[i] = (a * v[0, i] + b * v[1, i] + c * v[2, i]) * (1 / (step * net.angle_rate))
    a, b, c = _weights(share, share**2, share**3)
    for at, i in enumerate(net.moving):
        out[i] = (
            v[6, count + at] + a * v[0, count + at] + b * v[1, count + at] + c * v[2, count + at]
        )


@kernel
def _weights(a: float, b: float, c: float) -> tuple[float, float, float]:
    """The weights of the three stages, from the weights of the cubic's three terms."""
    return (
        a * _CUBIC[0, 0] + b * _CUBIC[1, 0] + c * _CUBIC[2, 0],
        a * _CUBIC[0, 1] + b * _CUBIC[1, 1] + c * _CUBIC[2, 1],
        a * _CUBIC[0, 2] + b * _CUBIC[1, 2] + c * _CUBIC[2, 2],
    )
