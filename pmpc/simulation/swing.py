"""The nonlinear swing equations as an ordinary differential equation."""

from math import cos, pi, sin

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.network.network import Network, laplacian


class Swing:
    """The state is (Δθ of every bus, ω where there is inertia, g of the governors with no diagram).

    Δθ counts from the start of a stretch of time, so its tolerance means the same all run long.
    Without inertia, ω = (p + u − Dᵀ Y sin λ) / E goes straight into dθ/dt, which makes it stiff.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        count = len(network.buses)
        self.moving = np.flatnonzero(network.inertia)
        self.speeds = slice(count, count + len(self.moving))
        self.lags = lags = ints([at for at, each in enumerate(network.turbines) if each is None])
        self.governors = slice(self.speeds.stop, self.speeds.stop + len(lags))
        self.size = self.governors.stop

        # Set for each stretch: λ at its start, with Y sin λ and Y cos λ (then r / 2), and p + u
        # less the flows at its start as a parabola in the time since then.
        self.line_angles = np.zeros(len(network.start))
        self._flows = floats([self.line_angles, self.line_angles, network.resistance / 2])
        self.power = np.zeros((3, count))
        self._unturned, self._ends = np.zeros(count), ints([network.start, network.end])
        self._lines = floats([network.susceptance, network.shift_rad])

        slot = np.full(count, -1)
        slot[self.moving] = np.arange(count, self.speeds.stop)
        self.arguments = (
            network.angle_rate,
            self._ends,
            self._flows,
            self.power,
            floats([network.inertia, network.damping]),
            ints(np.concatenate([slot, network.governor_at[lags]])),
            floats(
                np.array([network.governor_gain, network.governor_lag_s, *network.governor_range])[
                    :, lags
                ]
            ),
        )

    @property
    def sensitivity(self) -> float:
        """The most Hz by which a radian of its own angle moves a bus without inertia."""
        network = self.network
        coupling = abs(network.incidence).T @ np.abs(network.susceptance)
        return float((coupling / network.damping)[network.inertia == 0].max(initial=0))

    def start(self, angle_rad: Floats, frequency_hz: Floats, governor_pu: Floats) -> Floats:
        """Begin a stretch, once `power` holds the parabola of p + u. Returns the state."""
        self._started = angle_rad.copy()
        _settle(angle_rad, self._ends, self._lines, self.line_angles, self._flows, self.power)
        return np.concatenate((self._unturned, frequency_hz[self.moving], governor_pu))

    def turn(self, state: Floats, angle_rad: Floats) -> int:
        """Write the angles of a state of this stretch. Returns a line past 180°, or −1."""
        return _turn(self._started, state, self._ends, self._lines, angle_rad)

    def frequencies(self, times: Floats, states: Floats) -> Floats:
        """ω of every bus (columns) at each time and state (rows)."""
        return _frequencies(times, states, *self.arguments)

    def jacobian(self, line_angles: Floats) -> sparse.csc_array:
        """It depends on the state only through λ. A governor at its limit counts as free."""
        net, moving, at = self.network, self.moving, self.network.governor_at[self.lags]
        count, governors, springs = len(net.buses), len(at), net.susceptance * np.cos(line_angles)
        heating = net.resistance * net.susceptance * np.sin(line_angles) * springs
        identity = sparse.eye_array(count, format="csc")
        # How net power before damping, and then ω, of each bus depend on the state.
        power = sparse.hstack(
            [
                -laplacian(net.incidence, springs)
                - abs(net.incidence).T @ _scaled(heating, net.incidence),
                sparse.csc_array((count, len(moving))),
                identity[:, at],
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
                    -1 / net.governor_lag_s[self.lags],
                    output + _scaled(net.governor_gain[self.lags], frequency[at]),
                ),
            ],
            format="csc",
        )


def _scaled(factors: Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


@kernel
def _settle(
    angle: Floats, ends: Ints, lines: Floats, line_angles: Floats, flows: Floats, power: Floats
) -> None:
    for line in range(len(line_angles)):
        a, b = ends[0, line], ends[1, line]
        line_angles[line] = angle[a] - angle[b] - lines[1, line]
        flows[0, line] = lines[0, line] * sin(line_angles[line])
        flows[1, line] = lines[0, line] * cos(line_angles[line])
        heat = flows[2, line] * flows[0, line] ** 2
        power[0, a] -= flows[0, line] + heat
        power[0, b] += flows[0, line] - heat


@kernel
def _turn(started: Floats, state: Floats, ends: Ints, lines: Floats, angle: Floats) -> int:
    # Angles count from the first bus, and so stay small while the network drifts as a whole.
    for i in range(len(angle)):
        angle[i] = started[i] + (state[i] - state[0])
    worst, most = -1, pi
    for line in range(ends.shape[1]):
        across = abs(angle[ends[0, line]] - angle[ends[1, line]] - lines[1, line])
        if not across < most:
            worst, most = line, across
    return worst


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
        heat = flows[2, line] * flow * (2 * flows[0, line] + flow)
        out[a] -= flow + heat
        out[b] += flow - heat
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
        demand = min(max(demand, governors[2, g]), governors[3, g])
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
