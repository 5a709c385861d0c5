"""All the designs that a controller may come to use: for each timing, and after each trip."""

import numpy as np

from pmpc.adapter.forecast import Forecast, forecast_of
from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.design.choice import checked
from pmpc.design.design import Compiler, Design, Designer
from pmpc.design.measurement_model import LocatedDesign
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.system import PowerSystem


class Deployment:
    """Of the true `system`, the regions get only what the scenario grants them: its disturbances if
    it asks for a perfect forecast, and with the exact state its trips as they happen.

    The designs for the believed timing are made ahead of the loop. One for another timing is made
    when a region first asks for it, and is the same as if it had been made ahead.
    """

    def __init__(self, design: Design, system: PowerSystem, compiler: Compiler) -> None:
        self.design, self.network, self._compiler = design, system.network, compiler
        self.is_exact = not design.beliefs.meters.buses
        self.designers = {0: Designer(design, compiler)}
        self._schedule = system.schedule
        self._regions: dict[tuple[int, Network], dict[str, LocatedDesign]] = {}
        self._forecasts: dict[int, tuple[Forecast | None, Floats]] = {}
        for stage in system.stages if self.is_exact else ():
            self.regions(0, stage.network)
        steps = next(iter(self.regions(0, self.network).values())).strategy.problem.horizon_steps
        self.has_forecast = self._forecast(steps)[0] is not None
        if self.has_forecast and not callable(design.control.forecast):  # which loads its kernel
            rest = Measurement(0.0, self.network, *np.zeros((3, len(self.network.buses))))
            self.forecast(rest, steps)

    def regions(self, timing: int, network: Network) -> dict[str, LocatedDesign]:
        """Each region's design by its name, with its solver set up."""
        if timing not in self.designers:
            design = checked(self.design.for_timing(timing))
            self.designers[timing] = Designer(design, self._compiler)
        if (timing, network) not in self._regions:
            beliefs = self.design.beliefs
            believed = beliefs.belief.about_grid(network) if self.is_exact else beliefs.network
            found = self.designers[timing].regions(believed)
            for each in found:
                each.strategy.prepare()
            self._regions[timing, network] = {each.name: each for each in found}
        return self._regions[timing, network]

    def places(self, region: str) -> Ints:
        """The places of a region's buses, with their machines' rotors."""
        homes, buses = self.network.homes, self.design.measurement_model.buses_of(region)
        return np.flatnonzero(np.isin(homes, homes if buses is None else list(buses)))

    def forecast(self, whole: Measurement, steps: int) -> Floats:
        """The injection at every bus over a horizon of this many steps."""
        forecast, horizon_s = self._forecast(steps)
        assert forecast
        return forecast(whole, whole.time_s + horizon_s)

    def _forecast(self, steps: int) -> tuple[Forecast | None, Floats]:
        if steps not in self._forecasts:
            control = self.design.control
            forecast = forecast_of(control, self._schedule, self._foreseen(), steps)
            self._forecasts[steps] = forecast, floats(control.step_s * np.arange(steps))
        return self._forecasts[steps]

    def _foreseen(self) -> Ints:
        """The indices of the buses to forecast. A region with the exact state reads only its
        own."""
        if not self.is_exact:
            return np.arange(len(self.network.buses))
        problems = (problem for each in self.designers.values() for problem in each.strategies)
        return self.network.positions(sorted({b.number for p in problems for b in p.buses}))
