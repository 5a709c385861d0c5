"""The variables: the parameters of a sample, and what is predicted or decided."""

from collections.abc import Iterator
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from .data import Parameters, Problem

IDLE_PU = 1e-9  # below which an input counts as none


class NotAState(ValueError):
    """`carry` was given a variable or a starting value that cannot make a state."""


class Carried(NamedTuple):
    """One value of a state that nothing measures."""

    given: Any  # the fixed variable that it starts each horizon from
    following: Any  # its variable one step on, where the next sample starts
    start: float  # at the first sample


def declare_parameters(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Declare the parameters, which are the data that change from sample to sample.

    They are fixed variables rather than `pyo.Param`s, so that their coefficients can be read off
    the model once, whatever their values.
    """
    m.measured_angle = pyo.Var([line.name for line in problem.lines], doc="sin λ₀")
    m.measured_frequency = pyo.Var(m.inertial, doc="ω₀")
    m.measured_settled = pyo.Var(m.settling_buses, doc="the settled frequency now")
    m.forecast = pyo.Var(m.buses, m.steps, doc="p^fcst")
    m.previous_input = pyo.Var(m.controlled, doc="the input applied until now")
    m.waiting = pyo.Var(m.controlled, doc="by which its thresholds lie further out, while idle")
    m.softened = pyo.Var(m.protected, doc="κ")
    m.band_yields = pyo.Var(doc="1 if no input can hold the bands")
    m.carried_states, m.feeds, m.fed_values = [], [], []
    m.policy_input = pyo.Var(m.controlled if problem.has_policy else [], doc="π, a user's input")
    back = range(1, max(m.delay_steps.values(), default=0) + 2)
    m.sent_input = pyo.Var(back, m.with_device, doc="u(−j), which may still be on its way")
    m.measured_output = pyo.Var(m.with_device, doc="y₀")
    m.store_room = pyo.Var(["take", "give"], m.with_device, doc="in pu·s, at the terminals")
    moving = m.protected if problem.moving_edges else []
    m.inward = pyo.Var(moving, ["low", "high"], m.samples, doc="ι, by which an edge moves inward")
    capped = m.controlled if problem.moving_limits else []
    m.input_cap = pyo.Var(capped, ["low", "high"], doc="the input that the lines can carry")


def unknowns(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Λ, Ω, U, B and Γ. Only controlled buses have an input, which states u(k) ∈ 𝕌."""
    m.angle = pyo.Var(m.lines, m.samples, doc="λ")
    m.frequency = pyo.Var(m.bus_samples, doc="ω")
    m.end_frequency = pyo.Var(
        m.inertialess if problem.discretization != "euler" else [],
        m.steps,
        doc="ω without inertia at the end of step k, before p and u move on",
    )
    m.settled_frequency = pyo.Var(m.settling_buses, m.samples, doc="ω without its jumps")
    m.input = pyo.Var(m.controlled, m.steps, doc="u")
    m.device_output = pyo.Var(m.with_device, m.samples, doc="y")
    m.device_power = pyo.Var(m.with_device, m.steps, doc="the mean of y over step k")
    m.excess = pyo.Var(m.soft_limited, m.move_steps, bounds=(0, None), doc="β ≥ 0")
    m.violation = pyo.Var(m.band_samples, bounds=(0, None), doc="γ ≥ 0")
    yields = {band.bus for band in problem.bands if band.miss_weight}
    m.band_miss = pyo.Var(
        [(i, k) for i, k in m.band_samples if i in yields], bounds=(0, None), doc="μ"
    )


def watched(m: pyo.ConcreteModel, i: int, k: int) -> Any:
    """The watched frequency of bus i: the one that its band and the stability set constrain."""
    return m.settled_frequency[i, k] if i in m.settling_buses else m.frequency[i, k]


def meeting(m: pyo.ConcreteModel, i: int, k: int) -> Any:
    """The watched frequency at the time when u(k) starts to act."""
    return watched(m, i, min(k + m.delay_steps[i], len(m.steps)))


def sent(m: pyo.ConcreteModel, i: int, k: int) -> Any:
    """The command of step k, which may lie in the past."""
    return m.input[i, k] if k >= 0 else m.sent_input[-k, i]


def delivered(m: pyo.ConcreteModel, i: int, k: int) -> Any:
    """The power that a controlled bus gets in step k."""
    return m.device_power[i, k] if i in m.with_device else m.input[i, k]


def states(m: pyo.ConcreteModel) -> Iterator[Any]:
    """The variables that the parameters and the inputs must determine through the equations."""
    yield from (*m.angle.values(), *m.frequency.values(), *m.settled_frequency.values())
    yield from (each.following for each in m.carried_states)


def carry(state: Any, start: float | dict[Any, float] = 0.0) -> None:
    """Make a variable of an extension a state that lasts from sample to sample.

    Call it inside the function that you give as `control.extension`. At the first sample, the
    state is `start`. At each later sample, it is the value that the last plan predicted for one
    step ahead. Your own constraints must say how the state changes over the horizon.

    Args:
        state: A Pyomo variable of the model, whose last index is `m.samples`.
        start: The value at the first sample: one number, or a dict by the variable's other index.

    Example:
        Give bus 3 an energy budget of 0.02 pu·s for the whole run, at a step of 0.01 s:

        >>> import pyomo.environ as pyo
        >>> def budget(m):
        ...     m.left = pyo.Var(m.samples, bounds=(0, None))
        ...     pmpc.carry(m.left, start=0.02)
        ...     m.spending = pyo.Constraint(
        ...         m.steps, rule=lambda m, k: m.left[k + 1] == m.left[k] - 0.01 * m.input[3, k]
        ...     )
        >>> scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 3})
        >>> result = pmpc.run(scenario.replace({"control.extension": budget}))
        >>> print(f"{result.controllers.set_index('bus').control_integral[3]:.3f}")
        0.020
    """
    m, name = state.model(), state.name.replace(".", "_")
    indices = {index if isinstance(index, tuple) else (index,): state[index] for index in state}
    keys = [index[:-1] for index in indices if index[-1] == 0 and (*index[:-1], 1) in indices]
    if not keys:
        raise NotAState(f"to be carried, the last index of '{state.name}' must be m.samples")
    given = pyo.Var(range(len(keys)))
    m.add_component(f"carried_{name}", given)
    rows = pyo.Constraint(range(len(keys)), rule=lambda m, at: indices[*keys[at], 0] == given[at])
    m.add_component(f"initial_{name}", rows)
    for at, key in enumerate(keys):
        value = start.get(key[0] if len(key) == 1 else key) if isinstance(start, dict) else start
        if not (isinstance(value, Real) and isfinite(value)):
            raise NotAState(f"'{indices[*key, 0].name}' needs a finite number to start from")
        m.carried_states.append(Carried(given[at], indices[*key, 1], float(value)))


def bindings(m: pyo.ConcreteModel) -> dict[str, list[Any]]:
    """For each field of `Parameters`, the variable that each of its values goes to, if any."""
    return {
        "angle": list(m.measured_angle.values()),
        "frequency": [m.measured_frequency[i] if i in m.inertial else None for i in m.buses],
        "forecast": [m.forecast[i, k] for k in m.steps for i in m.buses],
        "previous_input": list(m.previous_input.values()),
        "softened": list(m.softened.values()),
        "yielding": [m.band_yields],
        "settled": list(m.measured_settled.values()),
        "carried": [each.given for each in m.carried_states],
        "fed": m.fed_values,
        "policy": list(m.policy_input.values()),
        "sent": list(m.sent_input.values()),
        "output": list(m.measured_output.values()),
        "room": list(m.store_room.values()),
        "inward": list(m.inward.values()),
        "caps": list(m.input_cap.values()),
    }


def switches(m: pyo.ConcreteModel) -> list[tuple[Any, Any]]:
    """Each slack of the band, with the parameter that switches it on. While off, it is held at
    0."""
    by_kappa = [(slack, m.softened[i]) for (i, _), slack in m.violation.items()]
    return by_kappa + [(slack, m.band_yields) for slack in m.band_miss.values()]


def waiting_hz(hysteresis_hz: Any, previous_input: Any) -> Any:
    """How far each actuator's thresholds move outward: by its hysteresis while it is idle.

    This keeps noise alone from starting an input. Both arguments are arrays, by actuator.
    """
    return hysteresis_hz * (np.abs(previous_input) < IDLE_PU)


def fix_parameters(m: pyo.ConcreteModel, problem: Problem, parameters: Parameters) -> None:
    """Put one sample's data into the model."""
    for name, variables in bindings(m).items():
        for variable, value in zip(variables, np.ravel(getattr(parameters, name)), strict=True):
            if variable is not None:
                variable.fix(float(value))
    hysteresis = np.array([each.hysteresis_hz for each in problem.actuators])
    for i, value in zip(
        m.controlled, waiting_hz(hysteresis, parameters.previous_input), strict=True
    ):
        m.waiting[i].fix(float(value))
    for slack, switch in switches(m):
        if switch.value:
            slack.unfix()
        else:
            slack.fix(0)
