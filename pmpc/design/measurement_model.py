"""The interface of a measurement model, and the parts that all measurement models share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, records, unsigned
from pmpc.basics.loops import sums_of
from pmpc.basics.structs import EMPTY
from pmpc.control.device_model import DeviceModel
from pmpc.control.filters import Estimate
from pmpc.control.guard import Guard
from pmpc.control.program import places_of
from pmpc.control.region import Inputs, Posing, RegionDesign, Softening
from pmpc.control.strategy import Strategy
from pmpc.control.wiring import Wiring, read_inputs
from pmpc.design.beliefs import Beliefs
from pmpc.design.guard import common_slopes, guard_of
from pmpc.design.line_caps import LineView
from pmpc.devices.bank import Device, table_of_devices
from pmpc.models import Problem, Region
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.measurement import Measurement, block_of
from pmpc.network.network import Network
from pmpc.scenario.control import Control

INSTANTANEOUS = floats([1])  # the window of a meter that shows the present
_ROUNDING_HZ = 1e-7


class View(Protocol):
    """Translates between the arrays of the whole network and the arrays of one region."""

    @property
    def window(self) -> Floats:
        """The weights of the present and of each past sample in a reading."""

    @property
    def taps(self) -> sparse.csr_array:
        """The region's readings (rows) from the block of a measurement."""

    @property
    def shift_rad(self) -> Floats:
        """The first readings are sines, of their taps less these angles."""

    def slopes(self, grid: ReducedGrid) -> Floats:
        """The readings as linear functions of the grid's states and the devices' power, with NaN
        for a meter that reads nothing."""

    def foreseen(self, estimate: Estimate, injection: Floats, forecast: Floats) -> Floats:
        """The problem's part of a forecast for the whole network, which starts at `injection`."""


def readings_of(view: View, now: Measurement) -> Floats:
    """A region's readings, as its wiring takes them from a measurement."""
    inputs = Inputs(np.zeros(view.taps.shape[0]), np.zeros(0), np.zeros(0))
    wiring = Wiring(sums_of(view.taps), view.shift_rad, EMPTY, EMPTY, EMPTY)
    read_inputs(wiring, block_of(now), inputs)
    return inputs.readings


class LocatedDesign(NamedTuple):
    """A region's design, and where it stands in the network."""

    design: RegionDesign
    strategy: Strategy
    view: View
    devices: Ints  # the places of their buses
    lines: LineView = LineView()

    @property
    def name(self) -> str:
        return self.strategy.problem.region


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
    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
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

    def region_design(
        self,
        control: Control,
        strategy: Strategy,
        network: Network,
        reports_every_s: float | None = None,
        **parts: Any,
    ) -> RegionDesign:
        """A region's design with these parts. Its device model takes reports if they are due
        `reports_every_s`."""
        buses = self.device_buses(control, strategy.problem.region)
        table = table_of_devices(self.beliefs.devices.get(bus, Device()) for bus in buses)
        devices = DeviceModel(
            table,
            control.step_s,
            takes_reports=reports_every_s is not None,
            every_s=reports_every_s or 0.0,
            takes_charges=self.beliefs.reports_charge,
            takes_status=self.beliefs.reports_status,
        )
        posing = _posing(strategy, buses, network, control.margin_hz)
        return RegionDesign(step_s=control.step_s, devices=devices, posing=posing, **parts)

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


def _posing(strategy: Strategy, buses: Sequence[int], network: Network, margin_hz: float) -> Posing:
    """For a region with devices at these buses. A bus whose frequency the input sets at once never
    starts outside its band."""
    actuators, bands = strategy.problem.actuators, []
    columns = {each.bus: at for at, each in enumerate(actuators)}
    for band in strategy.problem.bands:
        has_machine = network.has_machine[network.positions([band.bus])[0]]
        jumps = not (has_machine or actuators[columns[band.bus]].follows)
        beyond_hz = inf if jumps else margin_hz + _ROUNDING_HZ
        low, high = band.safe_hz
        bands.append(
            Softening(columns[band.bus], low - beyond_hz, high + beyond_hz, band.always_soft)
        )
    return Posing(
        places=places_of(strategy.compiled),
        present=unsigned([buses.index(each.bus) for each in actuators]),
        modelled=unsigned([buses.index(each.bus) for each in actuators if each.device]),
        settling=unsigned([at for at, each in enumerate(actuators) if each.follows]),
        bands=records(Softening, bands),
    )
