"""From the phases of PMUs to the frequency and the accelerating power of each rotor.

A rotor is a second-order filter of its terminal's phase θ. So a virtual rotor is run on each PMU's
phase, with the believed inertia M, susceptance b and damper τ, and with a constant turbine:

    P = b (δ − θ) + b τ d(δ − θ)/dt        M dω/dt = −P        dδ/dt = 2π ω

It is a phase-locked loop that is tuned like a machine. Its acceleration, less the part that the
devices explain, is the accelerating power. A reading is old when it arrives, so the devices' power
is taken from the same past, and the frequency is then extrapolated to the present.
"""

from math import inf, isfinite, nan, pi
from typing import NamedTuple

from pmpc.basics.arrays import Matrix, Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy, dot
from pmpc.basics.structs import Struct
from pmpc.control.constants import BLIND_S, LOCKING_FRAMES

# The state has a row for each of these, with a column for each rotor. The mean power of each device
# in the last steps follows, latest first.
FREQUENCY, ACCELERATING, _LOAD_ANGLE, _SPEED, _PHASE, _PAST = range(6)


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


class PhaseLock(NamedTuple):
    frames: int = 0  # since the rotor was last set on the phase
    first_s: float = nan  # the time of the first of those
    last_s: float = -inf
    first_rad: float = nan


class PmuObserver(Struct):
    """Its matrices say how the devices (columns) show in the rotors (rows). Its vectors say how
    long ago, with a weight for each past step, latest first."""

    rotors: Table[VirtualRotor]
    shares: Matrix  # of a device's power that accelerates a rotor
    impedance: Matrix  # the radians by which a pu moves a phase at once, where that is subtracted
    in_phase: Vector  # of a step's power in the phase that a PMU reports
    in_frame: Vector  # and in the mean acceleration between two frames
    since: Vector  # in seconds, for how long a step's power has acted since the time of a reading
    age_s: float  # of a reading, which is the sum of those
    step_s: float
    frame_s: float
    noise_rad: float

    @property
    def size(self) -> int:
        """Of the state."""
        rotors, devices = self.shares.shape
        return int(_PAST * rotors + len(self.since) * devices)


@kernel
def observe_phases(
    observer: PmuObserver,
    locks: Table[PhaseLock],
    state: Vector,
    time_s: float,
    span_s: float,
    phases: Vector,
    delivered: Vector,
) -> None:
    """`phases` are without their wraps, and NaN where there is no new one."""
    for _ in range(round(min(span_s, BLIND_S) / observer.step_s)):
        _extrapolate(observer, state, delivered)
    count = len(locks)
    past = state[_PAST * count :]
    for i in range(count):
        if not isfinite(phases[i]):
            continue
        lock = locks[i]
        phase = phases[i] - _weighted(observer.impedance[i], observer.in_phase, past)
        if time_s - lock.last_s > observer.frame_s + BLIND_S:
            lock.frames = 0
            lock.first_s = time_s
            lock.first_rad = phase
        if lock.frames >= LOCKING_FRAMES:
            _follow_phase(observer, state, i, time_s - lock.last_s, phase)
        elif lock.frames > 0:  # the grid need not be at nominal, so a rotor starts at the mean
            mean_hz = (phase - lock.first_rad) / (2 * pi * (time_s - lock.first_s))
            state[_SPEED * count + i] = mean_hz
            state[FREQUENCY * count + i] = mean_hz
            state[_LOAD_ANGLE * count + i] = 0.0
        state[_PHASE * count + i] = phase
        lock.frames = min(lock.frames + 1, LOCKING_FRAMES)
        lock.last_s = time_s


@kernel
def _extrapolate(observer: PmuObserver, state: Vector, delivered: Vector) -> None:
    """Remember the devices' power, and move each frequency on at its accelerating power."""
    count = len(observer.rotors)
    past = state[_PAST * count :]
    for at in range(len(past) - 1, len(delivered) - 1, -1):
        past[at] = past[at - len(delivered)]
    copy(delivered, past)
    for i in range(count):
        power = state[ACCELERATING * count + i] + dot(observer.shares[i], delivered)
        state[FREQUENCY * count + i] += observer.step_s * power / observer.rotors[i].inertia


@kernel
def _follow_phase(
    observer: PmuObserver, state: Vector, i: int, span_s: float, phase: float
) -> None:
    """Run a rotor up to a new frame of its PMU, and find its accelerating power and frequency."""
    count, rotor = len(observer.rotors), observer.rotors[i]
    frames = max(round(span_s / observer.frame_s), 1)
    pmu_hz = (phase - state[_PHASE * count + i]) / (2 * pi * span_s)
    angle, speed = state[_LOAD_ANGLE * count + i], state[_SPEED * count + i]
    for _ in range(frames):
        next_angle = _angle_after_frame(rotor, angle, speed, pmu_hz)
        speed = _speed_after_frame(rotor, angle, speed, pmu_hz)
        angle = next_angle

    past = state[_PAST * count :]
    rise_hz = speed - state[_SPEED * count + i]
    explained = _weighted(observer.shares[i], observer.in_frame, past)
    accelerating = rotor.inertia * rise_hz / (frames * observer.frame_s) - explained
    impulse = accelerating * observer.age_s + _weighted(observer.shares[i], observer.since, past)
    state[_LOAD_ANGLE * count + i] = angle
    state[_SPEED * count + i] = speed
    state[ACCELERATING * count + i] = accelerating
    state[FREQUENCY * count + i] = speed + impulse / rotor.inertia


@kernel
def _angle_after_frame(
    rotor: Record[VirtualRotor], angle: float, speed: float, pmu: float
) -> float:
    return rotor.angle_by_angle * angle + rotor.angle_by_speed * speed + rotor.angle_by_pmu * pmu


@kernel
def _speed_after_frame(
    rotor: Record[VirtualRotor], angle: float, speed: float, pmu: float
) -> float:
    return rotor.speed_by_angle * angle + rotor.speed_by_speed * speed + rotor.speed_by_pmu * pmu


@kernel
def _weighted(by_device: Vector, by_step: Vector, past: Vector) -> float:
    total = 0.0
    for step in range(len(by_step)):
        for device in range(len(by_device)):
            total += by_step[step] * by_device[device] * past[step * len(by_device) + device]
    return total
