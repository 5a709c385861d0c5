"""The frequency that a bus without inertia settles to, between those of the machines."""

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.factorization import factorize
from pmpc.network.network import Network, laplacian

_FELT = 0.01  # the least share of a machine that counts


class Divider:
    """Once a jump has died away, such a bus keeps its balance: Σ b cos λ (ω_i − ω_j) = 0 over its
    lines. This is the frequency divider of Milano and Ortega (IEEE Trans. Power Systems, 2017)."""

    def __init__(self, network: Network, angle_rad: Floats, positions: Ints) -> None:
        """Of the buses at `positions`, with the lines at these angles. One with inertia follows
        only itself."""
        self.machines = np.flatnonzero(network.inertia)
        self.shares = (positions[:, None] == self.machines).astype(float)
        if (wanted := network.inertia[positions] == 0).any():
            light = np.flatnonzero(network.inertia == 0)
            weights = network.susceptance * np.cos(network.line_angles(angle_rad))
            coupling = laplacian(network.incidence, weights)[light]
            picks = (light[:, None] == positions[wanted]).astype(float)
            paths = factorize(coupling[:, light], 0.01).solve(picks)
            self.shares[wanted] = -(coupling[:, self.machines].T @ paths).T

    def settled(self, frequency_hz: Floats) -> Floats:
        """From the frequency of every bus, in one row or in several."""
        return frequency_hz[..., self.machines] @ self.shares.T


def swing_rates(network: Network, buses: list[int]) -> Floats:
    """In rad/s, how fast each bus's machine would swing if all others stood still. A bus without
    inertia has the mean of those that it follows."""
    flat = np.zeros(len(network.buses))
    shares = Divider(network, flat, network.positions(buses))
    felt = np.abs(shares.shares).max(axis=0) > _FELT
    machines, light = shares.machines[felt], np.flatnonzero(network.inertia == 0)
    coupling = laplacian(network.incidence, network.susceptance)
    springs = coupling.diagonal()[machines]
    if len(light):
        pulls = coupling[light][:, machines].toarray()
        springs -= (pulls * factorize(coupling[light][:, light], 0.01).solve(pulls)).sum(axis=0)
    rates = np.sqrt(network.angle_rate * np.maximum(springs, 0) / network.inertia[machines])
    return shares.shares[:, felt] @ rates
