"""The edges that a plan aims at. They only move inward, so the band and the stability set stay.

Sharing moves them for a device that carries too little. A limit on RoCoF moves them to where
frequency was a window ago, less what it may change within that window. The further one counts.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.jit import kernel

_FIXED = np.zeros(0)


@dataclass
class EdgeMemory:
    past_hz: Floats  # the watched frequencies by sample (rows), latest first, and by device
    time_s: float = -inf


@dataclass(frozen=True, eq=False)
class Edges:
    """Moves the edges of a region's bands inward, for sharing and for RoCoF. Arrays are by band."""

    devices: int  # how many the region has
    own: Ints  # the index of the band's bus among the devices
    columns: Ints  # the index of the band's bus among the watched frequencies
    safe_hz: Floats  # the edges at rest, lower and upper
    most_sharing_hz: Floats  # how far sharing may move each edge
    most_hz: Floats  # how far each edge may move for any reason
    ahead: Ints  # the steps by which the frequency that the band is on lies ahead of its sample
    samples: int  # of the horizon
    step_s: float
    window: int = 1  # in steps
    change_hz: float = inf  # the largest change of frequency allowed within a window

    def start(self) -> EdgeMemory:
        return EdgeMemory(np.zeros((self.window + 1, self.devices)))

    def follow(self, memory: EdgeMemory, time_s: float, watched_hz: Floats) -> None:
        steps = round(min((time_s - memory.time_s) / self.step_s, self.window + 1))
        memory.time_s = time_s
        _shift_in(memory.past_hz, steps, self.own, self.columns, watched_hz)

    def inward(self, memory: EdgeMemory, sharing_hz: Floats) -> Floats:
        """How far each edge moves inward at each sample of the horizon, as `Parameters.inward`.

        `sharing_hz` is by device, and positive for the lower edge.
        """
        inward = np.empty((len(self.own), 2, self.samples))
        limit = memory.past_hz, self.change_hz, self.ahead
        edges = self.safe_hz, self.most_sharing_hz, self.most_hz
        _inward(self.own, *edges, sharing_hz, *limit, inward)
        return inward.ravel()


class FixedEdges(Edges):
    """Edges that never move, as in the paper."""

    def __init__(self) -> None:
        none = np.zeros(0, dtype=np.int64)
        super().__init__(0, none, none, _FIXED, _FIXED, _FIXED, none, 0, 0.0)

    def follow(self, memory: EdgeMemory, time_s: float, watched_hz: Floats) -> None:
        pass

    def inward(self, memory: EdgeMemory, sharing_hz: Floats) -> Floats:
        return _FIXED


@kernel
def _shift_in(past_hz: Floats, steps: int, own: Ints, columns: Ints, watched_hz: Floats) -> None:
    """Enter the latest frequencies in `past_hz`. Skipped samples get the latest value too."""
    for band, device in enumerate(own):
        for row in range(len(past_hz) - 1, -1, -1):
            is_new = row < max(steps, 1)
            past_hz[row, device] = (
                watched_hz[columns[band]] if is_new else past_hz[row - steps, device]
            )


@kernel
def _inward(
    own: Ints,
    safe_hz: Floats,
    most_sharing_hz: Floats,
    most_hz: Floats,
    sharing_hz: Floats,
    past_hz: Floats,
    change_hz: float,
    ahead: Ints,
    inward: Floats,
) -> None:
    """Fill in `inward` with the larger of the shifts that sharing and the RoCoF limit ask for.

    If a band is on the frequency that a rotor is heading for, the RoCoF limit is kept over the
    later half of the way there.
    """
    for band, device in enumerate(own):
        for side, sign in enumerate((1.0, -1.0)):
            past = sign * past_hz[:, device]
            least = min(max(sign * sharing_hz[device], 0.0), most_sharing_hz[band, side])
            for k in range(inward.shape[2]):
                lowest = _lowest(past, change_hz, k + ahead[band] // 2, k + ahead[band])
                wanted = lowest - sign * safe_hz[band, side]
                inward[band, side, k] = min(max(wanted, least), most_hz[band, side])


@kernel
def _lowest(past_hz: Floats, change_hz: float, first: int, last: int) -> float:
    """Where a straight line from the present frequency may be at step `last`, if it is to keep the
    limit from step `first` on. Past the window, it may go on at the limit's own rate."""
    window, lowest = len(past_hz) - 1, -inf
    for step in range(first, last + 1):
        edge = past_hz[max(window - step, 0)] - change_hz * max(step / window, 1)
        lowest = max(lowest, past_hz[0] + (edge - past_hz[0]) * (last / step if step else 1))
    return lowest
