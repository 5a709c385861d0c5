"""Lower bounds on cost and rating, from a controller that knows the whole run in advance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.control.filters import EstimateLayout
from pmpc.control.patterns import ANYWHERE
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.design.beliefs import Beliefs
from pmpc.design.exact_state import StateView
from pmpc.design.measurement_model import readings_of
from pmpc.design.problems import problem_of
from pmpc.models import Parameters, Problem
from pmpc.models.foresight import Governor, governors, least_rating, rocof_limit
from pmpc.network.measurement import Measurement
from pmpc.scenario.limits import Limits, RocofLimit
from pmpc.scenario.scenario import Scenario
from pmpc.simulation.setup import Setup
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet

_MOST_VARIABLES = 400_000
_MOST_INPUTS = 1_000
_LONGEST_STEP_S = 0.05  # longer steps miss the electromechanical oscillations
_LONGEST_MOVE_S = 0.25
_LIMIT_S = 120.0


@dataclass(frozen=True, eq=False)
class Foresight:
    """The linear model from the first disturbance to the end, with ideal devices and meters."""

    problem: Problem
    parameters: Parameters
    units: tuple[Governor, ...]
    method: str  # how it is coarser than the run
    variables: int  # the approximate size of the problem
    rocof: RocofLimit | None  # with its window in steps of this problem

    def least_cost(self) -> float | Failure:
        """The least control cost ∫ Σ c u² dt over the run."""
        plan = self._solved(self.problem, lambda m: None, WorkingSet)
        weights = floats([each.effort_weight for each in self.problem.actuators])
        return (
            plan if isinstance(plan, Failure) else float(self._spans_s @ plan.inputs**2 @ weights)
        )

    def least_rating(
        self, shares: Mapping[int, tuple[float, float]]
    ) -> tuple[float, float] | Failure:
        """The least rating in pu, if each device's limits are its `shares` of that rating.

        Also returns ∫ Σ |u| dt of the cheapest plan at a rating 1% higher."""
        plan = self._solved(self._limited({}), lambda m: least_rating(m, shares), Highs)
        if isinstance(plan, Failure):
            return plan
        limits = {
            bus: (1.01 * plan.cost * low, 1.01 * plan.cost * high)
            for bus, (low, high) in shares.items()
        }
        cheapest = self._solved(self._limited(limits), lambda m: None, WorkingSet)
        inputs = (cheapest if isinstance(cheapest, Plan) else plan).inputs
        return plan.cost, float((self._spans_s @ np.abs(inputs)).sum())

    @property
    def _spans_s(self) -> Floats:
        return self.problem.step_s * floats(list(self.problem.moves.values()))

    def _limited(self, limits_pu: Mapping[int, tuple[float, float]]) -> Problem:
        actuators = tuple(
            replace(
                each,
                limit_pu=limits_pu.get(each.bus, (-inf, inf)),
                soft_limit=False,
                effort_weight=each.effort_weight / self.problem.cost_unit,  # as a rating has none
            )
            for each in self.problem.actuators
        )
        return replace(self.problem, actuators=actuators)

    def _solved(self, problem: Problem, block: Any, solver: Any) -> Plan | Failure:
        def blocks(m: Any) -> None:
            governors(m, self.units, self.problem.step_s)
            if self.rocof:
                rocof_limit(m, *self.rocof)
            block(m)

        planner = Planner(problem, blocks, _LIMIT_S)
        return planner.solve(np.full_like(planner.start(self.parameters)[1], ANYWHERE), solver)


def foresight_of(setup: Setup) -> Foresight | Failure:
    scenario, system = setup.scenario, setup.system
    first, schedule = system.network, system.schedule
    control, moved = scenario.control, system.initial_deviation_hz
    start_s = system.first_event_s
    span_s = scenario.simulation.duration_s - start_s
    if setup.response_units.units or any(
        stage.start_s > start_s or stage.islanding for stage in system.stages
    ):
        return Failure("it knows no [[response]], no islanding, and no trip after the first event")
    if system.device_trips or system.stored_units:
        return Failure("it knows no trip of a device, and no storage of a grid-forming unit")
    if not system.network.has_machine[system.network.governor_at].all():
        return Failure("it knows no frequency response of a converter")
    if not span_s > 0:
        return Failure("nothing happens within the run")
    network = system.network_at(start_s)
    size = len(network.start) + 2 * len(network.buses) + len(network.governor_at)
    stride = ceil(span_s / control.step_s * size / _MOST_VARIABLES)
    step_s = stride * control.step_s
    steps = ceil(span_s / step_s - 1e-9)
    length = ceil(steps * len(control.actuated) / _MOST_INPUTS)
    coarse = (stride > 1 and step_s > _LONGEST_STEP_S) or length * step_s > _LONGEST_MOVE_S
    if coarse or steps * size > 2 * _MOST_VARIABLES:
        return Failure("one problem over this run and grid would be too large")

    ideal = control.model_copy(
        update={
            "softening": "paper",
            "move_weight": 0.0,
            "margin_hz": 0.0,
            "discretization": "midpoint",
        }
    )
    whole = problem_of(ideal, Beliefs(system.equilibrium), network)
    problem = replace(
        whole,
        bands=tuple(replace(band, always_soft=False) for band in whole.bands),
        step_s=step_s,
        horizon_steps=steps,
        held_steps=(length,) * (steps // length) * (length > 1),
    )
    now = Measurement(start_s, network, system.equilibrium.angle_rad, moved, first.injection_pu)
    forecast = network.injection_pu + schedule.change(start_s + step_s * (np.arange(steps) + 0.5))
    view = StateView(problem, network, system.equilibrium.angle_rad)
    state = EstimateLayout.of(problem).split(readings_of(view, now))
    parameters = Parameters(
        angle=state.angle,
        frequency=state.frequency,
        forecast=view.foreseen(state, now.injection_pu, forecast),
        previous_input=np.zeros(len(problem.actuators)),
        softened=np.zeros(len(problem.bands), dtype=bool),
        settled=state.watched[[bool(each.follows) for each in problem.actuators]],
    )
    at = network.governor_at
    units = map(
        Governor,
        network.buses[at].tolist(),
        network.governor_gain.tolist(),
        network.governor_lag_s.tolist(),
    )
    method = f"steps of {step_s:g} s, inputs held for {length * step_s:g} s"
    method += ", governors as lags without limits" * bool(len(at))
    method += ", grid-forming units without limits" * bool(len(network.forming.at))
    method += ", lines without losses" * bool(network.resistance.any())
    rocof, left_out = _limits(scenario, step_s)
    method += f", without limits.{' and limits.'.join(left_out)}" * bool(left_out)
    return Foresight(
        problem,
        parameters,
        tuple(u for u, i in zip(units, at, strict=True) if network.has_machine[i]),
        method,
        steps * size,
        rocof,
    )


def _limits(scenario: Scenario, step_s: float) -> tuple[RocofLimit | None, list[str]]:
    """The RoCoF limit, if it applies at the protected buses, and the keys of the limits that are
    left out. A lower bound stays valid when a limit is left out."""
    limits = scenario.limits or Limits()
    keys = "deviation_hz", "steady_hz", "angle_deg"
    left_out = [key for key in keys if getattr(limits, key) is not None]
    if limits.rocof_hz_per_s is None:
        return None, left_out
    if limits.at == "centre":
        return None, [*left_out, "rocof_hz_per_s"]
    window = max(round(scenario.rocof_window * scenario.control.step_s / step_s), 1)
    return RocofLimit(window, limits.rocof_hz_per_s * window * step_s), left_out
