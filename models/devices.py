"""Real devices, which the paper does not have. Q_disc and Q_cvx share these blocks too."""

from math import exp, isfinite

import pyomo.environ as pyo

from .constraints import Expression
from .data import Problem
from .variables import sent

# A device enforces its own ramp and energy limits, even where the stability set or the commands
# already sent ask for more. So the plan may exceed them, at this many times the cost of the input.
_STIFF = 1e4


def lag(m: pyo.ConcreteModel, problem: Problem) -> None:
    """τ dy/dt = u(t − delay) − y, solved exactly. A delay that ends within a step leaves the first
    part of that step to the command before."""
    if not len(m.with_device):
        return
    step, delays = problem.step_s, problem.delays
    lag_s = {each.bus: each.lag_s for each in problem.actuators}

    def commands(i: int, k: int) -> list[Expression]:
        return [sent(m, i, k - delays[i][0] - back) for back in (1, 0)]

    m.initial_output = pyo.Constraint(
        m.with_device, rule=lambda m, i: m.device_output[i, 0] == m.measured_output[i]
    )

    @m.Constraint(m.with_device, m.steps)
    def device_lag(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        spans = step, step * (1 - delays[i][1])
        kept, late = (exp(-span / lag_s[i]) if lag_s[i] else 0.0 for span in spans)
        before, command = commands(i, k)
        following = kept * m.device_output[i, k] + (late - kept) * before + (1 - late) * command
        return m.device_output[i, k + 1] == following

    @m.Constraint(m.with_device, m.steps)
    def device_mean(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        (before, command), part = commands(i, k), delays[i][1]
        behind = lag_s[i] / step * (m.device_output[i, k + 1] - m.device_output[i, k])
        return m.device_power[i, k] == part * before + (1 - part) * command - behind


def ramp(m: pyo.ConcreteModel, problem: Problem) -> None:
    """The ramp limit |Δy| ≤ r Δt, over the time in which each move acts after its delay."""
    ramping = {a.bus: a for a in problem.actuators if a.device and isfinite(a.device.ramp_pu_per_s)}
    if not ramping:
        return
    lengths, step = problem.moves, problem.step_s
    m.past_ramp = pyo.Var(list(ramping), m.move_steps)
    m.cost.expr += sum(
        _STIFF * ramping[i].effort_weight * (1 + ramping[i].lag_s / step) ** 2 * slack**2
        for (i, _), slack in m.past_ramp.items()
    )

    @m.Constraint(list(ramping), m.move_steps)
    def device_ramp(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        device = ramping[i].device
        assert device
        start, end = (min(k + m.delay_steps[i] + j, len(m.steps)) for j in (0, lengths[k]))
        most = device.ramp_pu_per_s * step * (end - start)
        return -most, m.device_output[i, end] - m.device_output[i, start] - m.past_ramp[i, k], most


def stored_energy(m: pyo.ConcreteModel, problem: Problem) -> None:
    """−(energy it can absorb) ≤ ∫ y dt ≤ energy it can deliver, for each device with storage.

    The limit applies at the end of each move. The parameters already allow for the losses. The
    losses of reversing the power within one horizon are left to the next sample.
    """
    storing = {
        each.bus: each for each in problem.actuators if each.device and each.device.has_storage
    }
    if not storing:
        return
    step, steps = problem.step_s, problem.horizon_steps
    m.given_energy = pyo.Var(list(storing), m.samples, doc="∫ y dt since the start of the horizon")
    m.past_store = pyo.Var(list(storing), bounds=(0, None), doc="in pu for one step")
    m.cost.expr += sum(_STIFF * storing[i].effort_weight * m.past_store[i] ** 2 for i in storing)

    @m.Constraint(list(storing), m.samples)
    def energy_step(m: pyo.ConcreteModel, i: int, k: int) -> Expression:
        so_far = m.given_energy[i, k - 1] + step * m.device_power[i, k - 1] if k else 0
        return m.given_energy[i, k] == so_far

    @m.Constraint(["take", "give"], list(storing), m.move_steps)
    def device_store(m: pyo.ConcreteModel, way: str, i: int, k: int) -> Expression:
        end = min(k + problem.moves[k] + m.delay_steps[i], steps)
        used = m.given_energy[i, end] * (1 if way == "give" else -1)
        return used <= m.store_room[way, i] + step * m.past_store[i]


def move_cost(m: pyo.ConcreteModel, problem: Problem) -> None:
    """Σ w (u(k) − u(k − 1))². The change into a long move counts as if spread over its steps."""
    for each in (each for each in problem.actuators if each.move_weight):
        before = m.previous_input[each.bus]
        for k, length in problem.moves.items():
            m.cost.expr += each.move_weight / length * (m.input[each.bus, k] - before) ** 2
            before = m.input[each.bus, k]
