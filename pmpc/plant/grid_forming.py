"""Grid-forming units at their limits: they follow their buses, and do not wind up.

Within an interval, a link gives no more than its limit, while its rotor runs on. Each such rotor is
then put back on that limit, and at the frequency that the others give its bus. It leaves the limit
once its droop and its inertia ask for less.
"""

from functools import lru_cache
from math import asin

import numpy as np

from pmpc.basics.arrays import Bools, Flags, Floats, Ints, Matrix, Vector, ints
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip
from pmpc.basics.structs import EMPTY, Struct
from pmpc.network.inverters import following
from pmpc.network.linear.divider import Divider
from pmpc.network.network import Network
from pmpc.plant.settling import Settling, settle, settling_of
from pmpc.plant.swing import ANGLE, FREQUENCY, SINE, SUSCEPTANCE, SwingTables, start_interval

_PRESSING_PU = 1e-10  # more than the rounding of one that only rests on its limit
_KEPT = 256  # sets of units at their limits


class HeldUnits(Struct):
    """Arrays are by grid-forming unit."""

    is_held: Flags  # at its limit
    is_lost: Flags  # whether its island then has nothing left to set its frequency
    settling: Settling = EMPTY  # of the others that are held

    def connect(self, network: Network, rest_rad: Floats) -> None:
        """Work out what the units that are now held follow."""
        held = tuple(network.forming_nodes[self.is_held].tolist())
        divider, is_lost = _divider(network, held, rest_rad.tobytes())
        self.settling, self.is_lost[:] = settling_of(divider), False
        self.is_lost[self.is_held] = is_lost

    def lost_nodes(self, network: Network) -> Ints:
        return network.forming_nodes[self.is_held & self.is_lost]


@lru_cache(_KEPT)
def _divider(network: Network, held: tuple[int, ...], rest_rad: bytes) -> tuple[Divider, Bools]:
    """For the held units that have others to follow, and whether each unit has none."""
    others, nodes = following(network, ints(held)), ints(held)
    is_lost = ~others.energized[nodes]
    return Divider(others, np.frombuffer(rest_rad), nodes[~is_lost]), is_lost


@kernel
def find_held(net: SwingTables, units: HeldUnits) -> bool:
    """Mark the units that press on their limits. Returns whether they need another divider."""
    first, has_changed, is_any = len(net.start) - len(units.is_held), False, False
    for unit in range(len(units.is_held)):
        pull = net.lines[SINE, first + unit]
        is_held = abs(pull - clip(pull, net.limits[0, unit], net.limits[1, unit])) > _PRESSING_PU
        has_changed |= is_held != units.is_held[unit]
        is_any |= is_held
        units.is_held[unit] = is_held
    return has_changed and is_any


@kernel
def hold_limits(net: SwingTables, units: HeldUnits, state: Vector, subsamples: Matrix) -> bool:
    """Put the held units back as an interval ends. Returns whether any of them is lost."""
    first, last = len(net.start) - len(units.is_held), len(subsamples) - 1
    held, followed = 0, 0
    for unit in range(len(units.is_held)):
        if not units.is_held[unit]:
            continue
        if held == 0:
            settle(units.settling, subsamples[last])
        held += 1
        link, node = first + unit, net.start[first + unit]
        power = clip(net.lines[SINE, link], net.limits[0, unit], net.limits[1, unit])
        across = asin(power / net.lines[SUSCEPTANCE, link])
        net.nodes[ANGLE, node] = net.nodes[ANGLE, net.end[link]] + across
        first_hz = subsamples[0, node]
        last_hz = first_hz if units.is_lost[unit] else units.settling.settled_hz[followed]
        followed += not units.is_lost[unit]
        for row in range(1, last + 1):
            subsamples[row, node] = first_hz + (last_hz - first_hz) * row / last
        net.nodes[FREQUENCY, node] = last_hz
    if held > 0:
        start_interval(net, state)
    return followed < held
