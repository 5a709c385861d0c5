"""The paper's measurement model: a region reads the exact state, and is told of each trip."""

from typing import Any

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, ints
from pmpc.control.filters import EXACT_STATE, Estimate, Filter
from pmpc.control.guard import Guard
from pmpc.control.strategy import Strategy
from pmpc.design.measurement_model import INSTANTANEOUS, LocatedDesign, MeasurementModel
from pmpc.design.network_rules import network_levels
from pmpc.design.problems import barrier_problem
from pmpc.models import Problem
from pmpc.models.index_sets import restrict
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.measurement import ANGLE, FREQUENCY, INJECTION, taps_of
from pmpc.network.network import Network
from pmpc.network.regions import with_machines
from pmpc.scenario.control import Control


class ExactState(MeasurementModel):
    def tuning_levels(self, control: Control) -> list[dict[str, Any]]:
        if self.beliefs.foresees and control.protected:
            return network_levels(control, self.beliefs)
        return [{}]

    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        if control.scheme == "barrier":
            return [barrier_problem(whole, self.beliefs)]
        widened = (with_machines(network, each, whole.actuators) for each in self.regions)
        parts = [restrict(whole, region) for region in widened] or [whole]
        return [problem for problem in parts if problem.actuators]

    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
        problem, beliefs = strategy.problem, self.beliefs
        buses = self.device_buses(control, problem.region)
        guard = self.guard(control, problem, np.zeros(len(buses))) if beliefs.real else Guard()
        design = self.region_design(
            control, strategy, network, filter=Filter(EXACT_STATE), guard=guard
        )
        view = StateView(problem, network, beliefs.rest.angle_rad)
        return LocatedDesign(design, strategy, view, network.positions(buses))


class StateView:
    """Reads only the region's own buses and lines, so its cost does not grow with the grid."""

    window = INSTANTANEOUS

    def __init__(self, problem: Problem, network: Network, angle_rad: Floats) -> None:
        self._buses = network.positions(bus.number for bus in problem.buses)
        self._heavy = network.has_machine[self._buses]
        self._lines = lines = ints([network.line_positions[line.name] for line in problem.lines])
        self._ends = network.start[lines], network.end[lines]
        self.shift_rad = network.shift_rad[lines]
        self._watched = network.positions(each.bus for each in problem.actuators)

        settles = np.array([bool(each.follows) for each in problem.actuators])
        divider = Divider(network, angle_rad, self._watched[settles])
        shares = np.zeros((len(settles), len(divider.machines)))
        shares[settles] = divider.shares
        watched = sparse.csr_array(shares) @ taps_of(network, FREQUENCY, divider.machines)
        watched += sparse.diags_array(1.0 * ~settles) @ taps_of(network, FREQUENCY, self._watched)
        start, end = (taps_of(network, ANGLE, each) for each in self._ends)
        speeds = sparse.diags_array(1.0 * self._heavy) @ taps_of(network, FREQUENCY, self._buses)
        rows = start - end, speeds, taps_of(network, INJECTION, self._buses), watched
        self.taps = sparse.vstack(rows, "csr")
        self.taps.eliminate_zeros()

    def slopes(self, grid: ReducedGrid) -> Floats:
        across = grid.angle[self._ends[0]] - grid.angle[self._ends[1]]
        sines = np.cos(grid.line_angles[self._lines, None]) * across
        speeds = grid.frequency[self._buses] * self._heavy[:, None]
        return np.vstack(
            [sines, speeds, grid.injection[self._buses], grid.frequency[self._watched]]
        )

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        return forecast.T[self._buses].T
