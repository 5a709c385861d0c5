"""A region as a few masses, and nothing else.

This is the paper's region, with its flows measured or estimated. They hold all that the rest of the
grid does to a mass, so the only model that it needs is the share of each device's power that moves
it at once. A mass is a machine's rotor or, at a bus without one, the mean of those that it follows.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, one_hot
from pmpc.models import Bus, Problem, Region
from pmpc.network.linear.kron import Kron
from pmpc.network.network import Network

_LEAST = 1e-9  # of a share


class Roles(NamedTuple):
    controlled: Sequence[int]
    acting: Sequence[int]  # the controlled buses that can give any input
    protected: Sequence[int]


class Counting(NamedTuple):
    """How a mass's sum of shares is counted, since too small a share is the unsafe side."""

    power: float = 1.0  # to which a sum below 1 is raised
    factor: float = 1.0


class Rotors:
    def __init__(
        self,
        network: Network,
        kron: Kron,
        nodes: list[int],
        region: Region,
        roles: Roles,
        counting: Counting,
        direct: Floats | float = 0.0,
    ) -> None:
        """`nodes` are the buses of the masses, and `kron` leaves only the machines.

        `direct` is the acceleration in Hz/s that a pu of each device (columns) shows at each meter
        (rows) without moving any machine.
        """
        self._network, self._region, self.nodes = network, region, nodes
        weights = kron.passed_on(one_hot(network.positions(nodes), len(network.buses)))
        slopes = weights / np.where(network.has_machine, network.inertia, 1)
        self.inertia = 1 / (weights * slopes).sum(axis=1)
        self.shares = kron.followed(slopes * self.inertia[:, None])  # of a power at each node
        fed = network.terminal[network.positions(roles.controlled)]
        of_all = np.maximum(self.shares[:, fed], _LEAST) + self.inertia[:, None] * direct
        of_all *= np.isin(roles.controlled, roles.acting)

        # The devices of other protected buses and of other regions are taken to act as a rotor's
        # own do. If each counted on its own share alone, a group would overshoot and diverge.
        inside = np.isin(roles.controlled, list(region.buses))
        buses, total = np.array(roles.controlled)[inside], of_all.sum(axis=1, keepdims=True)
        self.buses = buses.tolist()  # the region's controlled ones
        is_own = (buses == np.array(self.nodes)[:, None]) & np.isin(buses, roles.acting)
        others = np.isin(buses, roles.protected) & ~is_own & is_own.any(axis=1, keepdims=True)
        own = of_all[:, inside] * ~others
        own[is_own] += (of_all[:, inside] * others).sum(axis=1)[is_own.any(axis=1)]
        sums = own.sum(axis=1, keepdims=True)
        # However far a device is, a mass soon has its part of that power by inertia.
        least = len(roles.acting) * self.inertia[:, None] / network.inertia.sum()
        counted = counting.factor * np.maximum(np.maximum(total, total**counting.power), least)
        self.devices = own * counted / np.where(sums > 0, sums, 1)
        # The part that a machine's flows hold. Without a reactance, its own device is not in them.
        is_direct = (
            network.terminal[network.positions(buses)] == network.positions(self.nodes)[:, None]
        )
        self.within_flows = self.devices - is_direct

        # Any other bus is taken to follow these machines, each as far as it is tied to it.
        ties = np.maximum(self.shares[:, network.terminal], 0) + 1e-12
        self.follows = (ties / ties.sum(axis=0)).T
        self.follows[network.positions(self.nodes)] = np.eye(len(self.nodes))

    def problem(self, whole: Problem) -> Problem:
        """The region's part of the problem of the whole network."""
        own = self._region.buses
        actuators = [each for each in whole.actuators if each.bus in own]
        follows = self.follows[self._network.positions(each.bus for each in actuators)]
        return replace(
            whole,
            region=self._region.name,
            buses=tuple(
                Bus(b, m, 0.0) for b, m in zip(self.nodes, self.inertia.tolist(), strict=True)
            ),
            lines=(),
            actuators=tuple(
                replace(
                    each,
                    reaches=self._named(reaches),
                    follows=() if each.bus in self.nodes else self._named(followed),
                )
                for each, reaches, followed in zip(actuators, self.devices.T, follows, strict=True)
            ),
            bands=tuple(band for band in whole.bands if band.bus in own),
        )

    def _named(self, shares: Floats) -> tuple[tuple[int, float], ...]:
        return tuple(zip(self.nodes, shares.tolist(), strict=True))
