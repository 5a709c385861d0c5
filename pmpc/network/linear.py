"""The swing equations to first order, and their modes."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pmpc.basics import limits
from pmpc.basics.arrays import Floats, Ints
from pmpc.network.network import Network, laplacian

_SPEEDS_PART = 0.25  # of a mode, below which it is the governors' or the dampers' own
_IN_STEP = 0.5  # of a mode's kinetic energy, above which it is the whole grid's rise and fall


class Slopes(NamedTuple):
    """The columns are the states, (θ of every node, ω where there is inertia, g), and then the
    power that goes into each node."""

    rates: sparse.csr_array  # of the states
    frequency: sparse.csr_array  # of every node


def slopes(network: Network, line_angles: Floats, governors: Ints) -> Slopes:
    """With the lines at these angles, and these governors as lags that are off their limits."""
    net, moving, at = network, np.flatnonzero(network.inertia), network.governor_at[governors]
    count, springs = len(net.buses), net.susceptance * np.cos(line_angles)
    heating = net.resistance * net.susceptance * np.sin(line_angles) * springs
    identity, size = sparse.eye_array(count, format="csc"), count + len(moving) + len(at)
    flows = laplacian(net.incidence, springs) + abs(net.incidence).T @ _scaled(
        heating, net.incidence
    )
    power = sparse.hstack([-flows, 0 * identity[:, moving], identity[:, at], identity], "csr")
    speed = identity[:, moving] @ sparse.eye_array(len(moving), size + count, k=count)
    light = (net.inertia == 0) / np.where(net.inertia == 0, net.friction.diagonal(), 1)
    frequency = sparse.csr_array(_scaled(light, power - net.friction @ speed) + speed)
    output = sparse.eye_array(len(at), size + count, k=size - len(at))
    pull = output + _scaled(net.governor_gain[governors], frequency[at])
    rates = [
        net.angle_rate * frequency,
        _scaled(1 / net.inertia[moving], (power - net.friction @ frequency)[moving]),
        _scaled(-1 / net.governor_lag_s[governors], pull),
    ]
    return Slopes(sparse.vstack(rates, "csr"), frequency)


def _scaled(factors: Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def state_count(network: Network) -> int:
    """Of `at_rest`."""
    return (
        len(network.buses) - 1 + int(np.count_nonzero(network.inertia)) + len(network.governor_at)
    )


def at_rest(network: Network, angle_rad: Floats) -> tuple[Floats, Floats]:
    """Dense `Slopes`, with every governor. Angles count from that of the first node."""
    remedy = "study a smaller grid, or an equivalent of this one"
    limits.require_at_most(state_count(network), limits.LINEAR_STATES, "linear states", remedy)
    every = np.arange(len(network.governor_at))
    rates, frequency = (m.toarray() for m in slopes(network, network.line_angles(angle_rad), every))
    rates[: len(network.buses)] -= rates[0].copy()
    return rates[1:, 1:], frequency[:, 1:]


def swings(network: Network, rates: Floats) -> pd.DataFrame:
    """The modes in which machines swing against each other, slowest first."""
    moving = np.flatnonzero(network.inertia)
    speeds, mass = len(network.buses) - 1 + np.arange(len(moving)), network.inertia[moving]
    values, left, right = linalg.eig(rates[:, : len(rates)], left=True)
    rows = []
    for at in np.flatnonzero(values.imag > 1e-6 * np.abs(values)):
        part, shape = np.abs(left[:, at] * right[:, at]), right[speeds, at]
        in_step = abs(mass @ shape) ** 2 > _IN_STEP * mass.sum() * (mass @ np.abs(shape) ** 2)
        if part[speeds].sum() > _SPEEDS_PART * part.sum() and not in_step:
            value, bus = values[at], network.buses[moving[part[speeds].argmax()]]
            rows.append((value.imag / (2 * np.pi), -value.real / abs(value), bus))
    types = {"frequency_hz": float, "damping_ratio": float, "bus": int}
    return pd.DataFrame(sorted(rows), columns=list(types)).astype(types)
