"""Kron's elimination of nodes that only pass power on."""

from collections.abc import Iterator

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, one_hot
from pmpc.basics.factorization import factorize
from pmpc.network.network import Network, laplacian

_BLOCK = 32  # nodes; all at once would take memory with the square of the grid


class Kron:
    """The network's lines as springs b cos λ, with some nodes eliminated. Those keep their balance
    at every instant, so their angles follow the others', and their power goes to the others."""

    def __init__(self, network: Network, line_angles: Floats, eliminated: Bools) -> None:
        springs = network.susceptance * np.cos(line_angles)
        self.coupling = laplacian(network.incidence, springs)
        self._eliminated = np.flatnonzero(eliminated)
        self._rows = self.coupling[self._eliminated]
        if eliminated.any():
            self._factors = factorize(self._rows[:, self._eliminated], 0.01)

    def followed(self, angles: Floats) -> Floats:
        """The angles of all nodes (columns), with the eliminated ones filled in from the kept ones.

        With one kept node turned by a radian, the result is also the share of a power at each node
        that reaches the turned node at once.
        """
        every = angles.astype(float)
        every[:, self._eliminated] = 0
        if len(self._eliminated):
            every[:, self._eliminated] = -self._factors.solve(self._rows @ every.T).T
        return every

    def passed_on(self, powers: Floats) -> Floats:
        """Move powers at all nodes (columns) to the kept nodes that they reach."""
        kept = powers.astype(float)
        if len(self._eliminated):
            kept -= (self._rows.T @ self._factors.solve(kept[:, self._eliminated].T)).T
            kept[:, self._eliminated] = 0
        return kept

    def springs(self, kept: Ints) -> Floats:
        """The power that leaves each of these nodes when it alone is turned by a radian."""
        found = [
            (self.coupling[some] @ self.followed(turned).T).diagonal()
            for some, turned in self._in_blocks(kept)
        ]
        return np.concatenate([np.zeros(0), *found])

    def shares(self, sources: Ints, kept: Ints) -> Floats:
        """The share of a power at each of the `sources` (rows) that reaches each `kept` node."""
        found = [self.passed_on(powers)[:, kept] for _, powers in self._in_blocks(sources)]
        return np.vstack([np.zeros((0, len(kept))), *found])

    def _in_blocks(self, nodes: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield the nodes a block at a time, with a row for each node that is 1 at its position."""
        for first in range(0, len(nodes), _BLOCK):
            some = nodes[first : first + _BLOCK]
            yield some, one_hot(some, self.coupling.shape[0])

    def deflected(self, powers: Floats) -> Floats:
        """The angles that these powers give the eliminated nodes, while the others stand still."""
        angles = np.zeros(powers.shape)
        if len(self._eliminated):
            angles[:, self._eliminated] = self._factors.solve(powers[:, self._eliminated].T).T
        return angles


def to_machines(network: Network, line_angles: Floats) -> Kron:
    """The Kron reduction to the machines: it eliminates each energized node without inertia."""
    return Kron(network, line_angles, ~network.has_machine & network.energized)
