"""The nonlinear swing equations as an ordinary differential equation."""

from math import cos, pi, sin

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Given, Indices, Matrix, Vector, floats, ints, unsigned
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct
from pmpc.network.linear.state_space import slopes
from pmpc.network.network import Network

SUBSAMPLES = 4  # of the frequencies, in each interval after its start
_SMALL_RAD = 0.1  # up to which four terms give a sine to the last digit

# The rows of the tables.
SINE, COSINE, HALF_RESISTANCE, DAMPER, SUSCEPTANCE, SHIFT = range(6)  # the first two times Y
INERTIA, FRICTION, ANGLE, FREQUENCY, OUTFLOW, LOSS, POWER = range(7)  # POWER has three
GAIN, RATE, LOW, HIGH, FREE_RATE, OUTPUT = range(6)  # RATE is 1 / τ, or 0 at a limit


class SwingTables(Struct):
    """All that the kernels know of a network, and its state at the start of an interval."""

    angle_rate: float
    start: Indices  # of each line
    end: Indices
    links: int  # which are the last lines
    lines: Matrix
    nodes: Matrix
    moving: Indices  # the nodes with inertia
    governed: Indices  # the node of each governor that has no diagram
    governors: Matrix
    limits: Matrix  # the least and the most that each grid-forming unit's link carries


class Swing:
    """The swing equations of one network, and their state.

    The state is (Δθ of every node, ω where there is inertia, g of governors with no diagram). Δθ
    counts from the start of an interval, so its tolerance means the same all run long. Within an
    interval, p + u is a parabola in time. Without inertia, ω = (p + u − Dᵀ Y sin λ) / E goes
    straight into dθ/dt, which makes the equations stiff.
    """

    def __init__(
        self, network: Network, angle_rad: Floats, frequency_hz: Floats, governor_pu: Floats
    ) -> None:
        """`governor_pu` has the output of every governor, including those with a block diagram."""
        self.network = net = network
        self.lags = lags = ints([at for at, each in enumerate(net.turbines) if each is None])
        rates, blank = 1 / net.governor_lag_s, np.zeros((2, len(net.start)))
        ends = np.append(net.start, net.end)
        dampers = np.bincount(ends, np.tile(net.damper, 2), len(net.buses))
        nodes = [net.inertia, net.damping + dampers, angle_rad, frequency_hz]
        governors = floats([net.governor_gain, rates, *net.governor_range, rates, governor_pu])
        self.tables = SwingTables(
            net.angle_rate,
            unsigned(net.start),
            unsigned(net.end),
            len(net.start) - net.line_count,
            floats([*blank, net.resistance / 2, net.damper, net.susceptance, net.shift_rad]),
            floats([*nodes, *np.zeros((5, len(net.buses)))]),
            unsigned(net.machines),
            unsigned(net.governor_at[lags]),
            floats(governors[:, lags]),
            np.array(net.forming.range_pu, order="C").reshape(2, -1),
        )
        self.state = np.zeros(len(net.buses) + len(self.tables.moving) + len(lags))
        self.settle()

    def rates(self, time_s: float, state: Floats) -> Floats:
        out = np.empty(len(state))
        derivative(self.tables, time_s, floats(state), out)
        return out

    def as_springs(self, line_angles: Floats) -> Floats:
        """The line angles, with 90° at each link that is past its limit, so that such a link gives
        no synchronizing power."""
        low, high = self.tables.limits
        angles, links = line_angles.copy(), self.network.forming_links
        flows = self.network.susceptance[links] * np.sin(angles[links])
        angles[links] = np.where((flows < low) | (flows > high), pi / 2, angles[links])
        return angles

    def settle(self) -> None:
        """Start the next interval anew, after a change to the nodes' angles or frequencies."""
        start_interval(self.tables, self.state)

    def jacobian(self, line_angles: Floats) -> sparse.csc_array:
        """The Jacobian of the rates, which depends on the state only through λ. A governor at its
        limit counts as free."""
        rates = slopes(self.network, self.as_springs(line_angles), self.lags).rates
        return sparse.csc_array(rates[:, : len(self.state)])


@kernel
def derivative(net: SwingTables, time: float, state: Vector, out: Vector) -> None:
    lines, nodes, governors, count = net.lines, net.nodes, net.governors, net.nodes.shape[1]
    speeds, outputs = state[count:], state[count + len(net.moving) :]
    for i in range(count):
        out[i] = nodes[POWER, i] + time * (nodes[POWER + 1, i] + time * nodes[POWER + 2, i])
    for line in range(len(net.start)):
        a, b = net.start[line], net.end[line]
        # Y sin(λ + δ) − Y sin λ, in a form that stays smooth for the smallest δ. At rest, Newton's
        # method would otherwise see only rounding errors, and take them for divergence.
        sine, versine = sine_and_versine(state[a] - state[b])
        flow = lines[COSINE, line] * sine - lines[SINE, line] * versine
        heat = lines[HALF_RESISTANCE, line] * flow * (2 * lines[SINE, line] + flow)
        out[a] -= flow + heat
        out[b] += flow - heat
    for line in range(len(net.start) - net.limits.shape[1], len(net.start)):
        excess = past_limit(net, line, state)
        out[net.start[line]] += excess
        out[net.end[line]] -= excess
    for g, i in enumerate(net.governed):
        out[i] += outputs[g]

    # From here on, a machine's power stands in the place of its ω, and ω in that of each θ.
    acceleration, first_link = out[count:], len(net.start) - net.links
    for at, i in enumerate(net.moving):
        acceleration[at], out[i] = out[i] - nodes[FRICTION, i] * speeds[at], speeds[at]
    for line in range(first_link, len(net.start)):
        out[net.end[line]] += lines[DAMPER, line] * out[net.start[line]]
    for i in range(count):
        if nodes[INERTIA, i] == 0:
            out[i] /= nodes[FRICTION, i]
    line = first_link
    for at, i in enumerate(net.moving):  # which are in the order of their links
        while line < len(net.start) and net.start[line] <= i:
            acceleration[at] += lines[DAMPER, line] * out[net.end[line]]  # 0 once it has tripped
            line += 1
        acceleration[at] /= nodes[INERTIA, i]
    for g, i in enumerate(net.governed):
        pull = -governors[GAIN, g] * out[i] - outputs[g]
        acceleration[len(net.moving) + g] = governors[RATE, g] * pull
    for i in range(count):
        out[i] *= net.angle_rate


@kernel
def past_limit(net: SwingTables, link: int, state: Vector) -> float:
    """By how much Y sin λ passes what this grid-forming unit's link carries."""
    unit = link - (len(net.start) - net.limits.shape[1])
    sine, versine = sine_and_versine(state[net.start[link]] - state[net.end[link]])
    flow = net.lines[SINE, link] * (1 - versine) + net.lines[COSINE, link] * sine
    return float(flow - min(max(flow, net.limits[0, unit]), net.limits[1, unit]))


@kernel
def sine_and_versine(angle: float) -> tuple[float, float]:
    if abs(angle) > _SMALL_RAD:
        return sin(angle), 2 * sin(angle / 2) ** 2
    x = angle * angle
    return (
        angle * (1 + x * (-1 / 6 + x * (1 / 120 - x * (1 / 5040)))),
        x * (1 / 2 + x * (-1 / 24 + x * (1 / 720 - x * (1 / 40320)))),
    )


@kernel
def finish(net: SwingTables, state: Vector, frequency: Given) -> int:
    """Take `state`, and these frequencies, as the start of the next interval. Returns a line whose
    angle is past 180°, or −1."""
    nodes, governors = net.nodes, net.governors
    for i in range(nodes.shape[1]):
        # Angles count from the first bus, and so stay small while the network drifts as a whole.
        nodes[ANGLE, i] += state[i] - state[0]
        nodes[FREQUENCY, i] = frequency[i]
    for g in range(len(net.governed)):
        if governors[RATE, g]:
            output = state[len(state) - len(net.governed) + g]
            governors[OUTPUT, g] = min(max(output, governors[LOW, g]), governors[HIGH, g])
    return start_interval(net, state)


@kernel
def start_interval(net: SwingTables, state: Vector) -> int:
    """Work out the flows, the first state of an interval, and which governors stand at a limit."""
    lines, nodes, governors, count = net.lines, net.nodes, net.governors, net.nodes.shape[1]
    for i in range(count):
        state[i] = nodes[OUTFLOW, i] = nodes[LOSS, i] = 0.0
    worst, most = -1, pi
    for line in range(len(net.start)):
        a, b = net.start[line], net.end[line]
        across = nodes[ANGLE, a] - nodes[ANGLE, b] - lines[SHIFT, line]
        flow = lines[SINE, line] = lines[SUSCEPTANCE, line] * sin(across)
        lines[COSINE, line] = lines[SUSCEPTANCE, line] * cos(across)
        nodes[OUTFLOW, a] += flow
        nodes[OUTFLOW, b] -= flow
        nodes[LOSS, a] += lines[HALF_RESISTANCE, line] * flow**2
        nodes[LOSS, b] += lines[HALF_RESISTANCE, line] * flow**2
        if not abs(across) < most:
            worst, most = line, abs(across)
    for at, i in enumerate(net.moving):
        state[count + at] = nodes[FREQUENCY, i]
    for g, i in enumerate(net.governed):
        output = state[count + len(net.moving) + g] = governors[OUTPUT, g]
        demand = -governors[GAIN, g] * nodes[FREQUENCY, i]
        stopped = demand > output >= governors[HIGH, g] or demand < output <= governors[LOW, g]
        governors[RATE, g] = 0.0 if stopped else governors[FREE_RATE, g]
    return worst
