"""A region as its power meters show it: its controlled machines, and nothing else.

This is the paper's region, with its flows measured. A machine's metered power holds all that the
rest of the grid does to it, so the only model that it needs is the share of each device's power
that reaches its rotor at once.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.models import Bus, Problem, Region
from pmpc.network.network import Network


class Rotors:
    def __init__(
        self,
        network: Network,
        shares: dict[int, Floats],
        region: Region,
        controlled: Sequence[int],
        protected: Sequence[int],
        power: float,
    ) -> None:
        """`shares` gives each controlled machine that has a power meter the share of a power at
        each node that reaches it at once. A sum of shares below 1 is raised to this `power`, since
        too small a share is the unsafe side."""
        self._network, self._region = network, region
        self.nodes = [bus for bus in shares if bus in region.buses]
        self.shares = np.array([shares[bus] for bus in self.nodes])
        of_all = np.maximum(self.shares[:, network.terminal[network.positions(controlled)]], 0)

        # The devices of other protected machines and of other regions are taken to act as a rotor's
        # own do. If each counted on its own share alone, a group would overshoot and diverge.
        inside = np.isin(controlled, list(region.buses))
        buses, total = np.array(controlled)[inside], of_all.sum(axis=1, keepdims=True)
        others = np.isin(buses, protected) & (buses != np.array(self.nodes)[:, None])
        own = of_all[:, inside] * ~others
        own[buses == np.array(self.nodes)[:, None]] += (of_all[:, inside] * others).sum(axis=1)
        self.devices = own * np.maximum(total, total**power) / own.sum(axis=1, keepdims=True)
        # The part that a machine's flows hold. Without a reactance, its own device is not in them.
        direct = (
            network.terminal[network.positions(buses)] == network.positions(self.nodes)[:, None]
        )
        self.within_flows = self.devices - direct

        # Any other bus is taken to follow these machines, each as far as it is tied to it.
        ties = np.maximum(self.shares[:, network.terminal], 0) + 1e-12
        self.follows = (ties / ties.sum(axis=0)).T
        self.follows[network.positions(self.nodes)] = np.eye(len(self.nodes))

    def problem(self, whole: Problem) -> Problem:
        """The region's part of the problem of the whole network."""
        own, places = self._region.buses, whole.places[0]
        actuators = [each for each in whole.actuators if each.bus in own]
        follows = self.follows[self._network.positions(each.bus for each in actuators)]
        return replace(
            whole,
            region=self._region.name,
            buses=tuple(Bus(bus, whole.buses[places[bus]].inertia, 0.0) for bus in self.nodes),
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
