"""Secondary control to first order: an integrator on frequency, with its delay and its lag."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.network.linear.divider import Divider
from pmpc.network.network import Network

_PADE = (1 / 12, 1 / 2, 1.0)  # a delay to second order, in falling powers of s times the delay


class SecondaryLoop(NamedTuple):
    """The units of one secondary control that share an island and a timing."""

    response: int  # its place in the scenario
    reads: dict[int, float]  # buses, and their shares of its frequency reading
    feeds: Floats  # the share of its power that goes into each node
    gain: float  # in pu/s for each Hz
    delay_s: float
    lag_s: float

    def state_space(self) -> tuple[Floats, Floats, Floats]:
        """A, B and C, from the reading in Hz to the power in pu, which is the first state."""
        powers = np.arange(len(_PADE))[::-1]
        above = -self.gain * np.multiply(_PADE, (-self.delay_s) ** powers)
        below = np.polymul(np.multiply(_PADE, self.delay_s**powers), [self.lag_s, 1.0, 0.0])
        above, below = np.trim_zeros(above, "f"), np.trim_zeros(below, "f")
        size = len(below) - 1
        reading = np.pad(above, (size - len(above), 0)) / below[0]
        return linalg.companion(below).T, reading[:, None], np.eye(1, size)


def with_secondary(
    loops: Sequence[SecondaryLoop], readings: Floats, feeds: Floats, rates: Floats, *signals: Floats
) -> list[Floats]:
    """Close the loops. Returns the rates and the signals, with the new states after the others.

    The columns of `readings`, `rates` and each signal are the states, and then the inputs. `feeds`
    has the share of each input (rows) in each loop's power.
    """
    size, blocks = len(rates), [each.state_space() for each in loops]
    own, reading, giving = (linalg.block_diag(*parts) for parts in zip(*blocks, strict=True))

    def closed(rows: Floats) -> Floats:
        return np.hstack([rows[:, :size], rows[:, size:] @ feeds @ giving, rows[:, size:]])

    own_rates = reading @ closed(readings)
    own_rates[:, size : size + len(own)] += own
    return [np.vstack([closed(rates), own_rates]), *map(closed, signals)]


def readings_of(
    loops: Sequence[SecondaryLoop], network: Network, angle_rad: Floats, frequency: Floats
) -> Floats:
    """Each loop's reading, from `frequency`, which has a row for each node."""
    rows = []
    for each in loops:
        divider = Divider(network, angle_rad, network.positions(each.reads))
        rows.append(np.dot([*each.reads.values()], divider.shares) @ frequency[divider.machines])
    return np.array(rows)
