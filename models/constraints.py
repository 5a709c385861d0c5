"""The cost and the constraints that Q_disc and Q_cvx share."""

from math import isinf
from typing import Any, TypeAlias

import pyomo.environ as pyo

from .data import Band, Problem
from .index_sets import band_spans
from .variables import sent, watched

Expression: TypeAlias = Any  # Pyomo's expressions have no common static type


def cost(m: pyo.ConcreteModel, problem: Problem) -> None:
    """g = Σ c u² + Σ d β² + Σ e γ² + Σ f μ², a plain sum over the steps with no factor T.

    With a user's policy π, the effort is Σ c (u − π)², which makes the plan a safety filter.
    """
    c = {each.bus: each.effort_weight for each in problem.actuators}
    d = {each.bus: each.excess_weight for each in problem.actuators}
    e = {band.bus: band.violation_weight for band in problem.bands}
    f = {band.bus: band.miss_weight for band in problem.bands}
    length, span = problem.moves, band_spans(m, problem)

    def effort(i: int, k: int) -> Expression:
        return m.input[i, k] - m.policy_input[i] if problem.has_policy else m.input[i, k]

    m.cost = pyo.Objective(
        expr=sum(c[i] * effort(i, k) ** 2 for i, k in m.input)
        + sum(length[k] * d[i] * m.excess[i, k] ** 2 for i, k in m.excess)
        + sum(span[i, k] * e[i] * m.violation[i, k] ** 2 for i, k in m.violation)
        + sum(span[i, k] * f[i] * m.band_miss[i, k] ** 2 for i, k in m.band_miss)
    )


def initial_state(m: pyo.ConcreteModel, problem: Problem) -> None:
    """λ(0) = sin λ₀, and ω(0) = ω₀ where there is inertia. Elsewhere that would pin u(0)."""
    m.initial_angle = pyo.Constraint(
        m.lines, rule=lambda m, line: m.angle[line, 0] == m.measured_angle[line]
    )
    m.initial_frequency = pyo.Constraint(
        m.inertial, rule=lambda m, i: m.frequency[i, 0] == m.measured_frequency[i]
    )


def settling(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Define the settled frequency of each bus without inertia.

    At such a bus, ω jumps with every change of power. What is left once the jump has died away is a
    weighted mean of the machines' frequencies, and it moves as they do.
    """
    follows = {each.bus: each.follows for each in problem.actuators}

    @m.Constraint(m.settling_buses, m.samples)
    def settled_mean(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        change = sum(w * (m.frequency[j, k] - m.measured_frequency[j]) for j, w in follows[i])
        return m.settled_frequency[i, k] == m.measured_settled[i] + change


def long_moves(m: pyo.ConcreteModel, problem: Problem) -> None:
    """u(k) = u(k − 1) within a move.

    The dynamics keep their short steps, because long steps would damp the oscillations.
    """
    later = [k for k in m.steps if k not in m.move_steps]
    m.held_input = pyo.Constraint(
        m.controlled, later, rule=lambda m, i, k: m.input[i, k] == m.input[i, k - 1]
    )


def input_limits(m: pyo.ConcreteModel, problem: Problem) -> None:
    """u^min − ξ β(k) ≤ u(k) ≤ u^max + ξ β(k), for each limit that is finite."""
    low = {each.bus: each.limit_pu[0] for each in problem.actuators if not isinf(each.limit_pu[0])}
    high = {each.bus: each.limit_pu[1] for each in problem.actuators if not isinf(each.limit_pu[1])}

    def excess(i: int, k: int) -> Expression:
        return m.excess[i, k] if i in m.soft_limited else 0

    m.input_floor = pyo.Constraint(
        list(low), m.move_steps, rule=lambda m, i, k: low[i] - excess(i, k) <= m.input[i, k]
    )
    m.input_ceiling = pyo.Constraint(
        list(high), m.move_steps, rule=lambda m, i, k: m.input[i, k] <= high[i] + excess(i, k)
    )


def line_limits(m: pyo.ConcreteModel, problem: Problem) -> None:
    """u^low ≤ u(k) ≤ u^high, which keeps the angles across the lines within their limit.

    The caps are given at each sample. They always admit u = 0, so the stability condition can
    still be met. They have no slack: the angles take precedence over the band.
    """
    capped = m.controlled if problem.moving_limits else []
    m.line_floor = pyo.Constraint(
        capped, m.move_steps, rule=lambda m, i, k: m.input_cap[i, "low"] <= m.input[i, k]
    )
    m.line_ceiling = pyo.Constraint(
        capped, m.move_steps, rule=lambda m, i, k: m.input[i, k] <= m.input_cap[i, "high"]
    )


def safe_band(m: pyo.ConcreteModel, problem: Problem) -> None:
    """ω_low + ι(k) − κ (γ(k) − δ) − μ(k) ≤ ω(k) ≤ ω_high − ι(k) + κ (γ(k) − δ) + μ(k).

    Since γ = 0 where κ = 0, κ (γ − δ) equals γ − κ δ, in which κ moves only a bound.
    The miss μ is not in the paper. It is 0 unless no input can hold the band. Nor is ι, by which
    an edge may move inward to share the work or to limit RoCoF. It is given, and never negative.
    """
    bands = {band.bus: band for band in problem.bands}

    def leeway(i: int, side: str, k: int) -> Expression:
        miss = m.band_miss[i, k] if bands[i].miss_weight else 0
        inward = m.inward[i, side, k] if problem.moving_edges else 0
        return m.violation[i, k] - m.softened[i] * bands[i].recovery_hz + miss - inward

    kept = {
        (i, k): heading(m, problem, bands[i], k - 1) if bands[i].approach_s else watched(m, i, k)
        for i, k in m.band_samples
    }
    m.band_floor = pyo.Constraint(
        m.band_samples, rule=lambda m, i, k: bands[i].safe_hz[0] - leeway(i, "low", k) <= kept[i, k]
    )
    m.band_ceiling = pyo.Constraint(
        m.band_samples,
        rule=lambda m, i, k: kept[i, k] <= bands[i].safe_hz[1] + leeway(i, "high", k),
    )


def heading(m: pyo.ConcreteModel, problem: Problem, band: Band, k: int) -> Expression:
    """ξ + T_c dξ/dt of a rotor alone, where ξ = ω + τ dω/dt has the devices' lag τ taken out:

        ω + ((τ + T_c) p + Σ s (τ y + T_c u(t − delay))) / M

    While this is in the band, ξ nears an edge no faster than with the time constant T_c, and ω
    follows ξ from within. So the accelerating power p is countered at once, while the feedback on
    ω keeps a low gain.
    A bus without a machine heads where the rotors that it follows do.
    """
    i, ahead_s = band.bus, band.approach_s
    [own] = (each for each in problem.actuators if each.bus == i)

    def rise(j: int) -> Expression:
        impulse = (own.lag_s + ahead_s) * m.forecast[j, k]
        for each in problem.actuators:
            if share := dict(each.reaches)[j]:
                lagging = each.lag_s * m.device_output[each.bus, k] if each.lag_s else 0
                coming = sent(m, each.bus, k - m.delay_steps[each.bus])
                impulse += share * (lagging + ahead_s * coming)
        return impulse / problem.bus(j).inertia

    return watched(m, i, k) + sum(weight * rise(j) for j, weight in own.follows or [(i, 1)])
