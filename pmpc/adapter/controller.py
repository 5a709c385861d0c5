"""The public controller: Measurements in, Decisions out, and the regions' steps in between."""

from copy import deepcopy
from functools import partial
from math import inf

import numpy as np

from pmpc.adapter.decision import Controller, Decision, plan_table
from pmpc.adapter.forecast import forecast_of
from pmpc.adapter.link import Link
from pmpc.adapter.regions import ExactAdapters, MeteredAdapters, RegionAdapter, RegionAdapters
from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.basics.copying import Copyable
from pmpc.basics.errors import InputError
from pmpc.control.fallback import Fallback
from pmpc.control.planner import Planner
from pmpc.control.planning import Answer
from pmpc.control.references import Case
from pmpc.design.choice import checked
from pmpc.design.constants import LARGEST_DEVIATION
from pmpc.design.design import Compiler, Design, Designer
from pmpc.models import Parameters
from pmpc.network.measurement import Measurement
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem
from pmpc.solvers.compiler import compile_problem


def controller_for(
    design: Design, system: PowerSystem, compiler: Compiler = compile_problem
) -> Controller:
    return Idle() if design.control.scheme == "none" else Predictive(design, system, compiler)


class Idle(Controller):
    def decide(self, now: Measurement) -> Decision:
        return Decision(np.zeros(len(now.frequency_hz)))


class Predictive(Copyable, Controller):
    """Receding-horizon control by one or more regions, which share at most a price.

    Of the true `system`, the regions get only what the scenario grants them: its disturbances if
    it asks for a perfect forecast, and with the exact state its trips as they happen.
    """

    def __init__(
        self, design: Design, system: PowerSystem, compiler: Compiler = compile_problem
    ) -> None:
        self._compiler, self._schedule = compiler, system.schedule
        self._networks = [system.network, *(stage.network for stage in system.stages)]
        self._set_up(design)

    def _set_up(self, design: Design) -> None:
        control, network = design.control, self._networks[0]
        self._designer = designer = Designer(design, self._compiler)
        self._adapters: RegionAdapters = (
            MeteredAdapters(designer, network)
            if design.beliefs.meters.buses
            else ExactAdapters(designer, self._networks)
        )
        self._start_s = control.start_s - SLACK_S if control.start_s else -inf
        steps = next(iter(designer.plannings)).horizon_steps
        self._horizon_s = floats(control.step_s * np.arange(steps))
        self._forecast = forecast_of(control, self._schedule, self._forecast_places(), steps)
        self._forget()
        self._prepare()

    def _forecast_places(self) -> Ints:
        """The indices of the buses to forecast. A region with the exact state reads only its
        own."""
        network = self._networks[0]
        if self._designer.design.beliefs.meters.buses:
            return np.arange(len(network.buses))
        buses = {bus.number for problem in self._designer.plannings for bus in problem.buses}
        return network.positions(sorted(buses))

    def _prepare(self) -> None:
        """Load the kernels and set the solvers up, so that the first sample is like the rest."""
        network = self._networks[0]
        if self._forecast and not callable(self._designer.design.control.forecast):
            rest = Measurement(0.0, network, *np.zeros((3, len(network.buses))))
            self._forecast(rest, self._horizon_s)
        for design in {p.design.planning: p.design for p in self._adapters.designs()}.values():
            design.prepare()

    def _forget(self) -> None:
        self._first_s = self._time_s = -inf
        self._has_read = False
        self._link = Link(self._designer.design.control)
        self._answers: list[Answer] = []
        self._last: Decision | None = None
        self.fallbacks: list[Fallback] = []

    def decide(self, now: Measurement) -> Decision:
        self._observe(now)
        foreseen = self._networks[0].unknown.copy()
        command = np.zeros(len(foreseen))
        answers: list[Answer] = []
        fallbacks: list[Fallback] = []
        for adapter, forecast in self._forecasts(now.time_s):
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
        self._last = Decision(command, plan, self._adapters.estimate(), fallbacks, foreseen)
        return self._last

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Parameters]]:
        """Each region's problem, with the data that `decide` would solve it for."""
        return [(each.planner, each.parameters) for each in self.cases(now)]

    def cases(self, now: Measurement) -> list[Case]:
        """Each region's problem at this sample, with its parameters and what its references
        need."""
        self._observe(now)
        cases = []
        for adapter, forecast in self._forecasts(now.time_s):
            region = adapter.controller
            planning = region.design.planning
            posed = planning.posed(region.memory.plan, now.time_s, region.parameters(forecast))
            cases.append(Case(now.time_s, planning.planner, *deepcopy(posed)))
        return cases

    def _observe(self, now: Measurement) -> None:
        """Pass a measurement to the regions, and let them exchange prices if that is due.

        To observe a sample twice does no harm. A clock that goes back to where it began starts a
        new run.
        """
        if now.time_s <= self._first_s < self._time_s:
            self._adapters.restart()
            self._forget()
        if self._time_s == -inf:
            design = self._designer.design
            if design.beliefs.meters.power and np.isnan(now.machine_pu).all():
                self._set_up(checked(design.without_power()))  # this plant has no power meters
            self._first_s = now.time_s
        if not (self._has_read or self._designer.design.beliefs.meters.is_pmu):
            self._require_deviations(now)
        self._adapters.observe(now, is_new=now.time_s > self._time_s)
        self._time_s = max(now.time_s, self._time_s)
        if self._link.is_due(now.time_s):
            self._link.exchange(now.time_s, [each.controller for each in self._adapters.current])

    def _require_deviations(self, now: Measurement) -> None:
        readings_hz, nominal_hz = now.frequency_hz[self._adapters.read], now.network.nominal_hz
        known = readings_hz[np.isfinite(readings_hz)]
        if len(known) and (np.abs(known / nominal_hz - 1) < LARGEST_DEVIATION).all():
            raise InputError(
                f"the meters read about {known.mean():.4g} Hz, which is not a deviation; give "
                f"Measurement.frequency_hz less the nominal {nominal_hz:g} Hz"
            )
        self._has_read = len(known) > 0

    def _forecasts(self, time_s: float) -> list[tuple[RegionAdapter, Floats]]:
        """For each region, the injection at its problem's buses over the horizon."""
        adapters = self._adapters.current
        if self._forecast is None:
            return [(each, each.controller.memory.estimate.injection[None]) for each in adapters]
        forecasts, last, times_s = [], None, time_s + self._horizon_s
        for adapter, whole in zip(adapters, self._adapters.wholes(), strict=True):
            if whole is not last:
                last, forecast = whole, self._forecast(whole, times_s)
            estimate = adapter.controller.memory.estimate
            own = adapter.view.foreseen(estimate, whole.injection_pu, forecast)
            forecasts.append((adapter, own))
        return forecasts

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
        return sum(each.controller.memory.screen.missing for each in self._adapters.current)

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        said = (said for each in self._adapters.current for said in each.controller.warnings)
        return [*dict.fromkeys(said), *self._adapters.warnings]

    @property
    def solver_seconds(self) -> float:
        """The time spent inside QP solvers so far."""
        return sum(each.planner.solver_seconds for each in self._designer.plannings.values())
