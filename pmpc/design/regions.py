"""The regions that the [control] table asks for."""

from pmpc.basics.errors import counted
from pmpc.models import Region
from pmpc.network import regions
from pmpc.network.network import Network
from pmpc.scenario.control import Control

_AUTOMATIC_HOPS = 2


def regions_of(control: Control, network: Network) -> tuple[tuple[Region, ...], list[str]]:
    """The regions of a distributed scheme, and notes for the user. Other schemes have none."""
    protected, controlled, hops = control.protected, control.actuated, control.region_hops
    if control.scheme != "distributed":
        return (), []
    if isinstance(control.regions, tuple):
        listed = regions.listed_regions(network, control.regions, controlled)
        unused = "control.regions lists the regions, so control.region_hops is not used."
        return listed, [] if hops is None else [unused]
    if control.regions is None and hops is not None:
        return regions.hop_regions(network, protected, controlled, hops), []
    hops = _AUTOMATIC_HOPS if hops is None else hops
    note = f"Regions are automatic: up to {counted(hops, 'line')} from each protected bus."
    found = regions.automatic_regions(network, protected, controlled, hops)
    return regions.with_devices(network, found, control.acting), [note]
