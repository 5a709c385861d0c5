"""The measurement models with frequency meters alone.

One controller for the whole grid filters all its meters through a model of the network. A region
sees too little of the network to tell its oscillations apart, so it models each of its buses as one
mass.
"""

from functools import partial
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, records
from pmpc.basics.errors import InputError, listing
from pmpc.control.filters import ROTOR_METERS, Filter
from pmpc.control.screening import Meter, Screen
from pmpc.control.strategy import Strategy
from pmpc.control.trend import Trend
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import REGION_LEVELS, SHARE_FACTOR
from pmpc.design.guard import command_noise
from pmpc.design.measurement_model import LocatedDesign, MeasurementModel
from pmpc.design.metered import (
    FilterModel,
    MeterView,
    WholeState,
    every_s,
    frequency_meter,
    narrowest_band_hz,
)
from pmpc.design.network_rules import network_levels
from pmpc.design.probing import covariance_of
from pmpc.design.rotors import RotorModel, RotorView, rotors_of
from pmpc.models import Problem, Region
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.rotors import Counting
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control


def frequency_model(
    control: Control, beliefs: Beliefs, regions: tuple[Region, ...]
) -> MeasurementModel:
    if not regions:
        return NetworkFrequencyModel(beliefs, regions)
    read = partial(meters_read, control, beliefs)
    rotors = rotors_of(control, beliefs, regions, read, Counting(factor=SHARE_FACTOR))
    return RegionFrequencyModel(beliefs, regions, rotors)


class NetworkFrequencyModel(MeasurementModel):
    CAUTIOUS = 5

    def tuning_levels(self, control: Control) -> list[dict[str, Any]]:
        return network_levels(control, self.beliefs)

    def filter_size(self, control: Control) -> int:
        network = self.beliefs.network
        return len(network.buses) + 2 * len(network.machines)

    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        return [whole]

    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
        rest, meters = self.beliefs.rest, list(self.beliefs.meters.buses)
        follows = Divider(network, rest.angle_rad, np.arange(len(network.buses))).shares
        at_rest = np.append(np.sin(rest.line_angles), np.zeros(len(network.buses)))
        at_rest = np.append(at_rest, network.injection_pu)
        observer = _observer(control, self.beliefs, strategy, meters, follows, at_rest)
        view = NetworkView(self.beliefs, strategy.problem, observer, meters, follows)
        if not set(control.protected) <= set(meters):
            unsmoothed = control.model_copy(update={"smoothing_s": 0.0})
            quick = _observer(unsmoothed, self.beliefs, strategy, meters, follows, at_rest)
            # A slow filter underestimates its own error.
            view.error_covariance = covariance_of(quick)
        return _located(self, control, strategy, view)


class RegionFrequencyModel(RotorModel):
    CAUTIOUS = 4

    def tuning_levels(self, control: Control) -> list[dict[str, Any]]:
        return [self.level(control, *each) for each in REGION_LEVELS]

    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
        rotors = self.rotors[strategy.problem.region]
        read = rotors.nodes, rotors.follows
        observer = _observer(control, self.beliefs, strategy, *read, at_rest=np.zeros(0))
        view = MassView(rotors, self.beliefs, strategy.problem, observer, *read)
        return _located(self, control, strategy, view)


def meters_read(control: Control, beliefs: Beliefs, region: Region) -> list[int]:
    """The meters that a region reads: for each protected bus, its own meter, or else the region's
    meter whose frequency moves most like the bus's."""
    network, inside = beliefs.network, [bus for bus in beliefs.meters.buses if bus in region.buses]
    if not inside:
        raise InputError(
            f"sensor.buses: region {region.name} has no meter; put one at any of bus "
            + listing(sorted(region.buses))
        )
    watched = [bus for bus in control.protected if bus in region.buses] or inside[:1]
    if unmetered := [bus for bus in watched if bus not in inside]:
        divider = Divider(network, beliefs.rest.angle_rad, network.positions(unmetered + inside))
        theirs, metered = np.split(divider.shares, [len(unmetered)])
        apart = np.linalg.norm(theirs[:, None] - metered, axis=2)
        watched += [inside[at] for at in apart.argmin(axis=1)]
    return [bus for bus in dict.fromkeys(watched) if bus in inside]


def _observer(
    control: Control,
    beliefs: Beliefs,
    strategy: Strategy,
    meters: list[int],
    follows: Floats,
    at_rest: Floats,
) -> Filter:
    """The observer on these frequency meters. `follows` gives every bus's frequency from the
    model's machines', and `at_rest` the first values of the estimate while nothing happens."""
    problem, network, model = strategy.problem, beliefs.network, FilterModel(strategy)
    metered, band_hz = follows[network.positions(meters)], narrowest_band_hz(control, problem)
    kalman = model.kalman(metered, beliefs.meters, band_hz, control.smoothing_s or 0.0)
    watched = follows[network.positions(each.bus for each in problem.actuators)]
    matrix = model.to_estimate(watched, len(kalman.step))
    offset = np.pad(at_rest, (0, len(matrix) - len(at_rest)))
    return Filter(ROTOR_METERS, model.observer(kalman, len(meters)), offset=offset, matrix=matrix)


def _located(
    measurement_model: MeasurementModel, control: Control, strategy: Strategy, view: MeterView
) -> LocatedDesign:
    problem, beliefs = strategy.problem, measurement_model.beliefs
    meter = frequency_meter(beliefs, narrowest_band_hz(control, problem))
    meters = records(Meter, [meter] * len(view.meters))
    noise_pu = command_noise(strategy, view.observer, Trend())
    design = measurement_model.region_design(
        control,
        strategy,
        beliefs.network,
        screen=Screen(meters, len(meters), every_s(control, beliefs)),
        filter=view.observer,
        guard=measurement_model.guard(control, problem, noise_pu),
    )
    return LocatedDesign(design, strategy, view, view.devices)


class MassView(RotorView):
    def warnings(self, control: Control) -> list[str]:
        return [
            f"There are too few meters to observe bus {band.bus}: its region uses the meter at bus "
            f"{listing(self.meters)}. Add it to sensor.buses."
            for band in self.problem.bands
            if band.bus not in self.meters
        ]


class NetworkView(MeterView):
    """The filter's model is the whole network."""

    def gathered(self, powers: Floats) -> Floats:
        return powers

    def shown(self, state: Floats, output: Floats) -> WholeState:
        network, before = self.rest.network, self.rest.line_angles
        turned = state[: len(network.buses)]
        change = turned[network.start] - turned[network.end]
        # A Measurement's flows are the sines of its angles, while the filter's are linear.
        apart = network.susceptance * (np.sin(before + change) - np.sin(before) - change)
        injection = network.injection_pu + network.incidence.T @ apart
        injection[self.machines] += state[self.observer.accelerating]
        return WholeState(self.rest.angle_rad + turned, self.frequency_hz(state), injection)

    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        network = self.rest.network
        frequency = np.where(network.has_machine, whole.frequency_hz, 0.0)
        return np.sin(network.line_angles(whole.angle_rad)), frequency, whole.injection_pu.copy()
