"""The edges that a plan aims at. They only move inward, so the band and the stability set stay.

Sharing moves them for a device that carries too little. A limit on RoCoF moves them to where
frequency was a window ago, less what it may change within that window. The further one counts.
"""

from math import inf
from typing import NamedTuple

from pmpc.basics.arrays import Matrix, Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip
from pmpc.basics.structs import EMPTY, Struct


class Edge(NamedTuple):
    """The lower or the upper edge of a band."""

    bus: int  # the index of the band's bus among the devices
    column: int  # and among the watched frequencies
    way: float  # in which it moves inward: 1 for a lower edge, and −1 for an upper one
    safe_hz: float  # where it is at rest
    most_sharing_hz: float  # how far sharing may move it
    most_hz: float  # how far it may move for any reason
    ahead: int  # the steps by which the frequency that the band is on lies ahead of its sample


class Edges(Struct):
    """Without any, the edges never move, as in the paper."""

    edges: Table[Edge] = EMPTY  # of each band in turn
    samples: int = 0  # of the horizon
    step_s: float = 0.0
    window: int = 1  # of the limit on RoCoF, in steps
    change_hz: float = inf  # the largest change of frequency allowed within a window


@kernel
def follow_edges(edges: Edges, past_hz: Matrix, span_s: float, watched_hz: Vector) -> None:
    """Enter the watched frequencies in `past_hz`, which is by sample, latest first, and by device.
    Skipped samples get the latest value too."""
    for at in range(0, len(edges.edges), 2):
        edge = edges.edges[at]
        steps = round(min(span_s / edges.step_s, len(past_hz)))
        for row in range(len(past_hz) - 1, -1, -1):
            is_new = row < max(steps, 1)
            earlier_hz = watched_hz[edge.column] if is_new else past_hz[row - steps, edge.bus]
            past_hz[row, edge.bus] = earlier_hz


@kernel
def move_edges(edges: Edges, past_hz: Matrix, sharing_hz: Vector, inward: Vector) -> None:
    """Fill in how far each edge moves at each sample: the larger of the shifts that sharing and
    the limit on RoCoF ask for. `sharing_hz` is by device, and positive for the lower edge."""
    for at in range(len(edges.edges)):
        edge = edges.edges[at]
        least_hz = clip(edge.way * sharing_hz[edge.bus], 0.0, edge.most_sharing_hz)
        for k in range(edges.samples):
            wanted_hz = _for_rocof(edges, edge, past_hz, k) if edges.change_hz < inf else 0.0
            inward[at * edges.samples + k] = clip(wanted_hz, least_hz, edge.most_hz)


@kernel
def _for_rocof(edges: Edges, edge: Record[Edge], past_hz: Matrix, sample: int) -> float:
    """How far an edge must move, for a straight line from the present frequency to keep the limit.

    If the band is on the frequency that a rotor is heading for, the limit is kept over the later
    half of the way there. Past the window, frequency may go on at the limit's own rate.
    """
    now_hz = edge.way * past_hz[0, edge.bus]
    last = sample + edge.ahead
    lowest_hz = -inf
    for step in range(sample + edge.ahead // 2, last + 1):
        then_hz = edge.way * past_hz[max(edges.window - step, 0), edge.bus]
        allowed_hz = then_hz - edges.change_hz * max(step / edges.window, 1.0)
        stretch = last / step if step > 0 else 1.0
        lowest_hz = max(lowest_hz, now_hz + (allowed_hz - now_hz) * stretch)
    return lowest_hz - edge.way * edge.safe_hz
