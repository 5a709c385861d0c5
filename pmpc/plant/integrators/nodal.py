"""Solving (s − J) x = r for the swing equations' Jacobian J, through one matrix over the nodes.

With ω = (s θ − r_θ) / a at every node, and each governor's g in terms of its ω, what is left is
(s Y(s) / a + K) θ = …, where K holds the lines' slopes and Y(s) = M s + E + dampers + governors.
It has the pattern of the network, and needs no pivoting. SuperLU orders it once; only the values
are worked out again here, which costs a few solves.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Indices, Vector, ints, unsigned
from pmpc.basics.factorization import factorize
from pmpc.basics.jit import kernel
from pmpc.basics.structs import Struct
from pmpc.network.network import Network, incidence, laplacian
from pmpc.plant.swing import (
    COSINE,
    DAMPER,
    FREE_RATE,
    FRICTION,
    GAIN,
    HALF_RESISTANCE,
    INERTIA,
    SINE,
    SwingTables,
    past_limit,
    sine_and_versine,
)


class NodalPattern(Struct):
    """The sparsity pattern of the factors L and U together, by rows, in the order of
    elimination."""

    place: Indices  # of each node in that order
    starts: Indices  # of each row, and the end of the last
    middles: Indices  # where each row's diagonal is
    columns: Indices
    forward: Indices  # the two entries of each line
    backward: Indices


def pattern_of(network: Network) -> NodalPattern:
    return _pattern(len(network.buses), ints(network.start).tobytes(), ints(network.end).tobytes())


@lru_cache(4)  # the trip of a machine leaves the lines as they are, and so does another hour
def _pattern(count: int, starts: bytes, ends: bytes) -> NodalPattern:
    start, end = np.frombuffer(starts, np.int64), np.frombuffer(ends, np.int64)
    springs = laplacian(incidence(start, end, count), np.ones(len(start)))
    place = factorize(springs + sparse.eye_array(count)).perm_c.astype(np.int64)
    start, end = place[start], place[end]

    # Eliminating a node joins its later neighbours, and the first of them inherits the others.
    later: list[set[int]] = [set() for _ in range(count)]
    for a, b in np.sort([start, end], axis=0).T.tolist():
        later[a].add(b)
    for neighbours in filter(None, later):
        first = min(neighbours)
        later[first] |= neighbours - {first}
    rows = np.repeat(np.arange(count), [len(each) for each in later])
    columns = np.fromiter((b for each in later for b in each), np.int64, len(rows))
    own = np.arange(count)
    keys = np.sort(
        np.concatenate([rows * count + columns, columns * count + rows, own * (count + 1)])
    )
    return NodalPattern(
        unsigned(place),
        unsigned(keys.searchsorted(np.arange(count + 1) * count)),
        unsigned(keys.searchsorted(own * (count + 1))),
        unsigned(keys % count),
        unsigned(keys.searchsorted(start * count + end)),
        unsigned(keys.searchsorted(end * count + start)),
    )


@kernel
def factor(
    net: SwingTables, pattern: NodalPattern, state: Vector, s: Any, values: Any, work: Any
) -> None:
    """Factorize the nodal matrix. `values` gets L, U with the inverse of its diagonal, and then the
    diagonal of Y(s) / a."""
    lines, nodes, governors = net.lines, net.nodes, net.governors
    starts, middles, columns = pattern.starts, pattern.middles, pattern.columns
    for at in range(len(values)):
        values[at] = 0
    own = values[len(columns) :]
    for i in range(len(own)):
        own[i] = (nodes[INERTIA, i] * s + nodes[FRICTION, i]) / net.angle_rate
    for g, i in enumerate(net.governed):
        rate = governors[FREE_RATE, g]
        own[i] += governors[GAIN, g] * rate / (s + rate) / net.angle_rate
    for i in range(len(own)):
        values[middles[pattern.place[i]]] = s * own[i]
    for line in range(len(net.start)):
        sine, versine = sine_and_versine(state[net.start[line]] - state[net.end[line]])
        flow = lines[SINE, line] * (1 - versine) + lines[COSINE, line] * sine
        spring = lines[COSINE, line] * (1 - versine) - lines[SINE, line] * sine
        if line >= len(net.start) - net.limits.shape[1] and past_limit(net, line, state):
            spring = 0.0
        heating = 2 * lines[HALF_RESISTANCE, line] * flow * spring
        drag = s * lines[DAMPER, line] / net.angle_rate
        values[middles[pattern.place[net.start[line]]]] += spring + heating
        values[middles[pattern.place[net.end[line]]]] += spring - heating
        values[pattern.forward[line]] -= spring + heating + drag
        values[pattern.backward[line]] -= spring - heating + drag

    for row in range(len(own)):
        for at in range(starts[row], starts[row + 1]):
            work[columns[at]] = values[at]
        for at in range(starts[row], middles[row]):
            above = columns[at]
            share = work[above] = work[above] * values[middles[above]]
            for other in range(middles[above] + np.uint32(1), starts[above + 1]):
                work[columns[other]] -= share * values[other]
        for at in range(starts[row], starts[row + 1]):
            values[at] = work[columns[at]]
        values[middles[row]] = 1 / work[row]


@kernel
def solve(net: SwingTables, pattern: NodalPattern, s: Any, values: Any, x: Any, work: Any) -> None:
    """Solve (s − J) x = r in place with the factors in `values`: `x` holds r, then the solution."""
    starts, middles, columns = pattern.starts, pattern.middles, pattern.columns
    place, own, count = pattern.place, values[len(columns) :], len(pattern.place)
    speeds, outputs, governors = x[count:], x[count + len(net.moving) :], net.governors
    for i in range(count):
        work[place[i]] = own[i] * x[i]
    for line in range(len(net.start) - net.links, len(net.start)):
        a, b, drag = net.start[line], net.end[line], net.lines[DAMPER, line] / net.angle_rate
        work[place[a]] -= drag * x[b]
        work[place[b]] -= drag * x[a]
    for at, i in enumerate(net.moving):
        work[place[i]] += net.nodes[INERTIA, i] * speeds[at]
    for g, i in enumerate(net.governed):
        outputs[g] /= s + governors[FREE_RATE, g]
        work[place[i]] += outputs[g]

    for row in range(count):
        total = work[row]
        for at in range(starts[row], middles[row]):
            total -= values[at] * work[columns[at]]
        work[row] = total
    for row in range(count - 1, -1, -1):
        total = work[row]
        for at in range(middles[row] + np.uint32(1), starts[row + 1]):
            total -= values[at] * work[columns[at]]
        work[row] = total * values[middles[row]]

    per_angle = 1 / net.angle_rate
    for at, i in enumerate(net.moving):
        speeds[at] = (s * work[place[i]] - x[i]) * per_angle
    for g, i in enumerate(net.governed):
        rate, speed = governors[FREE_RATE, g], (s * work[place[i]] - x[i]) * per_angle
        outputs[g] -= governors[GAIN, g] * rate * speed / (s + rate)
    for i in range(count):
        x[i] = work[place[i]]
