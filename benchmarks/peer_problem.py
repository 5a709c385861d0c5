"""Q_cvx in the state-space form that general MPC tools take, written apart from pmpc's models."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pmpc.models import Parameters, Problem
from pmpc.models.variables import waiting_hz

Array = Any

_MILLIHERTZ = 1e3  # in Hz, an input moves a frequency by less than the peers' tolerances


class Sample(NamedTuple):
    """What a peer is handed at one step. The pattern costs it nothing, while pmpc works it out."""

    parameters: Parameters
    pattern: Array


class Bounds(NamedTuple):
    """The bounds on inputs, states and outputs. Each is (low, high), with one row for each step."""

    input: Array
    state: Array  # x(1) … x(N)
    output: Array  # on C x + D u


@dataclass(frozen=True)
class StateSpace:
    """x(k+1) = A x + B u + G p under Euler's method, with the fewest states there can be: the
    angles against the first bus as they move from now on, and ω in mHz where there is inertia.
    The outputs y = C x + D u + H p are ω at the controlled buses without inertia."""

    problem: Problem
    a: Array
    b: Array
    g: Array
    c: Array
    d: Array
    h: Array
    outflow: Array  # of each bus, for each line's sin λ₀
    moving: Array  # the buses with inertia
    speed: dict[int, int]  # bus number → its state
    outputs: list[int]  # the actuators without inertia
    jumps: Array  # the part of A that is due to ω at the buses without inertia

    @classmethod
    def of(cls, problem: Problem) -> "StateSpace":
        at = {bus.number: i for i, bus in enumerate(problem.buses)}
        count, step = len(at), problem.step_s
        inertia = np.array([bus.inertia for bus in problem.buses])
        damping = np.array([bus.damping for bus in problem.buses])
        ends = np.array(
            [[(bus == line.start) - (bus == line.end) for bus in at] for line in problem.lines]
        )
        outflow = ends.T * [line.susceptance for line in problem.lines]
        inner = ends.sum(axis=1) == 0
        coupling = outflow[:, inner] @ ends[inner]

        # Each matrix from here on acts on (angles in mrad, speeds in mHz, p + u in pu).
        moving = np.flatnonzero(inertia)
        size = count - 1 + len(moving)
        power = np.hstack([-coupling[:, 1:] / _MILLIHERTZ, np.zeros((count, len(moving)))])
        power = _MILLIHERTZ * np.hstack([power, np.eye(count)])
        frequency = power / damping[:, None]
        frequency[moving] = np.eye(len(moving), size + count, count - 1)
        turning = problem.angle_rate * (frequency[1:] - frequency[0])
        acceleration = (power - damping[:, None] * frequency)[moving] / inertia[moving, None]
        update = np.eye(size, size + count) + step * np.vstack([turning, acceleration])

        driven = [at[each.bus] for each in problem.actuators]
        outputs = [column for column, i in enumerate(driven) if not inertia[i]]
        seen = frequency[[driven[column] for column in outputs]] / _MILLIHERTZ
        speed = {problem.buses[i].number: count - 1 + j for j, i in enumerate(moving)}
        (a, g), (c, h) = np.hsplit(update, [size]), np.hsplit(seen, [size])
        jumping, jumps = frequency[:, :size] * (inertia == 0)[:, None], np.zeros_like(a)
        jumps[: count - 1] = step * problem.angle_rate * (jumping[1:] - jumping[0])
        matrices = a, g[:, driven], g, c, h[:, driven], h
        return cls(problem, *matrices, outflow, moving, speed, outputs, jumps)

    @property
    def weights(self) -> Array:
        return np.array([each.effort_weight for each in self.problem.actuators])

    @property
    def steps(self) -> int:
        return len(self.problem.moves)

    @property
    def move_weights(self) -> Array:
        return np.array([each.move_weight for each in self.problem.actuators])

    def start(self, parameters: Parameters) -> Array:
        angles = np.zeros(len(self.problem.buses) - 1)
        return np.concatenate([angles, _MILLIHERTZ * parameters.frequency[self.moving]])

    def injection(self, parameters: Parameters) -> Array:
        """p at each step, less the flows as they are now."""
        return parameters.forecast - self.outflow @ parameters.angle

    def bounds(self, sample: Sample) -> Bounds:
        """The stability set and the hard band. Every protected bus has inertia."""
        problem, pattern = self.problem, sample.pattern
        low, high = np.array([each.threshold_hz for each in problem.actuators]).T
        inputs = np.array([np.where(pattern > 0, -np.inf, 0), np.where(pattern < 0, np.inf, 0)])
        sides = np.array([np.where(pattern > 0, high, -np.inf), np.where(pattern < 0, low, np.inf)])
        states = np.ones((2, problem.horizon_steps, len(self.a))) * [[[-np.inf]], [[np.inf]]]
        for column, each in enumerate(problem.actuators):
            if each.bus in self.speed:
                states[:, :-1, self.speed[each.bus]] = _MILLIHERTZ * sides[:, 1:, column]
        for band in problem.bands:
            floor, ceiling = states[:, :, self.speed[band.bus]]
            np.maximum(floor, _MILLIHERTZ * band.safe_hz[0], out=floor)
            np.minimum(ceiling, _MILLIHERTZ * band.safe_hz[1], out=ceiling)
        outputs = sides[:, :, self.outputs] - self.injection(sample.parameters) @ self.h.T
        return Bounds(inputs, states, outputs)


class DeviceSpace:
    """The state-space model with soft bands, for devices that share one delay of whole steps.

    Machines follow the midpoint rule, and the other buses balance at the end of each step. The
    state, with the devices' outputs, is first stepped through the commands already sent.

    The inputs are u and then γ in mHz. The outputs are the watched ω(k), and then ω(k + 1) + γ and
    ω(k + 1) − γ of each band.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._euler = problem, (euler := StateSpace.of(problem))
        self.steps, size, count, bands = (
            euler.steps,
            len(euler.a),
            *map(len, (problem.actuators, problem.bands)),
        )
        halfway = np.linalg.inv(1.5 * np.eye(size) - (euler.a + euler.jumps) / 2)
        lags = np.array([each.lag_s for each in problem.actuators]) / problem.step_s
        kept = np.exp(-1 / lags)
        behind, driven = lags * (1 - kept), halfway @ euler.b
        grid = halfway @ (np.eye(size) + euler.a - euler.jumps) / 2
        self.a = np.block([[grid, driven * behind], [np.zeros((count, size)), np.diag(kept)]])
        self.b = np.pad(np.vstack([driven * (1 - behind), np.diag(1 - kept)]), ((0, 0), (0, bands)))
        self.g = np.pad(halfway @ euler.g, ((0, count), (0, 0)))

        watched = np.zeros((count, size + count))
        for row, each in zip(watched, problem.actuators, strict=True):
            for bus, share in each.follows or [(each.bus, 1.0)]:
                row[euler.speed[bus]] = share
        buses = [each.bus for each in problem.actuators]
        self._banded = watched[[buses.index(band.bus) for band in problem.bands]]
        slack, following = np.eye(bands, count + bands, count), self._banded @ self.b
        self.c = np.vstack([watched, self._banded @ self.a, self._banded @ self.a])
        self.d = np.vstack([np.zeros((count, count + bands)), following + slack, following - slack])
        misses = [band.violation_weight / _MILLIHERTZ**2 for band in problem.bands]
        self.weights = np.append(euler.weights, misses)
        self.move_weights = np.append(euler.move_weights, np.zeros(bands))

    def injection(self, parameters: Parameters) -> Array:
        return self._euler.injection(parameters)[-self.steps :]

    def start(self, parameters: Parameters) -> Array:
        state = np.append(self._euler.start(parameters), parameters.output)
        for command, power in zip(
            parameters.sent[-2::-1], self._euler.injection(parameters), strict=False
        ):
            state = self.a @ state + self.b[:, : len(command)] @ command + self.g @ power
        return state

    def bounds(self, sample: Sample) -> Bounds:
        problem, pattern, free = self.problem, sample.pattern, np.full((self.steps, 1), np.inf)
        low, high = np.array([each.threshold_hz for each in problem.actuators]).T
        hysteresis = np.array([each.hysteresis_hz for each in problem.actuators])
        waiting = waiting_hz(hysteresis, sample.parameters.previous_input)
        low, high = _MILLIHERTZ * (low - waiting), _MILLIHERTZ * (high + waiting)
        aims = [(b.safe_hz[0] + b.recovery_hz, b.safe_hz[1] - b.recovery_hz) for b in problem.bands]
        pushed = self.injection(sample.parameters) @ (self._banded @ self.g).T
        floor, ceiling = _MILLIHERTZ * np.transpose(aims)[:, None] - pushed
        wide = free + 0 * pushed
        return Bounds(
            np.block(
                [
                    [[np.where(pattern > 0, -np.inf, 0), 0 * pushed]],
                    [[np.where(pattern < 0, np.inf, 0), wide]],
                ]
            ),
            np.array([-free, free]) * np.ones(len(self.a)),
            np.block(
                [
                    [[np.where(pattern > 0, high, -np.inf), floor, -wide]],
                    [[np.where(pattern < 0, low, np.inf), wide, ceiling]],
                ]
            ),
        )
