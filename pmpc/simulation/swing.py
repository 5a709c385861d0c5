"""The nonlinear swing equations as an ordinary differential equation."""

from math import cos, pi, sin

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.network.linear import slopes
from pmpc.network.network import Network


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

        # Set for each stretch: λ at its start, with Y sin λ and Y cos λ (then r / 2 and the
        # damper), and p + u less the flows at its start as a parabola in the time since then.
        self.line_angles = np.zeros(len(network.start))
        self._flows = floats([*[self.line_angles] * 2, network.resistance / 2, network.damper])
        self.power = np.zeros((3, count))
        self._unturned, self._ends = np.zeros(count), ints([network.start, network.end])
        self._lines = floats([network.susceptance, network.shift_rad])

        slot = np.full(count, -1)
        slot[self.moving] = np.arange(count, self.speeds.stop)
        self._governors = floats(
            [network.governor_gain, 1 / network.governor_lag_s, *network.governor_range]
        )[:, lags].copy()
        self._governor_rates = self._governors[1].copy()
        self.arguments = (
            network.angle_rate,
            self._ends,
            self._flows,
            self.power,
            floats([network.inertia, network.friction.diagonal()]),
            ints(np.concatenate([slot, network.governor_at[lags]])),
            self._governors,
        )

    @property
    def sensitivity(self) -> float:
        """The most Hz by which a radian of its own angle moves a bus without inertia."""
        network = self.network
        coupling = abs(network.incidence).T @ np.abs(network.susceptance)
        light = network.inertia == 0
        return float((coupling[light] / network.friction.diagonal()[light]).max(initial=0))

    def start(self, angle_rad: Floats, frequency_hz: Floats, governor_pu: Floats) -> Floats:
        """Begin a stretch, once `power` holds the parabola of p + u. Returns the state."""
        self._started, self._started_pu = angle_rad.copy(), governor_pu
        gain, _, low, high = self._governors
        demand = -gain * frequency_hz[self.network.governor_at[self.lags]]
        stopped = ((governor_pu >= high) & (demand > high)) | (
            (governor_pu <= low) & (demand < low)
        )
        self._governors[1] = self._governor_rates * ~stopped
        _settle(angle_rad, self._ends, self._lines, self.line_angles, self._flows, self.power)
        return np.concatenate((self._unturned, frequency_hz[self.moving], governor_pu))

    def governor_pu(self, state: Floats) -> Floats:
        """One that meets a limit stops there, and does not wind up."""
        moved = np.clip(state[self.governors], *self._governors[2:])
        return np.where(self._governors[1] == 0, self._started_pu, moved)

    def turn(self, state: Floats, angle_rad: Floats) -> int:
        """Write the angles of a state of this stretch. Returns a line past 180°, or −1."""
        return _turn(self._started, state, self._ends, self._lines, angle_rad)

    def frequencies(self, times: Floats, states: Floats) -> Floats:
        """ω of every bus (columns) at each time and state (rows)."""
        return _frequencies(times, states, *self.arguments)

    def jacobian(self, line_angles: Floats) -> sparse.csc_array:
        """It depends on the state only through λ. A governor at its limit counts as free."""
        return sparse.csc_array(slopes(self.network, line_angles, self.lags).rates[:, : self.size])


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
    for line in range(ends.shape[1]):
        if flows[3, line] != 0:
            damper, rotor, terminal = flows[3, line], ends[0, line], ends[1, line]
            out[terminal] += damper * state[places[rotor]]
            out[rotor] += damper * out[terminal] / buses[1, terminal]
    for i in range(count):
        speed, inertia, damping = places[i], buses[0, i], buses[1, i]
        if speed < 0:
            out[i] *= angle_rate / damping
        else:
            out[speed] = (out[i] - damping * state[speed]) / inertia
            out[i] = angle_rate * state[speed]
    for g in range(governors.shape[1]):
        demand = -governors[0, g] * out[places[count + g]] / angle_rate
        out[first_governor + g] = (demand - state[first_governor + g]) * governors[1, g]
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
