"""The public controller: Measurements in, Decisions out, and the regions' steps in between."""

from math import inf

import numpy as np

from pmpc.adapter.calls import Pace, has_deviations, require_radians
from pmpc.adapter.decision import Controller, Decision, Timings
from pmpc.adapter.deployment import Deployment
from pmpc.adapter.feeding import policy_pu
from pmpc.adapter.outcome import OutcomeLayout, StepOutcome, report
from pmpc.adapter.regions import RegionController
from pmpc.adapter.warnings import warnings_of
from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.copying import Copyable
from pmpc.basics.errors import listing
from pmpc.basics.jit import load
from pmpc.control.fallback import Fallback
from pmpc.control.link import Link, is_due, pass_on
from pmpc.control.planner import Planner
from pmpc.control.references import Case
from pmpc.control.sharing import exchange
from pmpc.control.step import decide, observe
from pmpc.control.wiring import read_inputs
from pmpc.design.choice import checked
from pmpc.design.design import Compiler, Design
from pmpc.design.metered import MeterView
from pmpc.models import Parameters
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control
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
        self, design: Design, system: PowerSystem, compiler: Compiler = compile_problem
    ) -> None:
        self._system, self._compiler = system, compiler
        self.deployment = Deployment(design, system, compiler)
        self._start_s = design.control.start_s - SLACK_S if design.control.start_s else -inf
        self._misses_power = False
        self._forget()
        load(read_inputs, observe, decide, report, is_due, pass_on, exchange)

    def _forget(self) -> None:
        control, meters = self.deployment.design.control, self.deployment.design.beliefs.meters
        self._first_s = self._time_s = -inf
        self._has_read = meters.is_pmu
        self._pace = Pace(control.step_s, meters.stride)
        self._changed_s = inf  # when a region first took another timing
        self._last: Decision | None = None
        self._takes_data = control.policy is not None or control.extension is not None
        self._fed_for: Measurement | None = None
        self.fallbacks: list[Fallback] = []
        self.regions: list[RegionController] = []
        self.link = link_of(control)
        self._connect(self._system.network)

    def _connect(self, network: Network) -> None:
        """Give each region its design for this network, and for the timing that it wants."""
        deployment, before = self.deployment, {each.located.name: each for each in self.regions}
        self._network, self.regions = network, []
        for name, first in deployment.regions(0, network).items():
            if (region := before.get(name)) is None:
                control = deployment.design.control
                region = RegionController(first, network, control, deployment.has_forecast)
            elif (wanted := deployment.regions(region.memory.timing.wanted, network)[name]) is not (
                region.located
            ):
                region.change_to(wanted, network)
            self.regions.append(region)
        located = [each.located for each in self.regions]
        own = [] if deployment.is_exact else [deployment.places(each.name) for each in located]
        self._layout = OutcomeLayout(network, located, own)
        self.link.offers = np.zeros(len(located))

    def decide(self, now: Measurement) -> Decision:
        self._observe(now)
        time_s, layout = now.time_s, self._layout
        self._pace.follow(time_s)
        block, has_started = layout.blank.copy(), time_s >= self._start_s
        fallbacks: list[Fallback] = []
        if has_started and self.deployment.has_forecast:
            self._foresee(now)
        has_news = False
        for region, first in zip(self.regions, layout.firsts, strict=False):
            if not has_started:
                region.stand_by()
            elif fallback := region.decide(time_s):
                fallbacks.append(fallback)
            if report(region.state, region.devices, layout.buses, first, block):
                fallbacks += filter(None, [region.cut(time_s)])
                has_news = True
        self.fallbacks += fallbacks
        outcome = StepOutcome(time_s, layout, block, has_started, self._told(now))
        if not has_started:
            outcome.foreseen_hz[:] = np.nan
        self._last = Decision.of(outcome, tuple(fallbacks))
        if has_news:
            self._adopt_timings(time_s)
        return self._last

    def _told(self, now: Measurement) -> Measurement | list[Measurement] | None:
        if self.deployment.is_exact:
            return now
        return [each.whole(now) for each in self.regions] if self.regions[0].told else None

    def _adopt_timings(self, time_s: float) -> None:
        if any(each.memory.timing.wanted != each.memory.timing.in_use for each in self.regions):
            self._changed_s = min(self._changed_s, time_s)
            self._connect(self._network)

    def _foresee(self, now: Measurement) -> None:
        last = None
        for region in self.regions:
            whole, steps = region.whole(now), region.located.strategy.problem.horizon_steps
            if last != (whole, steps):
                last, forecast = (whole, steps), self.deployment.forecast(whole, steps)
            region.foresee(whole.injection_pu, forecast)

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Parameters]]:
        """Each region's problem, with the data that `decide` would solve it for."""
        return [(each.planner, each.parameters) for each in self.cases(now)]

    def cases(self, now: Measurement) -> list[Case]:
        """Each region's problem at this sample, with its parameters and what its references
        need."""
        self._observe(now)
        if self.deployment.has_forecast:
            self._foresee(now)
        return [region.case(now.time_s) for region in self.regions]

    def _observe(self, now: Measurement) -> None:
        """Pass a measurement to the regions, and let them exchange prices if that is due.

        To observe a sample twice does no harm. A clock that goes back to where it began starts a
        new run.
        """
        time_s = now.time_s
        if time_s <= self._first_s < self._time_s:
            self._forget()
        if self._time_s == -inf:
            self._begin(now)
        if now.network is not self._network and self.deployment.is_exact:
            self._connect(now.network)
        if not self._has_read:
            self._has_read = has_deviations(now, self._read_places())
        for region in self.regions:
            region.observe(now, time_s == self._time_s)
        self._time_s = time_s
        if self._takes_data and now is not self._fed_for:
            self._feed(now)
        if is_due(self.link, time_s):
            for at, region in enumerate(self.regions):
                sharing = region.state.design.sharing, region.memory.sharing
                self.link.offers[at] = exchange(*sharing, self.link.on_its_way)
            pass_on(self.link, time_s)

    def _feed(self, now: Measurement) -> None:
        policy = self.deployment.design.policy
        wanted = None if policy is None else policy_pu(policy, now)
        for region in self.regions:
            region.take_data(now, wanted)
        self._fed_for = now

    def _begin(self, now: Measurement) -> None:
        design = self.deployment.design
        meters = design.beliefs.meters
        if meters.power and np.isnan(now.machine_pu).all():
            self._misses_power = meters.is_stated
            without = checked(design.without_power())
            self.deployment = Deployment(without, self._system, self._compiler)
            self._forget()
        if meters.is_pmu:
            require_radians(now.phase_rad[self._read_places()])
        self._first_s = now.time_s

    def _read_places(self) -> Ints:
        views = (each.located.view for each in self.regions)
        metered = [view.metered for view in views if isinstance(view, MeterView)]
        return np.concatenate(metered) if metered else self._network.machines

    @property
    def active(self) -> bool:
        """Whether the last step planned an input, now or later, or fell back."""
        if self._last is None or self._time_s < self._start_s:
            return False
        falls_back = any(each.rung != "cut back" for each in self._last.fallbacks)
        return falls_back or any(each.is_active for each in self.regions)

    @property
    def foreseen_hz(self) -> Floats | None:
        return self._last.foreseen_hz if self._last else None

    @property
    def estimate_hz(self) -> Floats | None:
        return self._last.estimate_hz if self._last else None

    @property
    def missing_readings(self) -> int:  # type: ignore[override]
        return int(sum(each.memory.log.missing for each in self.regions))

    @property
    def capped_s(self) -> float:  # type: ignore[override]
        """When an input first gave way to the limit on the lines' angles."""
        return float(min(each.memory.caps.capped_s for each in self.regions))

    @property
    def measured_timing(self) -> Timings:  # type: ignore[override]
        """The delay and the lag that each device's reports have shown, by bus."""
        return {bus: own for each in self.regions for bus, own in each.measured_timing().items()}

    @property
    def warnings(self) -> list[str]:  # type: ignore[override]
        said, control = self._on_timing(), self.deployment.design.control
        for region in self.regions:
            said += warnings_of(region.located, region.memory, self._network)
            said += region.extension_warnings
            if isinstance(view := region.located.view, MeterView) and control.estimator is None:
                said += view.warnings(control)
        if self.capped_s < inf:
            said.append(
                f"From {self.capped_s:g} s, the controller at times gives way to limits.angle_deg, "
                "and gives less power than the band calls for."
            )
        return [*dict.fromkeys(said), *self._pace.warnings, *[_NO_POWER] * self._misses_power]

    def _on_timing(self) -> list[str]:
        if self._changed_s == inf:
            return []
        shown = listing(
            f"{1e3 * delay_s:.0f} ms and {1e3 * lag_s:.0f} ms at bus {bus}"
            for bus, (delay_s, lag_s) in self.measured_timing.items()
        )
        said = (
            f"The devices' reports rule out the believed timing at {self._changed_s:g} s. Their "
            f"delay and lag are {shown}. The controller changes to its settings for the nearest "
            "timing that it has. Put the measured values in [belief]."
        )
        used = {each.memory.timing.wanted for each in self.regions} - {0}
        designs = (self.deployment.designers[each].design for each in sorted(used))
        return [said, *(warning for design in designs for warning in design.warnings)]

    @property
    def solver_seconds(self) -> float:
        """The time spent so far inside the QP solvers that run between the kernels."""
        designers = self.deployment.designers.values()
        return sum(s.planner.solver_seconds for each in designers for s in each.strategies.values())


def link_of(control: Control) -> Link:
    lost_s = inf if control.sharing_lost_s is None else control.sharing_lost_s
    return Link(np.zeros(0), control.message_s if control.sharing else inf, lost_s)
