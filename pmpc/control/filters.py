"""State estimation: from the accepted readings to the state that a region plans on."""

from dataclasses import dataclass
from math import exp, inf
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pmpc.basics.arrays import Bools, Floats
from pmpc.basics.jit import kernel
from pmpc.control.constants import INERTIA_ERROR, SIGMAS, TREND_S
from pmpc.control.device_model import DeviceModelMemory
from pmpc.control.kalman import KalmanFilter, KalmanMemory
from pmpc.models import Problem


class Estimate(NamedTuple):
    """The grid as a region's problem states it."""

    angle: Floats  # sin λ of each line
    frequency: Floats  # of each bus
    injection: Floats  # at each bus
    watched: Floats  # for each actuator, the frequency that its band and thresholds apply to
    source: Any = None  # what the estimate was made from, for reporting it

    @classmethod
    def at_rest(cls, problem: Problem) -> Self:
        layout = EstimateLayout.of(problem)
        return cls(*(np.zeros(part.stop - part.start) for part in layout))


class EstimateLayout(NamedTuple):
    """Where the parts of an estimate lie in one vector."""

    angle: slice
    frequency: slice
    injection: slice
    watched: slice

    @classmethod
    def of(cls, problem: Problem) -> Self:
        buses = len(problem.buses)
        ends = np.cumsum([0, len(problem.lines), buses, buses, len(problem.actuators)]).tolist()
        return cls(*map(slice, ends, ends[1:]))

    def split(self, values: Floats, source: Any = None) -> Estimate:
        angle, frequency, injection, watched = self
        return Estimate(
            values[angle], values[frequency], values[injection], values[watched], source
        )


class Filter(Protocol):
    def start(self) -> Any:
        """Return the filter's memory at the start of a run."""

    def update(
        self, memory: Any, time_s: float, readings: Floats, devices: DeviceModelMemory
    ) -> Estimate:
        """Estimate the state at a sample. `readings` is NaN wherever there is no new reading."""


class FilterStep(NamedTuple):
    """A filter's next state, as its slopes in its present state and in what it takes in."""

    own: Floats
    readings: Floats
    delivered: Floats
    output: Floats


class StateObserver(Filter, Protocol):
    """A filter that is linear in its readings, so that the stability check can cover it."""

    @property
    def speeds(self) -> slice:
        """Where the machines' frequencies lie in its state."""

    @property
    def accelerating(self) -> slice: ...

    @property
    def matrix(self) -> Floats:
        """From its state to the change of the estimate."""

    @property
    def layout(self) -> EstimateLayout: ...

    def estimate(
        self, memory: Any, time_s: float, readings: Floats, delivered: Floats, output: Floats
    ) -> Estimate: ...

    def linear_step(self, reads: bool, there: Bools) -> FilterStep:
        """In steady state, at a step with or without readings. Only those `there` ever come."""

    def covariance(self) -> Floats:
        """Of the error in its state."""

    def variance_of(self, rows: Floats) -> Floats:
        """Of these rows times its state, from the meters' noise alone."""


class ExactFilter(NamedTuple):
    """The paper's controller reads the state itself."""

    layout: EstimateLayout

    def start(self) -> None:
        pass

    def update(
        self, memory: None, time_s: float, readings: Floats, devices: DeviceModelMemory
    ) -> Estimate:
        return self.layout.split(readings)


@dataclass
class ObserverMemory:
    kalman: KalmanMemory
    moved_hz: Floats  # how far the accelerating power has recently moved each machine's frequency
    turbine_steps_pu: Floats  # the step in each turbine's power that the last reading showed
    unseen: list[int]  # the machines whose power has not been read yet
    first_s: float = inf  # the time of the first reading
    sample: int = 0  # counted from the first reading


@dataclass(frozen=True, eq=False)
class Observer:
    """A Kalman filter on the region's own model, with a disturbance estimate for each machine.

    Each disturbance is an unknown accelerating power, modelled as a random walk. It stands for all
    that the model does not know: disturbances, governors, trips and the inputs of other regions.
    The first readings are frequencies.
    """

    kalman: KalmanFilter
    step_s: float
    frequencies: int  # how many of the readings are frequencies
    speeds: slice  # where the machines' speeds lie in the state
    accelerating: slice
    offset: Floats  # the estimate is this plus `matrix` times the state
    matrix: Floats
    layout: EstimateLayout

    def start(self) -> ObserverMemory:
        machines = self.speeds.stop - self.speeds.start
        moved_hz, turbine_steps_pu = np.zeros((2, machines))
        return ObserverMemory(
            self.kalman.start(), moved_hz, turbine_steps_pu, list(range(machines))
        )

    def update(
        self, memory: ObserverMemory, time_s: float, readings: Floats, devices: DeviceModelMemory
    ) -> Estimate:
        return self.estimate(memory, time_s, readings, devices.delivered, devices.output)

    def estimate(
        self,
        memory: ObserverMemory,
        time_s: float,
        readings: Floats,
        delivered: Floats,
        output: Floats,
    ) -> Estimate:
        """Predict up to `time_s`, correct by the readings, and return the estimate.

        `delivered` is each device's mean power since the last sample, and `output` its power now.
        """
        if memory.first_s < inf:
            sample = round((time_s - memory.first_s) / self.step_s)
            self.kalman.predict(memory.kalman, delivered, max(sample - memory.sample, 0))
            memory.sample = sample
        else:
            self._begin(memory, time_s, readings[: self.frequencies])
        self.kalman.correct(memory.kalman, self._prepared(memory, readings, output))
        state = memory.kalman.state
        return self.layout.split(self.offset + self.matrix.dot(state), state.copy())

    def linear_step(self, reads: bool, there: Bools) -> FilterStep:
        system = self.kalman.system
        gain = self.kalman.steady_with(there).gain * reads
        kept = np.eye(len(gain)) - gain @ system.read
        from_output = self._output_in_readings()
        return FilterStep(kept @ system.step, gain, kept @ system.driven, gain @ from_output)

    def covariance(self) -> Floats:
        return self.kalman.steady.covariance

    def variance_of(self, rows: Floats) -> Floats:
        kalman, gain = self.kalman, self.kalman.steady.gain
        leap = np.linalg.matrix_power(kalman.system.step, kalman.stride)
        leap = leap - gain @ (kalman.system.read @ leap)
        variance = np.zeros(len(rows))
        for _ in range(kalman.forgetting // kalman.stride // 3):
            variance += (rows @ gain) ** 2 @ kalman.system.noise
            rows = rows @ leap
        return variance

    def _output_in_readings(self) -> Floats:
        return np.zeros((len(self.kalman.system.read), self.kalman.system.driven.shape[1]))

    def _begin(self, memory: ObserverMemory, time_s: float, frequency: Floats) -> None:
        if (there := np.isfinite(frequency)).any():
            memory.kalman.state[self.speeds] = frequency[there].mean()
            memory.first_s = time_s

    def _prepared(self, memory: ObserverMemory, readings: Floats, output: Floats) -> Floats:
        """The readings as the Kalman filter takes them."""
        return readings


@dataclass(frozen=True, eq=False)
class PowerObserver(Observer):
    """An `Observer` on a model of rotors alone, with each machine's power as one more reading.

    A machine's power is what its turbine gives, less the accelerating power and its share of the
    devices' power. So the accelerating power is known at once, except for the turbine's power. That
    is one more state, which frequency reveals.
    """

    turbines: slice  # where the turbines' power lies in the state
    through: Floats  # from the devices' output to what it takes off each reading
    inertia: Floats
    power_noise: Floats  # the variance of each meter
    turbine_moves: Floats  # what a pu more from each turbine (rows) adds to the state

    def _prepared(self, memory: ObserverMemory, readings: Floats, output: Floats) -> Floats:
        readings = readings + self.through.dot(output)
        if memory.unseen:
            self._take_first_powers(memory, readings[self.frequencies :])
        self._detect_turbine_steps(memory, readings)
        return readings

    def _output_in_readings(self) -> Floats:
        return self.through

    def _take_first_powers(self, memory: ObserverMemory, power: Floats) -> None:
        first = np.isin(np.arange(len(power)), memory.unseen) & np.isfinite(power)
        if first.any():
            state = memory.kalman.state
            state[self.turbines][first] = (power + state[self.accelerating])[first]
            self._inflate_covariance(memory, first * self.power_noise)
            memory.unseen = [at for at in memory.unseen if not first[at]]

    def _detect_turbine_steps(self, memory: ObserverMemory, readings: Floats) -> None:
        """Inflate the covariance if frequency shows a step in a turbine's power.

        Such a step occurs when a unit trips at the bus itself, for example. Only what neither noise
        nor a wrong inertia explains counts: to follow the rest would feed the rate of change of
        frequency back, which is unstable behind a delay.
        """
        state, spread = memory.kalman.state, memory.kalman.last.spread
        speeds, accelerating = state[self.speeds], state[self.accelerating]
        model = speeds, accelerating, spread, self.inertia
        if _turbine_steps(readings, *model, self.step_s, memory.moved_hz, memory.turbine_steps_pu):
            self._inflate_covariance(memory, memory.turbine_steps_pu**2)

    def _inflate_covariance(self, memory: ObserverMemory, variances: Floats) -> None:
        moves = self.turbine_moves
        self.kalman.inflate_covariance(memory.kalman, (moves.T * variances).dot(moves))


@kernel
def _turbine_steps(
    readings: Floats,
    speeds: Floats,
    accelerating: Floats,
    spread: Floats,
    inertia: Floats,
    step_s: float,
    moved_hz: Floats,
    turbine_steps_pu: Floats,
) -> bool:
    """Fill in the step of turbine power that each frequency implies. Returns whether there is
    any."""
    for i in range(len(speeds)):
        moved_hz[i] = (
            moved_hz[i] * exp(-step_s / TREND_S) + abs(accelerating[i]) / inertia[i] * step_s
        )
        excess = abs(readings[i] - speeds[i]) - SIGMAS * spread[i] - INERTIA_ERROR * moved_hz[i]
        turbine_steps_pu[i] = inertia[i] * excess / TREND_S if excess > 0 else 0.0
    return bool(turbine_steps_pu.any())
