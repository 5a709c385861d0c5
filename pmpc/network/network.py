"""The swing model of a network, as frozen arrays."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.components.governors.diagram import Diagram

_AT_LIMIT = 1e-9  # of a unit's range


class Turbine(NamedTuple):
    """A governor's block diagram. `start` and `momentum_s` are on the diagram's own base."""

    diagram: Diagram
    base_pu: float
    start: float  # its power
    momentum_s: float  # 2 H


class Forming(NamedTuple):
    """The grid-forming units, in the order of their nodes and of their links."""

    at: Ints  # the place of each one's bus
    unit: Ints  # its row of the machines
    start_pu: Floats  # its dispatch, which goes in at the bus
    range_pu: Floats  # the least that its link carries and the most, in two rows


_NONE_FORMS = Forming(ints([]), ints([]), floats([]), np.zeros((2, 0)))


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The model  dθ/dt = a ω,  M dω/dt = −E ω − Dᵀ Y sin λ + p + u,  with λ = D θ − shift.

    Each governor adds its output g to p, with  τ dg/dt = −g − K ω  or by a block diagram.
    Frequency is a deviation in Hz, and power is per unit on `base_mva`.

    With `machine_reactance`, a machine's bus is two nodes. The rotor keeps the bus's number and
    place. The terminal, which has the lines and takes all power but the governors', comes after the
    last bus. The link between them is a line that also carries `damper` × the slip in Hz.

    A grid-forming unit is a rotor of its own. These are the last nodes, and their links the last
    lines.
    """

    name: str
    base_mva: float
    nominal_hz: float
    angle_rate: float  # a

    buses: Ints  # their numbers; every other array speaks of positions in this one
    inertia: Floats  # M
    damping: Floats  # E
    injection_pu: Floats  # p(0)
    dispatch_pu: Floats  # the part of p(0) that each bus's machines with a rotor give
    largest_share: Floats  # of each bus's inertia, that its largest machine has
    terminal: Ints  # the node at which power sent to each node goes in; most often itself

    start: Ints
    end: Ints
    susceptance: Floats  # Y
    shift_rad: Floats
    resistance: Floats  # 0 unless the plant has losses
    damper: Floats  # a b τ; 0 but in the links

    governor_at: Ints
    governor_gain: Floats  # K
    governor_lag_s: Floats  # τ
    governor_unit: Ints  # the row of the grid's machines that each belongs to
    governor_range: Floats  # the least g and the most, in two rows
    turbines: tuple[Turbine | None, ...]  # where there is one, K and τ only stand in for it

    # For each bus that was reduced away, the share of its power that each remaining bus takes.
    reduced: dict[int, dict[int, float]] = field(default_factory=dict)
    assumptions: tuple[str, ...] = ()
    forming: Forming = _NONE_FORMS

    def __repr__(self) -> str:
        return f"<Network {self.name}: {self.bus_count} buses, {self.line_count} lines>"

    @cached_property
    def has_machine(self) -> Bools:
        """Whether each node has a running synchronous machine or grid-forming unit."""
        running = self.inertia > 0
        running.setflags(write=False)
        return running

    @cached_property
    def machines(self) -> Ints:
        """The places of the nodes that have a machine."""
        places = np.flatnonzero(self.has_machine)
        places.setflags(write=False)
        return places

    @cached_property
    def rotors(self) -> Ints:
        """The buses that have a terminal, in the order of the terminals and of the links."""
        return np.flatnonzero(self.terminal != np.arange(len(self.buses)))

    @property
    def bus_count(self) -> int:
        """The number of buses, without the terminals and the grid-forming units."""
        return len(self.buses) - len(self.rotors) - len(self.forming.at)

    @property
    def line_count(self) -> int:
        """The number of lines, without the links to rotors and grid-forming units."""
        return len(self.start) - len(self.rotors) - len(self.forming.at)

    @cached_property
    def forming_nodes(self) -> Ints:
        return np.arange(len(self.buses) - len(self.forming.at), len(self.buses))

    @cached_property
    def forming_links(self) -> Ints:
        return np.arange(len(self.start) - len(self.forming.at), len(self.start))

    @cached_property
    def unlimited_damping(self) -> Floats:
        """E without the droop of the grid-forming units, which ends at their limits."""
        damping = self.damping.copy()
        damping[self.forming_nodes] = 0.0
        return damping

    def forming_pu(self, angle_rad: Floats) -> Floats:
        """What each grid-forming unit adds to its dispatch, for one state or one in each row."""
        return np.clip(self.forming_pull_pu(angle_rad), *self.forming.range_pu)

    def forming_pull_pu(self, angle_rad: Floats) -> Floats:
        """What each grid-forming unit would add to its dispatch if it had no limits."""
        links = self.forming_links
        across = angle_rad[..., self.start[links]] - angle_rad[..., self.end[links]]
        return self.susceptance[links] * np.sin(across)

    def at_limit(self, forming_pu: Floats) -> Bools:
        """Whether each grid-forming unit that still runs stands at a limit with this power."""
        (low, high), running = self.forming.range_pu, self.has_machine[self.forming_nodes]
        slack = _AT_LIMIT * (high - low)
        return running & ((forming_pu <= low + slack) | (forming_pu >= high - slack))

    @cached_property
    def homes(self) -> Ints:
        """The bus that each node belongs to."""
        return self.buses[np.r_[: self.bus_count, self.rotors, self.forming.at]]

    @cached_property
    def line_buses(self) -> Ints:
        """The numbers by which the user knows the start and the end of each line, in two rows."""
        return self.homes[np.array([self.start, self.end])[:, : self.line_count]]

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {bus: position for position, bus in enumerate(self.buses.tolist())}

    def positions(self, buses: Iterable[int], key: str = "") -> Ints:
        """Where these bus numbers stand in the arrays. `key` names the setting that gives them,
        which may name no terminal."""
        try:
            found = ints([self._positions[bus] for bus in buses])
            if not key or (found < self.bus_count).all():
                return found
            bus = int(self.buses[found.max()])
        except KeyError as error:
            bus = error.args[0]
        key, known = key or "bus", self.buses[: self.bus_count]
        if bus in self.reduced:
            raise InputError(
                f"{key}: bus {bus} was reduced away with its branch of negative reactance; "
                f"use a neighbour such as {next(iter(self.reduced[bus]))}"
            )
        nearest = known[np.argmin(np.abs(known - float(min(bus, 2**62))))]
        raise InputError(
            f"{key}: {self.name} has no bus {bus} in service; the nearest number is {nearest}"
        )

    @cached_property
    def line_names(self) -> list[str]:
        """Each line's name, such as '2-30'. Parallel lines are merged unless their phase shifts
        differ; the second is then '2-30#2'."""
        seen: dict[str, int] = {}
        names = []
        for a, b in self.line_buses.T.tolist():
            count = seen[f"{a}-{b}"] = seen.get(f"{a}-{b}", 0) + 1
            names.append(f"{a}-{b}" + (f"#{count}" if count > 1 else ""))
        names += [f"{bus}-rotor" for bus in self.buses[self.rotors].tolist()]
        return names + [f"{bus}-inverter" + mark for bus, mark in self.forming_labels]

    @cached_property
    def forming_labels(self) -> list[tuple[int, str]]:
        """Each grid-forming unit's bus, and '#2' if it is the second there."""
        counts, labels = Counter[int](), []
        for bus in self.buses[self.forming.at].tolist():
            counts[bus] += 1
            labels.append((bus, f"#{counts[bus]}" * (counts[bus] > 1)))
        return labels

    @cached_property
    def line_positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.line_names)}

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """The incidence matrix D."""
        return incidence(self.start, self.end, len(self.buses))

    @cached_property
    def graph(self) -> nx.Graph:
        """The graph of the buses, by their numbers, and the lines. It has no terminals."""
        graph = nx.Graph()
        graph.add_nodes_from(self.buses[: self.bus_count].tolist())
        graph.add_edges_from(self.line_buses.T.tolist())
        return graph

    @cached_property
    def island(self) -> Ints:
        """For each node, the number of its island, from 0. Only a trip leaves more than one."""
        return islands_of(self.start, self.end, len(self.buses))

    @cached_property
    def energized(self) -> Bools:
        """Whether each node's island has inertia. One without is lost, with its power."""
        return (np.bincount(self.island, self.inertia) > 0)[self.island]

    @cached_property
    def references(self) -> Ints:
        """The nodes whose angle is arbitrary: the first of each island, and all that are lost."""
        firsts = np.unique(self.island, return_index=True)[1]
        return np.union1d(firsts, np.flatnonzero(~self.energized))

    def settles(self, bus: int) -> bool:
        """Whether the bus has no inertia, and its jumps are brief. In the paper's units they last
        for many steps, and are the frequency that it controls."""
        return self.angle_rate != 1 and not self.has_machine[self._positions[bus]]

    def line_angles(self, angle_rad: Floats) -> Floats:
        """λ from the angles θ of the buses, for one state or one in each row."""
        return angle_rad[..., self.start] - angle_rad[..., self.end] - self.shift_rad

    def outflow(self, angle_rad: Floats) -> Floats:
        """Dᵀ Y sin λ: the power that leaves each bus over its lines."""
        return self.leaving(self.susceptance * np.sin(self.line_angles(angle_rad)))

    def leaving(self, flows: Floats) -> Floats:
        """Dᵀ flows."""
        count = len(self.buses)
        return floats(np.bincount(self.start, flows, count) - np.bincount(self.end, flows, count))

    def losses(self, angle_rad: Floats) -> Floats:
        """r f² of each line, half at either end."""
        half = self.resistance * (self.susceptance * np.sin(self.line_angles(angle_rad))) ** 2 / 2
        ends = np.append(self.start, self.end)
        return floats(np.bincount(ends, np.tile(half, 2), len(self.buses)))

    @cached_property
    def friction(self) -> sparse.csr_array:
        """The power that each node gives up for each Hz of each node: damping and dampers."""
        matrix = sparse.csr_array(
            laplacian(self.incidence, self.damper) + sparse.diags_array(self.damping)
        )
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def unknown(self) -> Floats:
        """NaN for each bus."""
        values = np.full(len(self.buses), np.nan)
        values.setflags(write=False)
        return values

    @cached_property
    def governor_places(self) -> sparse.csr_array:
        """The governors × buses matrix with a 1 at each governor's bus."""
        count = len(self.governor_at)
        entries = np.ones(count), self.governor_at, np.arange(count + 1)
        return sparse.csr_array(entries, shape=(count, len(self.buses)))

    @cached_property
    def stiffness(self) -> Floats:
        """The power that each bus gives up for each Hz once settled: damping and droop."""
        return self.damping + np.bincount(self.governor_at, self.governor_gain, len(self.buses))

    @cached_property
    def response_to_a_fall(self) -> float:
        """The power that the grid gains for each Hz that it falls, once settled. A droop that has
        no headroom does not count."""
        of_governors = self.governor_gain @ (self.governor_range[1] > 0)
        of_inverters = self.damping[self.forming_nodes] @ (self.forming.range_pu[1] > 0)
        return float(self.unlimited_damping.sum() + of_governors + of_inverters)


def lost_devices(first: Network, later: Network, buses: Iterable[int], stay: bool) -> set[int]:
    """The `buses` that lose their device between the `first` network and a `later` one. A device is
    lost with its island or, unless devices `stay`, with its bus's last machine."""
    at = first.positions(buses)
    lost = ~later.energized[at]
    if not stay:
        lost |= first.has_machine[at] & ~later.has_machine[at]
    return set(first.buses[at][lost].tolist())


def incidence(start: Ints, end: Ints, bus_count: int) -> sparse.csr_array:
    """The lines × buses matrix with +1 at each line's start and −1 at its end."""
    lines = np.tile(np.arange(len(start)), 2)
    signs = np.repeat([1.0, -1.0], len(start))
    shape = (len(start), bus_count)
    return sparse.csr_array((signs, (lines, np.concatenate([start, end]))), shape=shape)


def islands_of(start: Ints, end: Ints, bus_count: int) -> Ints:
    """For each bus, a number from 0 that is the same where lines connect them."""
    links = sparse.csr_array((np.ones(len(start)), (start, end)), (bus_count, bus_count))
    return ints(connected_components(links, directed=False)[1])


def laplacian(incidence: sparse.csr_array, weights: Floats) -> sparse.csc_array:
    """Dᵀ diag(weights) D."""
    return sparse.csc_array(incidence.T @ incidence.multiply(weights[:, None]))
