"""Whether Euler's method, the paper's discretization, is stable at a given step."""

from collections.abc import Collection
from math import floor, inf, log10

import numpy as np

from pmpc.basics.errors import InputError
from pmpc.models import Problem
from pmpc.network.linear import Linear

_EXACT_UP_TO = 600  # buses; eigenvalues take a dense matrix


def require_stable_step(problems: Collection[Problem]) -> None:
    worst = min(problems, key=largest_stable_step)
    largest = largest_stable_step(worst)
    if worst.step_s > largest:
        digit = 10 ** (floor(log10(largest)) - 2)
        exact = len(worst.buses) <= _EXACT_UP_TO
        raise InputError(
            f"control.step_s is {worst.step_s:g}, at which Euler's method "
            f"{'is unstable' if exact else 'may be unstable'} on this network; the largest step "
            f"{'that works' if exact else 'known to work'} is {floor(largest / digit) * digit:.3g} "
            's, and discretization = "implicit" works at any step'
        )


def largest_stable_step(problem: Problem) -> float:
    """The largest T with |1 + T μ| ≤ 1 for every mode μ; on a large network, a bound below it."""
    model = Linear.of(problem)
    inertia, damping = model.inertia, model.damping
    moving = np.flatnonzero(inertia)
    if len(inertia) > _EXACT_UP_TO:
        # Every mode solves m μ² + e μ + l = 0 with Rayleigh quotients of M, E and the coupling.
        swinging = damping / abs(model.coupling).sum(axis=1)
        return float(min(swinging.min(), (2 * inertia / damping)[moving].min(initial=inf)))

    # The states are θ of every bus, then ω of those with inertia.
    count, coupling = len(inertia), model.coupling.toarray()
    speeds = count + np.arange(len(moving))
    matrix = np.zeros((count + len(moving),) * 2)
    matrix[:count, :count] = -coupling * ((inertia == 0) / damping)[:, None]
    matrix[moving, speeds] = 1
    matrix[speeds, :count] = -coupling[moving] / inertia[moving, None]
    matrix[speeds, speeds] = -damping[moving] / inertia[moving]
    modes = np.linalg.eigvals(matrix)
    modes = modes[(modes.real < 0) & (np.abs(modes) > 1e-9 * np.abs(modes).max())]
    return float((-2 * modes.real / np.abs(modes) ** 2).min(initial=inf))
