"""Regions for distributed control. Each controlled bus must lie in exactly one."""

from collections.abc import Collection, Sequence

from pmpc.basics.errors import InputError, listing
from pmpc.models import Region
from pmpc.network.network import Network

Neighbours = dict[int, list[int]]

_WAY_OUT = 'list the regions, change region_hops, or set regions = "auto"'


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
    neighbours = _neighbours(network)
    regions = [Region(str(bus), frozenset(_within(neighbours, bus, hops))) for bus in protected]
    return _checked(regions, controlled, f"control.region_hops = {hops}", _WAY_OUT)


def automatic_regions(
    network: Network, protected: Sequence[int], controlled: Collection[int], hops: int
) -> tuple[Region, ...]:
    """As `hop_regions`, but always valid. Each controlled bus joins the nearest protected one,
    with the path to it, and every region stops short of the controlled buses of others."""
    neighbours = _neighbours(network)
    towards = {bus: bus for bus in protected}
    queue = list(protected)
    for bus in queue:
        for other in neighbours[bus]:
            if other not in towards:
                towards[other] = bus
                queue.append(other)
    core: dict[int, set[int]] = {bus: {bus} for bus in protected}
    for bus in controlled:
        path = [bus]
        while towards[path[-1]] != path[-1]:
            path.append(towards[path[-1]])
        core[path[-1]].update(path)
    return tuple(
        Region(str(bus), frozenset(own | _within(neighbours, bus, hops, set(controlled) - own)))
        for bus, own in core.items()
    )


def _checked(
    regions: list[Region], controlled: Collection[int], key: str, remedy: str
) -> tuple[Region, ...]:
    for bus in controlled:
        homes = [region.name for region in regions if bus in region.buses]
        if len(homes) != 1:
            where = f"regions {listing(homes)}" if homes else "no region"
            raise InputError(f"{key}: controlled bus {bus} lies in {where}; {remedy}")
    return tuple(regions)


def _neighbours(network: Network) -> Neighbours:
    neighbours: Neighbours = {bus: [] for bus in network.buses.tolist()}
    starts, ends = network.buses[network.start].tolist(), network.buses[network.end].tolist()
    for a, b in zip(starts, ends, strict=True):
        neighbours[a].append(b)
        neighbours[b].append(a)
    return neighbours


def _within(neighbours: Neighbours, bus: int, hops: int, barred: Collection[int] = ()) -> set[int]:
    reached, rim = {bus}, {bus}
    for _ in range(min(hops, len(neighbours))):
        rim = {other for each in rim for other in neighbours[each] if other not in barred} - reached
        reached |= rim
    return reached
