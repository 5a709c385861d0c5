"""What a design assumes about the grid and the equipment. It knows nothing of any event."""

from dataclasses import dataclass, field, replace
from typing import Self

from pmpc.devices.bank import Device
from pmpc.network.equilibrium import Equilibrium
from pmpc.network.network import Network
from pmpc.scenario.equipment import Equipment, Metering
from pmpc.scenario.hardware import Belief
from pmpc.scenario.watched_lines import WatchedLines


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The believed grid and equipment. With only a grid given, the equipment is the paper's."""

    rest: Equilibrium  # the believed grid, before any event
    devices: dict[int, Device] = field(default_factory=dict)  # empty if taken to act at once
    meters: Metering = field(default_factory=Metering)
    has_devices: bool = False  # also if they are taken to act at once
    belief: Belief = field(default_factory=Belief)
    lines: WatchedLines = field(default_factory=WatchedLines)
    line_pmus: Metering = field(default_factory=Metering)
    reports_charge: bool = False
    reports_status: bool = False

    @classmethod
    def of(cls, equipment: Equipment, rest: Equilibrium) -> Self:
        believed = replace(rest, network=equipment.belief.about_grid(rest.network))
        has_devices = bool(equipment.devices or equipment.believed)
        told = equipment.believed, equipment.meters, has_devices, equipment.belief
        reports = equipment.reports_charge, equipment.reports_status
        return cls(believed, *told, equipment.lines, equipment.line_pmus, *reports)

    @property
    def network(self) -> Network:
        return self.rest.network

    @property
    def real(self) -> bool:
        """Whether there is any device or meter."""
        return self.has_devices or bool(self.meters.buses)

    @property
    def foresees(self) -> bool:
        """Whether the controller acts on a frequency that it has to estimate or to predict."""
        return bool(self.meters.buses) or any(each.slow for each in self.devices.values())

    def acting_s(self, bus: int) -> float:
        """The time from a command until the device gives most of it: its delay plus its lag."""
        device = self.devices.get(bus, Device())
        return device.delay_s + device.lag_s

    def without_power(self) -> Self:
        return replace(self, meters=replace(self.meters, power={}))
