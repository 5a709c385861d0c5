"""The state of a region, from noisy readings of frequency alone."""

from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from pmpc.basics import limits
from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.control.observer import incidence_of
from pmpc.control.transition import states_of
from pmpc.models import Problem
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup
from pmpc.solvers.compiler import Compiled

# In a second, the push on a machine changes by this many half-bands a second. The filter then sees
# a step within a few readings, whatever the grid's size.
_WALK = 4.0
_DOUBT = 0.005  # of a half-band: the error of the model, counted as noise
_SETTLED = 1e-4  # relative change of the gain from one reading to the next
_WARM_UP_S = 3.0


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


class KalmanFilter:
    """A filter on the region's compiled model, with one unknown injection at each machine.

    These walk at random, and stand for all that the model does not know: disturbances, governors,
    trips and the inputs of other regions. Those that sum to zero never show in frequency, so their
    variance grows without end while the gain still settles. It is therefore found by iterating.
    """

    def __init__(
        self, problem: Problem, compiled: Compiled, setup: Setup, meters: list[int]
    ) -> None:
        self.buses, self.meters = [bus.number for bus in problem.buses], meters
        self._network = network = setup.network
        self._metered, self._stride = network.positions(meters), setup.rig.stride
        self._start, self._equivalent = (
            setup.equilibrium.angle_rad,
            setup.equivalents.get(problem.region),
        )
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
        self._step = block_diag(lower @ own @ lift, np.eye(len(machines)))
        self._step[: len(lower), len(lower) :] = lower @ driven[:, machines]
        terminals = problem.terminals
        acting = [self.buses.index(terminals[each.bus]) for each in problem.actuators]
        self._driven = np.vstack(
            [lower @ driven[:, acting], np.zeros((len(machines), len(acting)))]
        )
        self._acting = network.positions(each.bus for each in problem.actuators)
        self._angles, self._speeds = slice(count), slice(count, count + len(machines))
        self._unknown = slice(len(lower), None)
        self._machines = network.positions(self.buses[at] for at in machines)

        # The settled frequency of every bus of the network, from those of the model's machines.
        divider = setup.divider(network, network.buses.tolist())
        self._shares = divider.shares
        if self._equivalent is not None:
            self._shares = (
                self._shares @ (self._equivalent.centres != 0)[machines][:, divider.machines].T
            )
        self._read = np.zeros((len(meters), len(self._step)))
        self._read[:, self._speeds] = self._shares[self._metered]

        band_hz = np.abs(
            [setup.scenario.control.band_hz(each.bus) for each in problem.actuators]
        ).min()
        walk = np.zeros(len(self._step))
        walk[self._unknown] = (_WALK * band_hz * inertia[machines]) ** 2 * problem.step_s
        self._leap, self._walk = np.eye(len(walk)), np.zeros((len(walk),) * 2)
        for _ in range(self._stride):  # from one reading to the next
            self._leap = self._step @ self._leap
            self._walk = self._step @ self._walk @ self._step.T + np.diag(walk)
        self._noise = setup.rig.noise_hz**2 + (_DOUBT * band_hz) ** 2
        self._covariance, self._gain = self._walk, np.zeros_like(self._read.T)
        self._settled_for = b""  # the meters that were there when the gain settled
        for _ in range(int(_WARM_UP_S / (problem.step_s * self._stride)) + 2):
            self._update_gain(np.ones(len(meters), dtype=bool))
        self._state, self._begun = np.zeros(len(walk)), False
        self._step_s, self._sample = problem.step_s, -1

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        shares = self._shares[self._network.positions([bus])[0]]
        return float(np.sqrt(shares @ self._covariance[self._speeds, self._speeds] @ shares))

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        sample, readings = round(now.time_s / self._step_s), now.frequency_hz[self._metered]
        there, state = np.isfinite(readings), self._state
        if self._begun:
            for _ in range(sample - self._sample):
                state = self._step @ state + self._driven @ delivered_pu[self._acting]
        elif there.any():
            state[self._speeds], self._begun = readings[there].mean(), True
        if sample % self._stride == 0:
            self._update_gain(there)
            state = state + self._gain @ np.where(there, readings - self._read @ state, 0)
        self._state, self._sample = state, sample
        return self._measurement(now.time_s)

    def _update_gain(self, there: Bools) -> None:
        if there.tobytes() == self._settled_for:
            return
        covariance = self._leap @ self._covariance @ self._leap.T + self._walk
        seen = self._read[there] @ covariance
        spread = seen @ self._read[there].T + self._noise * np.eye(len(seen))
        gain = np.zeros_like(self._gain)
        gain[:, there] = np.linalg.solve(spread, seen).T
        covariance -= gain[:, there] @ seen
        change = np.abs(gain - self._gain)[self._speeds].max()
        self._settled_for = there.tobytes() if there.any() and change < _SETTLED else b""
        self._covariance, self._gain = (covariance + covariance.T) / 2, gain

    def _measurement(self, time_s: float) -> Measurement:
        state, network = self._state, self._network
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
