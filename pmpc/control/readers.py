"""From an estimate to the data of a region's problem, where that is on a reduced model."""

from math import exp, inf, isfinite, sin

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.control.constants import TREND_RAD, TREND_S
from pmpc.control.design import Design
from pmpc.control.instants import EquivalentReader, Gathered, InstantReader
from pmpc.models import Instant, Problem
from pmpc.network.divider import swing_rates
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network


class RotorReader(InstantReader):
    """For a model of rotors alone. Its forecast is the push on each: the net power now, less its
    share of the devices' power. A push that gets worse is taken to go on doing so until the devices
    can answer, and one that eases is not counted on."""

    def __init__(self, problem: Problem, network: Network, design: Design) -> None:
        super().__init__(problem, network, design)
        self._rotors = rotors = design.rotors[problem.region]
        self._at = at = network.positions(rotors.nodes)
        lines = np.flatnonzero(np.isin(network.start, at) | np.isin(network.end, at))
        ends = ints([network.start[lines], network.end[lines]]).reshape(2, -1)
        outward = network.incidence[lines][:, at].toarray().T * network.susceptance[lines]
        near = ints(np.unique(network.friction[at].indices))
        friction = floats(network.friction[at][:, near].toarray())
        self._grid = at, ends, network.shift_rad[lines], floats(outward), near, friction
        self._within_flows = rotors.within_flows

        devices = [each.device for each in problem.actuators if each.device]
        delay_s = max((each.delay_s for each in devices), default=0.0)
        lag_s = sum(each.lag_s for each in devices) / len(problem.actuators)
        ahead_s = np.minimum(problem.step_s * np.arange(self._steps), delay_s) + lag_s
        believed = design.equipment.as_believed(network)
        longest_s = TREND_RAD / (swing_rates(believed, rotors.nodes) + 1e-9)
        self._ahead_s = np.minimum(ahead_s[:, None], longest_s)
        # By rotor: the smoothed push, its trend, and the trend that noise alone gives.
        self._trend, self._time_s = np.zeros((3, len(at))), -inf
        self._trend[2] = [design.equipment.meters.power[bus] / TREND_S for bus in rotors.nodes]

    def read(
        self,
        now: Measurement,
        forecast: Floats,
        previous: Floats,
        held: Bools,
        carried: Floats,
        devices: dict[str, Floats],
    ) -> Instant:
        self._output = devices["output"] if devices else previous[self.controlled]
        return super().read(now, forecast, previous, held, carried, devices)

    def _gather(self, now: Measurement, forecast: Floats, previous: Floats) -> Gathered:
        push = _net_power(self._grid, now.angle_rad, now.frequency_hz, now.injection_pu)
        push -= self._within_flows @ self._output
        span_s, self._time_s, frequency = (
            now.time_s - self._time_s,
            now.time_s,
            now.frequency_hz[self._at],
        )
        power = _carried_on(push, frequency, span_s, self._trend, self._ahead_s)
        if forecast.base is not now.injection_pu:  # each takes its share of what is foreseen
            power += (forecast - now.injection_pu) @ self._rotors.shares.T
        finite = isfinite(power[0].sum() + frequency.sum())
        return self._none, frequency, power, previous[self.controlled] if finite else self._none


@kernel
def _net_power(
    grid: tuple[Ints, Ints, Floats, Floats, Ints, Floats],
    angle: Floats,
    frequency: Floats,
    injection: Floats,
) -> Floats:
    """p − Dᵀ Y sin λ − E ω at some nodes, with their dampers."""
    nodes, ends, shift, outward, near, friction = grid
    out = np.empty(len(nodes))
    for at in range(len(nodes)):
        out[at] = injection[nodes[at]]
        for line in range(len(shift)):
            if outward[at, line]:
                across = angle[ends[0, line]] - angle[ends[1, line]] - shift[line]
                out[at] -= outward[at, line] * sin(across)
        for other in range(len(near)):
            out[at] -= friction[at, other] * frequency[near[other]]
    return out


@kernel
def _carried_on(
    push: Floats, frequency: Floats, span: float, trend: Floats, ahead: Floats
) -> Floats:
    power = np.empty(ahead.shape)
    for at in range(len(push)):
        if span > 0:
            change = (push[at] - trend[0, at]) * (1 - exp(-span / TREND_S))
            trend[0, at], trend[1, at] = trend[0, at] + change, change / span
        side = np.sign(frequency[at])
        worsening = side * max(side * trend[1, at] - trend[2, at], 0.0)
        for k in range(len(ahead)):
            power[k, at] = push[at] + ahead[k, at] * worsening
    return power


def reader_for(problem: Problem, network: Network, design: Design) -> InstantReader:
    if design.rotors:
        return RotorReader(problem, network, design)
    return (EquivalentReader if design.equivalents else InstantReader)(problem, network, design)
