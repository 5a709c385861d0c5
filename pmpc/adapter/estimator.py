"""The public estimator interface, which works on Measurements, around a region's array filter."""

from collections.abc import Callable
from dataclasses import dataclass
from math import nan
from typing import NamedTuple, Protocol

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.errors import InputError
from pmpc.control.device_model import DeviceModelMemory
from pmpc.control.filters import Estimate
from pmpc.design.metered import MeterView
from pmpc.network.measurement import Measurement, changed
from pmpc.network.network import Network


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


class KalmanEstimator:
    """A region's own filter, as `control.estimator` gets it."""

    def __init__(self, view: MeterView) -> None:
        self._view, self._memory = view, view.observer.start()
        self.meters = view.meters
        self.buses = [bus.number for bus in view.problem.buses]

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        return self._view.uncertainty_hz(bus)

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        view = self._view
        delivered, output = delivered_pu[view.devices], now.delivered_pu[view.devices]
        readings = view.readings(now)
        estimate = view.observer.estimate(self._memory, now.time_s, readings, delivered, output)
        return changed(now, **view.shown(estimate.source, output)._asdict())


@dataclass(frozen=True, eq=False)
class UsersFilter:
    """The user's estimator, in the place of a region's filter. It is its own memory."""

    make: Callable[[KalmanEstimator], Estimator]
    view: MeterView
    network: Network

    def start(self) -> Estimator:
        return self.make(KalmanEstimator(self.view))

    def update(
        self, memory: Estimator, time_s: float, readings: Floats, devices: DeviceModelMemory
    ) -> Estimate:
        output, delivered = np.zeros((2, len(self.network.buses)))
        output[self.view.devices] = devices.output
        delivered[self.view.devices] = devices.delivered
        shown = self.view.shown_readings(readings)
        seen = changed(blank(time_s, self.network, output), time_s, **shown)
        whole = memory.step(seen, delivered)
        if not isinstance(whole, Measurement):
            raise InputError("control.estimator: its step must return a pmpc.Measurement")
        return self.view.taken(whole, devices.output)


def blank(time_s: float, network: Network, output_pu: Floats) -> Measurement:
    """A Measurement that holds only the time and the devices' power, with NaN for the grid's
    state."""
    unknown = network.unknown
    return Measurement(time_s, network, unknown, unknown, unknown, delivered_pu=output_pu)


class Estimates(NamedTuple):
    """What the regions took the grid to be at a sample. It is made whole only if it is read, and a
    run needs no more than its frequencies. Each list is by region."""

    time_s: float
    network: Network
    views: list[MeterView]
    own: list[Ints]  # the indices of the region's buses
    sources: list[Floats | Measurement]  # our filter's state, or what the user's estimator gave
    outputs: list[Floats]  # the power of the region's devices

    def of_region(self, at: int) -> Measurement:
        if isinstance(source := self.sources[at], Measurement):
            return source
        output = np.zeros(len(self.network.buses))
        output[self.views[at].devices] = self.outputs[at]
        state = self.views[at].shown(source, self.outputs[at])
        return changed(blank(self.time_s, self.network, output), **state._asdict())

    def whole(self) -> Measurement:
        """One Measurement with each bus as its own region sees it, and NaN at buses in no
        region."""
        angle, frequency, injection = np.full((3, len(self.network.buses)), nan)
        output = np.zeros(len(self.network.buses))
        for at, own in enumerate(self.own):
            seen = self.of_region(at)
            angle[own] = seen.angle_rad[own]
            frequency[own] = seen.frequency_hz[own]
            injection[own] = seen.injection_pu[own]
            output[self.views[at].devices] = self.outputs[at]
        state = angle, frequency, injection
        return Measurement(self.time_s, self.network, *state, delivered_pu=output)

    def frequency_hz(self) -> Floats:
        frequency = self.network.unknown.copy()
        for view, own, source in zip(self.views, self.own, self.sources, strict=True):
            seen = (
                source.frequency_hz
                if isinstance(source, Measurement)
                else view.frequency_hz(source)
            )
            frequency[own] = seen[own]
        return frequency
