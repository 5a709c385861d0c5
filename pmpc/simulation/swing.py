"""The nonlinear swing equations as an ordinary differential equation."""

from math import cos, sin

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.network.network import Network, laplacian


class Swing:
    """The state is (Δθ of every bus, ω of the buses with inertia, g of the governors).

    Δθ counts from the start of a stretch of time, so its tolerance means the same all run long.
    Without inertia, ω = (p + u − Dᵀ Y sin λ) / E goes straight into dθ/dt, which makes it stiff.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        count = len(network.buses)
        self.moving = np.flatnonzero(network.inertia)
        self.speeds = slice(count, count + len(self.moving))
        self.governors = slice(self.speeds.stop, self.speeds.stop + len(network.governor_at))
        self.size = self.governors.stop

        # Set for each stretch: λ at its start, with Y sin λ and Y cos λ, and p + u less the flows
        # at its start as a parabola in the time since then.
        self.line_angles = np.zeros(len(network.start))
        self._flows = np.zeros((2, len(network.start)))
        self._power = np.zeros((3, count))

        slot = np.full(count, -1)
        slot[self.moving] = np.arange(count, self.speeds.stop)
        self.arguments = (
            network.angle_rate,
            ints([network.start, network.end]),
            self._flows,
            self._power,
            floats([network.inertia, network.damping]),
            ints(np.concatenate([slot, network.governor_at])),
            floats([network.governor_gain, network.governor_lag_s]),
        )

    @property
    def sensitivity(self) -> float:
        """The most Hz by which a radian of its own angle moves a bus without inertia."""
        network = self.network
        coupling = abs(network.incidence).T @ np.abs(network.susceptance)
        return float((coupling / network.damping)[network.inertia == 0].max(initial=0))

    def start(self, line_angles: Floats, power: Floats) -> None:
        """Begin a stretch at these λ, with the three coefficients of p + u in the rows."""
        self.line_angles, self._power[:] = line_angles, power
        ends = self.arguments[1]
        _settle(line_angles, self.network.susceptance, ends, self._flows, self._power[0])

    def frequencies(self, times: Floats, states: Floats) -> Floats:
        """ω of every bus (columns) at each time and state (rows)."""
        return _frequencies(times, states, *self.arguments)

    def jacobian(self, cosines: Floats) -> sparse.csc_array:
        """It depends on the state only through cos λ."""
        net, moving = self.network, self.moving
        count, governors = len(net.buses), len(net.governor_at)
        identity = sparse.eye_array(count, format="csc")
        # How net power before damping, and then ω, of each bus depend on the state.
        power = sparse.hstack(
            [
                -laplacian(net.incidence, net.susceptance * cosines),
                sparse.csc_array((count, len(moving))),
                identity[:, net.governor_at],
            ]
        ).tocsr()
        speed = sparse.hstack(
            [0 * identity, identity[:, moving], sparse.csc_array((count, governors))]
        )
        frequency = (_scaled((net.inertia == 0) / net.damping, power) + speed).tocsr()
        output = sparse.eye_array(governors, self.size, k=self.governors.start)
        return sparse.vstack(
            [
                net.angle_rate * frequency,
                _scaled(1 / net.inertia[moving], (power - _scaled(net.damping, frequency))[moving]),
                _scaled(
                    -1 / net.governor_lag_s,
                    output + _scaled(net.governor_gain, frequency[net.governor_at]),
                ),
            ],
            format="csc",
        )


def _scaled(factors: Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


@kernel
def _settle(angles: Floats, susceptance: Floats, ends: Ints, flows: Floats, power: Floats) -> None:
    for line, angle in enumerate(angles):
        flows[0, line] = susceptance[line] * sin(angle)
        flows[1, line] = susceptance[line] * cos(angle)
        power[ends[0, line]] -= flows[0, line]
        power[ends[1, line]] += flows[0, line]


@kernel
def derivative(
    time: float,
    state: Floats,
    angle_rate: float,
    ends: Ints,
    flows: Floats,
    power: Floats,
    buses: Floats,
    places: Ints,
    governors: Floats,
) -> Floats:
    """The arguments after `state` are `Swing.arguments`."""
    count, first_governor = power.shape[1], len(state) - governors.shape[1]
    out = np.empty(len(state))
    for i in range(count):
        out[i] = power[0, i] + time * (power[1, i] + time * power[2, i])
    for line in range(ends.shape[1]):
        a, b = ends[0, line], ends[1, line]
        # Y sin(λ + δ) − Y sin λ, in a form that stays smooth for the smallest δ. At rest, Newton's
        # method would otherwise see only rounding errors, and take them for divergence.
        half = (state[a] - state[b]) / 2
        flow = 2 * sin(half) * (flows[1, line] * cos(half) - flows[0, line] * sin(half))
        out[a] -= flow
        out[b] += flow
    for g in range(governors.shape[1]):
        out[places[count + g]] += state[first_governor + g]
    for i in range(count):
        speed, inertia, damping = places[i], buses[0, i], buses[1, i]
        if speed < 0:
            out[i] *= angle_rate / damping
        else:
            out[speed] = (out[i] - damping * state[speed]) / inertia
            out[i] = angle_rate * state[speed]
    for g in range(governors.shape[1]):
        demand = -governors[0, g] * out[places[count + g]] / angle_rate
        out[first_governor + g] = (demand - state[first_governor + g]) / governors[1, g]
    return out


@kernel
def _frequencies(
    times: Floats,
    states: Floats,
    angle_rate: float,
    ends: Ints,
    flows: Floats,
    power: Floats,
    buses: Floats,
    places: Ints,
    governors: Floats,
) -> Floats:
    count = power.shape[1]
    out = np.empty((len(times), count))
    for at, time in enumerate(times):
        slope = derivative(
            time, states[at], angle_rate, ends, flows, power, buses, places, governors
        )
        for i in range(count):
            out[at, i] = slope[i] / angle_rate if places[i] < 0 else states[at, places[i]]
    return out
