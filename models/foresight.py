"""Blocks for one problem over a whole run, with every disturbance known and no stability set."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import pyomo.environ as pyo

from .constraints import Expression
from .variables import watched


class Governor(NamedTuple):
    bus: int
    gain: float  # K
    lag_s: float  # τ


def governors(m: pyo.ConcreteModel, units: Iterable[Governor], step_s: float) -> None:
    """τ dg/dt = −g − K ω from g = 0, by the trapezoidal rule. Adds g to the swing equation."""
    listed = list(units)
    m.turbine = pyo.Var(range(len(listed)), m.samples, doc="g")

    @m.Constraint(range(len(listed)), m.samples)
    def turbine_step(m: pyo.ConcreteModel, at: int, k: int) -> Expression:
        if k == 0:
            return m.turbine[at, 0] == 0
        (i, gain, lag_s), g = listed[at], m.turbine
        pull = sum(g[at, j] + gain * m.frequency[i, j] for j in (k - 1, k)) / 2
        return lag_s * (g[at, k] - g[at, k - 1]) == -step_s * pull

    for at, unit in enumerate(listed):
        for k in m.steps:
            inertial, net = m.swing[unit.bus, k].expr.args
            mean = (m.turbine[at, k] + m.turbine[at, k + 1]) / 2
            m.swing[unit.bus, k].set_value(inertial == net + mean)


def least_rating(m: pyo.ConcreteModel, shares: Mapping[int, tuple[float, float]]) -> None:
    """In place of the cost: the least R with  low R ≤ u ≤ high R  at each bus. It is an LP."""
    m.rating = pyo.Var(bounds=(0, None), doc="R")
    m.cost.set_value(m.rating)
    m.rating_floor = pyo.Constraint(
        m.controlled, m.move_steps, rule=lambda m, i, k: shares[i][0] * m.rating <= m.input[i, k]
    )
    m.rating_ceiling = pyo.Constraint(
        m.controlled, m.move_steps, rule=lambda m, i, k: m.input[i, k] <= shares[i][1] * m.rating
    )


def rocof_limit(m: pyo.ConcreteModel, window: int, change_hz: float) -> None:
    """|ω(k) − ω(k − W)| ≤ R W at the protected buses, which stood still before the start."""

    @m.Constraint(m.band_samples)
    def rocof(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        return -change_hz, watched(m, i, k) - watched(m, i, max(k - window, 0)), change_hz
