"""Trajectories of the linearized model: under given inputs, or under the reference law."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints, unsigned
from pmpc.basics.factorization import factorize
from pmpc.basics.jit import kernel
from pmpc.models import Instant, Problem
from pmpc.models.data import ABOVE, BELOW, BETWEEN, Pattern
from pmpc.network.linear import Linear
from pmpc.solvers.signals import Signals

_Law = tuple[float, float, float, float, float, float]  # safe bounds, thresholds and gains


class Predictor:
    """Steps through the dynamics of `pmpc.models.constraints`, writing the states to `signals`."""

    def __init__(self, problem: Problem) -> None:
        model = Linear.of(problem)
        self.signals = Signals(problem)
        self.controlled = ints([model.position[each.bus] for each in problem.actuators])
        self.protected = ints([model.position[band.bus] for band in problem.bands])
        self.thresholds = floats([each.threshold_hz for each in problem.actuators])
        self._shape = (problem.horizon_steps, len(problem.actuators))

        column = {each.bus: at for at, each in enumerate(problem.actuators)}
        laws = []
        for band in problem.bands:
            actuator = problem.actuators[column[band.bus]]
            limits = actuator.limit_pu if actuator.saturates else (-inf, inf)
            laws.append((*band.safe_hz, *actuator.threshold_hz, *band.barrier_gain, *limits))
        implicit = problem.discretization == "implicit"
        momentum = model.inertia / problem.step_s
        response = 1 / np.where(momentum > 0, momentum, model.damping)
        self._arguments = (
            floats([momentum, model.damping, response]),
            unsigned(np.array([model.start, model.end]).reshape(2, -1) % (len(momentum) + 1)),
            model.susceptance,
            problem.step_s * problem.angle_rate,
            implicit,
            *_step_factors(model, problem.step_s),
            unsigned(self.controlled),
            unsigned([column[band.bus] for band in problem.bands]),
            floats(laws).reshape(-1, 8),
            self.signals.angle,
            self.signals.frequency,
            self.signals.end_frequency,
            self.signals.forecast,
        )

    def load(self, instant: Instant) -> None:
        signals = self.signals
        signals.angle[0] = instant.angle
        signals.frequency[0] = instant.frequency
        signals.forecast[:] = instant.forecast
        signals.previous_input[:] = instant.previous_input
        signals.softened[:] = instant.softened

    def respond(self, inputs: Floats) -> None:
        """Predict the states under these inputs, steps × actuators."""
        _roll_out(False, inputs, *self._arguments)

    def reference(self) -> Floats:
        """Predict the states under the barrier law, and return its inputs."""
        inputs = np.zeros(self._shape)
        _roll_out(True, inputs, *self._arguments)
        return inputs

    @property
    def frequency(self) -> Floats:
        """The predicted ω(k) that goes with each input u(k)."""
        return self.signals.frequency[:-1, self.controlled]

    def pattern(self) -> Pattern:
        """On which side of its thresholds each predicted frequency lies."""
        pattern = np.empty(self._shape, dtype=np.int64)
        _sides(self.signals.frequency, self.controlled, self.thresholds, pattern)
        return pattern


class _Factors(NamedTuple):
    """L D Lᵀ of the implicit step's matrix, with L by columns and below its diagonal."""

    order: Ints
    starts: Ints
    rows: Ints
    values: Floats
    diagonal: Floats


def _step_factors(model: Linear, step_s: float) -> _Factors:
    """Backward Euler solves (M/T + E + T a DᵀYD) ω(k+1) = M ω(k)/T + p + u − DᵀY λ(k)."""
    lu = factorize(
        sparse.diags_array(model.inertia / step_s + model.damping) + step_s * model.coupling
    )
    below = sparse.csc_array(sparse.tril(lu.L, k=-1))
    return _Factors(
        unsigned(lu.perm_c),
        unsigned(below.indptr),
        unsigned(below.indices),
        floats(below.data),
        floats(lu.U.diagonal()),
    )


@kernel
def _barrier_input(law: _Law, frequency: float, arriving: float, damping: float) -> float:
    """The paper's u^a at a bus with inertia, where v = ϑ − E ω."""
    safe_low, safe_high, low, high, gain_low, gain_high = law
    drift = arriving - damping * frequency
    if frequency > high:
        return min(0.0, gain_high * (safe_high - frequency) / (frequency - high) - drift)
    if frequency < low:
        return max(0.0, gain_low * (safe_low - frequency) / (low - frequency) - drift)
    return 0.0


@kernel
def _clipping_input(law: _Law, arriving: float, damping: float) -> float:
    """Without inertia, the least input that puts ω = (ϑ + u) / E in the band."""
    return min(max(arriving, damping * law[0]), damping * law[1]) - arriving


@kernel
def _roll_out(
    follow_law: bool,
    inputs: Floats,
    buses: Floats,
    ends: Ints,
    susceptance: Floats,
    angle_step: float,
    implicit: bool,
    order: Ints,
    starts: Ints,
    rows: Ints,
    values: Floats,
    diagonal: Floats,
    controlled: Ints,
    law_columns: Ints,
    laws: Floats,
    angle: Floats,
    frequency: Floats,
    end_frequency: Floats,
    forecast: Floats,
) -> None:
    momentum, damping = buses[0], buses[1]  # M / T and E
    response = buses[2]  # T / M, or 1 / E without inertia
    count = len(damping)
    power = np.empty(count + 1)  # the last place takes the far ends of the tie lines
    work = np.empty(count)
    for k in range(len(inputs)):
        for i in range(count):
            power[i] = forecast[k, i]
        for line in range(len(susceptance)):
            flow = susceptance[line] * angle[k, line]
            power[ends[0, line]] -= flow
            power[ends[1, line]] += flow

        if follow_law:
            for band in range(len(law_columns)):
                column, row = law_columns[band], laws[band]
                i = controlled[column]
                law = row[0], row[1], row[2], row[3], row[4], row[5]
                if momentum[i] > 0:
                    wanted = _barrier_input(law, frequency[k, i], power[i], damping[i])
                else:
                    wanted = _clipping_input(law, power[i], damping[i])
                inputs[k, column] = min(max(wanted, row[6]), row[7])
        for column in range(len(controlled)):
            power[controlled[column]] += inputs[k, column]

        for i in range(count):
            if momentum[i] == 0:
                frequency[k, i] = power[i] * response[i]
            elif not implicit:
                change = (power[i] - damping[i] * frequency[k, i]) * response[i]
                frequency[k + 1, i] = frequency[k, i] + change
        if implicit:
            for i in range(count):
                work[order[i]] = power[i] + momentum[i] * frequency[k, i]
            for j in range(count):
                for at in range(starts[j], starts[j + 1]):
                    work[rows[at]] -= values[at] * work[j]
            for j in range(count - 1, -1, -1):
                work[j] /= diagonal[j]
                for at in range(starts[j], starts[j + 1]):
                    work[j] -= values[at] * work[rows[at]]
            for i in range(count):
                frequency[k + 1, i] = end_frequency[k, i] = work[order[i]]

        acting = k + 1 if implicit else k
        for line in range(len(susceptance)):
            a, b = ends[0, line], ends[1, line]
            slip = frequency[acting, a] - frequency[acting, b] if max(a, b) < count else 0.0
            angle[k + 1, line] = angle[k, line] + angle_step * slip


@kernel
def _sides(frequency: Floats, controlled: Ints, thresholds: Floats, pattern: Pattern) -> None:
    for k in range(len(pattern)):
        for column, i in enumerate(controlled):
            if frequency[k, i] <= thresholds[column, 0]:
                pattern[k, column] = BELOW
            else:
                pattern[k, column] = ABOVE if frequency[k, i] >= thresholds[column, 1] else BETWEEN
