"""The grid to first order on its machines alone: small enough to close a sampled loop around.

A node without inertia or a damper settles within a millisecond or so. It is taken to follow the
others at once, and its damping goes with it (Guyan's reduction).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Bools, Floats, Ints, ints, one_hot
from pmpc.components.governors.linearized import LinearGovernor
from pmpc.network.inverters import following
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.kron import Kron
from pmpc.network.linear.secondary import SecondaryLoop, readings_of, with_secondary
from pmpc.network.linear.state_space import (
    Slopes,
    flow_slopes,
    linear_governor,
    swing_slopes,
    with_governors,
)
from pmpc.network.network import Network


class ReducedGrid(NamedTuple):
    """The linearized grid, reduced to its machines.

    The columns of each matrix are the states, and then the power of each device. The rows of the
    signals are the network's nodes, as in a Measurement.
    """

    network: Network
    line_angles: Floats
    rates: Floats  # of the states
    angle: Floats  # against the nominal clock, so each island has a mode that stands still
    frequency: Floats  # settled
    injection: Floats
    machine_power: Floats  # NaN where there is no machine


def reduced_size(network: Network) -> int:
    """The number of states of the reduced grid, with the governors as lags."""
    machines, damped = len(network.machines), np.count_nonzero(network.damper)
    return int(2 * machines + damped + len(np.unique(_lags(network), axis=0)))


def _lags(network: Network) -> Floats:
    return np.column_stack([network.governor_at, network.governor_lag_s])


def reduced_grid(
    network: Network,
    angle_rad: Floats,
    devices: Ints,
    diagrams: bool,
    secondary: Sequence[SecondaryLoop] = (),
) -> ReducedGrid:
    """Linearize the network at these angles, and reduce it to its machines.

    `devices` are the positions of the devices' buses. Governors are lags, or their block diagrams
    if `diagrams` is set.
    """
    if not secondary:
        return _reduced(network, angle_rad, devices, diagrams)
    feeds = np.transpose([each.feeds for each in secondary])
    nodes = np.flatnonzero(feeds.any(axis=1))
    grid = _reduced(network, angle_rad, np.append(devices, nodes), diagrams)
    grid.injection[nodes, np.arange(-len(nodes), 0)] += 1
    readings = readings_of(secondary, network, angle_rad, grid.frequency)
    feeds = np.pad(feeds[nodes], ((len(devices), 0), (0, 0)))
    closed = with_secondary(secondary, readings, feeds, *grid[2:])
    return ReducedGrid(network, grid.line_angles, *(each[:, : -len(nodes)] for each in closed))


def _reduced(network: Network, angle_rad: Floats, devices: Ints, diagrams: bool) -> ReducedGrid:
    count, line_angles = len(network.buses), network.line_angles(angle_rad)
    machines = network.machines
    kept = np.append(machines, network.end[network.damper > 0])
    kron = Kron(network, line_angles, ~np.isin(np.arange(count), kept) & network.energized)
    shapes = kron.followed(one_hot(kept, count))
    fed = one_hot(network.terminal[devices], count)
    rates, frequency = (each.toarray() for each in _projected(network, line_angles, shapes, kept))
    swinging = len(rates)
    electrical = -network.inertia[machines, None] * rates[len(kept) :]

    nodes, blocks = _governors(network, diagrams)
    if blocks:
        outputs = np.vstack([frequency, electrical])
        is_light = ~network.has_machine[nodes]
        rates, outputs = _governed(rates, outputs, shapes[:, nodes], is_light, blocks)
        frequency, electrical = np.split(outputs, [len(kept)])
    size = len(rates)

    def on_devices(rows: Floats) -> Floats:
        return np.hstack([rows[:, :size], rows[:, size:] @ (shapes @ fed.T)])

    rates, speeds, electrical = map(on_devices, (rates, frequency[: len(machines)], electrical))
    angle = np.zeros((count, size + len(devices)))
    angle[:, : len(kept)] = shapes.T
    angle[:, size:] = kron.deflected(fed).T
    injection, machine_power = np.zeros(angle.shape), np.full(angle.shape, np.nan)
    machine_power[machines] = electrical
    injection[machines] = electrical + network.inertia[machines, None] * rates[len(kept) : swinging]
    settled = Divider(network, angle_rad, np.arange(count)).shares @ speeds

    return ReducedGrid(network, line_angles, rates, angle, settled, injection, machine_power)


def _projected(network: Network, line_angles: Floats, shapes: Floats, kept: Ints) -> Slopes:
    """The swing equations of the nodes that are kept. Each row of `shapes` has the angles of all
    nodes when one of those is turned by a radian."""
    springs, friction = (
        sparse.csr_array(shapes @ (matrix @ shapes.T))
        for matrix in (flow_slopes(network, line_angles), network.friction)
    )
    return swing_slopes(springs, friction, network.inertia[kept], network.angle_rate)


def _governed(
    rates: Floats, outputs: Floats, shares: Floats, is_light: Bools, blocks: list[LinearGovernor]
) -> tuple[Floats, Floats]:
    """Close each governor's loop. It reads and feeds the kept nodes by its column of `shares`.
    The `outputs` are their frequencies, and then the machines' electrical power, which only a
    governor at a node that `is_light` moves at once."""
    size, kept, count = len(rates), *shares.shape
    rows = np.vstack([rates, shares.T @ outputs[:kept], outputs])
    fed = rows[:, size:] @ shares
    fed[size + count + kept :] *= is_light
    rows = np.hstack([rows[:, :size], fed, rows[:, size:]])
    rates, outputs = with_governors(rows[:size], rows[size:], np.arange(count), blocks)
    own = np.s_[len(rates) : len(rates) + count]
    return np.delete(rates, own, 1), np.delete(outputs[count:], own, 1)


def _governors(network: Network, diagrams: bool) -> tuple[list[int], list[LinearGovernor]]:
    """The governors' nodes, and their linear models. Equal lags at one node are merged."""
    nodes, blocks, gains = [], [], dict[tuple[int, float], float]()
    for at in np.flatnonzero(
        network.governor_gain * network.energized[network.governor_at]
    ).tolist():
        node = int(network.governor_at[at])
        if diagrams and network.turbines[at]:
            nodes.append(node)
            blocks.append(linear_governor(network, at, 0.0))
        else:
            key = node, float(network.governor_lag_s[at])
            gains[key] = gains.get(key, 0.0) + network.governor_gain[at]
    for (node, lag_s), gain in gains.items():
        nodes.append(node)
        blocks.append(
            LinearGovernor(np.array([[-1 / lag_s]]), np.array([-gain / lag_s]), np.ones(1), 0.0)
        )
    return nodes, blocks


def without_largest_machine(network: Network, at: int) -> Network:
    """The network without the largest machine of the bus at position `at`. The bus's link and
    governors shrink in proportion to the inertia that is lost."""
    if at in network.forming_nodes:
        return following(network, ints([at]))
    left = np.where(np.arange(len(network.buses)) == at, 1 - network.largest_share[at], 1.0)
    is_link = np.arange(len(network.start)) >= network.line_count
    of_link = np.where(is_link, left[network.start], 1.0)
    return replace(
        network,
        inertia=network.inertia * left,
        susceptance=network.susceptance * np.where(of_link > 0, of_link, 1.0),
        damper=network.damper * of_link,
        governor_gain=network.governor_gain * left[network.governor_at],
    )
