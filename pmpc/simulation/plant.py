"""The nonlinear plant, driven by a held input."""

from bisect import bisect_right
from math import ceil, pi
from typing import Protocol

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup
from pmpc.simulation.integrators import integrator_for
from pmpc.simulation.swing import Swing

# The parts of a stretch at which frequencies are reported.
_LOOKS = np.linspace(0, 1, 5)

# p is sampled at the start of a stretch and twice inside it, clear of any jump at its end.
_NODES = np.array([0.0, 0.355, 0.845])
_PARABOLA = np.linalg.inv(np.vander(_NODES, increasing=True))


class Plant(Protocol):
    def measure(self) -> Measurement:
        """The state now."""

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        """Hold an input, one value for each bus, until a time. Returns the frequency of each bus
        (columns) at one or more times on the way (rows); the first is just after the input acts."""


class Collapse(PmpcError):
    """The network has stopped being one synchronous system."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class SwingPlant:
    """A scenario's network under its disturbances. Each event lands at its exact time."""

    def __init__(self, setup: Setup) -> None:
        self._schedule, self._stages = setup.schedule, list(setup.stages)
        self._breaks = sorted(
            {*setup.schedule.breaks_s.tolist(), *(s.start_s for s in setup.stages)}
        )
        self._time_s = 0.0
        self._angle = setup.equilibrium.angle_rad
        self._frequency = setup.initial_deviation_hz * (setup.network.inertia > 0)
        self._governor = np.zeros(len(setup.network.governor_at))
        self._collapse: Collapse | None = None
        self._connect(setup.network)
        self._trip()

    def measure(self) -> Measurement:
        network = self._swing.network
        injection = self._schedule.change(np.array([self._time_s]))[0] + network.injection_pu
        if len(self._governor):
            injection += np.bincount(network.governor_at, self._governor, len(injection))
        return Measurement(
            self._time_s, network, self._angle, self._frequency, injection, self._governor
        )

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        if not until_s >= self._time_s - SLACK_S:
            raise InputError(f"until_s is {until_s:g}, but the plant is at {self._time_s:g} s")
        if np.shape(input_pu) != self._angle.shape:
            raise InputError(f"give the plant one input for each of {len(self._angle)} buses")
        looks: list[Floats] = []
        while not looks or self._time_s < until_s - SLACK_S:
            if self._collapse is not None:
                if looks:
                    break
                raise self._collapse
            following = bisect_right(self._breaks, self._time_s + SLACK_S)
            end_s = min([until_s, *self._breaks[following : following + 1]])
            end_s = until_s if end_s > until_s - SLACK_S else end_s
            pieces = ceil((end_s - self._time_s) / self._schedule.longest_s - 1e-9)
            if pieces > 1:
                end_s = self._time_s + (end_s - self._time_s) / pieces
            looks.append(self._integrate(input_pu, end_s))
            self._trip()
        return looks[0] if len(looks) == 1 else np.vstack(looks)

    def _connect(self, network: Network) -> None:
        self._swing = Swing(network)
        self._line_angles = network.line_angles(self._angle)
        self._integrator = integrator_for(self._swing)

    def _trip(self) -> None:
        while self._stages and self._stages[0].start_s <= self._time_s + SLACK_S:
            stage, before = self._stages.pop(0), self._swing.network
            if stage.islanding:
                message = f"islanding at {stage.start_s:g} s: {stage.islanding}"
                self._collapse, self._stages = Collapse("islanded", message), []
            else:
                running = np.isin(before.governor_unit, stage.network.governor_unit)
                self._governor = self._governor[running]
                self._connect(stage.network)

    def _integrate(self, input_pu: Floats, end_s: float) -> Floats:
        swing, network, span = self._swing, self._swing.network, end_s - self._time_s
        change = self._schedule.change(self._time_s + span * _NODES)
        power = np.zeros_like(change)
        if span > SLACK_S:  # fitted to differences, so that a constant stays exact
            power = (_PARABOLA / [[1], [span], [span**2]]) @ (change - change[0])
        power[0] = network.injection_pu + change[0] + input_pu
        swing.start(self._line_angles, power)
        state = np.zeros(swing.size)
        state[swing.speeds], state[swing.governors] = self._frequency[swing.moving], self._governor
        if span <= SLACK_S:
            return swing.frequencies(np.zeros(1), floats([state]))

        state, frequencies = self._integrator.integrate(state, span * _LOOKS)
        turned = state[: len(self._angle)]
        # Angles count from the first bus, and so stay small while the network drifts as a whole.
        self._angle = self._angle + (turned - turned[0])
        self._time_s, self._frequency = end_s, frequencies[-1]
        self._governor = state[swing.governors]
        self._line_angles = network.line_angles(self._angle)
        if not np.abs(self._line_angles).max(initial=0) < pi:
            line = network.line_names[np.argmax(np.abs(self._line_angles))]
            message = f"loss of synchronism at {end_s:g} s: the angle across {line} passed 180°"
            self._collapse = Collapse("out of step", message)
        return frequencies
