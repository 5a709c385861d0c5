"""What every way of seeing the grid must offer, and the parts that they all build alike."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple, Protocol

from pmpc.basics.arrays import Floats, Ints, Selection, ints, records, selection
from pmpc.control.constants import SIGMAS
from pmpc.control.filters import Estimate
from pmpc.control.guard import NO_METER, Guard, GuardLimits
from pmpc.control.planning import Planning
from pmpc.control.region import RegionDesign
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import FURTHER
from pmpc.devices.bank import Device
from pmpc.models import Problem, Region
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control


class View(Protocol):
    """Between the arrays of the whole network and those of one region."""

    def readings(self, now: Measurement) -> Floats:
        """What the region's step takes in."""

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        """The problem's part of a forecast for the whole network, which starts at `injection`."""


class Placed(NamedTuple):
    """A region's design, and where it stands in the network."""

    design: RegionDesign
    view: View
    devices: Ints  # the places of their buses


@dataclass(frozen=True, eq=False)
class Sight(ABC):
    """One way of seeing the grid: the exact state, frequency meters, or power meters."""

    beliefs: Beliefs
    regions: tuple[Region, ...]  # empty unless the scheme is distributed

    @abstractmethod
    def fitted(self, control: Control) -> dict[str, Any]:
        """Values for the keys of [control] that suit this equipment."""

    @abstractmethod
    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        """One for each region that has a controller, from that of the whole network."""

    @abstractmethod
    def placed(self, control: Control, planning: Planning, network: Network) -> Placed:
        """The rest of a region's design."""

    def device_buses(self, control: Control, region: str) -> list[int]:
        """Also those that a trip takes."""
        inside = self.buses_of(region)
        return [bus for bus in control.actuated if inside is None or bus in inside]

    def buses_of(self, region: str) -> frozenset[int] | None:
        """None for the whole network."""
        return next((each.buses for each in self.regions if each.name == region), None)

    def believed_devices(self, buses: Sequence[int]) -> dict[int, Device]:
        return {bus: self.beliefs.devices[bus] for bus in buses if bus in self.beliefs.devices}

    def guard(
        self,
        control: Control,
        region: str,
        meters: dict[int, int],
        few_cycles: float,
        jolts: dict[int, float] | None = None,
    ) -> Guard:
        """`meters` gives the place among the readings of each bus whose frequency is read."""
        buses, limits = self.device_buses(control, region), []
        for bus in buses:
            if bus in control.protected:
                low, high = control.band_hz(bus)
                leeway = FURTHER * min(-low, high) + SIGMAS / 2 * self.beliefs.meters.noise_hz
                limits.append(GuardLimits(low, high, leeway, (jolts or {}).get(bus, inf)))
            else:
                limits.append(GuardLimits())
        places = ints([meters.get(bus, NO_METER) for bus in buses])
        return Guard(region, records(GuardLimits, limits), places, few_cycles)


def columns_of(problem: Problem, buses: Sequence[int]) -> tuple[Selection, Selection]:
    """Among the devices at these buses: the problem's actuators, and those that it models."""
    present = [buses.index(each.bus) for each in problem.actuators]
    modelled = [buses.index(each.bus) for each in problem.actuators if each.device]
    return selection(present), selection(modelled)
