"""Secondary control to first order: an integrator on frequency, with its delay and its lag."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.network.linear.delay import pade
from pmpc.network.linear.divider import Divider
from pmpc.network.network import Network


class SecondaryLoop(NamedTuple):
    """The units of one secondary control that share an island and a timing."""

    response: int  # its place in the scenario
    reads: dict[int, float]  # buses, and their shares of its frequency reading
    feeds: Floats  # the share of its power that goes into each node
    gain: float  # in pu/s for each Hz
    delay_s: float  # with that of its sampling
    lag_s: float

    def state_space(self) -> tuple[Floats, Floats, Floats]:
        """A, B and C, from the reading in Hz to the power in pu, which is the first state."""
        delay, entering, leaving, passing = pade(self.delay_s)
        lag = np.array([[-1, 1], [0, 0]]) / self.lag_s if self.lag_s else np.zeros((1, 1))
        rates, integral = linalg.block_diag(lag, delay), len(lag) - 1
        rates[integral, len(lag) :] = -self.gain * leaving
        reading = np.concatenate([np.zeros(integral), [-self.gain * passing], entering])
        return rates, reading[:, None], np.eye(1, len(rates))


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
