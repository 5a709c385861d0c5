"""The public estimator interface, which works on Measurements, around a region's array filter."""

from dataclasses import replace
from math import inf
from typing import Any, Protocol

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError
from pmpc.basics.structs import EMPTY
from pmpc.control.filters import Estimate, run_filter, start_filter
from pmpc.control.region import Memory
from pmpc.design.measurement_model import readings_of
from pmpc.design.metered import MeterView
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network


class Estimator(Protocol):
    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        """The whole state at a sample. `now` holds only the new readings, with NaN elsewhere.
        `delivered_pu` is what the devices are believed to have given each bus since the last."""


class KalmanEstimator:
    """A region's own filter, as `control.estimator` gets it."""

    def __init__(self, view: MeterView) -> None:
        self._view, self._memory = view, start_filter(view.observer)
        self._time_s = -inf
        self.meters = view.meters
        self.buses = [bus.number for bus in view.problem.buses]

    def uncertainty_hz(self, bus: int) -> float:
        """The standard deviation of the error in a bus's frequency."""
        return self._view.uncertainty_hz(bus)

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        view = self._view
        delivered, output = delivered_pu[view.devices], now.delivered_pu[view.devices]
        span_s, self._time_s = max(now.time_s - self._time_s, 0.0), now.time_s
        given = readings_of(view, now), floats(delivered), output
        estimate = Estimate(EMPTY, EMPTY, EMPTY, np.zeros(len(view.observer.matrix)))
        run_filter(view.observer, self._memory, now.time_s, span_s, *given, estimate)
        return replace(now, **view.shown(self._memory.state, output)._asdict())


def ask(estimator: Estimator, view: MeterView, network: Network, memory: Memory) -> Measurement:
    """Run a user's estimator in the place of a region's filter. Returns the state that it gives."""
    output, delivered = np.zeros((2, len(network.buses)))
    output[view.devices], delivered[view.devices] = memory.devices.output, memory.devices.delivered
    shown: dict[str, Any] = view.shown_readings(memory.log.counted)
    whole = estimator.step(replace(blank(memory.time_s, network, output), **shown), delivered)
    if not isinstance(whole, Measurement):
        raise InputError("control.estimator: its step must return a pmpc.Measurement")
    memory.estimate = view.taken(whole, memory.devices.output)
    return whole


def blank(time_s: float, network: Network, output_pu: Floats) -> Measurement:
    """A Measurement that holds only the time and the devices' power, with NaN for the grid's
    state."""
    unknown = network.unknown
    return Measurement(float(time_s), network, unknown, unknown, unknown, delivered_pu=output_pu)
