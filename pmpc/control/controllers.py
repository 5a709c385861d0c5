"""The controllers: predictive (centralized or distributed), the barrier law, and none."""

from functools import partial
from math import inf, nan
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pmpc.basics.arrays import floats
from pmpc.basics.errors import NotCopyable
from pmpc.control.decision import Controller, Decision, Fallback
from pmpc.control.design import Design
from pmpc.control.estimation import EstimatedState, ExactState
from pmpc.control.euler import require_stable_step
from pmpc.control.forecast import forecast_of
from pmpc.control.guard import Guard, NoGuard
from pmpc.control.planner import Compiler, Planner
from pmpc.control.problems import require_small
from pmpc.control.regional import Answer, Regional
from pmpc.control.twin import DeviceTwin, IdealTwin, ReportingTwin
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.schedule import SLACK_S
from pmpc.solvers.compiler import compile_problem
from pmpc.solvers.ipopt import require_working


def controller_for(design: Design, compiler: Compiler = compile_problem) -> Controller:
    return Idle() if design.control.scheme == "none" else Predictive(design, compiler)


class Idle(Controller):
    def decide(self, now: Measurement) -> Decision:
        return Decision(np.zeros(len(now.frequency_hz)))


class Predictive(Controller):
    """Receding-horizon control by one or more regions, which share nothing but the measurement.
    The barrier law is a region that applies its reference, and solves nothing."""

    def __init__(self, design: Design, compiler: Compiler = compile_problem) -> None:
        self._compiler = compiler
        self._set_up(design)

    def _set_up(self, design: Design) -> None:
        control, system, count = design.control, design.system, len(design.system.network.buses)
        self._design, self._start_s = design, control.start_s - SLACK_S if control.start_s else -inf
        if control.method == "nonconvex":
            require_working(control.ipopt)
        self._built: dict[Problem, Regional] = {}
        self._by_network: dict[Network, list[Regional]] = {}
        # Problems are compiled ahead of the trips that call for them, outside the loop. A
        # controller with meters hears of no trip.
        heard = () if design.equipment.meters.buses else system.stages
        self._build([system.network, *(stage.network for stage in heard)])
        self._restart()
        steps = self._regions[0].planner.problem.horizon_steps
        self._forecast = forecast_of(design, steps)
        self._horizon_s = floats(control.step_s * np.arange(steps))

        rest = Measurement(0.0, system.network, *np.zeros((3, count)))
        if not callable(control.forecast):  # load the kernels ahead of the first sample
            self._forecast(rest, self._horizon_s)
        for region in self._built.values():
            region.prepare(rest, self._twin)

    def _restart(self) -> None:
        """Build all that has a memory. This is where the kind of each part is decided."""
        design, equipment = self._design, self._design.equipment
        for region in self._built.values():
            region.restart()
        self._regions: list[Regional] = []
        self._connect(design.system.network)
        real_twin = ReportingTwin if design.rotors else DeviceTwin
        self._twin = (real_twin if equipment.real else IdealTwin)(design)
        planners = [region.planner for region in self._regions]
        self._state = EstimatedState(design, planners) if equipment.meters.buses else ExactState()
        self._guard = Guard(design) if equipment.real else NoGuard()
        self._previous = np.zeros(len(design.system.network.buses))
        self._first_s, self._time_s = -inf, -inf
        self.fallbacks: list[Fallback] = []

    @property
    def active(self) -> bool:
        """Whether the last step planned an input, now or later, or fell back."""
        return any(region.active for region in self._regions)

    @property
    def missing_readings(self) -> int:  # type: ignore[override]
        return self._state.missing_readings

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        said = (region.warning for region in self._built.values() if region.warning)
        return [*self._guard.warnings, *self._state.warnings, *dict.fromkeys(said)]

    @property
    def solver_seconds(self) -> float:
        """The time spent inside QP solvers so far."""
        return sum(region.planner.solver_seconds for region in self._built.values())

    def decide(self, now: Measurement) -> Decision:
        seen, count = self._read(now), len(now.frequency_hz)
        command, foreseen, answers = np.zeros(count), np.empty(count), list[Answer]()
        foreseen.fill(nan)
        fallbacks = list[Fallback]()
        if now.time_s >= self._start_s:
            for region, _, instant in seen:
                answers.append(answer := region.answer(now.time_s, instant))
                command[region.controlled] = answer.inputs[0]
                foreseen[region.controlled] = answer.frequency[0]
                fallbacks += answer.fallbacks
            fallbacks += self._guard.restrain(self._regions, self._state, now.time_s, command)
        self._twin.send(command)
        self._previous[:] = command
        self.fallbacks += fallbacks
        self.foreseen_hz, self.estimate_hz = foreseen, self._state.estimate.frequency_hz
        plan = partial(_table, now.time_s, answers) if answers else None
        return Decision(command, plan, self._state.estimate, fallbacks, foreseen)

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Instant]]:
        """Each region's problem, with the data that `decide` would solve it for."""
        return [(region.planner, region.pose(instant)) for region, _, instant in self._read(now)]

    def _read(self, now: Measurement) -> list[tuple[Regional, Measurement, Instant]]:
        """To be told of a sample twice does no harm. A clock that goes back to where it began
        starts a new run."""
        if now.time_s <= self._first_s < self._time_s:
            self._restart()
        if self._time_s == -inf and self._design.rotors and np.isnan(now.machine_pu).all():
            self._set_up(self._design.without_power())  # this plant has no power meters
        self._first_s = now.time_s if self._time_s == -inf else self._first_s
        self._time_s = max(now.time_s, self._time_s)
        self._twin.advance(now)
        self._state.update(now, self._twin)
        if self._state.estimate.network is not self._network:
            self._connect(self._state.estimate.network)
        times_s, seen, state, forecast = now.time_s + self._horizon_s, [], None, self._previous
        for region in self._regions:
            if (own := self._state.of(region.name)) is not state:
                state, forecast = own, self._forecast(own, times_s)
            seen.append((region, own, region.read(own, forecast, self._previous, self._twin)))
        return seen

    def _build(self, networks: list[Network]) -> None:
        """A region that a trip leaves as it was keeps its compiled problem."""
        design, control = self._design, self._design.control
        solves = control.scheme != "barrier"
        problems = {network: design.problems(network) for network in networks}
        require_small(problems[networks[0]])
        new = {p: net for net in networks for p in problems[net] if p not in self._built}
        extension = control.extension if solves else None
        planners = [Planner(p, extension, control.solver_limit_s, self._compiler) for p in new]
        if planners and solves and control.discretization == "euler":
            require_stable_step(planners)
        for planner in planners:
            self._built[planner.problem] = Regional(planner, new[planner.problem], design)
        for network in networks:
            self._by_network[network] = [self._built[problem] for problem in problems[network]]

    def _connect(self, network: Network) -> None:
        if network not in self._by_network:
            self._build([network])
        before = {region.name: region for region in self._regions}
        self._network, self._regions = network, self._by_network[network]
        for region in self._regions:
            region.connect(network)
            region.succeed(before.get(region.name, region))

    def __reduce_ex__(self, protocol: Any) -> NoReturn:
        raise NotCopyable(
            "a controller cannot be copied, as its solvers keep their state outside Python; make "
            "another with pmpc.make_controller, and give it the same measurements"
        )


def _table(time_s: float, answers: list[Answer]) -> pd.DataFrame:
    return pd.concat([answer.table(time_s) for answer in answers], ignore_index=True)
