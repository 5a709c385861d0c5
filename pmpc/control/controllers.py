"""The controllers: predictive (centralized or distributed), the barrier law, and none."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.control.euler import require_stable_step
from pmpc.control.forecast import forecast_of
from pmpc.control.observer import Observer
from pmpc.control.planner import Planner
from pmpc.control.regional import Fallback, Regional
from pmpc.models import Instant, Problem, Region
from pmpc.models.index_sets import restrict
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.problems import horizon_steps, require_small
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup


class Controller(Protocol):
    def step(self, now: Measurement) -> Floats:
        """The input to hold until the next sample, in pu, for each of `now.network.buses`."""


def controller_for(setup: Setup) -> Controller:
    scheme = setup.scenario.control.scheme
    if scheme == "none":
        return Idle()
    return Barrier(setup) if scheme == "barrier" else Predictive(setup)


class Idle:
    def step(self, now: Measurement) -> Floats:
        return np.zeros(len(now.network.buses))


class Barrier:
    """The reference law applied directly. Each protected bus reads only its own lines."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._connect(setup.network)

    def _connect(self, network: Network) -> None:
        setup, control = self._setup, self._setup.scenario.control
        problem = replace(setup.problem(network), horizon_steps=1, held_steps=())
        if any(each.follows for each in problem.actuators):  # which need their machines
            problem = replace(problem, discretization="implicit")
        else:
            problem = restrict(problem, Region("protected", frozenset(control.protected)))
            problem = replace(problem, discretization="euler")
        self._network, self._planner = network, Planner(problem, None, control.solver_limit_s)
        self._observer = Observer(problem, network, setup)
        self._held = np.zeros(len(problem.bands), dtype=bool)

    def step(self, now: Measurement) -> Floats:
        if now.network is not self._network:
            self._connect(now.network)
        input_pu = np.zeros(len(now.network.buses))
        if now.time_s + SLACK_S >= self._setup.scenario.control.start_s:
            hold, carried = now.injection_pu[None, :], self._planner.compiled.carrying.start
            self._planner.start(self._observer.observe(now, hold, input_pu, self._held, carried))
            input_pu[self._observer.controlled] = self._planner.limited_reference()[0]
        return input_pu


class Predictive:
    """Receding-horizon control by one or more regions, which share nothing but the measurement."""

    def __init__(self, setup: Setup) -> None:
        control = setup.scenario.control
        self._setup, self._start_s = setup, control.start_s - SLACK_S
        self._forecast = forecast_of(setup)
        self._horizon_s = control.step_s * np.arange(horizon_steps(control))
        self._previous = np.zeros(len(setup.network.buses))
        self._built: dict[Problem, Regional] = {}
        self._by_network: dict[Network, list[Regional]] = {}
        self._regions: list[Regional] = []
        # Problems are compiled ahead of the trips that call for them, outside the loop.
        self._build([setup.network, *(stage.network for stage in setup.stages)])
        self._connect(setup.network)
        if not callable(control.forecast):  # load its kernels ahead of the first sample
            still = np.zeros_like(self._previous)
            self.open_loop(Measurement(0.0, setup.network, still, still, still))

    @property
    def fallbacks(self) -> list[Fallback]:
        every = (each for region in self._built.values() for each in region.fallbacks)
        return sorted(every, key=lambda each: each.time_s)

    @property
    def solver_seconds(self) -> float:
        """The time spent inside QP solvers so far."""
        return sum(region.planner.solver_seconds for region in self._built.values())

    def step(self, now: Measurement) -> Floats:
        input_pu = np.zeros(len(self._previous))
        if now.time_s >= self._start_s:
            forecast = self._look_ahead(now)
            for region in self._regions:
                input_pu[region.controlled] = region.step(now, forecast, self._previous)
        self._previous[:] = input_pu
        return input_pu

    def open_loop(self, now: Measurement) -> list[tuple[Planner, Instant]]:
        """Each region's problem, with the data that `step` would solve it for."""
        forecast = self._look_ahead(now)
        return [(each.planner, each.pose(now, forecast, self._previous)) for each in self._regions]

    def _look_ahead(self, now: Measurement) -> Floats:
        if now.network is not self._network:
            self._connect(now.network)
        return self._forecast(now, now.time_s + self._horizon_s)

    def _build(self, networks: list[Network]) -> None:
        """A region that a trip leaves as it was keeps its compiled problem."""
        setup, control = self._setup, self._setup.scenario.control
        problems = {network: setup.problems(network) for network in networks}
        require_small(problems[networks[0]])
        new = {
            p: network for network in networks for p in problems[network] if p not in self._built
        }
        planners = [Planner(p, control.extension, control.solver_limit_s) for p in new]
        if planners and control.discretization == "euler":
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
