"""The interface of a measurement model, and the parts that all measurement models share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

from pmpc.basics.arrays import Floats, Ints, Selection, floats, selection
from pmpc.control.filters import Estimate
from pmpc.control.guard import Guard
from pmpc.control.planning import Planning
from pmpc.control.region import RegionDesign
from pmpc.design.beliefs import Beliefs
from pmpc.design.guard import common_slopes, guard_of
from pmpc.design.line_caps import LineView
from pmpc.devices.bank import Device
from pmpc.models import Problem, Region
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control

INSTANTANEOUS = floats([1])  # the window of a meter that shows the present


class View(Protocol):
    """Translates between the arrays of the whole network and the arrays of one region."""

    @property
    def window(self) -> Floats:
        """The weights of the present and of each past sample in a reading."""

    def readings(self, now: Measurement) -> Floats:
        """The readings that the region's controller takes from this measurement."""

    def slopes(self, grid: ReducedGrid) -> Floats:
        """The readings as linear functions of the grid's states and the devices' power, with NaN
        for a meter that reads nothing."""

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        """The problem's part of a forecast for the whole network, which starts at `injection`."""


class LocatedDesign(NamedTuple):
    """A region's design, and where it stands in the network."""

    design: RegionDesign
    view: View
    devices: Ints  # the places of their buses
    lines: LineView = LineView()


@dataclass(frozen=True, eq=False)
class MeasurementModel(ABC):
    """How the controller observes the grid: by exact state, frequency meters or power meters."""

    CAUTIOUS: ClassVar[int] = 0  # the tuning level of a design that is not checked
    SHARING_RATE: ClassVar[float] = 1.0  # in 1/s, for a design that is not checked
    BARRIER = 0  # the tuning level for the barrier law, which is not linear and cannot be checked

    beliefs: Beliefs
    regions: tuple[Region, ...]  # empty unless the scheme is distributed

    @abstractmethod
    def tuning_levels(self, control: Control) -> list[dict[str, Any]]:
        """Values for the keys of [control] that may suit this equipment, from the most aggressive
        to the most cautious. The stability check takes the first whose loop is stable."""

    @abstractmethod
    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        """One problem for each region that has a controller, cut from the `whole` network's."""

    @abstractmethod
    def located(self, control: Control, planning: Planning, network: Network) -> LocatedDesign:
        """A region's design around its compiled problem, and its place in the network."""

    def filter_size(self, control: Control) -> int:
        """About how many states the regions' filters have in all."""
        return 0

    def device_buses(self, control: Control, region: str) -> list[int]:
        """The buses of a region's devices, including any device that a trip removes."""
        inside = self.buses_of(region)
        return [bus for bus in control.actuated if inside is None or bus in inside]

    def buses_of(self, region: str) -> frozenset[int] | None:
        """The buses of the region with this name, or None if it is the whole network."""
        return next((each.buses for each in self.regions if each.name == region), None)

    def believed_devices(self, buses: Sequence[int]) -> dict[int, Device]:
        return {bus: self.beliefs.devices[bus] for bus in buses if bus in self.beliefs.devices}

    def guard(self, control: Control, problem: Problem, noise_pu: Floats) -> Guard:
        """The guard of a problem's region. `noise_pu` is the noise in each actuator's command."""
        buses = self.device_buses(control, problem.region)
        return guard_of(control, self.beliefs, problem, buses, self._slopes(control), noise_pu)

    def _slopes(self, control: Control) -> dict[int, float]:
        """The `common_slopes` of the controlled buses, worked out once for all regions."""
        if (key := (control.actuated, tuple(control.acting))) not in self._known_slopes:
            self._known_slopes[key] = common_slopes(self.beliefs, *key)
        return self._known_slopes[key]

    @cached_property
    def _known_slopes(self) -> dict[Any, dict[int, float]]:
        return {}


def columns_of(problem: Problem, buses: Sequence[int]) -> tuple[Selection, Selection]:
    """Two selections from the devices at these buses: the problem's actuators, and the actuators
    whose device dynamics it models."""
    present = [buses.index(each.bus) for each in problem.actuators]
    modelled = [buses.index(each.bus) for each in problem.actuators if each.device]
    return selection(present), selection(modelled)
