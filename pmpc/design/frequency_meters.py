"""Seeing the grid through its frequency alone. The filter then needs a model of all of it: the
network itself, or an equivalent of it for each region."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError, listing
from pmpc.control.filters import EstimateLayout, Observer
from pmpc.control.planning import Planning
from pmpc.control.region import RegionDesign
from pmpc.control.screening import Screen
from pmpc.control.trend import NoTrend
from pmpc.control.twin import Twin
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import FEW_CYCLES, QUICKEST_S
from pmpc.design.frequency_rules import felt_inertia, fitted_to_frequency
from pmpc.design.metered import (
    FilterModel,
    MeterView,
    WholeState,
    every_s,
    frequency_meters,
    incidence_of,
    narrowest_band_hz,
)
from pmpc.design.sight import Placed, Sight, columns_of
from pmpc.models import Problem, Region
from pmpc.network.divider import Divider
from pmpc.network.equivalent import Equivalent
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control


@dataclass(frozen=True, eq=False)
class FrequencySight(Sight):
    equivalents: dict[str, Equivalent]  # by region
    divider: Divider  # of every bus

    @classmethod
    def of(cls, control: Control, beliefs: Beliefs, regions: tuple[Region, ...]) -> Self:
        network, angle_rad = beliefs.network, beliefs.rest.angle_rad
        equivalents = {
            each.name: Equivalent(network, angle_rad, each, control.actuated) for each in regions
        }
        divider = Divider(network, angle_rad, np.arange(len(network.buses)))
        return cls(beliefs, regions, equivalents, divider)

    def fitted(self, control: Control) -> dict[str, Any]:
        return fitted_to_frequency(control, self.beliefs, self.regions)

    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        return [each.problem(whole) for each in self.equivalents.values()] or [whole]

    def placed(self, control: Control, planning: Planning, network: Network) -> Placed:
        problem, beliefs = planning.problem, self.beliefs
        buses, meters = self.device_buses(control, problem.region), self._meters(problem.region)
        band_hz = narrowest_band_hz(control, problem)
        view = self._view(planning, meters, band_hz)
        places = {bus: at for at, bus in enumerate(meters)}
        jolts = self._jolts(control, [band.bus for band in problem.bands])
        design = RegionDesign(
            Twin(len(buses), self.believed_devices(buses), control.step_s),
            Screen(
                frequency_meters(beliefs, meters, band_hz), len(meters), every_s(control, beliefs)
            ),
            view.observer,
            NoTrend(problem.horizon_steps),
            planning,
            self.guard(control, problem.region, places, FEW_CYCLES["frequency"], jolts),
            *columns_of(problem, buses),
        )
        return Placed(design, view, view.devices)

    def _meters(self, region: str) -> list[int]:
        inside = self.buses_of(region)
        meters = [bus for bus in self.beliefs.meters.buses if inside is None or bus in inside]
        if not meters:
            raise InputError(
                f"sensor.buses: region {region} has no meter; put one at any of bus "
                + listing(sorted(inside or ()))
            )
        return meters

    def _jolts(self, control: Control, protected: list[int]) -> dict[int, float]:
        """A device that is late looks like a deficit that grows, so no command may leap."""
        return {
            bus: inertia * np.abs(control.band_hz(bus)).min() / QUICKEST_S
            for bus, inertia in felt_inertia(self.beliefs, protected).items()
        }

    def _view(self, planning: Planning, meters: list[int], band_hz: float) -> MeterView:
        problem, beliefs, network = planning.problem, self.beliefs, self.beliefs.network
        model, layout = FilterModel(planning), EstimateLayout.of(problem)
        equivalent = self.equivalents.get(problem.region)
        follows, offset = self.divider.shares, np.zeros(layout.watched.stop)
        if equivalent is None:
            offset[layout.angle] = np.sin(beliefs.rest.line_angles)
            offset[layout.injection] = network.injection_pu
        else:  # whose angles and powers count from the starting flows
            members = (equivalent.centres != 0)[model.heavy][:, self.divider.machines]
            follows = follows @ members.T

        system = model.system(follows[network.positions(meters)], beliefs.meters.noise_hz, band_hz)
        watched = follows[network.positions(each.bus for each in problem.actuators)]
        observer = Observer(
            kalman=model.kalman(system, beliefs.meters.stride),
            step_s=problem.step_s,
            frequencies=len(meters),
            speeds=model.speeds,
            pushes=model.pushes,
            offset=offset,
            matrix=model.to_estimate(watched, len(system.step)),
            layout=layout,
        )
        if equivalent is None:
            return NetworkView(beliefs, problem, observer, meters, follows)
        return EquivalentView(equivalent, beliefs, problem, observer, meters, follows)


class _FrequencyView(MeterView):
    def readings(self, now: Measurement) -> Floats:
        return now.frequency_hz[self.metered]

    def shown_readings(self, readings: Floats) -> dict[str, Floats]:
        return {"frequency_hz": self._spread(readings)}

    def _injection(self, state: Floats) -> Floats:
        injection = self.rest.network.injection_pu.copy()
        injection[self.machines] += state[self.observer.pushes]
        return injection


class NetworkView(_FrequencyView):
    """The filter's model is the whole network."""

    def gathered(self, powers: Floats) -> Floats:
        return powers

    def shown(self, state: Floats, output: Floats) -> WholeState:
        network, before = self.rest.network, self.rest.line_angles
        turned = state[: len(network.buses)]
        change = turned[network.start] - turned[network.end]
        # A Measurement's flows are the sines of its angles, while the filter's are linear.
        apart = network.susceptance * (np.sin(before + change) - np.sin(before) - change)
        injection = self._injection(state) + network.incidence.T @ apart
        return WholeState(self.rest.angle_rad + turned, self.frequency_hz(state), injection)

    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        network = self.rest.network
        frequency = np.where(network.inertia > 0, whole.frequency_hz, 0.0)
        return np.sin(network.line_angles(whole.angle_rad)), frequency, whole.injection_pu.copy()


class EquivalentView(_FrequencyView):
    """The filter's model is a region's equivalent of the network."""

    def __init__(self, equivalent: Equivalent, *common: Any) -> None:
        super().__init__(*common)
        self._equivalent, self._incidence = equivalent, incidence_of(self.problem)

    def gathered(self, powers: Floats) -> Floats:
        return powers @ self._equivalent.shares.T

    def shown(self, state: Floats, output: Floats) -> WholeState:
        turned = state[: len(self.problem.buses)] @ self._equivalent.shares
        angle_rad = self.rest.angle_rad + turned
        return WholeState(angle_rad, self.frequency_hz(state), self._injection(state))

    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        centres = self._equivalent.centres
        angle = self._incidence @ (centres @ (whole.angle_rad - self.rest.angle_rad))
        injection = self.gathered(whole.injection_pu - self.rest.network.injection_pu)
        return angle, centres @ whole.frequency_hz, injection
