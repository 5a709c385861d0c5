"""The nonlinear plant, driven by a held input."""

from bisect import bisect_right
from functools import cache
from math import ceil, inf
from typing import NamedTuple, Protocol

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.basics.jit import kernel
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup
from pmpc.simulation.governing import LONGEST_S, Governing
from pmpc.simulation.integrators import integrator_for
from pmpc.simulation.swing import Swing

_LOOKS = 4  # at the frequencies, in each stretch after its start
_STILL_PU = 1e-12
_AHEAD_S = 0.05  # over which the angles turn little enough to keep their last digits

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


def require_usable(input_pu: Floats, buses: int, time_s: float, until_s: float) -> None:
    if not time_s - SLACK_S <= until_s < inf:
        raise InputError(f"until_s is {until_s:g}, but the plant is at {time_s:g} s")
    if input_pu.shape != (buses,):
        raise InputError(f"give the plant one input for each of {buses} buses")


class _Reached(NamedTuple):
    end_s: float
    state: Floats
    looks: Floats
    change: Floats  # of p, at the end


class SwingPlant:
    """A scenario's network under its disturbances. Each event lands at its exact time."""

    def __init__(self, setup: Setup) -> None:
        self._schedule, self._stages = setup.schedule, list(setup.stages)
        self._breaks = sorted(
            {*setup.schedule.breaks_s.tolist(), *(s.start_s for s in setup.stages), inf}
        )
        self._time_s = 0.0
        self._angle = setup.equilibrium.angle_rad.copy()
        self._change = setup.schedule.change(np.zeros(1))[0]
        self._frequency = setup.initial_deviation_hz * (setup.network.inertia > 0)
        self._governor = np.zeros(len(setup.network.governor_at))
        self._governing = Governing(setup.network, self._frequency)
        self._limited = len(self._governing.at) or np.isfinite(setup.network.governor_range).any()
        self._longest_s = min(setup.schedule.longest_s, LONGEST_S if self._limited else inf)
        self._lossy = setup.network.resistance.any()
        self._first_losses = setup.network.losses(self._angle)  # which the loads already cover
        self._input, self._stayed = b"", 0  # the last input, and for how many stretches
        self._collapse: Collapse | None = None
        self._connect(setup.network)
        self._trip()

    def measure(self) -> Measurement:
        network = self._swing.network
        injection = self._change + network.injection_pu
        if len(self._governor):
            injection += np.bincount(network.governor_at, self._governor, len(injection))
        if self._lossy:
            injection += self._first_losses - network.losses(self._angle)
        return Measurement(
            self._time_s, network, self._angle, self._frequency, injection, self._governor
        )

    def advance(self, input_pu: Floats, until_s: float) -> Floats:
        input_pu = floats(input_pu)
        require_usable(input_pu, len(self._angle), self._time_s, until_s)
        return self._follow(self._swing.network.at_terminals(input_pu)[None, :], until_s)

    def drive(self, power_pu: Floats, until_s: float) -> Floats:
        """As `advance`, with the power at the start, on average and at the end in the rows."""
        return self._follow(_curve(power_pu, until_s - self._time_s), until_s)

    def _follow(self, input_pu: Floats, until_s: float) -> Floats:
        """The rows are the input's coefficients, as a polynomial in the time from now."""
        looks, from_s = list[Floats](), self._time_s
        while not looks or self._time_s < until_s - SLACK_S:
            if self._collapse is not None:
                if looks:
                    break
                raise self._collapse
            end_s = min(until_s, self._next_break_s())
            end_s = until_s if end_s > until_s - SLACK_S else end_s
            pieces = ceil((end_s - self._time_s) / self._longest_s - 1e-9)
            if pieces > 1:
                end_s = self._time_s + (end_s - self._time_s) / pieces
            looks.append(self._move(input_pu, self._time_s - from_s, end_s))
            self._trip()
        return looks[0] if len(looks) == 1 else np.vstack(looks)

    def _next_break_s(self) -> float:
        return self._breaks[bisect_right(self._breaks, self._time_s + SLACK_S)]

    def _connect(self, network: Network) -> None:
        self._ahead: list[_Reached] = []
        self._swing = Swing(network)
        self._integrator = integrator_for(self._swing)
        self._running = np.isin(self._governing.units, network.governor_unit)
        self._turbines = np.isin(network.governor_unit, self._governing.units)
        self._injection = network.injection_pu + self._first_losses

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

    def _move(self, input_pu: Floats, since_s: float, end_s: float) -> Floats:
        """Starting the integrator costs more than a short stretch does. So the longer an input
        has stayed, the more stretches like this one are worked out at once, in case it stays."""
        if len(self._governing.at) and end_s - self._time_s > SLACK_S:
            input_pu = self._governed(input_pu, end_s - self._time_s)
        stays = len(input_pu) == 1 and input_pu.tobytes() == self._input
        self._stayed = self._stayed + 1 if stays else 0
        self._input, span = input_pu.tobytes(), end_s - self._time_s
        if not (self._stayed and self._ahead and abs(self._ahead[-1].end_s - end_s) < 1e-13):
            count = 1
            if (
                self._stayed > 1
                and span > SLACK_S
                and self._integrator.interpolates
                and not self._limited
            ):
                room_s = min(self._next_break_s() - self._time_s, self._schedule.longest_s)
                count = max(1, min(self._stayed, int(min(room_s, _AHEAD_S) / span)))
            self._ahead = self._integrate(input_pu, since_s, span, count)
        _, state, looks, change = self._ahead.pop()
        if span <= SLACK_S:
            return looks
        self._time_s, self._change, self._frequency = end_s, change, looks[-1]
        self._governor[self._swing.lags] = self._swing.governor_pu(state)
        if (line := self._swing.turn(state, self._angle)) >= 0:
            name = self._swing.network.line_names[line]
            message = f"loss of synchronism at {end_s:g} s: the angle across {name} passed 180°"
            self._collapse = Collapse("out of step", message)
        return looks

    def _governed(self, input_pu: Floats, span: float) -> Floats:
        """The input, with the power of the block diagrams."""
        governing, total = self._governing, input_pu.copy()
        governing.advance(self._frequency, span)
        self._governor[self._turbines] = power = governing.output_pu[self._running]
        total[0] += np.bincount(governing.at[self._running], power, len(self._angle))
        return total

    def _integrate(
        self, input_pu: Floats, since_s: float, span: float, count: int
    ) -> list[_Reached]:
        """The ends of `count` stretches, the last one first."""
        swing, whole = self._swing, span * count
        times = self._time_s + whole * _nodes(count)
        change = self._schedule.change(times)
        _fit(change, whole, self._injection, input_pu, since_s, swing.power)
        state = swing.start(self._angle, self._frequency, self._governor[swing.lags])
        if span <= SLACK_S:
            return [_Reached(-1.0, state, swing.frequencies(np.zeros(1), floats([state])), change)]
        states, looks = self._integrator.integrate(state, whole * _looks(count))
        return [
            _Reached(
                times[2 + k],
                states[k * _LOOKS],
                looks[(k - 1) * _LOOKS :][: _LOOKS + 1],
                change[2 + k],
            )
            for k in range(count, 0, -1)
        ]


@cache
def _nodes(count: int) -> Floats:
    """Where p is sampled: for the parabola, and then at the end of each stretch."""
    return np.append(_NODES, np.arange(1, count + 1) / count)


@cache
def _looks(count: int) -> Floats:
    return np.linspace(0, 1, _LOOKS * count + 1)


@kernel
def _fit(
    change: Floats, span: float, injection: Floats, input_pu: Floats, since: float, power: Floats
) -> None:
    """p + u as a parabola in time. It is fitted to differences, so that a constant stays exact."""
    for i in range(len(injection)):
        first, second = change[1, i] - change[0, i], change[2, i] - change[0, i]
        power[0, i] = injection[i] + change[0, i] + input_pu[0, i]
        for order in (1, 2):
            term = _PARABOLA[order, 1] * first + _PARABOLA[order, 2] * second
            power[order, i] = term / span**order if span > SLACK_S else 0.0
        if len(input_pu) > 1:
            power[0, i] += since * (input_pu[1, i] + since * input_pu[2, i])
            power[1, i] += input_pu[1, i] + 2 * since * input_pu[2, i]
            power[2, i] += input_pu[2, i]


def _curve(power_pu: Floats, span: float) -> Floats:
    """The parabola with this start, mean and end. Where it would overshoot, the mean is held."""
    start, mean, end = power_pu
    rise, bulge = end - start, 6 * (mean - (start + end) / 2)
    smooth = (np.abs(bulge) <= np.abs(rise)) & (np.abs(rise) > _STILL_PU)
    if span <= SLACK_S or not smooth.any():
        return floats([mean])
    terms = [start - mean, (rise + bulge) / span, -bulge / span**2]
    return floats([mean, 0 * mean, 0 * mean]) + np.where(smooth, terms, 0)
