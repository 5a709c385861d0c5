"""The swing equations to first order, and their modes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, Ints
from pmpc.components.governors.linearized import LinearGovernor, linearized
from pmpc.network.linear.secondary import SecondaryLoop, readings_of, with_secondary
from pmpc.network.network import Network, laplacian

_AT_LIMIT_PU = 1e-6
_SPEEDS_PART = 0.25  # of a mode, below which it is the governors' or the dampers' own
_IN_STEP = 0.5  # of a mode's kinetic energy, above which it is the whole grid's rise and fall


class Slopes(NamedTuple):
    """The linearized swing equations, as sparse matrices.

    The columns are the states, (θ of every node, ω where there is inertia, g), and then the power
    that goes into each node.
    """

    rates: sparse.csr_array  # of the states
    frequency: sparse.csr_array  # of every node


def swing_slopes(
    springs: sparse.sparray, friction: sparse.sparray, inertia: Floats, angle_rate: float
) -> Slopes:
    """The swing equations to first order, without governors.

    `springs` is the power that leaves each node for a radian at each node, and `friction` the same
    for a hertz. The nodes may be a network's own, or those that a reduction has kept.
    """
    count, machines, light = len(inertia), np.flatnonzero(inertia), np.flatnonzero(inertia == 0)
    identity = sparse.eye_array(count, format="csc")
    power = sparse.hstack([-springs, 0 * identity[:, machines], identity], "csr")
    speed = identity[:, machines] @ sparse.eye_array(len(machines), power.shape[1], k=count)
    # At a node without inertia, the frequency is the one at which friction takes up the net power.
    surplus = sparse.csr_array(power - friction @ speed)[light]
    own_friction = sparse.csr_array(friction)[light][:, light]
    frequency = sparse.csr_array(speed + identity[:, light] @ (_inverse(own_friction) @ surplus))
    accelerating = sparse.csr_array(power - friction @ frequency)[machines]
    rates = [angle_rate * frequency, _scaled(1 / inertia[machines], accelerating)]
    return Slopes(sparse.vstack(rates, "csr"), frequency)


def _inverse(matrix: sparse.csr_array) -> sparse.sparray:
    """The inverse of a friction matrix. In a whole network that matrix is diagonal, and after a
    reduction it is small."""
    diagonal = matrix.diagonal()
    if matrix.count_nonzero() == np.count_nonzero(diagonal):
        return sparse.diags_array(1 / diagonal)
    return sparse.csr_array(np.linalg.inv(matrix.toarray()))


def slopes(network: Network, line_angles: Floats, governors: Ints) -> Slopes:
    """Linearize the whole network at these angles, with `governors` as lags off their limits."""
    springs, nodes = flow_slopes(network, line_angles), network.governor_at[governors]
    alone = swing_slopes(springs, network.friction, network.inertia, network.angle_rate)
    size, width = alone.rates.shape
    # A governor's output is a new state, which acts as a power at its node does.
    columns = np.r_[:size, size + nodes, size:width]
    rates, frequency = (each[:, columns] for each in alone)
    output = sparse.eye_array(len(nodes), len(columns), k=size)
    pull = output + _scaled(network.governor_gain[governors], frequency[nodes])
    of_governors = _scaled(-1 / network.governor_lag_s[governors], pull)
    return Slopes(sparse.vstack([rates, of_governors], "csr"), frequency)


def flow_slopes(network: Network, line_angles: Floats) -> sparse.csr_array:
    """The power that leaves each node (rows), with its losses, for a radian at each."""
    net, springs = network, network.susceptance * np.cos(line_angles)
    heating = net.resistance * net.susceptance * np.sin(line_angles) * springs
    losses = abs(net.incidence).T @ _scaled(heating, net.incidence)
    return sparse.csr_array(laplacian(net.incidence, springs) + losses)


def _scaled(factors: Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def state_count(network: Network) -> int:
    """The number of states of a `LinearGrid` whose governors are lags."""
    return len(network.buses) - 1 + len(network.machines) + len(network.governor_at)


class GovernorPoint(NamedTuple):
    output_pu: Floats  # by governor
    frequency_hz: Floats  # by node


class LinearGrid(NamedTuple):
    """Dense `Slopes`. Each angle counts from the reference of its island, which has no state."""

    rates: Floats
    frequency: Floats
    governors: list[tuple[int, int]]  # for each of their states: its governor, and its number

    @property
    def own(self) -> Floats:
        """The state matrix A of dx/dt = A x + B u."""
        return self.rates[:, : len(self.rates)]

    def least_damped(self) -> complex:
        """The eigenvalue with the largest real part."""
        values = np.linalg.eigvals(self.own)
        return complex(values[values.real.argmax()])


def linear_grid(
    network: Network,
    angle_rad: Floats,
    diagrams: bool = False,
    point: GovernorPoint | None = None,
    most_states: int | None = None,
    secondary: Sequence[SecondaryLoop] = (),
) -> LinearGrid:
    """Linearize the network at these angles, with its governors as lags or as block `diagrams`.
    The states of the governors come after the speeds, and those of `secondary` control last.

    At a `point` other than the start, each governor is taken at its output there, and governors
    that press on a limit are left out.
    """
    output, hertz = point or (np.zeros(len(network.governor_at)), np.zeros(len(network.buses)))
    low, high = network.governor_range
    demand = -network.governor_gain * hertz[network.governor_at]
    stopped = (demand > high + _AT_LIMIT_PU) & (output > high - _AT_LIMIT_PU)
    stopped |= (demand < low - _AT_LIMIT_PU) & (output < low + _AT_LIMIT_PU)
    drawn = np.array([diagrams and each is not None for each in network.turbines], dtype=bool)
    lags = np.flatnonzero(~drawn & ~stopped)
    most_states = most_states or limits.LINEAR_STATES
    remedy = "study a smaller grid, or an equivalent of this one"
    limits.require_at_most(state_count(network), most_states, "linear states", remedy)
    blocks = {
        at: linear_governor(network, at, output[at])
        for at in np.flatnonzero(drawn & ~stopped).tolist()
    }
    more = sum(len(each.A) - 1 for each in blocks.values())
    limits.require_at_most(state_count(network) + more, most_states, "linear states", remedy)

    rates, frequency = (m.toarray() for m in slopes(network, network.line_angles(angle_rad), lags))
    if blocks:
        nodes = network.governor_at[list(blocks)]
        rates, frequency = with_governors(rates, frequency, nodes, list(blocks.values()))
    if secondary:
        readings = readings_of(secondary, network, angle_rad, frequency)
        feeds = np.transpose([each.feeds for each in secondary])
        rates, frequency = with_secondary(secondary, readings, feeds, rates, frequency)
    count, references = len(network.buses), network.references
    firsts = np.unique(network.island, return_index=True)[1]
    rates[:count] -= rates[firsts[network.island]]
    rates = np.delete(np.delete(rates, references, 0), references, 1)
    named = [(at, 0) for at in lags.tolist()]
    named += [(int(at), n + 1) for at, each in blocks.items() for n in range(len(each.A))]
    return LinearGrid(rates, np.delete(frequency, references, 1), named)


def linear_governor(network: Network, at: int, output_pu: float) -> LinearGovernor:
    """The linearized block diagram of governor `at`, from Hz to pu on the system's base."""
    turbine = network.turbines[at]
    assert turbine
    power = turbine.start + output_pu / turbine.base_pu
    a, b, c, d = linearized(turbine.diagram, power, turbine.momentum_s)
    per_hz = 1 / network.nominal_hz
    return LinearGovernor(a, b * per_hz, c * turbine.base_pu, d * turbine.base_pu * per_hz)


def with_governors(
    rates: Floats, frequency: Floats, nodes: Ints, blocks: list[LinearGovernor]
) -> tuple[Floats, Floats]:
    """Close the loop of each governor at its node. Their states come after the others."""
    size, own = len(rates), linalg.block_diag(*(each.A for each in blocks))
    reading = linalg.block_diag(*(each.B[:, None] for each in blocks))
    giving = linalg.block_diag(*(each.C[None, :] for each in blocks))
    direct = np.array([[each.D] for each in blocks])
    both = np.insert(np.vstack([rates, frequency]), [size] * len(own), 0.0, axis=1)
    states, fed = slice(size, size + len(own)), size + len(own) + nodes

    power = direct * both[size + nodes]
    power[:, states] += giving
    power = np.linalg.solve(np.eye(len(nodes)) - power[:, fed], power)
    both += both[:, fed] @ power
    of_governors = reading @ both[size + nodes]
    of_governors[:, states] += own
    return np.vstack([both[:size], of_governors]), both[size:]


def electromechanical_modes(network: Network, rates: Floats) -> pd.DataFrame:
    """The modes in which machines oscillate against each other, slowest first."""
    moving = network.machines
    speeds, mass = len(network.buses) - 1 + np.arange(len(moving)), network.inertia[moving]
    values, left, right = linalg.eig(rates[:, : len(rates)], left=True)
    rows = []
    for at in np.flatnonzero(values.imag > 1e-6 * np.abs(values)):
        part, shape = np.abs(left[:, at] * right[:, at]), right[speeds, at]
        in_step = abs(mass @ shape) ** 2 > _IN_STEP * mass.sum() * (mass @ np.abs(shape) ** 2)
        if part[speeds].sum() > _SPEEDS_PART * part.sum() and not in_step:
            value, bus = values[at], network.homes[moving[part[speeds].argmax()]]
            rows.append((value.imag / (2 * np.pi), -value.real / abs(value), bus))
    types = {"frequency_hz": float, "damping_ratio": float, "bus": int}
    return pd.DataFrame(sorted(rows), columns=list(types)).astype(types)
