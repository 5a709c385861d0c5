"""Grid-forming units at their limits: they follow their buses, and do not wind up."""

from functools import lru_cache

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, ints
from pmpc.network.inverters import following
from pmpc.network.linear.divider import Divider
from pmpc.network.network import Network
from pmpc.plant.swing import ANGLE, FREQUENCY, Swing

_PRESSING_PU = 1e-10  # more than the rounding of one that only rests on its limit
_NONE = ints([])
_KEPT = 256  # sets of units at their limits


def hold_limits(swing: Swing, subsamples: Floats, rest_rad: Floats) -> Ints:
    """Hold the grid-forming units at their limits. Call it as an interval ends.

    Within an interval, a link gives no more than its limit, while its rotor runs on. Each such
    rotor is now put back on that limit, and at the frequency that the others give its bus. It
    leaves the limit once its droop and its inertia ask for less.

    Returns the nodes of the units whose islands have nothing left to set their frequency.
    """
    network, nodes = swing.network, swing.tables.nodes
    if not len(network.forming.at):
        return _NONE
    pull = network.forming_pull_pu(nodes[ANGLE])
    power = np.clip(pull, *network.forming.range_pu)
    if not (limited := np.abs(pull - power) > _PRESSING_PU).any():
        return _NONE
    held = network.forming_nodes[limited]
    links = network.forming_links[limited]
    across = np.arcsin(power[limited] / network.susceptance[links])
    nodes[ANGLE, held] = nodes[ANGLE, network.end[links]] + across
    divider, is_lost = _divider(network, tuple(held.tolist()), rest_rad.tobytes())
    last_hz = subsamples[0, held]
    last_hz[~is_lost] = divider.settled(subsamples[-1])
    subsamples[:, held] = np.linspace(subsamples[0, held], last_hz, len(subsamples))
    nodes[FREQUENCY, held] = last_hz
    swing.settle()
    return held[is_lost]


@lru_cache(_KEPT)
def _divider(network: Network, held: tuple[int, ...], rest_rad: bytes) -> tuple[Divider, Bools]:
    """For the held units that have others to follow, and whether each unit has none."""
    others, nodes = following(network, ints(held)), ints(held)
    is_lost = ~others.energized[nodes]
    return Divider(others, np.frombuffer(rest_rad), nodes[~is_lost]), is_lost
