"""The linearized swing equations over one step: the paper's Euler step, and what builds on it."""

from collections.abc import Callable
from typing import NamedTuple

import pyomo.environ as pyo

from .constraints import Expression
from .data import Line, Problem
from .variables import delivered


class StepState(NamedTuple):
    """The state at which the right-hand sides of a step are evaluated."""

    angle: Callable[[str], Expression]  # λ of a line
    frequency: Callable[[int], Expression]  # ω of a bus
    damper_frequency: Callable[[int], Expression]  # the ω that a machine's damper acts on


StateOfStep = Callable[[pyo.ConcreteModel, int], StepState]


def at_start(m: pyo.ConcreteModel, k: int) -> StepState:
    """λ(k) and ω(k), as in the paper."""

    def frequency(i: int) -> Expression:
        return m.frequency[i, k]

    return StepState(lambda line: m.angle[line, k], frequency, frequency)


def euler_step(m: pyo.ConcreteModel, problem: Problem, state: StateOfStep = at_start) -> None:
    """The paper's step, with a = `angle_rate`:

        λ(k+1) = λ(k) + T a D ω(k)
        M (ω(k+1) − ω(k)) / T = −E ω(k) − Dᵀ Y λ(k) + p(k) + u(k)

    At a bus without inertia, the second equation is a balance of power. The other discretizations
    keep these equations, and evaluate their right-hand sides at another `state`.
    """
    step_s = problem.step_s

    @m.Constraint(m.lines, m.steps)
    def angle_step(m: pyo.ConcreteModel, line: str, k: int) -> Expression:
        rate = angle_rate(problem, problem.line(line), state(m, k).frequency)
        return m.angle[line, k + 1] == m.angle[line, k] + step_s * rate

    @m.Constraint(m.inertial, m.steps)
    def swing(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        change = m.frequency[i, k + 1] - m.frequency[i, k]
        return problem.bus(i).inertia / step_s * change == net_power(m, problem, i, k, state(m, k))

    @m.Constraint(m.inertialess, m.steps)
    def balance(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        return net_power(m, problem, i, k, at_start(m, k)) == 0


def angle_rate(problem: Problem, line: Line, frequency: Callable[[int], Expression]) -> Expression:
    """a D ω, the rate at which the angle across a line grows."""
    return problem.angle_rate * (frequency(line.start) - frequency(line.end))


def net_power(
    m: pyo.ConcreteModel, problem: Problem, i: int, k: int, state: StepState
) -> Expression:
    """−E ω − Dᵀ Y λ + p + u at bus i.

    A machine's input goes in at its terminal. In a model of rotors alone, p holds their metered
    flows, and each rotor gets its share s of every input. `Problem.feeding` has both cases.
    """
    damping = problem.bus(i).damping * state.frequency(i)
    outflow = sum(b * flow_angle(m, problem, line, state) for line, b in problem.leaving.get(i, ()))
    control = sum(share * delivered(m, j, k) for j, share in problem.feeding.get(i, ()))
    return -damping - outflow + m.forecast[i, k] + control


def flow_angle(m: pyo.ConcreteModel, problem: Problem, line: Line, state: StepState) -> Expression:
    """The flow over a line, divided by its susceptance. On an ordinary line that is λ.

    A tie line keeps its measured flow. The link from a rotor to its terminal carries λ + τ dλ/dt,
    where τ is the time constant of the machine's damper windings.
    """
    if line.name not in m.lines:
        return m.measured_angle[line.name]
    if not line.damper_s:
        return state.angle(line.name)
    slip = angle_rate(problem, line, state.damper_frequency)
    return state.angle(line.name) + line.damper_s * slip


def at_end(m: pyo.ConcreteModel, k: int) -> StepState:
    """λ(k+1) and ω(k+1), for the implicit (backward) Euler method."""

    def frequency(i: int) -> Expression:
        return m.end_frequency[i, k] if i in m.inertialess else m.frequency[i, k + 1]

    return StepState(lambda line: m.angle[line, k + 1], frequency, frequency)


def at_midpoint(m: pyo.ConcreteModel, k: int) -> StepState:
    """The mean of the step's start and end, for the midpoint rule, which damps no oscillation.

    A bus without inertia counts at the end of the step. At the midpoint, its jumps would ring.
    """

    def angle(line: str) -> Expression:
        return 0.5 * m.angle[line, k] + 0.5 * m.angle[line, k + 1]

    def frequency(i: int) -> Expression:
        if i in m.inertialess:
            return m.end_frequency[i, k]
        return 0.5 * m.frequency[i, k] + 0.5 * m.frequency[i, k + 1]

    return StepState(angle, frequency, frequency)


def end_balance(m: pyo.ConcreteModel, problem: Problem, state: StateOfStep) -> None:
    """The balance of power at a bus without inertia, at the end of each step.

    It defines that bus's ω there, which only the implicit method and the midpoint rule use. A
    damper carries the same power as in the swing equation of its rotor.
    """

    @m.Constraint(m.end_frequency.index_set())
    def end_balance(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        end = at_end(m, k)._replace(damper_frequency=state(m, k).frequency)
        return net_power(m, problem, i, k, end) == 0


def dynamics(m: pyo.ConcreteModel, problem: Problem) -> None:
    """The swing equations in the problem's discretization."""
    state = {"euler": at_start, "implicit": at_end, "midpoint": at_midpoint}[problem.discretization]
    euler_step(m, problem, state)
    end_balance(m, problem, state)
