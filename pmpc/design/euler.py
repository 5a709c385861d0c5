"""Whether Euler's method, the paper's discretization, is stable at a given step."""

from collections.abc import Mapping
from math import floor, inf, log10

import numpy as np
from scipy import sparse

from pmpc.basics.errors import InputError
from pmpc.design.transition import states_of
from pmpc.models import Problem
from pmpc.solvers.compiler import Compiled

_EXACT_UP_TO = 600  # buses; eigenvalues take a dense matrix


def require_stable_step(problems: Mapping[Problem, Compiled]) -> None:
    steps = {problem: largest_stable_step(problem, each) for problem, each in problems.items()}
    worst = min(steps, key=steps.__getitem__)
    if worst.step_s > (largest := steps[worst]):
        digit = 10 ** (floor(log10(largest)) - 2)
        exact = len(worst.buses) <= _EXACT_UP_TO
        raise InputError(
            f"control.step_s is {worst.step_s:g}, at which Euler's method "
            f"{'is unstable' if exact else 'may be unstable'} on this network; the largest step "
            f"{'that works' if exact else 'known to work'} is {floor(largest / digit) * digit:.3g} "
            's, and discretization = "implicit" works at any step'
        )


def largest_stable_step(problem: Problem, compiled: Compiled) -> float:
    """The largest T with |1 + T μ| ≤ 1 for every mode μ; on a large network, a bound below it."""
    rates, lines = _rates(problem, compiled)
    if len(problem.buses) <= _EXACT_UP_TO:
        modes = np.linalg.eigvals(rates.toarray())
        modes = modes[(modes.real < 0) & (np.abs(modes) > 1e-7 * np.abs(modes).max(initial=0))]
        return float((-2 * modes.real / np.abs(modes) ** 2).min(initial=inf))

    # Every mode solves m μ² + e μ + l = 0, with Rayleigh quotients of M, E and the coupling. It is
    # stable for T ≤ 2 m / e and T ≤ e / l, and l / e is a rate of the network without inertia.
    own = rates.diagonal()[lines:]
    if not (own < 0).all():
        return inf  # no step would make an undamped model decay
    light = rates[:lines, lines:] @ sparse.diags_array(1 / own) @ rates[lines:, :lines]
    fastest = abs(rates[:lines, :lines] - light).sum(axis=1).max()
    return float(min(1 / fastest, (-2 / own).min(initial=inf)))


def _rates(problem: Problem, compiled: Compiled) -> tuple[sparse.csr_array, int]:
    """(A − I) / T, where x(1) = A x(0) in the compiled model, and how many of the x are angles."""
    states = states_of(problem, compiled)
    step = compiled.dynamics.sparse_response(states.following)[:, states.now]
    return (step - sparse.eye_array(len(states.now))).tocsr() / problem.step_s, states.lines
