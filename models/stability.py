"""The stability set: Φ_cvx, and three exact forms of Φ_disc.

Φ_disc asks, at every controlled bus and step, for u = 0 while ω lies strictly between its
thresholds, and for ω u ≤ 0 otherwise. With noisy meters, the thresholds of an idle bus lie a little
further out. That is part of the set, and so the same in every form of it.
"""

from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from .constraints import Expression
from .data import ABOVE, BELOW, BETWEEN, Actuator, Interval, Pattern, Problem
from .variables import meeting


class Piece(NamedTuple):
    """A convex piece of Φ_disc, for one bus and step."""

    input: Interval
    frequency: Interval


def pieces(actuator: Actuator) -> dict[int, Piece]:
    """The three pieces whose union is Φ_disc, by the side on which the reference lies.

    They use the stated thresholds, without the hysteresis of an idle bus.
    """
    low, high = actuator.threshold_hz
    return {
        BELOW: Piece(input=(0, inf), frequency=(-inf, low)),
        BETWEEN: Piece(input=(0, 0), frequency=(-inf, inf)),
        ABOVE: Piece(input=(-inf, 0), frequency=(high, inf)),
    }


def thresholds(m: pyo.ConcreteModel, actuator: Actuator) -> tuple[Expression, Expression]:
    """The lower and upper thresholds at this sample, widened by the hysteresis if the bus is
    idle."""
    (low, high), waiting = actuator.threshold_hz, m.waiting[actuator.bus]
    return (low - waiting, high + waiting) if actuator.hysteresis_hz else (low, high)


def stabilizing(problem: Problem) -> tuple[Actuator, ...]:
    """The actuators that keep the stability set: all of them, or none in a plain MPC."""
    return problem.actuators if problem.has_stability_set else ()


def convex_stability(m: pyo.ConcreteModel, problem: Problem, pattern: Pattern) -> None:
    """Φ_cvx: at each bus and step, the piece that the reference trajectory picks."""
    m.stable_input = pyo.Constraint(m.controlled, m.move_steps)
    m.stable_frequency = pyo.Constraint(m.controlled, m.move_steps)
    for column, actuator in enumerate(stabilizing(problem)):
        i, choices, (low, high) = actuator.bus, pieces(actuator), thresholds(m, actuator)
        for row, k in enumerate(m.move_steps):
            side = int(pattern[row, column])
            piece = choices[side]
            m.stable_input[i, k] = (piece.input[0], m.input[i, k], piece.input[1])
            if side == BELOW:
                m.stable_frequency[i, k] = meeting(m, i, k) <= low
            elif side == ABOVE:
                m.stable_frequency[i, k] = meeting(m, i, k) >= high


def products(input_: Any, frequency: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """The two products that define Φ_disc: it is the set in which neither is positive.

    The arguments may be Pyomo variables or arrays.
    """
    return input_ * (frequency - low), input_ * (frequency - high)


def quadratic_stability(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Φ_disc for a bound by duality: u (ω − ω_thr_low) ≤ 0 and u (ω − ω_thr_high) ≤ 0."""
    threshold = {each.bus: thresholds(m, each) for each in stabilizing(problem)}

    @m.Constraint([0, 1], list(threshold), m.move_steps)
    def stable_product(m: pyo.ConcreteModel, side: int, i: int, k: int) -> Expression:
        return products(m.input[i, k], meeting(m, i, k), *threshold[i])[side] <= 0


def _split_input(m: pyo.ConcreteModel, buses: list[int]) -> None:
    """u = u⁺ − u⁻ with u⁺, u⁻ ≥ 0."""
    m.raising = pyo.Var(buses, m.move_steps, bounds=(0, None), doc="u⁺")
    m.lowering = pyo.Var(buses, m.move_steps, bounds=(0, None), doc="u⁻")
    m.split = pyo.Constraint(
        buses,
        m.move_steps,
        rule=lambda m, i, k: m.input[i, k] == m.raising[i, k] - m.lowering[i, k],
    )


def smooth_stability(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Φ_disc for a local solver: u⁺ (ω − ω_thr_low) ≤ ε and u⁻ (ω_thr_high − ω) ≤ ε.

    It is exact at ε = 0, where `relaxation` is fixed until a solver changes it.
    """
    threshold = {each.bus: thresholds(m, each) for each in stabilizing(problem)}
    _split_input(m, list(threshold))
    m.relaxation = pyo.Var(doc="ε")
    m.relaxation.fix(0)

    @m.Constraint(list(threshold), m.move_steps)
    def raise_only_below(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        return m.raising[i, k] * (meeting(m, i, k) - threshold[i][0]) <= m.relaxation

    @m.Constraint(list(threshold), m.move_steps)
    def lower_only_above(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        return m.lowering[i, k] * (threshold[i][1] - meeting(m, i, k)) <= m.relaxation


@dataclass(frozen=True, eq=False)
class Reach:
    """Bounds that every optimal point keeps, each as moves × actuators × (low, high)."""

    input: NDArray[np.float64]
    frequency: NDArray[np.float64]


def binary_stability(m: pyo.ConcreteModel, problem: Problem, reach: Reach) -> None:
    """Φ_disc for a global solver. One binary allows u⁺ and puts ω below its lower threshold,
    another allows u⁻ and puts ω above its upper one. With neither, ω lies between the two.
    `reach` gives the big-M constants."""
    buses = [each.bus for each in stabilizing(problem)]
    _split_input(m, buses)
    m.below = pyo.Var(buses, m.move_steps, within=pyo.Binary)
    m.above = pyo.Var(buses, m.move_steps, within=pyo.Binary)
    m.switches = pyo.ConstraintList()
    for column, actuator in enumerate(stabilizing(problem)):
        i, (low, high) = actuator.bus, thresholds(m, actuator)
        for row, k in enumerate(m.move_steps):
            least_input, most_input = reach.input[row, column].tolist()
            lowest, highest = reach.frequency[row, column].tolist()
            below, above, frequency = m.below[i, k], m.above[i, k], meeting(m, i, k)
            m.switches.add(m.raising[i, k] <= max(most_input, 0) * below)
            m.switches.add(m.lowering[i, k] <= max(-least_input, 0) * above)
            between = 1 - below - above
            m.switches.add(frequency <= low * below + high * between + highest * above)
            m.switches.add(frequency >= lowest * below + low * between + high * above)
            m.switches.add(below + above <= 1)
