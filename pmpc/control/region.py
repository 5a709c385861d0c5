"""One region's controller: a frozen design, a small memory, and the step between them.

Every part of the design is frozen, and keeps what it must remember in a record of its own. The
paper's equipment has parts that only pass things on, so the step never asks which kind it has.
"""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Selection
from pmpc.control.device_model import DeviceModel, DeviceModelMemory
from pmpc.control.edges import EdgeMemory, Edges, FixedEdges
from pmpc.control.fallback import Fallback
from pmpc.control.filters import Estimate, EstimateLayout, ExactFilter, Filter
from pmpc.control.guard import Guard, GuardMemory
from pmpc.control.line_caps import CapMemory, LineCaps, NoCaps
from pmpc.control.planning import Answer, PlanMemory, Planning
from pmpc.control.screening import Screening, ScreenMemory
from pmpc.control.sharing import NoSharing, Sharing, SharingMemory
from pmpc.control.timing import NoTimingFinder, TimingFinder, TimingMemory
from pmpc.control.trend import Trend, TrendMemory
from pmpc.models import Parameters

_NO_LINES = np.zeros(0)


@dataclass(frozen=True, eq=False)
class RegionDesign:
    """All that is worked out before a run."""

    device_model: DeviceModel
    screen: Screening
    filter: Filter
    trend: Trend
    planning: Planning
    guard: Guard
    present: Selection  # the region's devices that no trip has taken: the actuators of its problem
    modelled: Selection  # the present devices whose delay, lag and storage the problem models
    sharing: Sharing = field(default_factory=NoSharing)
    edges: Edges = field(default_factory=FixedEdges)
    caps: LineCaps = field(default_factory=NoCaps)
    timing: TimingFinder = field(default_factory=NoTimingFinder)

    @property
    def name(self) -> str:
        return self.planning.problem.region

    def prepare(self) -> None:
        """Load the kernels and set the solver up, so that the first sample is like the rest."""
        layout = EstimateLayout.of(self.planning.problem)
        trial = RegionController(replace(self, filter=ExactFilter(layout)))
        memory = trial.memory
        self.sharing.follow(
            memory.sharing, 0.0, memory.device_model.output, memory.device_model.simulated.room
        )
        self.edges.follow(memory.edges, 0.0, memory.estimate.watched)
        unknown = np.full(len(self.caps.lines), np.nan)
        self.caps.follow(memory.caps, 0.0, unknown, memory.device_model.output)
        self.caps.enforce(memory.caps, memory.command)
        self.timing.prepare()
        self.planning.prepare(trial.parameters(memory.estimate.injection[None]))


@dataclass
class Memory:
    """All that one step hands on to the next."""

    device_model: DeviceModelMemory
    screen: ScreenMemory
    filter: Any
    trend: TrendMemory
    plan: PlanMemory
    guard: GuardMemory
    sharing: SharingMemory
    edges: EdgeMemory
    caps: CapMemory
    timing: TimingMemory
    command: Floats  # the last command, by device
    estimate: Estimate
    time_s: float = -inf


class RegionStep(NamedTuple):
    command: Floats  # by device
    foreseen_hz: Floats  # by actuator: the frequency that its command is meant to oppose
    answer: Answer  # the plan, before the guard
    fallbacks: tuple[Fallback, ...]


class RegionController:
    """At each sample, call `observe` and then `decide`, or `stand_by`."""

    def __init__(self, design: RegionDesign) -> None:
        self.design = design
        self.memory = Memory(
            device_model=design.device_model.start(),
            screen=design.screen.start(),
            filter=design.filter.start(),
            trend=design.trend.start(),
            plan=design.planning.start(),
            guard=design.guard.start(),
            sharing=design.sharing.start(),
            edges=design.edges.start(),
            caps=design.caps.start(),
            timing=design.timing.start(),
            command=np.zeros(design.device_model.count),
            estimate=Estimate.at_rest(design.planning.problem),
        )

    def observe(
        self, time_s: float, readings: Floats, reports: Floats, across_rad: Floats = _NO_LINES
    ) -> Estimate:
        """Take in what the meters read, the power that each device reports, and the angles across
        the watched lines."""
        design, memory = self.design, self.memory
        devices = memory.device_model
        design.device_model.advance(devices, time_s, reports)
        design.timing.follow(memory.timing, time_s, reports)
        counted = design.screen.accept(memory.screen, time_s, readings, devices.output)
        memory.estimate = design.filter.update(memory.filter, time_s, counted, devices)
        design.trend.follow(memory.trend, time_s - memory.time_s, memory.estimate, memory.command)
        design.sharing.follow(memory.sharing, time_s, devices.output, devices.simulated.room)
        design.edges.follow(memory.edges, time_s, memory.estimate.watched)
        design.caps.follow(memory.caps, time_s, across_rad, devices.output)
        memory.time_s = time_s
        return memory.estimate

    def exchange(self, mean: float) -> float:
        """Receive the mean price of all regions, and return this region's offer."""
        return self.design.sharing.exchange(self.memory.sharing, mean)

    def parameters(self, forecast: Floats) -> Parameters:
        """The data of the problem. `forecast` is the injection at its buses (columns) at each step
        of the horizon (rows), or in one row for all. The next step overwrites parts of it."""
        design, memory = self.design, self.memory
        estimate, planning = memory.estimate, design.planning
        devices = design.device_model.known(
            memory.device_model, design.modelled, planning.steps_back
        )
        forecast = design.trend.extrapolated(memory.trend, estimate, forecast)
        previous = memory.command[design.present]
        softened = planning.softened(memory.plan, estimate.watched)
        settled = estimate.watched[planning.settling]
        grid = estimate.angle, estimate.frequency, forecast
        inward = design.edges.inward(memory.edges, memory.sharing.inward_hz)
        carried = memory.plan.carried
        moving = inward, design.caps.parameters(memory.caps, design.present)
        return Parameters(*grid, previous, softened, False, settled, carried, *devices, *moving)

    def decide(self, forecast: Floats) -> RegionStep:
        design, memory = self.design, self.memory
        answer = design.planning.answer(memory.plan, memory.time_s, self.parameters(forecast))
        command = np.zeros(design.device_model.count)
        command[design.present] = answer.inputs[0]
        seen = memory.estimate.watched, memory.device_model.output, memory.screen.blind_s
        cuts, acts_on_hz = design.guard.restrain(memory.guard, memory.time_s, *seen, command)
        design.caps.enforce(memory.caps, command)
        self.send(command)
        foreseen_hz = answer.frequency[0] if acts_on_hz is None else acts_on_hz[design.present]
        return RegionStep(command, foreseen_hz, answer, answer.fallbacks + cuts)

    def stand_by(self) -> None:
        """Ask nothing of the devices."""
        self.send(np.zeros(self.design.device_model.count))

    def send(self, command: Floats) -> None:
        """Take note of a command to the devices, also of one that another controller has made."""
        self.memory.command = command
        self.design.device_model.send(self.memory.device_model, command)
        self.design.timing.send(self.memory.timing, command)

    def succeed(self, before: "RegionController") -> None:
        """Go on from where the same region stood before a trip that it has heard of."""
        plan = self.design.planning.taken_over(before.design.planning, before.memory.plan)
        self.memory = replace(before.memory, plan=plan)

    @property
    def warnings(self) -> list[str]:
        memory, ipopt = self.memory, self.design.planning.warning
        said = [*memory.guard.warnings.values(), *memory.screen.warnings.values()]
        said += self.design.caps.warnings(memory.caps)
        return [*said, ipopt] if ipopt else said
