"""The whole grid as one region sees it: a few buses, and the same springs between them.

A region that takes its tie-line flows as constant cannot tell that its machines swing against the
rest. With late devices it then pumps those swings, so it needs a model of the rest.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, ints
from pmpc.models import Bus, Line, Problem, Region
from pmpc.network.kron import Kron
from pmpc.network.network import Network, laplacian

_NEIGHBOURS = 4  # machines outside the region that are modelled one by one
_WEAK = 1e-3  # of the weaker end's total, below which a branch is left out


class Equivalent:
    """Its nodes are the region's machines and controlled buses, the nearest other machines, and
    one for all the remaining machines, which bears the number of the heaviest. Every other bus is
    eliminated (Kron's reduction). Angles and powers count from the starting flows."""

    def __init__(
        self, network: Network, angle_rad: Floats, region: Region, controlled: Collection[int]
    ) -> None:
        self._region = region
        inside = np.isin(network.buses, list(region.buses))
        heavy = network.inertia > 0
        fed = inside & np.isin(network.buses, list(controlled))
        own = fed | (inside & heavy)
        own[network.terminal[fed]] = True
        kron = Kron(network, network.line_angles(angle_rad), ~own & ~heavy)
        coupling = kron.coupling

        def spread(groups: list[Ints]) -> Floats:
            """The angle of every bus (columns) when one group (rows) turns by a radian."""
            angles = np.zeros((len(groups), len(network.buses)))
            for row, group in enumerate(groups):
                angles[row, group] = 1
            return kron.followed(angles)

        others = np.flatnonzero(heavy & ~inside)
        others = others[np.argsort((coupling @ spread([np.flatnonzero(own)])[0])[others])]
        rest = others[_NEIGHBOURS:][np.argsort(-network.inertia[others[_NEIGHBOURS:]])]
        groups = [ints([at]) for at in (*np.flatnonzero(own), *others[:_NEIGHBOURS])]
        if len(rest):
            groups.append(rest)

        self.shares = spread(groups)  # also how a power at each bus divides among the nodes
        self.nodes = [int(network.buses[group[0]]) for group in groups]
        self._node = {
            bus: n
            for n, g in zip(self.nodes, groups, strict=True)
            for bus in network.buses[g].tolist()
        }
        self._coupling = self.shares @ (coupling @ self.shares.T)
        self._drag = self.shares @ (laplacian(network.incidence, network.damper) @ self.shares.T)
        # A node's angle or frequency is that of its centre of inertia.
        mass = np.where(heavy, network.inertia, 1.0)
        entries = np.concatenate([mass[group] / mass[group].sum() for group in groups])
        starts = np.cumsum([0, *map(len, groups)])
        self.centres = sparse.csr_array(
            (entries, np.concatenate(groups), starts), self.shares.shape
        )

    def problem(self, whole: Problem) -> Problem:
        """The region's part of the problem of the whole network, on the nodes."""
        inertia, damping = np.transpose([(bus.inertia, bus.damping) for bus in whole.buses])
        masses = (self.centres != 0) @ inertia
        totals, nodes = self._coupling.diagonal(), self.nodes
        kept = {bus.number: bus.terminal for bus in whole.buses if bus.terminal in nodes}
        dampings = (np.abs(self.shares) @ damping).tolist()
        buses = map(Bus, nodes, masses.tolist(), dampings, map(kept.get, nodes))
        lines = [
            Line(
                f"{nodes[a]}-{nodes[b]}",
                nodes[a],
                nodes[b],
                -float(self._coupling[a, b]),
                float(self._drag[a, b] / self._coupling[a, b]) / whole.angle_rate,
            )
            for a, b in combinations(range(len(nodes)), 2)
            if abs(self._coupling[a, b]) > _WEAK * min(totals[a], totals[b])
        ]
        own = self._region.buses
        return replace(
            whole,
            region=self._region.name,
            buses=tuple(buses),
            lines=tuple(lines),
            actuators=tuple(
                replace(each, follows=self.gathered(each.follows))
                for each in whole.actuators
                if each.bus in own
            ),
            bands=tuple(band for band in whole.bands if band.bus in own),
        )

    def gathered(self, shares: Collection[tuple[int, float]]) -> tuple[tuple[int, float], ...]:
        """Shares of machines, as shares of their nodes."""
        total: dict[int, float] = {}
        for bus, share in shares:
            total[self._node[bus]] = total.get(self._node[bus], 0.0) + share
        return tuple(total.items())
