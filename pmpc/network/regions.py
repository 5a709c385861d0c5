"""Regions for distributed control. Each controlled bus must lie in exactly one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import networkx as nx

from pmpc.basics.errors import InputError, listing
from pmpc.models import Actuator, Region
from pmpc.network.network import Network

_WAY_OUT = 'list the regions, change region_hops, or set regions = "auto"'
_MOST_OF_IT = 0.75  # of a settled frequency, whose machines its region models
_MOST_GUESTS = 8  # machines for one bus


def listed_regions(
    network: Network, lists: Sequence[Sequence[int]], controlled: Collection[int]
) -> tuple[Region, ...]:
    """The user's own regions, numbered from 1."""
    regions = []
    for number, buses in enumerate(lists, start=1):
        present = [bus for bus in buses if bus not in network.reduced]
        network.positions(present, f"control.regions, region {number}")
        if not set(buses) & set(controlled):
            raise InputError(f"control.regions: region {number} holds no controlled bus")
        regions.append(Region(str(number), frozenset(present)))
    return _checked(regions, controlled, "control.regions", "give it exactly one region")


def hop_regions(
    network: Network, protected: Sequence[int], controlled: Collection[int], hops: int
) -> tuple[Region, ...]:
    """The paper's regions: each protected bus with all buses within `hops` lines of it."""
    regions = [Region(str(bus), _within(network.graph, bus, hops)) for bus in protected]
    return _checked(regions, controlled, f"control.region_hops = {hops}", _WAY_OUT)


def automatic_regions(
    network: Network, protected: Sequence[int], controlled: Collection[int], hops: int
) -> tuple[Region, ...]:
    """Regions of the buses within `hops` lines of each protected bus, made always valid.

    Each controlled bus joins the nearest protected one, with the path to it, and every region stops
    short of the controlled buses of others.
    """
    near = 0 if set(controlled) <= set(protected) else None
    paths = nx.multi_source_dijkstra_path(network.graph, protected, cutoff=near)
    core: dict[int, set[int]] = {bus: set() for bus in protected}
    for bus in controlled:
        core[paths[bus][0]].update(paths[bus])
    return tuple(
        Region(str(bus), _within(network.graph, bus, hops, set(controlled) - own) | own)
        for bus, own in core.items()
    )


def with_devices(
    network: Network, regions: Sequence[Region], devices: Collection[int]
) -> tuple[Region, ...]:
    """The regions, with each one that has no device merged into the region of the nearest
    device."""
    home = {bus: each.name for each in regions for bus in each.buses.intersection(devices)}
    joined = {each.name: each.buses for each in regions if each.name in home.values()}
    if not joined or len(joined) == len(regions):
        return tuple(regions)
    paths = nx.multi_source_dijkstra_path(network.graph, set(home))
    for each in (each for each in regions if each.name not in joined):
        joined[home[paths[int(each.name)][0]]] |= each.buses
    return tuple(Region(name, buses) for name, buses in joined.items())


def with_machines(network: Network, region: Region, actuators: Sequence[Actuator]) -> Region:
    """The region, with guests: the machines that its settled frequencies follow most, and the
    buses on the way to them."""
    guests = set(region.guests)
    for each in (each for each in actuators if each.bus in region.buses):
        covered = 0.0
        for machine, share in sorted(each.follows, key=lambda pair: -pair[1])[:_MOST_GUESTS]:
            if covered < _MOST_OF_IT:
                [home] = network.homes[network.positions([machine])].tolist()
                guests.update(nx.shortest_path(network.graph, each.bus, home))
                covered += share
    return replace(region, guests=frozenset(guests - region.buses))


def _checked(
    regions: list[Region], controlled: Collection[int], key: str, remedy: str
) -> tuple[Region, ...]:
    for bus in controlled:
        homes = [region.name for region in regions if bus in region.buses]
        if len(homes) != 1:
            where = f"regions {listing(homes)}" if homes else "no region"
            raise InputError(f"{key}: controlled bus {bus} lies in {where}; {remedy}")
    return tuple(regions)


def _within(graph: nx.Graph, bus: int, hops: int, barred: Collection[int] = ()) -> frozenset[int]:
    found, front = {bus}, {bus}
    while front and (hops := hops - 1) >= 0:
        front = {near for each in front for near in graph[each] if near not in barred} - found
        found |= front
    return frozenset(found)
