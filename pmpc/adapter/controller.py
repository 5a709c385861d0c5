"""The public controller: Measurements in, Decisions out, and the regions' steps in between."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from math import inf

import numpy as np

from pmpc.adapter.calls import Pace, has_deviations
from pmpc.adapter.decision import Controller, Decision, plan_table
from pmpc.adapter.deployment import Deployment
from pmpc.adapter.link import Link
from pmpc.adapter.succession import Succession, Timings
from pmpc.basics.arrays import Floats
from pmpc.basics.copying import Copyable
from pmpc.control.fallback import Fallback
from pmpc.control.planner import Planner
from pmpc.control.planning import Answer
from pmpc.control.references import Case
from pmpc.design.choice import checked
from pmpc.design.design import Compiler, Design
from pmpc.models import Parameters
from pmpc.network.measurement import Measurement
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem
from pmpc.solvers.compiler import compile_problem

_NO_POWER = (
    "sensor.power is true, but Measurement.machine_pu holds no reading. The controller plans on "
    "frequency alone, which is slower."
)


class Idle(Controller):
    def decide(self, now: Measurement) -> Decision:
        return Decision(np.zeros(len(now.frequency_hz)))


class Predictive(Copyable, Controller):
    """Receding-horizon control by one or more regions, which share at most a price."""

    def __init__(
        self,
        design: Design,
        system: PowerSystem,
        redesign: Callable[[Timings], Design],
        compiler: Compiler = compile_problem,
    ) -> None:
        """`redesign` gives the design, before its stability check, for other timings."""
        self._system, self._redesign, self._compiler = system, redesign, compiler
        self._first = Deployment(design, system, compiler)
        self._start_s = design.control.start_s - SLACK_S if design.control.start_s else -inf
        self._lacks_power = self._misses_power = False
        self._forget()

    def _forget(self) -> None:
        control, stride = self._first.design.control, self._first.design.beliefs.meters.stride
        self._current = self._first
        self._succession = Succession(self._first.design)
        self._first_s = self._time_s = -inf
        self._has_read = False
        self._link, self._pace = Link(control), Pace(control.step_s, stride)
        self._answers: list[Answer] = []
        self._last: Decision | None = None
        self.fallbacks: list[Fallback] = []

    def _deployed_for(self, timings: Timings) -> Deployment:
        return self._deployed(self._redesign(timings))

    def _deployed(self, design: Design) -> Deployment:
        design = design.without_power() if self._lacks_power else design
        return Deployment(checked(design), self._system, self._compiler)

    def decide(self, now: Measurement) -> Decision:
        is_new = self._observe(now)
        self._pace.follow(now.time_s)
        foreseen = self._system.network.unknown.copy()
        command = np.zeros(len(foreseen))
        answers: list[Answer] = []
        fallbacks: list[Fallback] = []
        for adapter, forecast in self._current.forecasts(now.time_s):
            if now.time_s < self._start_s:
                adapter.controller.stand_by()
                continue
            step = adapter.controller.decide(forecast)
            command[adapter.devices] = step.command
            foreseen[adapter.actuators] = step.foreseen_hz
            answers.append(step.answer)
            fallbacks += step.fallbacks
        self.fallbacks += fallbacks
        self._answers = answers
        plan = partial(plan_table, now.time_s, answers) if answers else None
        self._last = Decision(command, plan, self._current.adapters.estimate(), fallbacks, foreseen)
        if is_new:
            self._current = self._succession.after(self._current, now, command, self._deployed_for)
        return self._last

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Parameters]]:
        """Each region's problem, with the data that `decide` would solve it for."""
        return [(each.planner, each.parameters) for each in self.cases(now)]

    def cases(self, now: Measurement) -> list[Case]:
        """Each region's problem at this sample, with its parameters and what its references
        need."""
        self._observe(now)
        cases = []
        for adapter, forecast in self._current.forecasts(now.time_s):
            region = adapter.controller
            planning = region.design.planning
            posed = planning.posed(region.memory.plan, now.time_s, region.parameters(forecast))
            cases.append(Case(now.time_s, planning.planner, *deepcopy(posed)))
        return cases

    def _observe(self, now: Measurement) -> bool:
        """Pass a measurement to the regions, and let them exchange prices if that is due. Returns
        whether it is later than any before.

        To observe a sample twice does no harm. A clock that goes back to where it began starts a
        new run.
        """
        if now.time_s <= self._first_s < self._time_s:
            self._first.adapters.restart()
            self._forget()
        meters = self._current.design.beliefs.meters
        if self._time_s == -inf:
            if meters.power and np.isnan(now.machine_pu).all():
                self._lacks_power, self._misses_power = True, meters.is_stated
                self._first = self._current = self._deployed(self._first.design)
            self._first_s = now.time_s
        adapters, is_new = self._current.adapters, now.time_s > self._time_s
        self._has_read = self._has_read or meters.is_pmu or has_deviations(now, adapters.read)
        adapters.observe(now, is_new)
        self._time_s = max(now.time_s, self._time_s)
        if self._link.is_due(now.time_s):
            self._link.exchange(now.time_s, self._current.regions)
        return is_new

    @property
    def active(self) -> bool:
        """Whether the last step planned an input, now or later, or fell back."""
        return any(answer.active for answer in self._answers)

    @property
    def foreseen_hz(self) -> Floats | None:
        return self._last.foreseen_hz if self._last else None

    @property
    def estimate_hz(self) -> Floats | None:
        return self._last.estimate_hz if self._last else None

    @property
    def missing_readings(self) -> int:  # type: ignore[override]
        return sum(each.memory.screen.missing for each in self._current.regions)

    @property
    def capped_s(self) -> float:  # type: ignore[override]
        """When an input first gave way to the limit on the lines' angles."""
        return min(each.memory.caps.capped_s for each in self._current.regions)

    @property
    def measured_timing(self) -> Timings:  # type: ignore[override]
        """The delay and the lag that each device's reports have shown, by bus."""
        return self._current.timings()

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        of_regions = (said for each in self._current.regions for said in each.warnings)
        of_changes = self._succession.warnings(self._current)
        said = [*of_changes, *of_regions, *self._current.adapters.warnings]
        if self.capped_s < inf:
            said.append(
                f"From {self.capped_s:g} s, the controller at times gives way to limits.angle_deg, "
                "and gives less power than the band calls for."
            )
        return [*dict.fromkeys(said), *self._pace.warnings, *[_NO_POWER] * self._misses_power]

    @property
    def solver_seconds(self) -> float:
        """The time spent inside QP solvers so far."""
        plannings = self._current.designer.plannings.values()
        return sum(each.planner.solver_seconds for each in plannings)
