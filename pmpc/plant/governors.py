"""The governors that have a block diagram, stepped beside the swing equations.

They are slow beside an interval. So each interval holds their mean power, found from speeds that go
on as they last did, and the stiff integrator meets none of their limits.
"""

from math import ceil, isfinite

import numpy as np

from pmpc.basics.arrays import Floats, Given, IntegerMatrix, Integers, Ints, Vector, floats, ints
from pmpc.basics.jit import kernel
from pmpc.basics.structs import EMPTY, Struct
from pmpc.basics.tape import Tape, Traced, play
from pmpc.components.governors.blocks import Blocks
from pmpc.components.governors.diagram import Diagram, Shaft
from pmpc.network.network import Network

LONGEST_S = 0.025  # of an interval
_STEP_S = 0.0125

# The tape's memory starts with these rows, which have a column for each unit.
_ROWS = tuple(range(9))
_SPEED, _ELECTRICAL, _STEP, _CHANGE, _LAST_SPEED, _LAST_SPAN, _BASE, _START, _MOMENTUM = _ROWS


class Diagrams(Struct):
    """The block diagrams of some governors, as a tape. Arrays are by governor."""

    steps: IntegerMatrix = EMPTY
    memory: Vector = EMPTY
    nodes: Integers = EMPTY
    places: Integers = EMPTY  # among the network's governors, or −1 once it has tripped
    mean: Vector = EMPTY  # of its output over the last interval
    nominal_hz: float = 1.0
    units: Ints = EMPTY

    def connect(self, network: Network) -> None:
        """Continue on this network, with the governors that it still has."""
        places = {unit: at for at, unit in enumerate(network.governor_unit.tolist())}
        self.places = ints([places.get(unit, -1) for unit in self.units.tolist()])


def diagrams_of(network: Network, frequency_hz: Floats) -> Diagrams:
    kinds: dict[type, list[int]] = {}
    for at, each in enumerate(network.turbines):
        if each:
            kinds.setdefault(type(each.diagram), []).append(at)
    which = ints([at for own in kinds.values() for at in own])
    nodes, count = network.governor_at[which], len(which)
    turbines = [each for at in which if (each := network.turbines[at])]

    rows = np.zeros((len(_ROWS), count))
    rows[_LAST_SPEED], rows[_LAST_SPAN] = frequency_hz[nodes] / network.nominal_hz, LONGEST_S
    for at, each in enumerate(turbines):
        rows[_BASE:, at] = each.base_pu, each.start, each.momentum_s
    tape, first = Tape(), 0
    tape.signal(rows.ravel())
    for kind, own in kinds.items():
        part = slice(first, first := first + len(own))
        diagram = kind(list(floats([each.diagram.constants for each in turbines[part]]).T))
        signals = [Traced(tape, row * count + part.start, len(own)) for row in _ROWS]
        _record(diagram, rows[_START, part], tape, signals)
    units = network.governor_unit[which]
    return Diagrams(*tape.finished(), nodes, which, np.zeros(count), network.nominal_hz, units)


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
def advance_diagrams(
    own: Diagrams, frequency_hz: Given, span: float, governor_pu: Vector, power_pu: Vector
) -> bool:
    """Write the mean output over the interval that starts at these frequencies into `governor_pu`,
    which is by governor, and add it to `power_pu`, which is by node. Returns False if a diagram has
    diverged."""
    count, memory = len(own.nodes), own.memory
    parts = ceil(span / _STEP_S - 1e-9)
    for at in range(count):
        own.mean[at] = 0.0
    for part in range(parts):
        for at in range(count):
            speed = frequency_hz[own.nodes[at]] / own.nominal_hz
            slope = (speed - memory[_LAST_SPEED * count + at]) / memory[_LAST_SPAN * count + at]
            memory[_STEP * count + at] = span / parts
            memory[_SPEED * count + at] = speed + slope * span * (part + 0.5) / parts
            mechanical = memory[_START * count + at] + memory[_CHANGE * count + at]
            memory[_ELECTRICAL * count + at] = mechanical - memory[_MOMENTUM * count + at] * slope
        play(own.steps, memory)
        for at in range(count):
            own.mean[at] += memory[_CHANGE * count + at] * memory[_BASE * count + at] / parts
    total = 0.0
    for at in range(count):
        memory[_LAST_SPEED * count + at] = frequency_hz[own.nodes[at]] / own.nominal_hz
        memory[_LAST_SPAN * count + at] = span
        total += own.mean[at]
        if own.places[at] >= 0:
            governor_pu[own.places[at]] = own.mean[at]
            power_pu[own.nodes[at]] += own.mean[at]
    return isfinite(total)
