"""The paper's measurement model: a region reads the exact state, and is told of each trip."""

from math import isfinite, sin
from typing import Any

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, ints, unsigned
from pmpc.basics.errors import InputError
from pmpc.basics.jit import kernel
from pmpc.control.device_model import DeviceModel, IdealDeviceModel
from pmpc.control.filters import Estimate, EstimateLayout, ExactFilter
from pmpc.control.guard import NoGuard
from pmpc.control.planning import Planning
from pmpc.control.region import RegionDesign
from pmpc.control.screening import OpenScreen
from pmpc.control.trend import NoTrend
from pmpc.design.measurement_model import INSTANTANEOUS, LocatedDesign, MeasurementModel, columns_of
from pmpc.design.network_rules import network_levels
from pmpc.design.problems import barrier_problem
from pmpc.models import Problem
from pmpc.models.index_sets import restrict
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.measurement import Measurement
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

    def located(self, control: Control, planning: Planning, network: Network) -> LocatedDesign:
        problem, beliefs = planning.problem, self.beliefs
        buses = self.device_buses(control, problem.region)
        device_model = DeviceModel if beliefs.real else IdealDeviceModel
        design = RegionDesign(
            device_model(len(buses), self.believed_devices(buses), control.step_s),
            OpenScreen(),
            ExactFilter(EstimateLayout.of(problem)),
            NoTrend(problem.horizon_steps),
            planning,
            self.guard(control, problem, np.zeros(len(buses))) if beliefs.real else NoGuard(),
            *columns_of(problem, buses),
        )
        view = StateView(problem, network, beliefs.rest.angle_rad)
        return LocatedDesign(design, view, network.positions(buses))


class StateView:
    """Reads only the region's own buses and lines, so its cost does not grow with the grid."""

    window = INSTANTANEOUS

    def __init__(self, problem: Problem, network: Network, angle_rad: Floats) -> None:
        self._buses = network.positions(bus.number for bus in problem.buses)
        self._heavy = network.has_machine[self._buses]
        self._lines = lines = ints([network.line_positions[line.name] for line in problem.lines])
        self._ends = unsigned([network.start[lines], network.end[lines]])
        self._shift_rad = network.shift_rad[lines]
        self._watched = network.positions(each.bus for each in problem.actuators)

        settles = np.array([bool(each.follows) for each in problem.actuators])
        self._size = EstimateLayout.of(problem).watched.stop
        self._settled = EstimateLayout.of(problem).watched.start + np.flatnonzero(settles)
        self._divider = Divider(network, angle_rad, self._watched[settles])

    def readings(self, now: Measurement) -> Floats:
        places = self._ends, self._shift_rad, self._buses, self._heavy, self._watched
        values = np.empty(self._size)
        total = _gather(*places, now.angle_rad, now.frequency_hz, now.injection_pu, values)
        if len(self._settled):
            values[self._settled] = settled = self._divider.settled(now.frequency_hz)
            total += settled.sum()
        if not isfinite(total):
            raise InputError(f"the measurement at {now.time_s:g} s holds NaN or infinity")
        return values

    def slopes(self, grid: ReducedGrid) -> Floats:
        across = grid.angle[self._ends[0]] - grid.angle[self._ends[1]]
        sines = np.cos(grid.line_angles[self._lines, None]) * across
        speeds = grid.frequency[self._buses] * self._heavy[:, None]
        return np.vstack(
            [sines, speeds, grid.injection[self._buses], grid.frequency[self._watched]]
        )

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        return forecast.T[self._buses].T


@kernel
def _gather(
    ends: Ints,
    shift: Floats,
    buses: Ints,
    heavy: Bools,
    watched: Ints,
    angle: Floats,
    frequency: Floats,
    injection: Floats,
    values: Floats,
) -> float:
    """Fills in `values` in the order of an `EstimateLayout`. Returns the sum of all that must be
    finite."""
    lines, count = len(shift), len(buses)
    for line in range(lines):
        values[line] = sin(angle[ends[0, line]] - angle[ends[1, line]] - shift[line])
    for at in range(count):
        values[lines + at] = frequency[buses[at]] if heavy[at] else 0.0
        values[lines + count + at] = injection[buses[at]]
    for at in range(len(watched)):
        values[lines + 2 * count + at] = frequency[watched[at]]
    return float(values[: lines + 2 * count].sum())
