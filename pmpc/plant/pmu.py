"""Phasor measurement units, as the P-class reference model of IEC/IEEE 60255-118-1.

A PMU averages the phase of its bus's voltage over a triangular window of two nominal cycles. Its
reading is therefore one cycle old when it is sent. Frequency is the difference of two readings.
"""

from collections.abc import Iterable, Sequence
from math import pi

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.basics.jit import kernel
from pmpc.network.network import Network
from pmpc.scenario.equipment import Equipment, Metering

_FROM, _UNTIL, _PHASES = 0, 1, 2  # the columns of a piece: its times, then its phases at both
_FIRST_PIECES = 64


class PhaseHistory:
    """The recent phase of some buses against the nominal clock, in straight pieces. The grid model
    adds each interval as it finishes it."""

    def __init__(self, network: Network, buses: Sequence[int], kept_s: float) -> None:
        self.buses, self._kept_s, self._angle_rate = list(buses), kept_s, network.angle_rate
        self._nodes = network.terminal[network.positions(buses)]
        self._cycle_s = 1 / network.nominal_hz
        self._pieces, self._count = np.zeros((_FIRST_PIECES, _PHASES + 2 * len(buses))), 0

    def begin(self, phase_rad: Floats, frequency_hz: Floats) -> None:
        """Before 0 s, each phase has moved at this frequency."""
        self.add(-self._kept_s, 0.0, phase_rad, floats([frequency_hz, frequency_hz]))

    def add(self, from_s: float, until_s: float, phase_rad: Floats, subsamples: Floats) -> None:
        """Take in each node's phase at the end of an interval, and its frequencies at equal times
        from the start to the end."""
        if self._count + len(subsamples) > len(self._pieces):
            recent = self._pieces[: self._count]
            recent = recent[recent[:, _UNTIL] >= from_s - self._kept_s]
            spare = np.zeros((len(recent) + len(subsamples) + _FIRST_PIECES, recent.shape[1]))
            self._pieces, self._count = np.vstack([recent, spare]), len(recent)
        pieces = self._pieces[self._count : self._count + len(subsamples) - 1]
        _fill(pieces, from_s, until_s, phase_rad, subsamples, self._nodes, self._angle_rate)
        self._count += len(pieces)

    def filtered(self, until_s: float) -> Floats:
        """The phases, averaged over the window that ends at this time. They are not wrapped."""
        return _filtered(self._pieces[: self._count], until_s, self._cycle_s)


def phase_history(
    equipment: Equipment, network: Network, step_s: float, more_buses: Iterable[int]
) -> PhaseHistory | None:
    """For all the PMUs, and for those at `more_buses`. None if there is no PMU."""
    meters, of_lines = equipment.meters, equipment.line_pmus
    if not (meters.is_pmu or of_lines.is_pmu):
        return None
    buses = {*of_lines.buses, *((*meters.buses, *more_buses) if meters.is_pmu else ())}
    kept_s = 2 * max(meters.age_s, of_lines.age_s) + (meters.stride + 1) * step_s
    return PhaseHistory(network, sorted(buses), kept_s)


class Pmus:
    """The PMUs at some buses. All report at the same times."""

    def __init__(
        self,
        history: PhaseHistory,
        buses: Sequence[int],
        metering: Metering,
        step_s: float,
        random: np.random.Generator,
    ) -> None:
        self._history, self._metering, self._random = history, metering, random
        self._columns = [history.buses.index(bus) for bus in buses]
        self._every_s, self._frame = metering.stride * step_s, -1
        self._frame_s = -self._every_s
        self._phase_rad = self._taken(self._frame_s)
        self.frequency_hz = np.zeros(len(buses))

    def read(self, time_s: float) -> bool:
        """Take the frame that is due by this time. Returns whether there is a new one."""
        if (frame := int(time_s / self._every_s + 1e-6)) <= self._frame:
            return False
        phase_rad = self._taken(time_s)
        self.frequency_hz = (phase_rad - self._phase_rad) / (2 * pi * (time_s - self._frame_s))
        self._frame, self._frame_s, self._phase_rad = frame, time_s, phase_rad
        return True

    @property
    def phase_rad(self) -> Floats:
        """The last frame's, wrapped to ±π."""
        return (self._phase_rad + pi) % (2 * pi) - pi

    def _taken(self, time_s: float) -> Floats:
        noise = self._metering.noise_rad * self._random.standard_normal(len(self._columns))
        return self._history.filtered(time_s - self._metering.latency_s)[self._columns] + noise


@kernel
def _fill(
    pieces: Floats,
    from_s: float,
    until_s: float,
    phase_rad: Floats,
    subsamples: Floats,
    nodes: Ints,
    angle_rate: float,
) -> None:
    """Works backwards from the end. An event comes at the start of an interval, where it makes the
    phase jump, so the frequency there is left out: the jump shows between two pieces."""
    count, span_s = len(nodes), (until_s - from_s) / len(pieces)
    for at in range(count):
        phase = phase_rad[nodes[at]]
        for row in range(len(pieces) - 1, -1, -1):
            hertz = (subsamples[max(row, 1), nodes[at]] + subsamples[row + 1, nodes[at]]) / 2
            pieces[row, _FROM] = from_s + row * span_s
            pieces[row, _UNTIL] = from_s + (row + 1) * span_s
            pieces[row, _PHASES + count + at] = phase
            phase -= angle_rate * hertz * span_s
            pieces[row, _PHASES + at] = phase


@kernel
def _filtered(pieces: Floats, until_s: float, cycle_s: float) -> Floats:
    """On each half of the window, weight times phase is a parabola, so Simpson's rule is exact."""
    count, middle_s = (pieces.shape[1] - _PHASES) // 2, until_s - cycle_s
    phase = np.zeros(count)
    for row in range(len(pieces) - 1, -1, -1):
        piece = pieces[row]
        if piece[_UNTIL] <= middle_s - cycle_s:
            break
        for half in range(2):
            first_s = max(piece[_FROM], middle_s + (half - 1) * cycle_s)
            last_s = min(piece[_UNTIL], middle_s + half * cycle_s)
            for point in range(3 if last_s > first_s else 0):
                time_s = first_s + point * (last_s - first_s) / 2
                weight = (1 - abs(time_s - middle_s) / cycle_s) / cycle_s
                weight *= (last_s - first_s) * (4 if point == 1 else 1) / 6
                later = (time_s - piece[_FROM]) / (piece[_UNTIL] - piece[_FROM])
                for at in range(count):
                    phase[at] += weight * (1 - later) * piece[_PHASES + at]
                    phase[at] += weight * later * piece[_PHASES + count + at]
    return phase
