"""The frequency that a bus without inertia settles to, between those of the machines."""

from functools import cached_property

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.network.linear.kron import to_machines
from pmpc.network.network import Network

_FELT = 0.01  # the least share of a machine that counts


class Divider:
    """The settled frequency of some buses, as weighted means of the machines' frequencies.

    Once a jump has died away, a bus without inertia keeps its balance: Σ b cos λ (ω_i − ω_j) = 0
    over its lines. This is the frequency divider of Milano and Ortega (IEEE Trans. Power Systems,
    2017).
    """

    def __init__(self, network: Network, angle_rad: Floats, positions: Ints) -> None:
        """Build the divider for the buses at `positions`, linearized at these angles. A bus with
        inertia follows only itself."""
        self.machines = network.machines
        self.positions = positions
        self.light = np.flatnonzero(~network.has_machine[positions])
        self.between = np.zeros((len(self.machines), 0))
        if len(self.light):
            kron = to_machines(network, network.line_angles(angle_rad))
            self.between = floats(kron.shares(positions[self.light], self.machines).T)

    @cached_property
    def shares(self) -> Floats:
        """The share of each machine (columns) in each bus's frequency (rows). It is also the share
        of a power at that bus that reaches the machine at once."""
        shares = (self.positions[:, None] == self.machines).astype(float)
        shares[self.light] = self.between.T
        return shares

    def settled(self, frequency_hz: Floats) -> Floats:
        """The settled frequency of the divider's buses, from the frequency of every bus in one row
        or in several."""
        settled = frequency_hz.take(self.positions, axis=-1)
        if len(self.light):
            settled[..., self.light] = frequency_hz.take(self.machines, axis=-1) @ self.between
        return settled


def natural_frequencies(network: Network, buses: list[int]) -> Floats:
    """In rad/s, the natural frequency of each bus's machine if all others stood still. A bus
    without inertia has the mean of the machines that it follows."""
    kron = to_machines(network, np.zeros(len(network.start)))
    machines = network.machines
    shares = kron.shares(network.positions(buses), machines)
    is_felt = np.abs(shares).max(axis=0) > _FELT
    felt = machines[is_felt]
    rates = np.sqrt(network.angle_rate * np.maximum(kron.springs(felt), 0) / network.inertia[felt])
    return shares[:, is_felt] @ rates
