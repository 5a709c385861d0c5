"""The controllers: predictive (centralized or distributed), the barrier law, and none."""

from math import nan
from typing import Protocol

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.control.euler import require_stable_step
from pmpc.control.forecast import forecast_of
from pmpc.control.planner import Planner
from pmpc.control.regional import Fallback, Regional
from pmpc.control.senses import Senses
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.problems import require_small
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup
from pmpc.solvers.ipopt import require_working


class Controller(Protocol):
    def step(self, now: Measurement) -> Floats:
        """The command to hold until the next sample, in pu, for each of `now.network.buses`."""


def controller_for(setup: Setup) -> Controller:
    return Idle() if setup.scenario.control.scheme == "none" else Predictive(setup)


class Idle:
    def step(self, now: Measurement) -> Floats:
        return np.zeros(len(now.network.buses))


class Predictive:
    """Receding-horizon control by one or more regions, which share nothing but the measurement.
    The barrier law is a region that applies its reference, and solves nothing."""

    def __init__(self, setup: Setup) -> None:
        control, count = setup.scenario.control, len(setup.network.buses)
        self._setup, self._start_s = setup, control.start_s - SLACK_S
        if control.method == "nonconvex":
            require_working(control.ipopt)
        self._previous = np.zeros(count)
        self._built: dict[Problem, Regional] = {}
        self._by_network: dict[Network, list[Regional]] = {}
        self._regions: list[Regional] = []
        # Problems are compiled ahead of the trips that call for them, outside the loop. A
        # controller with meters hears of no trip.
        self._hears_trips = not setup.rig.meters
        self._build([setup.network, *(s.network for s in setup.stages if self._hears_trips)])
        self._connect(setup.network)
        steps = self._regions[0].planner.problem.horizon_steps
        self._forecast = forecast_of(setup, steps)
        self._horizon_s = floats(control.step_s * np.arange(steps))
        self._senses = Senses(setup) if not setup.rig.ideal else None
        if self._senses and setup.rig.meters:
            for region in self._regions:
                self._senses.add_estimator(region.planner)

        # At each controlled bus: the estimate of now, and of when the last command starts to act.
        self.estimate_hz, self.foreseen_hz = np.full((2, count), nan)
        rest = Measurement(0.0, setup.network, *np.zeros((3, count)))
        if not callable(control.forecast):  # load the kernels ahead of the first sample
            self._forecast(rest, self._horizon_s)
        for region in self._built.values():
            region.prepare(rest, self._senses.devices(region.planner) if self._senses else {})

    @property
    def fallbacks(self) -> list[Fallback]:
        every = (each for region in self._built.values() for each in region.fallbacks)
        return sorted(every, key=lambda each: each.time_s)

    @property
    def active(self) -> bool:
        """Whether the last step planned an input, now or later, or fell back."""
        return any(region.active for region in self._regions)

    @property
    def missing_readings(self) -> int:
        return self._senses.missing_readings if self._senses else 0

    @property
    def warnings(self) -> list[str]:
        said = (region.warning for region in self._built.values() if region.warning)
        return [*(self._senses.warnings if self._senses else []), *dict.fromkeys(said)]

    @property
    def solver_seconds(self) -> float:
        """The time spent inside QP solvers so far."""
        return sum(region.planner.solver_seconds for region in self._built.values())

    def step(self, now: Measurement) -> Floats:
        command = np.zeros(len(self._previous))
        started, senses = now.time_s >= self._start_s, self._senses
        observed = self._observe(now) if started or senses else []
        for region, instant in observed if started else ():
            inputs = region.step(now.time_s, instant)
            if senses:
                self.foreseen_hz[region.controlled] = region.foreseen_hz
                inputs = inputs * region.caution(now.time_s, senses.delivered_pu, self.estimate_hz)
            command[region.controlled] = inputs
        if senses:
            senses.note(command)
        self._previous[:] = command
        return command

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Instant]]:
        """Each region's problem, with the data that `step` would solve it for."""
        return [(region.planner, region.pose(instant)) for region, instant in self._observe(now)]

    def _observe(self, now: Measurement) -> list[tuple[Regional, Instant]]:
        if self._hears_trips and now.network is not self._network:
            self._connect(now.network)
        times_s, senses = now.time_s + self._horizon_s, self._senses
        if senses is None:
            forecast = self._forecast(now, times_s)
            return [
                (each, each.observe(now, forecast, self._previous, {})) for each in self._regions
            ]
        senses.update(now)
        observed = []
        for region in self._regions:
            state = senses.state(region.planner.problem.region, now)
            forecast, devices = self._forecast(state, times_s), senses.devices(region.planner)
            instant = region.observe(state, forecast, self._previous, devices)
            self.estimate_hz[region.controlled] = region.watched_now(state, instant)
            observed.append((region, instant))
        return observed

    def _build(self, networks: list[Network]) -> None:
        """A region that a trip leaves as it was keeps its compiled problem."""
        setup, control = self._setup, self._setup.scenario.control
        solves = control.scheme != "barrier"
        problems = {network: setup.problems(network) for network in networks}
        require_small(problems[networks[0]])
        new = {p: net for net in networks for p in problems[net] if p not in self._built}
        extension = control.extension if solves else None
        planners = [Planner(problem, extension, control.solver_limit_s) for problem in new]
        if planners and solves and control.discretization == "euler":
            require_stable_step(planners)
        for planner in planners:
            self._built[planner.problem] = Regional(planner, new[planner.problem], setup)
        for network in networks:
            self._by_network[network] = [self._built[problem] for problem in problems[network]]

    def _connect(self, network: Network) -> None:
        if network not in self._by_network:
            self._build([network])
        before = {region.planner.problem.region: region for region in self._regions}
        self._network, self._regions = network, self._by_network[network]
        for region in self._regions:
            region.connect(network)
            region.succeed(before.get(region.planner.problem.region, region))
