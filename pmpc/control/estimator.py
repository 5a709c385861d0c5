"""The state of a region, from noisy readings of frequency alone."""

from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.control.design import Design
from pmpc.control.instants import incidence_of
from pmpc.control.kalman import KalmanFilter, LinearSystem
from pmpc.control.transition import states_of
from pmpc.models import Problem
from pmpc.network.measurement import Measurement
from pmpc.solvers.compiler import Compiled

# In a second, the push on a machine changes by this many half-bands a second. The filter then sees
# a step within a few readings, whatever the grid's size.
_WALK = 4.0
_DOUBT = 0.005  # of a half-band: the error of the model, counted as noise
_WARM_UP_S = 3.0


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


class GridFilter:
    """A filter on the region's compiled model, with one unknown injection at each machine.

    These walk at random, and stand for all that the model does not know: disturbances, governors,
    trips and the inputs of other regions. Those that sum to zero never show in frequency, so their
    variance grows without end while the gain still settles. It is therefore found by iterating.
    """

    def __init__(
        self, problem: Problem, compiled: Compiled, design: Design, meters: list[int]
    ) -> None:
        self.buses, self.meters = [bus.number for bus in problem.buses], meters
        system, metering = design.system, design.equipment.meters
        self._network = network = system.network
        self._metered, self._stride = network.positions(meters), metering.stride
        self._start = system.equilibrium.angle_rad
        self._equivalent = design.equivalents.get(problem.region)
        inertia = floats([bus.inertia for bus in problem.buses])
        machines, count = np.flatnonzero(inertia), len(inertia)
        what, remedy = (
            f"states to estimate in region {problem.region}",
            'use scheme = "distributed"',
        )
        limits.require_at_most(count + 2 * len(machines), limits.ESTIMATED_STATES, what, remedy)

        # The state is the change of each bus's angle, the machines' ω, what an extension carries,
        # and the unknown injections.
        states, forecast = states_of(problem, compiled), compiled.givens["forecast"].start
        response = compiled.dynamics.response(
            states.following, np.append(states.now, forecast + np.arange(count))
        )
        own, driven = np.hsplit(response, [len(states.now)])
        lift = block_diag(incidence_of(problem), np.eye(len(own) - states.lines))
        lower = np.linalg.pinv(lift)
        step = block_diag(lower @ own @ lift, np.eye(len(machines)))
        step[: len(lower), len(lower) :] = lower @ driven[:, machines]
        terminals = problem.terminals
        acting = [self.buses.index(terminals[each.bus]) for each in problem.actuators]
        fed = np.vstack([lower @ driven[:, acting], np.zeros((len(machines), len(acting)))])
        self._acting = network.positions(each.bus for each in problem.actuators)
        self._angles, self._speeds = slice(count), slice(count, count + len(machines))
        self._unknown = slice(len(lower), None)
        self._machines = network.positions(self.buses[at] for at in machines)

        # The settled frequency of every bus of the network, from those of the model's machines.
        divider = system.divider(network, network.buses.tolist())
        self._shares = divider.shares
        if self._equivalent is not None:
            self._shares = (
                self._shares @ (self._equivalent.centres != 0)[machines][:, divider.machines].T
            )
        read = np.zeros((len(meters), len(step)))
        read[:, self._speeds] = self._shares[self._metered]

        band_hz = np.abs([design.control.band_hz(each.bus) for each in problem.actuators]).min()
        walk = np.zeros(len(step))
        walk[self._unknown] = (_WALK * band_hz * inertia[machines]) ** 2 * problem.step_s
        noise = np.full(len(meters), metering.noise_hz**2 + (_DOUBT * band_hz) ** 2)
        warm_up = int(_WARM_UP_S / (problem.step_s * self._stride)) + 2
        linear = LinearSystem(step, fed, read, np.diag(walk), noise)
        self._filter = KalmanFilter(linear, self._stride, warm_up, self._speeds)
        self._step_s, self._sample, self._begun = problem.step_s, -1, False

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        shares = self._shares[self._network.positions([bus])[0]]
        return float(np.sqrt(shares @ self._filter.covariance[self._speeds, self._speeds] @ shares))

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        sample, readings = round(now.time_s / self._step_s), now.frequency_hz[self._metered]
        if self._begun:
            for _ in range(sample - self._sample):
                self._filter.predict(delivered_pu[self._acting])
        elif (there := np.isfinite(readings)).any():
            self._filter.state[self._speeds], self._begun = readings[there].mean(), True
        if sample % self._stride == 0:
            self._filter.correct(readings)
        self._sample = sample
        return self._measurement(now.time_s)

    def _measurement(self, time_s: float) -> Measurement:
        state, network = self._filter.state, self._network
        turned, injection = state[self._angles], network.injection_pu.copy()
        injection[self._machines] += state[self._unknown]
        if self._equivalent is not None:
            turned = turned @ self._equivalent.shares
        else:  # flows will be taken from the sines of these angles, while the filter's are linear
            before, change = (
                network.line_angles(self._start),
                turned[network.start] - turned[network.end],
            )
            apart = network.susceptance * (np.sin(before + change) - np.sin(before) - change)
            injection += np.bincount(network.start, apart, len(turned))
            injection -= np.bincount(network.end, apart, len(turned))
        frequency = self._shares @ state[self._speeds]
        return Measurement(time_s, network, self._start + turned, frequency, injection)
