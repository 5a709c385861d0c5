"""What frequency meters and power meters have in common: the filter's model, and the view."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats, ints
from pmpc.basics.errors import InputError
from pmpc.control.constants import MEMORY_S
from pmpc.control.filters import Estimate, EstimateLayout, Filter
from pmpc.control.kalman import KalmanFilter
from pmpc.control.observer import Observer
from pmpc.control.screening import Meter
from pmpc.control.strategy import Strategy
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.measurement_model import INSTANTANEOUS
from pmpc.design.probing import covariance_of
from pmpc.design.transition import states_of
from pmpc.models import Problem
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.measurement import FREQUENCY, Measurement, taps_of
from pmpc.network.network import incidence
from pmpc.scenario.control import Control
from pmpc.scenario.equipment import Metering

_BLIND = 0.1  # of the way from threshold to band: an estimate less sure than this gets a warning


def narrowest_band_hz(control: Control, problem: Problem) -> float:
    return float(np.abs([control.band_hz(each.bus) for each in problem.actuators]).min())


def every_s(control: Control, beliefs: Beliefs) -> float:
    """The time after which the meters' readings count as new, even if they have not changed."""
    return (beliefs.meters.stride - 0.5) * control.step_s


def frequency_meter(beliefs: Beliefs, band_hz: float) -> Meter:
    most_hz = k.LARGEST_DEVIATION * beliefs.network.nominal_hz
    return Meter(beliefs.meters.noise_hz, most_hz, jump=0.0, rate=band_hz / k.CROSSING_S)


def incidence_of(problem: Problem) -> Floats:
    """The incidence matrix D of a problem without tie lines."""
    at = problem.places[0]
    ends = ints([(at[line.start], at[line.end]) for line in problem.lines]).reshape(-1, 2)
    return incidence(ends[:, 0], ends[:, 1], len(at)).toarray()


class FilterModel:
    """One step of a compiled model, and how the devices' power drives it.

    The state is the change of each bus's angle, the machines' ω, what an extension carries, and the
    accelerating power of each machine.
    """

    def __init__(self, strategy: Strategy) -> None:
        self.problem = problem = strategy.problem
        inertia = floats([bus.inertia for bus in problem.buses])
        self.heavy = np.flatnonzero([bus.has_machine for bus in problem.buses])
        self.inertia = inertia[self.heavy]
        count, machines = len(inertia), len(self.heavy)
        what = f"states to estimate in region {problem.region}"
        remedy = 'use scheme = "distributed"'
        limits.require_at_most(count + 2 * machines, limits.ESTIMATED_STATES, what, remedy)

        own, driven = _one_step(strategy)
        self.step = block_diag(own, np.eye(machines))
        self.step[: len(own), len(own) :] = driven[:, self.heavy]
        self.driven = np.pad(driven @ _feeding(problem), ((0, machines), (0, 0)))
        self.angles = slice(0, count)
        self.speeds = slice(count, count + machines)
        self.accelerating = slice(len(own), len(self.step))

    def kalman(
        self, metered: Floats, meters: Metering, band_hz: float, smoothing_s: float = 0.0
    ) -> KalmanFilter:
        """The Kalman filter on frequency meters.

        `metered` gives each meter's frequency (rows) from the machines'. The filter takes at least
        about `smoothing_s` to follow a change of accelerating power.
        """
        step_s, read = self.problem.step_s, np.zeros((len(metered), len(self.step)))
        read[:, self.speeds] = metered
        noise = meters.noise_hz**2 + (k.MODEL_ERROR * band_hz) ** 2
        wandering = (k.PROCESS_NOISE * band_hz) ** 2
        if smoothing_s:
            wandering = min(wandering, noise * step_s * meters.stride / smoothing_s**4)
        process_noise = np.zeros(len(self.step))
        process_noise[self.accelerating] = wandering * self.inertia**2 * step_s
        noises = np.diag(process_noise), np.full(len(read), noise)
        forgetting = int(MEMORY_S / step_s) + 1
        return KalmanFilter(self.step, self.driven, read, *noises, meters.stride, forgetting)

    def observer(self, kalman: KalmanFilter, frequencies: int, **of_power: Any) -> Observer:
        """On this many frequency meters, and perhaps on power meters."""
        firsts = self.speeds.start, self.accelerating.start
        step_s, machines = self.problem.step_s, len(self.heavy)
        return Observer(kalman, step_s, frequencies, machines, *firsts, **of_power)

    def to_estimate(self, watched: Floats, states: int) -> Floats:
        """The matrix from a filter's state to the change of its estimate. `watched` gives each
        actuator's frequency (rows) from the machines'."""
        layout, machines = EstimateLayout.of(self.problem), np.eye(len(self.heavy))
        matrix = np.zeros((layout.watched.stop, states))
        matrix[layout.angle, self.angles] = incidence_of(self.problem)
        matrix[layout.frequency.start + self.heavy, self.speeds] = machines
        matrix[layout.injection.start + self.heavy, self.accelerating] = machines
        matrix[layout.watched, self.speeds] = watched
        return matrix


def _one_step(strategy: Strategy) -> tuple[Floats, Floats]:
    """The matrices that give the grid's states one step on: from those states now, and from a power
    at each bus. Angles are by bus, and not by line."""
    problem, compiled = strategy.problem, strategy.compiled
    states = states_of(problem, compiled)
    powers = compiled.parameters["forecast"].start + np.arange(len(problem.buses))
    response = compiled.dynamics.response(states.following, np.append(states.now, powers))
    own, driven = np.hsplit(response, [len(states.now)])
    lift = block_diag(incidence_of(problem), np.eye(len(own) - states.lines))
    lower = np.linalg.pinv(lift)
    return lower @ own @ lift, lower @ driven


def _feeding(problem: Problem) -> Floats:
    """The share of each actuator's power (columns) that goes in at each bus."""
    feeding = np.zeros((len(problem.buses), len(problem.actuators)))
    columns = {each.bus: column for column, each in enumerate(problem.actuators)}
    for bus, sources in problem.feeding.items():
        for source, share in sources:
            feeding[problem.places[0][bus], columns[source]] = share
    return feeding


class WholeState(NamedTuple):
    """The arrays of a Measurement."""

    angle_rad: Floats
    frequency_hz: Floats
    injection_pu: Floats


class MeterView(ABC):
    """A region's meters within the network, and its filter's state as a state of the whole."""

    window = INSTANTANEOUS
    shift_rad = np.zeros(0)

    def __init__(
        self,
        beliefs: Beliefs,
        problem: Problem,
        observer: Filter,
        meters: list[int],
        follows: Floats,
    ) -> None:
        """`follows` gives the settled frequency of every bus (rows) from the model's machines'."""
        self.rest, self.problem, self.observer = beliefs.rest, problem, observer
        self.meters, self.follows = meters, follows
        network = beliefs.network
        self._noise_hz = beliefs.meters.noise_hz
        self.metered = network.positions(meters)
        self.machines = network.positions(bus.number for bus in problem.buses if bus.has_machine)
        self.devices = network.positions(each.bus for each in problem.actuators)

    @property
    def taps(self) -> sparse.csr_array:
        return taps_of(self.rest.network, FREQUENCY, self.metered)

    @property
    def meter_names(self) -> list[str]:
        """Of each reading, as a warning calls it."""
        return [f"frequency meter at bus {bus}" for bus in self.meters]

    def slopes(self, grid: ReducedGrid) -> Floats:
        return grid.frequency[self.metered]

    def shown_readings(self, readings: Floats) -> dict[str, Floats]:
        """The readings as arrays of a Measurement, with NaN elsewhere."""
        return {"frequency_hz": self._spread(readings)}

    @abstractmethod
    def gathered(self, powers: Floats) -> Floats:
        """Powers at the network's buses (columns), as they reach those of the problem."""

    @abstractmethod
    def shown(self, state: Floats, output: Floats) -> WholeState:
        """The whole network's state, from the filter's state and the region's devices' output."""

    @abstractmethod
    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        """The angles, frequencies and injections of the problem."""

    def taken(self, whole: Measurement, output: Floats) -> Estimate:
        """The reverse of `shown`, for a state that a user's estimator gives."""
        parts = *self._taken(whole, output), whole.frequency_hz[self.devices]
        if not all(np.isfinite(part).all() for part in parts[:3]):
            raise InputError(f"the measurement at {whole.time_s:g} s holds NaN or infinity")
        return Estimate(*map(floats, parts))

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        return floats(estimate.injection + self.gathered(forecast - injection))

    def frequency_hz(self, state: Floats) -> Floats:
        """The frequency of every bus, from the filter's state."""
        return self.follows.dot(state[self.observer.speeds])

    @cached_property
    def error_covariance(self) -> Floats:
        """The covariance of the error in the filter's state."""
        return covariance_of(self.observer)

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        shares, speeds = self.follows[self.rest.network.positions([bus])[0]], self.observer.speeds
        covariance = self.error_covariance[speeds, speeds]
        return float(np.sqrt(shares @ covariance @ shares))

    def warnings(self, control: Control) -> list[str]:
        said = []
        for bus in (band.bus for band in self.problem.bands):
            way_hz = np.abs(np.subtract(control.band_hz(bus), control.thresholds_hz(bus))).min()
            if (error_hz := self.uncertainty_hz(bus)) > _BLIND * way_hz + self._noise_hz:
                said.append(
                    f"There are too few meters to observe bus {bus}: its estimate may be off by "
                    f"{1e3 * error_hz:.0f} mHz and more. Add it to sensor.buses."
                )
        return said

    def _spread(self, values: Floats) -> Floats:
        """One value for each meter, as an array for the whole network."""
        whole = self.rest.network.unknown.copy()
        whole[self.metered] = values
        return whole
