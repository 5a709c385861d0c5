"""The governors that have a block diagram, stepped beside the swing equations.

They are slow beside an interval. So each interval holds their mean power, found from speeds that go
on as they last did, and the stiff integrator meets none of their limits.
"""

from math import ceil

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.errors import PmpcError
from pmpc.basics.jit import kernel
from pmpc.basics.tape import Tape, Traced, play
from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Diagram, Shaft
from pmpc.network.network import Network

LONGEST_S = 0.025  # of an interval
_STEP_S = 0.0125

# The tape's memory starts with these rows, which have a column for each unit.
_ROWS = tuple(range(9))
_SPEED, _ELECTRICAL, _STEP, _CHANGE, _LAST_SPEED, _LAST_SPAN, _BASE, _START, _MOMENTUM = _ROWS


class GovernorDiagrams:
    def __init__(self, network: Network, frequency_hz: Floats) -> None:
        kinds: dict[type, list[int]] = {}
        for at, each in enumerate(network.turbines):
            if each:
                kinds.setdefault(type(each.diagram), []).append(at)
        which = ints([at for own in kinds.values() for at in own])
        self._units, self._nodes = network.governor_unit[which], network.governor_at[which]
        self._nominal_hz, self.count = network.nominal_hz, len(which)
        turbines = [each for at in which if (each := network.turbines[at])]

        rows = np.zeros((len(_ROWS), self.count))
        rows[_LAST_SPEED], rows[_LAST_SPAN] = (
            frequency_hz[self._nodes] / self._nominal_hz,
            LONGEST_S,
        )
        for at, each in enumerate(turbines):
            rows[_BASE:, at] = each.base_pu, each.start, each.momentum_s
        tape, first = Tape(), 0
        tape.signal(rows.ravel())
        for kind, own in kinds.items():
            part = slice(first, first := first + len(own))
            diagram = kind(list(floats([each.diagram.constants for each in turbines[part]]).T))
            signals = [Traced(tape, row * self.count + part.start, len(own)) for row in _ROWS]
            _record(diagram, rows[_START, part], tape, signals)
        self._steps, self._memory = tape.finished()
        self.connect(network)

    def connect(self, network: Network) -> None:
        """Continue on this network, with the governors that it still has."""
        places = {unit: at for at, unit in enumerate(network.governor_unit.tolist())}
        self._places = ints([self._nodes, [places.get(unit, -1) for unit in self._units.tolist()]])

    @property
    def plain(self) -> tuple[Ints, Floats, Ints, float]:
        """The tape, its memory, the governors' positions and the nominal frequency, as plain values
        for the `advance` kernel."""
        return self._steps, self._memory, self._places, self._nominal_hz

    def advance(
        self, frequency_hz: Floats, span_s: float, governor_pu: Floats, power_pu: Floats
    ) -> None:
        """Write the mean output over the interval that starts at these frequencies into
        `governor_pu`, which is by governor, and add it to `power_pu`, which is by node."""
        speeds, tape = (frequency_hz, self._nominal_hz), (self._steps, self._memory)
        if not advance(*tape, self._places, *speeds, span_s, governor_pu, power_pu):
            raise PmpcError("a governor's block diagram has diverged; check its constants")


def _record(diagram: Diagram, start: Floats, tape: Tape, rows: list[Traced]) -> None:
    """Record one step of a block diagram on the tape. A first pass with numbers lets the blocks
    settle, and the second is the one recorded."""
    blocks = Blocks()
    at_rest = diagram.power(blocks, Shaft(0 * start, start, start))
    before = blocks.swap(lambda value: tape.signal(np.broadcast_to(value, start.shape)))
    blocks.begin(rows[_STEP])
    power = diagram.power(blocks, Shaft(rows[_SPEED], start, rows[_ELECTRICAL]))
    after = blocks.swap(lambda value: value)
    tape.assign([*zip(before, after, strict=True), (rows[_CHANGE], power - at_rest)])


@kernel
def advance(
    steps: Ints,
    memory: Floats,
    places: Ints,
    frequency: Floats,
    nominal_hz: float,
    span: float,
    governor: Floats,
    power: Floats,
) -> bool:
    count, parts = places.shape[1], ceil(span / _STEP_S - 1e-9)
    rows, mean = memory[: len(_ROWS) * count].reshape(len(_ROWS), count), np.zeros(count)
    for part in range(parts):
        for at in range(count):
            speed = frequency[places[0, at]] / nominal_hz
            slope = (speed - rows[_LAST_SPEED, at]) / rows[_LAST_SPAN, at]
            rows[_STEP, at], rows[_SPEED, at] = (
                span / parts,
                speed + slope * span * (part + 0.5) / parts,
            )
            rows[_ELECTRICAL, at] = (
                rows[_START, at] + rows[_CHANGE, at] - rows[_MOMENTUM, at] * slope
            )
        play(steps, memory)
        for at in range(count):
            mean[at] += rows[_CHANGE, at] * rows[_BASE, at] / parts
    for at in range(count):
        rows[_LAST_SPEED, at], rows[_LAST_SPAN, at] = frequency[places[0, at]] / nominal_hz, span
        if places[1, at] >= 0:
            governor[places[1, at]] = mean[at]
            power[places[0, at]] += mean[at]
    return bool(np.isfinite(mean.sum()))
