"""The regions' controllers at their places in the network: with the exact state, or with meters."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from pmpc.adapter.estimator import Estimates, UsersFilter
from pmpc.basics.arrays import Ints
from pmpc.control.region import RegionController
from pmpc.design.design import Designer
from pmpc.design.line_caps import LineView
from pmpc.design.measurement_model import LocatedDesign, View
from pmpc.design.metered import MeterView
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network


class RegionAdapter(NamedTuple):
    controller: RegionController
    view: View
    devices: Ints  # the indices of the region's devices among the network's buses
    actuators: Ints  # the indices of the devices that its problem still has
    lines: LineView

    @classmethod
    def new(cls, located: LocatedDesign) -> "RegionAdapter":
        design, view, devices, lines = located
        return cls(RegionController(design), view, devices, devices[design.present], lines)

    def observe(self, now: Measurement) -> None:
        readings, reports = self.view.readings(now), now.delivered_pu[self.devices]
        self.controller.observe(now.time_s, readings, reports, self.lines.readings(now))


class RegionAdapters(ABC):
    """All the regions of a controller."""

    current: list[RegionAdapter]
    read: Ints  # the indices of the buses whose frequencies the regions read
    warnings: Sequence[str] = ()  # the warnings that are known before any run

    @abstractmethod
    def designs(self) -> Iterator[LocatedDesign]:
        """Every region design that may be needed in a run."""

    @abstractmethod
    def restart(self) -> None: ...

    @abstractmethod
    def observe(self, now: Measurement, is_new: bool) -> None:
        """Pass a measurement to each region. `is_new` says that it is later than any before."""

    @abstractmethod
    def estimate(self) -> Measurement | Estimates:
        """The estimated state of the whole network at the last sample."""

    @abstractmethod
    def wholes(self) -> list[Measurement]:
        """The whole network as each region takes it to be, for a forecast."""


class ExactAdapters(RegionAdapters):
    """Regions that read the exact state.

    They learn of each trip, and go on with the design for the network that it leaves. The designs
    for the scenario's trips are compiled ahead of the loop.
    """

    def __init__(self, designer: Designer, networks: Sequence[Network]) -> None:
        """The first of the `networks` is the one at rest."""
        self._designer, self._first = designer, networks[0]
        self._designs: dict[Network, list[LocatedDesign]] = {}
        for network in networks:
            self._designs_for(network)
        self.read = self._first.machines
        self.restart()

    def designs(self) -> Iterator[LocatedDesign]:
        return (located for designs in self._designs.values() for located in designs)

    def restart(self) -> None:
        self.current = []
        self._connect(self._first)

    def observe(self, now: Measurement, is_new: bool) -> None:
        if now.network is not self._network:
            self._connect(now.network)
        self._now = now
        for adapter in self.current:
            adapter.observe(now)

    def estimate(self) -> Measurement:
        return self._now

    def wholes(self) -> list[Measurement]:
        return [self._now] * len(self.current)

    def _designs_for(self, network: Network) -> list[LocatedDesign]:
        if network not in self._designs:
            believed = self._designer.design.beliefs.belief.about_grid(network)
            self._designs[network] = self._designer.regions(believed)
        return self._designs[network]

    def _connect(self, network: Network) -> None:
        before = {each.controller.design.name: each.controller for each in self.current}
        self._network = network
        self.current = [RegionAdapter.new(located) for located in self._designs_for(network)]
        for controller in (adapter.controller for adapter in self.current):
            if controller.design.name in before:
                controller.succeed(before[controller.design.name])


class MeteredAdapters(RegionAdapters):
    """Regions that read only their own meters, and are not told of any trip."""

    def __init__(self, designer: Designer, network: Network) -> None:
        design, self._network = designer.design, network
        self._designs = designer.regions(design.beliefs.network)
        self._views = [cast(MeterView, located.view) for located in self._designs]
        self._own = [
            self._places(design.measurement_model.buses_of(each.design.name))
            for each in self._designs
        ]
        self.read = np.concatenate([view.metered for view in self._views])
        if (make := design.control.estimator) is None:
            self.warnings = [said for view in self._views for said in view.warnings(design.control)]
        else:
            self._designs = [
                each._replace(design=replace(each.design, filter=UsersFilter(make, view, network)))
                for each, view in zip(self._designs, self._views, strict=True)
            ]
        self.restart()

    def _places(self, buses: frozenset[int] | None) -> Ints:
        homes = self._network.homes
        return np.flatnonzero(np.isin(homes, homes if buses is None else list(buses)))

    def designs(self) -> Iterator[LocatedDesign]:
        return iter(self._designs)

    def restart(self) -> None:
        self.current = [RegionAdapter.new(located) for located in self._designs]

    def observe(self, now: Measurement, is_new: bool) -> None:
        if is_new:
            self._time_s = now.time_s
            for adapter in self.current:
                adapter.observe(now)

    def estimate(self) -> Estimates:
        memories = [adapter.controller.memory for adapter in self.current]
        sources = [memory.estimate.source for memory in memories]
        outputs = [memory.device_model.output for memory in memories]
        return Estimates(self._time_s, self._network, self._views, self._own, sources, outputs)

    def wholes(self) -> list[Measurement]:
        return list(map(self.estimate().of_region, range(len(self.current))))
