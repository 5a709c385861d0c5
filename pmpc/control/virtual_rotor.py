"""From the phases of PMUs to the frequency and the accelerating power of each rotor.

A rotor is a second-order filter of its terminal's phase θ. So a virtual rotor is run on each PMU's
phase, with the believed inertia M, susceptance b and damper τ, and with a constant turbine:

    P = b (δ − θ) + b τ d(δ − θ)/dt        M dω/dt = −P        dδ/dt = 2π ω

It is a phase-locked loop that is tuned like a machine. Its acceleration, less the part that the
devices explain, is the accelerating power. A reading is old when it arrives, so the devices' power
is taken from the same past, and the frequency is then extrapolated to the present.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf, nan, pi
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Record, Records, floats, records
from pmpc.basics.jit import kernel
from pmpc.control.constants import BLIND_S, LOCKING_FRAMES, MEMORY_S
from pmpc.control.device_model import DeviceModelMemory
from pmpc.control.filters import Estimate, EstimateLayout, FilterStep

# The state has a row for each of these, with a column for each rotor. The mean power of each device
# in the last steps follows, latest first.
_FREQUENCY, _ACCELERATING, _LOAD_ANGLE, _SPEED, _PHASE = _ROWS = range(5)


class VirtualRotor(NamedTuple):
    """The load angle δ − θ and the speed after one frame, from those before it and the PMU's mean
    frequency within it."""

    inertia: float
    angle_by_angle: float
    angle_by_speed: float
    angle_by_pmu: float
    speed_by_angle: float
    speed_by_speed: float
    speed_by_pmu: float


class _Lock(NamedTuple):
    frames: float = 0  # since the rotor was last set on the phase
    first_s: float = nan  # the time of the first of those
    last_s: float = -inf
    first_rad: float = nan


class Coupling(NamedTuple):
    """How the devices (columns) show in the rotors (rows), and how long ago. The last three have a
    weight for each past step, latest first."""

    shares: Floats  # of a device's power that accelerates a rotor
    impedance: Floats  # the radians by which a pu moves a phase at once, where that is subtracted
    in_phase: Floats  # of a step's power in the phase that a PMU reports
    in_frame: Floats  # and in the mean acceleration between two frames
    since: Floats  # in seconds, for how long a step's power has acted since the time of a reading


@dataclass
class RotorMemory:
    state: Floats
    locks: Records
    time_s: float = -inf


@dataclass(frozen=True, eq=False)
class PmuObserver:
    rotors: Records
    coupling: Coupling
    step_s: float
    stride: int  # steps from one frame to the next
    noise_rad: float
    matrix: Floats  # from the state to the estimate
    layout: EstimateLayout

    @property
    def speeds(self) -> slice:
        return slice(_FREQUENCY * len(self.rotors), (_FREQUENCY + 1) * len(self.rotors))

    @property
    def accelerating(self) -> slice:
        return slice(_ACCELERATING * len(self.rotors), (_ACCELERATING + 1) * len(self.rotors))

    @property
    def size(self) -> int:
        return state_size(self.coupling)

    def start(self) -> RotorMemory:
        return RotorMemory(np.zeros(self.size), records(_Lock, [_Lock()] * len(self.rotors)))

    def update(
        self, memory: RotorMemory, time_s: float, readings: Floats, devices: DeviceModelMemory
    ) -> Estimate:
        return self.estimate(memory, time_s, readings, devices.delivered, devices.output)

    def estimate(
        self,
        memory: RotorMemory,
        time_s: float,
        readings: Floats,
        delivered: Floats,
        output: Floats,
    ) -> Estimate:
        """`readings` are the phases without their wraps, and NaN where there is no new one."""
        steps = round(min(time_s - memory.time_s, BLIND_S) / self.step_s)
        memory.time_s = time_s
        self._step(memory, steps, readings, delivered)
        return self.layout.split(self.matrix.dot(memory.state), memory.state.copy())

    def _step(self, memory: RotorMemory, steps: int, readings: Floats, delivered: Floats) -> None:
        _advance(self.rotors, self.coupling.shares, self.step_s, steps, delivered, memory.state)
        frame_s, time_s = self.stride * self.step_s, memory.time_s
        _correct(
            self.rotors, tuple(self.coupling), frame_s, time_s, readings, memory.locks, memory.state
        )

    def linear_step(self, reads: bool, there: Bools) -> FilterStep:
        """Read off the step itself, which is linear once the rotors are locked."""
        return self._linear_steps[reads]

    @cached_property
    def _linear_steps(self) -> list[FilterStep]:
        count, devices = self.coupling.shares.shape
        locked = _Lock(LOCKING_FRAMES, -inf, -self.stride * self.step_s, 0.0)
        found = []
        for unread in (nan, 0.0):
            columns = []
            for probe in np.eye(self.size + count + devices):
                state, readings, delivered = np.split(probe, [self.size, self.size + count])
                memory = RotorMemory(floats(state), records(_Lock, [locked] * count), 0.0)
                self._step(memory, 1, readings + unread, floats(delivered))
                columns.append(memory.state)
            own, read, driven = np.hsplit(floats(columns).T, [self.size, self.size + count])
            found.append(FilterStep(own, read, driven, np.zeros(driven.shape)))
        return found

    def covariance(self) -> Floats:
        return np.diag(self.variance_of(np.eye(self.size)))

    def variance_of(self, rows: Floats) -> Floats:
        """Of these rows times the state, just after a frame, from the noise of the phases."""
        between, frame = self._linear_steps
        leap = frame.own @ np.linalg.matrix_power(between.own, self.stride - 1)
        variance = np.zeros(len(rows))
        for _ in range(round(MEMORY_S / self.step_s / self.stride / 3) + 1):
            variance += ((rows @ frame.readings) ** 2).sum(axis=1)
            rows = rows @ leap
        return variance * self.noise_rad**2


def state_size(coupling: Coupling) -> int:
    rotors, devices = coupling.shares.shape
    return int(len(_ROWS) * rotors + len(coupling.since) * devices)


@kernel
def _advance(
    rotors: Records, shares: Floats, step_s: float, steps: int, delivered: Floats, state: Floats
) -> None:
    """Remember the devices' power, and move each frequency on at its accelerating power."""
    count, devices = shares.shape
    first = (_PHASE + 1) * count
    for _ in range(steps):
        for at in range(len(state) - 1, first + devices - 1, -1):
            state[at] = state[at - devices]
        for device in range(devices):
            state[first + device] = delivered[device]
        for i in range(count):
            power = state[_ACCELERATING * count + i]
            for device in range(devices):
                power += shares[i, device] * delivered[device]
            state[_FREQUENCY * count + i] += step_s * power / rotors[i].inertia


@kernel
def _correct(
    rotors: Records,
    coupling: Any,
    frame_s: float,
    time_s: float,
    readings: Floats,
    locks: Records,
    state: Floats,
) -> None:
    shares, impedance, in_phase, in_frame, since = coupling
    count = len(rotors)
    own, past = state[: (_PHASE + 1) * count].reshape(-1, count), state[(_PHASE + 1) * count :]
    for i in range(count):
        if not np.isfinite(readings[i]):
            continue
        rotor, lock = rotors[i], locks[i]
        phase = readings[i] - _weighted(impedance[i], in_phase, past)
        if time_s - lock.last_s > frame_s + BLIND_S:
            lock.frames, lock.first_s, lock.first_rad = 0, time_s, phase
        if lock.frames < LOCKING_FRAMES:
            _lock(lock, time_s, phase, own[:, i])
        else:
            frames = max(round((time_s - lock.last_s) / frame_s), 1)
            hertz = (phase - own[_PHASE, i]) / (2 * pi * (time_s - lock.last_s))
            rise = _turn(rotor, frames, hertz, own[:, i])
            explained = _weighted(shares[i], in_frame, past)
            own[_ACCELERATING, i] = rotor.inertia * rise / (frames * frame_s) - explained
            impulse = own[_ACCELERATING, i] * since.sum() + _weighted(shares[i], since, past)
            own[_FREQUENCY, i] = own[_SPEED, i] + impulse / rotor.inertia
        own[_PHASE, i] = phase
        lock.last_s = time_s


@kernel
def _lock(lock: Record, time_s: float, phase: float, own: Floats) -> None:
    """The grid need not be at its nominal frequency, so a rotor starts at the PMU's mean."""
    if lock.frames:
        own[_SPEED] = (phase - lock.first_rad) / (2 * pi * (time_s - lock.first_s))
        own[_FREQUENCY] = own[_SPEED]
        own[_LOAD_ANGLE] = 0.0
    lock.frames += 1


@kernel
def _turn(rotor: Record, frames: int, hertz: float, own: Floats) -> float:
    """Run a rotor through some frames at this frequency of its PMU. Returns its rise in speed."""
    first = own[_SPEED]
    for _ in range(frames):
        angle, speed = own[_LOAD_ANGLE], own[_SPEED]
        own[_LOAD_ANGLE] = (
            rotor.angle_by_angle * angle + rotor.angle_by_speed * speed + rotor.angle_by_pmu * hertz
        )
        own[_SPEED] = (
            rotor.speed_by_angle * angle + rotor.speed_by_speed * speed + rotor.speed_by_pmu * hertz
        )
    return float(own[_SPEED] - first)


@kernel
def _weighted(by_device: Floats, by_step: Floats, past: Floats) -> float:
    total = 0.0
    for step in range(len(by_step)):
        for device in range(len(by_device)):
            total += by_step[step] * by_device[device] * past[step * len(by_device) + device]
    return total
