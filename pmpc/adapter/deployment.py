"""One design, compiled and placed in the network: its regions, and the forecast that they get."""

import numpy as np

from pmpc.adapter.forecast import forecast_of
from pmpc.adapter.regions import ExactAdapters, MeteredAdapters, RegionAdapter, RegionAdapters
from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.control.region import RegionController
from pmpc.design.design import Compiler, Design, Designer
from pmpc.network.measurement import Measurement
from pmpc.scenario.system import PowerSystem


class Deployment:
    """Of the true `system`, the regions get only what the scenario grants them: its disturbances if
    it asks for a perfect forecast, and with the exact state its trips as they happen."""

    def __init__(self, design: Design, system: PowerSystem, compiler: Compiler) -> None:
        self.design, self._network = design, system.network
        self.designer = Designer(design, compiler)
        self.adapters: RegionAdapters = (
            MeteredAdapters(self.designer, system.network)
            if design.beliefs.meters.buses
            else ExactAdapters(self.designer, [system.network, *(s.network for s in system.stages)])
        )
        steps = next(iter(self.designer.plannings)).horizon_steps
        self._horizon_s = floats(design.control.step_s * np.arange(steps))
        self._forecast = forecast_of(design.control, system.schedule, self._foreseen(), steps)
        self._prepare()

    @property
    def regions(self) -> list[RegionController]:
        return [each.controller for each in self.adapters.current]

    def _foreseen(self) -> Ints:
        """The indices of the buses to forecast. A region with the exact state reads only its
        own."""
        if self.design.beliefs.meters.buses:
            return np.arange(len(self._network.buses))
        buses = {bus.number for problem in self.designer.plannings for bus in problem.buses}
        return self._network.positions(sorted(buses))

    def _prepare(self) -> None:
        """Load the kernels and set the solvers up, so that the first sample is like the rest."""
        if self._forecast and not callable(self.design.control.forecast):
            rest = Measurement(0.0, self._network, *np.zeros((3, len(self._network.buses))))
            self._forecast(rest, self._horizon_s)
        for design in {p.design.planning: p.design for p in self.adapters.designs()}.values():
            design.prepare()

    def forecasts(self, time_s: float) -> list[tuple[RegionAdapter, Floats]]:
        """For each region, the injection at its problem's buses over the horizon."""
        adapters = self.adapters.current
        if self._forecast is None:
            return [(each, each.controller.memory.estimate.injection[None]) for each in adapters]
        forecasts, last, times_s = [], None, time_s + self._horizon_s
        for adapter, whole in zip(adapters, self.adapters.wholes(), strict=True):
            if whole is not last:
                last, forecast = whole, self._forecast(whole, times_s)
            estimate = adapter.controller.memory.estimate
            own = adapter.view.foreseen(estimate, whole.injection_pu, forecast)
            forecasts.append((adapter, own))
        return forecasts

    def timings(self) -> dict[int, tuple[float, float]]:
        """The measured delay and lag of each device whose reports have shown them, by bus."""
        found: dict[int, tuple[float, float]] = {}
        for adapter in self.adapters.current:
            region, buses = adapter.controller, self._network.buses[adapter.devices].tolist()
            measured = region.design.timing.measured(region.memory.timing).tolist()
            found |= {b: (d, lag) for b, (d, lag) in zip(buses, measured, strict=False) if d >= 0}
        return found
