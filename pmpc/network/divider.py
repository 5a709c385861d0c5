"""The frequency that a bus without inertia settles to, between those of the machines."""

from functools import cached_property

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
        self.machines, self._positions = np.flatnonzero(network.inertia), positions
        self._light = np.flatnonzero(network.inertia[positions] == 0)
        self._between = np.zeros((len(self.machines), 0))
        if len(self._light):
            light = np.flatnonzero(network.inertia == 0)
            weights = network.susceptance * np.cos(network.line_angles(angle_rad))
            coupling = laplacian(network.incidence, weights)[light]
            picks = (light[:, None] == positions[self._light]).astype(float)
            paths = factorize(coupling[:, light], 0.01).solve(picks)
            self._between = -(coupling[:, self.machines].T @ paths)

    @cached_property
    def shares(self) -> Floats:
        """Of each machine (columns) in each bus's frequency (rows). It is also the share of a
        power at that bus that reaches the machine at once."""
        shares = (self._positions[:, None] == self.machines).astype(float)
        shares[self._light] = self._between.T
        return shares

    def settled(self, frequency_hz: Floats) -> Floats:
        """From the frequency of every bus, in one row or in several."""
        settled = frequency_hz.take(self._positions, axis=-1)
        if len(self._light):
            settled[..., self._light] = frequency_hz.take(self.machines, axis=-1) @ self._between
        return settled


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
