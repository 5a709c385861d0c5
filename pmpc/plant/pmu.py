"""Phasor measurement units, as the P-class reference model of IEC/IEEE 60255-118-1.

A PMU averages the phase of its bus's voltage over a triangular window of two nominal cycles. Its
reading is therefore one cycle old when it is sent. Frequency is the difference of two readings.
"""

from collections.abc import Iterable, Sequence
from math import pi

import numpy as np

from pmpc.basics.arrays import Floats, Given, Indices, Matrix, Vector, floats, unsigned
from pmpc.basics.jit import kernel
from pmpc.basics.loops import set_all
from pmpc.basics.structs import EMPTY, Struct
from pmpc.network.network import Network
from pmpc.plant.noise import NoiseStream, draw
from pmpc.scenario.equipment import Equipment, Metering

_FROM, _UNTIL, _PHASES = 0, 1, 2  # the columns of a piece: its times, then its phases at both
_SPARE_VALUES = 100_000


class PhaseHistory(Struct):
    """The recent phase of some buses against the nominal clock, in straight pieces. The grid model
    adds each interval as it finishes it."""

    nodes: Indices = EMPTY
    pieces: Matrix = EMPTY
    filtered: Vector = EMPTY  # the outcome of `filter_phases`
    angle_rate: float = 0.0
    cycle_s: float = 0.0
    kept_s: float = 0.0
    count: int = 0  # of the pieces
    buses: tuple[int, ...] = ()

    def begin(self, phase_rad: Floats, frequency_hz: Floats) -> None:
        """Before 0 s, each phase has moved at this frequency."""
        self.add(-self.kept_s, 0.0, phase_rad, floats([frequency_hz, frequency_hz]))

    def add(self, from_s: float, until_s: float, phase_rad: Floats, subsamples: Floats) -> None:
        """`add_phases`, with room made for it."""
        self.make_room(len(subsamples), from_s)
        add_phases(self, from_s, until_s, phase_rad, 0.0, subsamples)

    def make_room(self, count: int, time_s: float) -> None:
        """For this many more pieces after this time."""
        if len(self.nodes) and self.count + count > len(self.pieces):
            recent, width = self.pieces[: self.count], self.pieces.shape[1]
            recent = recent[recent[:, _UNTIL] >= time_s - self.kept_s]
            spare = np.zeros((len(recent) + count + _SPARE_VALUES // width, width))
            self.pieces, self.count = np.vstack([recent, spare]), len(recent)


def history_at(network: Network, buses: Sequence[int], kept_s: float) -> PhaseHistory:
    return PhaseHistory(
        nodes=network.terminal[network.positions(buses)],
        pieces=np.zeros((0, _PHASES + 2 * len(buses))),
        filtered=np.zeros(len(buses)),
        angle_rate=network.angle_rate,
        cycle_s=1 / network.nominal_hz,
        kept_s=kept_s,
        buses=tuple(buses),
    )


def phase_history(
    equipment: Equipment, network: Network, step_s: float, more_buses: Iterable[int]
) -> PhaseHistory:
    """For all the PMUs, and for those at `more_buses`. It has no buses if there is no PMU."""
    meters, of_lines = equipment.meters, equipment.line_pmus
    if not (meters.is_pmu or of_lines.is_pmu):
        return PhaseHistory()
    buses = {*of_lines.buses, *((*meters.buses, *more_buses) if meters.is_pmu else ())}
    kept_s = 2 * max(meters.age_s, of_lines.age_s) + (meters.stride + 1) * step_s
    return history_at(network, sorted(buses), kept_s)


class Pmus(Struct):
    """The PMUs at some buses. All report at the same times."""

    columns: Indices  # in the history
    noise: NoiseStream
    noise_rad: float
    latency_s: float
    every_s: float
    phase_rad: Vector  # of the last frame, without wraps
    frequency_hz: Vector
    frame: int = -1
    frame_s: float = 0.0


def pmus_at(
    history: PhaseHistory,
    buses: Sequence[int],
    metering: Metering,
    step_s: float,
    noise: NoiseStream,
) -> Pmus:
    """They have sent their last frame before 0 s."""
    columns, every_s = (
        unsigned([history.buses.index(bus) for bus in buses]),
        metering.stride * step_s,
    )
    settings = noise, metering.noise_rad, metering.latency_s, every_s
    pmus = Pmus(columns, *settings, np.zeros(len(buses)), np.zeros(len(buses)))
    pmus.frame_s = -2 * every_s
    take_frame(pmus, history, -every_s)
    pmus.frequency_hz[:] = 0.0
    noise.top_up()
    return pmus


@kernel
def read_pmus(pmus: Pmus, history: PhaseHistory, time_s: float) -> None:
    """Take the frame that is due by this time, if it has not been taken."""
    if len(pmus.columns) > 0 and int(time_s / pmus.every_s + 1e-6) > pmus.frame:
        pmus.frame = int(time_s / pmus.every_s + 1e-6)
        take_frame(pmus, history, time_s)


@kernel
def take_frame(pmus: Pmus, history: PhaseHistory, time_s: float) -> None:
    _filter_phases(history, time_s - pmus.latency_s)
    for at in range(len(pmus.columns)):
        phase_rad = history.filtered[pmus.columns[at]] + pmus.noise_rad * draw(pmus.noise)
        pmus.frequency_hz[at] = (phase_rad - pmus.phase_rad[at]) / (
            2 * pi * (time_s - pmus.frame_s)
        )
        pmus.phase_rad[at] = phase_rad
    pmus.frame_s = time_s


@kernel
def add_phases(
    history: PhaseHistory,
    from_s: float,
    until_s: float,
    phase_rad: Given,
    reference_rad: float,
    subsamples: Matrix,
) -> None:
    """Take in each node's phase at the end of an interval, counted from a reference, and its
    frequencies at equal times from the start to the end.

    It works backwards from the end. An event comes at the start of an interval, where it makes the
    phase jump, so the frequency there is left out: the jump shows between two pieces.
    """
    count, added = len(history.nodes), len(subsamples) - 1
    span_s = (until_s - from_s) / added
    for at in range(count):
        node = history.nodes[at]
        phase = phase_rad[node] + reference_rad
        for row in range(added - 1, -1, -1):
            piece = history.pieces[history.count + row]
            hertz = (subsamples[max(row, 1), node] + subsamples[row + 1, node]) / 2
            piece[_FROM] = from_s + row * span_s
            piece[_UNTIL] = from_s + (row + 1) * span_s
            piece[_PHASES + count + at] = phase
            phase -= history.angle_rate * hertz * span_s
            piece[_PHASES + at] = phase
    if count > 0:
        history.count += added


@kernel
def _filter_phases(history: PhaseHistory, until_s: float) -> None:
    """Average the phases over the window that ends at this time. They are not wrapped.

    On each half of the window, weight times phase is a parabola, so Simpson's rule is exact.
    """
    count, cycle_s, phase = len(history.nodes), history.cycle_s, history.filtered
    middle_s = until_s - cycle_s
    set_all(phase, 0.0)
    for row in range(history.count - 1, -1, -1):
        piece = history.pieces[row]
        if piece[_UNTIL] <= middle_s - cycle_s:
            break
        of_start, of_end = 0.0, 0.0
        for half in range(2):
            first_s = max(piece[_FROM], middle_s + (half - 1) * cycle_s)
            last_s = min(piece[_UNTIL], middle_s + half * cycle_s)
            for point in range(3 if last_s > first_s else 0):
                time_s = first_s + point * (last_s - first_s) / 2
                weight = (1 - abs(time_s - middle_s) / cycle_s) / cycle_s
                weight *= (last_s - first_s) * (4 if point == 1 else 1) / 6
                later = (time_s - piece[_FROM]) / (piece[_UNTIL] - piece[_FROM])
                of_start += weight * (1 - later)
                of_end += weight * later
        for at in range(count):
            phase[at] += of_start * piece[_PHASES + at] + of_end * piece[_PHASES + count + at]
