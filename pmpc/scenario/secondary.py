"""What a scenario's secondary control does in the long run, and to first order."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from pmpc.basics.arrays import Bools, Floats, Ints, floats
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.network import Network
from pmpc.scenario.responses import SAMPLE_S, Unit


class SecondaryControl:
    """The units of every [[response]] of the kind "secondary"."""

    def __init__(self, units: Sequence[Unit], directions: sparse.csr_array) -> None:
        """`units` are those of all responses, and `directions` has a row for each."""
        self.places = [at for at, unit in enumerate(units) if unit.integral_gain]
        self.units = [units[at] for at in self.places]
        self._directions = directions[self.places]
        self._gains = floats([unit.integral_gain for unit in self.units])
        self._most_pu = floats([unit.power_pu for unit in self.units])

    def loops(self, network: Network, is_free: Bools | None = None) -> list[SecondaryLoop]:
        """The linear loops of all units, or of those that are free of their limits."""
        islands = self._islands(network)

        def group(at: int) -> tuple[int, int, float, float]:
            unit = self.units[at]
            delay_s = unit.device.delay_s + SAMPLE_S / 2
            return unit.response, islands[at], delay_s, unit.device.lag_s

        acting = np.flatnonzero((islands >= 0) & (True if is_free is None else is_free)).tolist()
        loops = []
        for (response, _, *timing), some in groupby(sorted(acting, key=group), group):
            gains = self._gains * np.isin(np.arange(len(islands)), own := list(some))
            reads, feeds = self.units[own[0]].meter_in(network), gains @ self._directions
            loops.append(SecondaryLoop(response, reads, feeds / gains.sum(), gains.sum(), *timing))
        return loops

    def relieved(
        self, network: Network, injection_pu: Floats, output_pu: Floats | None = None
    ) -> tuple[Floats, list[SecondaryLoop]]:
        """The injection once the units have balanced each island as far as they can, and the loops
        that are then off their limits. `output_pu` is what they give within `injection_pu`."""
        if not self.units:
            return injection_pu, []
        first = np.zeros(len(self.units)) if output_pu is None else output_pu
        last = first.copy()
        for own, surplus_pu in self._by_island(network, injection_pu):
            settings = first[own], self._gains[own], self._most_pu[own]
            last[own] = _balancing(*settings, first[own].sum() - surplus_pu)
        relief = (last - first) @ self._directions
        return injection_pu + relief, self.loops(network, np.abs(last) < self._most_pu)

    def _by_island(self, network: Network, injection_pu: Floats) -> Iterator[tuple[Bools, float]]:
        islands = self._islands(network)
        for island in np.unique(islands[islands >= 0]):
            yield islands == island, float(injection_pu[network.island == island].sum())

    def _islands(self, network: Network) -> Ints:
        """The island of each unit, or −1 where that has lost its supply."""
        nodes = [unit.node_in(network) for unit in self.units]
        return np.where(network.energized[nodes], network.island[nodes], -1)


def _balancing(first: Floats, gains: Floats, most: Floats, total: float) -> Floats:
    """The outputs that come nearest to this total, as all move on at the ratio of their gains."""
    if abs(total) >= most.sum():
        return np.sign(total) * most
    outputs = partial(_outputs, first, gains, most)
    furthest = 2 * (abs(total) + np.abs(first).sum() + 1) / gains.min()
    return outputs(brentq(lambda integral: outputs(integral).sum() - total, -furthest, furthest))


def _outputs(first: Floats, gains: Floats, most: Floats, integral: float) -> Floats:
    return np.clip(first + gains * integral, -most, most)
