"""A region's step as a matrix, read off its own kernels while a lasting deficit binds its bands."""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.control.device_model import follow_devices
from pmpc.control.filters import ROTOR_METERS
from pmpc.control.line_caps import LineCaps
from pmpc.control.region import Inputs, Memory, RegionDesign, start_memory
from pmpc.control.step import estimate_state, follow_estimate, set_parameters
from pmpc.control.timing import TimingFinder
from pmpc.design.law import law_of
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.probing import slopes_of, steady_filter
from pmpc.devices.bank import Device, table_of_devices

# An offset that keeps a signal on one side of a kink, whatever is perturbed.
_FAR = 2.0**22


class LinearStep(NamedTuple):
    """The region's next states, and then its new commands (rows), from each of these (columns)."""

    states: Floats
    sent: Floats  # its past commands, by age and by device
    readings: Floats
    reports: Floats
    mean: Floats  # price
    prices: slice  # where the buses' prices lie among the states


class LinearRegion:
    def __init__(self, located: LocatedDesign) -> None:
        self.located, design = located, located.design
        longest = int(design.devices.devices["delay_s"].max() / design.step_s + 1e-9)
        self.steps_back = longest + 2  # the past commands that its step depends on
        self._steps: dict[tuple[bool, bytes, bytes], LinearStep] = {}

    def step(self, reads: bool, there: Bools, sharers: Bools) -> LinearStep:
        """At a step with or without readings. Only the readings that are `there` ever come, and
        only the `sharers` take power over."""
        if (key := (reads, there.tobytes(), sharers.tobytes())) not in self._steps:
            design = _without_limits(self.located.design, sharers)
            self._steps[key] = self._probed(design, reads, there)
        return self._steps[key]

    def _probed(self, design: RegionDesign, reads: bool, there: Bools) -> LinearStep:
        strategy, count = self.located.strategy, len(self.located.devices)
        there = there if design.filter.reads == ROTOR_METERS else np.ones_like(there)
        memory = start_memory(design, strategy.problem, strategy.compiled)
        _settle(design, memory, reads, there)
        inputs = Inputs(np.where(there & reads, 0.0, nan), np.zeros(count), np.zeros(0))
        values, devices = np.zeros(design.posing.places.decisions), memory.devices

        def step() -> None:
            memory.command[:] = devices.simulated.sent[0]
            follow_devices(design.devices, devices, design.step_s, inputs.reports)
            estimate_state(design, memory, inputs.readings)  # the screen lets sound readings pass
            if len(design.trend.noise):  # which extrapolates towards the side of the frequency
                memory.estimate.frequency[:] -= 2.0**10
            follow_estimate(design, memory, inputs.across_rad)
            set_parameters(design, memory, inputs, values)

        shares = len(design.sharing.sharers) > 0
        prices = memory.sharing.prices["own"][: count * shares]
        states = [
            prices,
            memory.sharing.number("smooth_mean")[:shares],
            devices.simulated.states["output"],
            devices.reports["apart"],
            memory.filter.state,
            memory.trend.slow,
            memory.trend.smooth,
        ]
        sent = devices.simulated.sent[: self.steps_back].reshape(-1)
        reports = inputs.reports if reads else np.zeros(count)
        given = [sent, inputs.readings, reports, memory.sharing.number("mean")]
        slopes = slopes_of(step, memory, [*states, *given], [*states, values])

        size, law = sum(map(len, states)), law_of(strategy)
        places = strategy.compiled.parameters
        commands = sum(own @ slopes[size:][places[name]] for name, own in law.items())
        ends = np.cumsum([size, *map(len, given[:-1])])
        own, by_sent, by_reading, by_report, by_mean = np.hsplit(
            np.vstack([slopes[:size], commands]), ends
        )
        return LinearStep(own, by_sent, by_reading, by_report, by_mean, slice(len(prices)))


def _without_limits(design: RegionDesign, sharers: Bools) -> RegionDesign:
    """The design where no limit binds, the trend counts in full, and each edge moves both ways."""
    timed = (Device(each.delay_s, each.lag_s) for each in design.devices.devices)
    table, edges = design.sharing.sharers.copy(), design.edges.edges.copy()
    table["least_pu"], table["most_pu"], table["has_storage"] = -inf, inf, False
    table["gain"] *= sharers
    edges["most_sharing_hz"] = edges["most_hz"] = inf
    return design.replace(
        devices=design.devices.replace(devices=table_of_devices(timed)),
        trend=design.trend.replace(noise=0 * design.trend.noise - _FAR, first_ahead_s=None),
        sharing=design.sharing.replace(sharers=table if sharers.any() else None),
        edges=design.edges.replace(edges=edges, change_hz=inf),
        caps=LineCaps(),
        timing=TimingFinder(),
    )


def _settle(design: RegionDesign, memory: Memory, reads: bool, there: Bools) -> None:
    """Put a memory in the middle of a run, with every bus short of the mean price."""
    memory.filter = steady_filter(design.filter, there)
    memory.time_s, memory.span_s = 0.0, design.step_s
    bank = memory.devices.simulated
    bank.sent_s[:] = -design.step_s * floats(range(len(bank.sent_s)))
    memory.devices.reports["most_asked"] = inf
    memory.devices.report_s = -inf if reads else inf
    memory.sharing.mean = memory.sharing.smooth_mean = 2.0**10
    memory.sharing.silent_s = 0.0
