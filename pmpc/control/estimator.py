"""The state of a region, from noisy readings of frequency alone."""

from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from pmpc.basics import limits
from pmpc.basics.arrays import Bools, Floats, floats, ints
from pmpc.control.transition import states_of
from pmpc.models import Problem
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup
from pmpc.scenario.tuning import K
from pmpc.solvers.compiler import Compiled

_SETTLED = 1e-4  # relative change of the gain from one reading to the next
_WARM_UP_S = 3.0


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


class KalmanFilter:
    """A filter on the region's compiled model, with one unknown injection at each machine.

    These walk at random, and stand for all that the model does not know: disturbances, governors,
    trips and the flows on tie lines. Those that sum to zero never show in frequency, so their
    variance grows without end while the gain still settles. It is therefore found by iterating.
    """

    def __init__(
        self, problem: Problem, compiled: Compiled, setup: Setup, meters: list[int]
    ) -> None:
        self.buses, self.meters = [bus.number for bus in problem.buses], meters
        self._network = network = setup.network
        self._at, self._metered = network.positions(self.buses), network.positions(meters)
        self._stride, self._angle = setup.rig.stride, setup.equilibrium.angle_rad
        inertia = floats([bus.inertia for bus in problem.buses])
        self._machines = machines = np.flatnonzero(inertia)
        what = f"states to estimate in region {problem.region}"
        size = len(self.buses) + 2 * len(machines)
        limits.require_at_most(size, limits.ESTIMATED_STATES, what, 'use scheme = "distributed"')

        # The state is the change of each bus's angle, the machines' ω, what an extension carries,
        # and the unknown injections.
        lines = ints([network.line_positions[line.name] for line in problem.lines])
        self._ends = network.start[lines], network.end[lines]
        self._shift, self._susceptance = network.shift_rad[lines], network.susceptance[lines]
        self._incidence = network.incidence[lines][:, self._at].toarray()
        self._inner = self._incidence.sum(axis=1) == 0
        self._sines = np.sin(network.line_angles(self._angle)[lines])
        states, forecast = states_of(problem, compiled), compiled.givens["forecast"].start
        sources = np.append(states.now, forecast + np.arange(len(self.buses)))
        own, driven = np.hsplit(
            compiled.dynamics.response(states.following, sources), [len(states.now)]
        )
        lift = block_diag(self._incidence[self._inner], np.eye(len(own) - states.lines))
        lower = np.linalg.pinv(lift)
        unknown = np.eye(len(machines))
        self._step = block_diag(lower @ own @ lift, unknown)
        self._step[: len(lower), len(lower) :] = lower @ driven[:, machines]
        self._driven = np.vstack([lower @ driven, np.zeros((len(machines), len(self.buses)))])
        self._speeds = slice(len(self.buses), len(self.buses) + len(machines))
        self._unknown = slice(len(lower), None)

        shares = setup.divider(network, self.buses)
        self._shares = shares.shares[:, np.searchsorted(shares.machines, self._at[machines])]
        total = self._shares.sum(axis=1, keepdims=True)
        self._shares = np.where(
            total > 1e-9, self._shares / np.where(total > 1e-9, total, 1), 1 / len(machines)
        )
        self._read = np.zeros((len(meters), len(self._step)))
        self._read[:, self._speeds] = self._shares[[self.buses.index(bus) for bus in meters]]

        walk = np.zeros(len(self._step))
        walk[self._unknown] = (K["Q"] * 0.2 * inertia[machines]) ** 2 * problem.step_s
        self._leap, self._walk = np.eye(len(walk)), np.zeros((len(walk),) * 2)
        for _ in range(self._stride):  # from one reading to the next
            self._leap = self._step @ self._leap
            self._walk = self._step @ self._walk @ self._step.T + np.diag(walk)
        self._noise = setup.rig.noise_hz**2 + K["S"] ** 2
        self._covariance, self._gain = self._walk, np.zeros_like(self._read.T)
        self._settled_for = b""  # the meters that were there when the gain settled
        for _ in range(int(_WARM_UP_S / (problem.step_s * self._stride)) + 2):
            self._update_gain(np.ones(len(meters), dtype=bool))
        self._state, self._begun = np.zeros(len(walk)), False
        self._step_s, self._sample = problem.step_s, -1

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        shares = self._shares[self.buses.index(bus)]
        return float(np.sqrt(shares @ self._covariance[self._speeds, self._speeds] @ shares))

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        sample, readings = round(now.time_s / self._step_s), now.frequency_hz[self._metered]
        there, state = np.isfinite(readings), self._state
        if self._begun:
            for _ in range(sample - self._sample):
                state = self._step @ state + self._driven @ delivered_pu[self._at]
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
        state, at, (start, end) = self._state, self._at, self._ends
        angle, injection = self._angle.copy(), self._network.injection_pu.copy()
        frequency = np.full(len(angle), state[self._speeds].mean())
        angle[at] += state[: len(at)]
        frequency[at] = self._shares @ state[self._speeds]
        # Flows will be taken from the sines of these angles, while the filter's are linear.
        linear = self._sines + self._inner * (self._incidence @ state[: len(at)])
        apart = np.sin(angle[start] - angle[end] - self._shift) - linear
        injection[at] += (self._susceptance * apart) @ self._incidence
        injection[at[self._machines]] += state[self._unknown]
        return Measurement(time_s, self._network, angle, frequency, injection)
