"""The state of a region, from noisy readings."""

from math import exp, inf
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.jit import kernel
from pmpc.control import constants as k
from pmpc.control.design import Design
from pmpc.control.instants import incidence_of
from pmpc.control.kalman import KalmanFilter, LinearSystem
from pmpc.control.transition import states_of
from pmpc.models import Problem
from pmpc.network.measurement import Measurement, changed
from pmpc.solvers.compiler import Compiled


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


def grid_system(problem: Problem, compiled: Compiled) -> tuple[Floats, Floats]:
    """One step of a compiled model, and how the devices' power drives it. The state is the change
    of each bus's angle, the machines' ω, what an extension carries, and the push on each
    machine."""
    count, states = len(problem.buses), states_of(problem, compiled)
    machines = np.flatnonzero([bus.inertia for bus in problem.buses])
    what = f"states to estimate in region {problem.region}"
    size, remedy = count + 2 * len(machines), 'use scheme = "distributed"'
    limits.require_at_most(size, limits.ESTIMATED_STATES, what, remedy)

    sources = np.append(states.now, compiled.givens["forecast"].start + np.arange(count))
    own, driven = np.hsplit(
        compiled.dynamics.response(states.following, sources), [len(states.now)]
    )
    lift = block_diag(incidence_of(problem), np.eye(len(own) - states.lines))
    lower = np.linalg.pinv(lift)
    step = block_diag(lower @ own @ lift, np.eye(len(machines)))
    step[: len(lower), len(lower) :] = lower @ driven[:, machines]
    feeding, places = np.zeros((count, len(problem.actuators))), problem.places[0]
    for column, each in enumerate(problem.actuators):
        for bus, share in each.reaches or [(problem.terminals[each.bus], 1)]:
            feeding[places[bus], column] = share
    return step, np.vstack([lower @ driven @ feeding, np.zeros((len(machines), feeding.shape[1]))])


class GridFilter:
    """A Kalman filter on the region's compiled model, with one unknown push on each machine.

    These walk at random, and stand for all that the model does not know: disturbances, governors,
    trips and the inputs of other regions.
    """

    def __init__(
        self, problem: Problem, compiled: Compiled, design: Design, meters: list[int]
    ) -> None:
        self.buses, self.meters = [bus.number for bus in problem.buses], meters
        self._design, self._problem, network = design, problem, design.system.network
        self._network, self._start = network, design.system.equilibrium.angle_rad.copy()
        self._metered = network.positions(meters)
        self._acting = network.positions(each.bus for each in problem.actuators)
        inertia = floats([bus.inertia for bus in problem.buses])
        self._heavy, self._inertia = np.flatnonzero(inertia), inertia[inertia > 0]
        self._machines = network.positions(self.buses[at] for at in self._heavy)
        self._follows = self._following()

        step, driven = grid_system(problem, compiled)
        count, machines = len(inertia), len(self._heavy)
        self._speeds, self._pushes = (
            slice(count, count + machines),
            slice(len(step) - machines, len(step)),
        )
        read, walk = np.zeros((len(meters), len(step))), np.zeros(len(step))
        read[:, self._speeds] = self._follows[self._metered]
        self._band_hz = np.abs(
            [design.control.band_hz(each.bus) for each in problem.actuators]
        ).min()
        walk[self._pushes] = (k.WALK * self._band_hz * self._inertia) ** 2 * problem.step_s
        metering = design.equipment.meters
        noise = np.full(len(meters), metering.noise_hz**2 + (k.DOUBT * self._band_hz) ** 2)
        system = self._completed(LinearSystem(step, driven, read, np.diag(walk), noise))
        self._filter = KalmanFilter(system, metering.stride, int(k.MEMORY_S / problem.step_s) + 1)
        self._first_s, self._sample = inf, 0

    def _following(self) -> Floats:
        """The settled frequency of every bus of the network, from those of the model's machines."""
        divider = self._design.system.divider(self._network, self._network.buses.tolist())
        if (equivalent := self._design.equivalents.get(self._problem.region)) is None:
            return divider.shares
        return divider.shares @ (equivalent.centres != 0)[self._heavy][:, divider.machines].T

    def _completed(self, system: LinearSystem) -> LinearSystem:
        return system

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        shares = self._follows[self._network.positions([bus])[0]]
        return float(np.sqrt(shares @ self._filter.covariance[self._speeds, self._speeds] @ shares))

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        readings, kalman = now.frequency_hz[self._metered], self._filter
        if self._first_s < inf:
            sample, inputs = (
                round((now.time_s - self._first_s) / self._problem.step_s),
                delivered_pu[self._acting],
            )
            for _ in range(sample - self._sample):
                kalman.predict(inputs)
            self._sample = sample
        elif (there := np.isfinite(readings)).any():
            kalman.state[self._speeds], self._first_s = readings[there].mean(), now.time_s
        return self._corrected(now, readings)

    def _corrected(self, now: Measurement, readings: Floats) -> Measurement:
        self._filter.correct(readings)
        state, network = self._filter.state, self._network
        turned, injection = state[: len(self.buses)], network.injection_pu.copy()
        injection[self._machines] += state[self._pushes]
        if (equivalent := self._design.equivalents.get(self._problem.region)) is not None:
            turned = turned @ equivalent.shares
        else:  # flows will be taken from the sines of these angles, while the filter's are linear
            before = self._design.system.equilibrium.line_angles
            change = turned[network.start] - turned[network.end]
            apart = network.susceptance * (np.sin(before + change) - np.sin(before) - change)
            injection += np.bincount(network.start, apart, len(turned))
            injection -= np.bincount(network.end, apart, len(turned))
        frequency = self._follows @ state[self._speeds]
        return changed(
            now, angle_rad=self._start + turned, frequency_hz=frequency, injection_pu=injection
        )


class RotorFilter(GridFilter):
    """The same filter on a model of rotors alone, with each machine's power as one more reading.

    That is what its turbine gives, less the push and its share of the devices' power. So the push
    is known at once, but for the turbine's power: one more state, which frequency reveals.
    """

    def _following(self) -> Floats:
        self._rotors = self._design.rotors[self._problem.region]
        return self._rotors.follows

    def _completed(self, system: LinearSystem) -> LinearSystem:
        size, count, metering = len(system.step), len(self._heavy), self._design.equipment.meters
        network, step_s = self._network, self._problem.step_s
        self._turbines, self._unseen = slice(size, size + count), np.ones(count, dtype=bool)
        self._noise = floats([metering.power[bus] for bus in self._rotors.nodes]) ** 2
        self._friction = network.friction[self._machines] @ self._rotors.follows
        self._moved_hz, self._leap_pu = np.zeros((2, count))  # the first by the push, of late
        self._at_rest = network.outflow(self._start)[self._machines]
        power = np.zeros((count, size + count))
        power[:, self._pushes], power[:, self._turbines] = -np.eye(count), np.eye(count)
        self._both = np.abs(power)  # what a turbine adds, it also adds to the push
        # Against this noise, such a walk gives the filter its bandwidth.
        turbine = (
            (k.TURBINE_RAD_PER_S**2 * self._inertia * step_s) ** 2 * system.noise * metering.stride
        )
        return LinearSystem(
            block_diag(system.step, np.eye(count)),
            np.pad(system.driven, ((0, count), (0, 0))),
            np.vstack([np.pad(system.read, ((0, 0), (0, count))), power]),
            np.pad(system.walk, (0, count)) + self._of_turbines(turbine),
            np.append(system.noise, self._noise + (k.DOUBT * self._band_hz * self._inertia) ** 2),
        )

    def _of_turbines(self, variances: Floats) -> Floats:
        return self._both.T @ (variances[:, None] * self._both)

    def _corrected(self, now: Measurement, readings: Floats) -> Measurement:
        kalman, output = self._filter, now.delivered_pu[self._acting]
        power = now.machine_pu[self._machines] + self._rotors.devices @ output
        if self._unseen.any() and (first := self._unseen & np.isfinite(power)).any():
            kalman.state[self._turbines][first] = (power + kalman.state[self._pushes])[first]
            kalman.doubt(self._of_turbines(first * self._noise))
            self._unseen &= ~first
        both = np.concatenate([readings, power])
        self._doubt_turbines(readings)
        kalman.correct(both)

        speeds, injection = kalman.state[self._speeds], self._network.injection_pu.copy()
        flows = self._at_rest + self._friction @ speeds + self._rotors.within_flows @ output
        injection[self._machines] = kalman.state[self._pushes] + flows
        frequency = self._follows @ speeds
        return changed(now, angle_rad=self._start, frequency_hz=frequency, injection_pu=injection)

    def _doubt_turbines(self, readings: Floats) -> None:
        """A turbine's power can leap, as when a unit trips at the bus itself, and frequency shows
        it. Only what neither noise nor a wrong inertia explains counts: to follow the rest would
        feed the rate of change of frequency back, which is unstable behind a delay."""
        kalman, count, step_s = self._filter, len(readings), self._problem.step_s
        model = kalman.state[self._speeds], kalman.state[self._pushes], kalman.spread[:count]
        if _leaps(readings, model, self._inertia, self._moved_hz, step_s, self._leap_pu):
            kalman.doubt(self._of_turbines(self._leap_pu**2))


@kernel
def _leaps(
    readings: Floats,
    model: tuple[Floats, Floats, Floats],
    inertia: Floats,
    moved_hz: Floats,
    step_s: float,
    leap_pu: Floats,
) -> bool:
    """Fills in the power that would explain each reading. Returns whether any is needed."""
    speeds, pushes, spread = model
    for i in range(len(readings)):
        moved_hz[i] = moved_hz[i] * exp(-step_s / k.TREND_S) + abs(pushes[i]) / inertia[i] * step_s
        excess = abs(readings[i] - speeds[i]) - k.SIGMAS * spread[i] - k.INERTIA_ERROR * moved_hz[i]
        leap_pu[i] = inertia[i] * excess / k.TREND_S if excess > 0 else 0.0
    return bool(leap_pu.any())
