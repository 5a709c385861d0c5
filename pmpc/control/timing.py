"""Finds each device's true delay and lag from its own reports of its power.

The commands drive a bank of simulated devices, one for each lag that is tried. Their past outputs
stand for each delay that is tried. The pair whose output has been closest to the reports is the
measured timing. The believed timing is among the pairs, so right beliefs fit without any error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Record, Records, floats, records
from pmpc.basics.jit import kernel
from pmpc.control import constants as k
from pmpc.devices.bank import Device, DeviceBank

_SAME_S = 1e-9


class _Fit(NamedTuple):
    """What is known of one device."""

    report: float = 0.0  # its last
    asked_s: float = -inf  # when it was last asked for any power
    listened_s: float = 0.0  # for how long it has been asked for power
    responses: float = 0  # how many of its reports have shown power
    energy: float = 0.0  # the sum of the squares of its reports
    delay_s: float = nan
    lag_s: float = nan
    misfit: float = inf  # the least share of `energy` that any timing has left unexplained


@dataclass
class TimingMemory:
    trials: DeviceBank  # by device, and then by lag
    outputs: Floats  # of the trials, by past step: a ring
    errors: Floats  # the sums of their squares, by device, delay and lag
    fits: Records
    step: int = 0
    first_s: float = inf
    time_s: float = -inf
    report_s: float = -inf
    listens_until_s: float = -inf
    is_mistimed: bool = False  # whether a device's reports rule out all timings within the margins


@dataclass(frozen=True, eq=False)
class TimingFinder:
    trials: list[Device]
    delays_s: Floats  # that are tried, by device
    lags_s: Floats
    steps_apart: int  # from one of those delays to the next
    within_margins: Bools  # by device, delay and lag
    step_s: float
    every_s: float  # the time after which a report is new, even if it is the same

    @classmethod
    def of(cls, believed: Sequence[Device], step_s: float, every_s: float) -> "TimingFinder":
        """One that only measures. `with_margins` makes it raise the alarm."""
        apart = max(round(k.DELAYS_APART_S / step_s), 1)
        apart_s, count = apart * step_s, len(believed)
        delay_s, lag_s = floats([(each.delay_s, each.lag_s) for each in believed]).reshape(-1, 2).T
        first_s = np.maximum(delay_s - np.floor(delay_s / apart_s + _SAME_S) * apart_s, 0)
        longest_s = delay_s.max(initial=0) + k.MORE_DELAY_S
        delays_s = first_s[:, None] + np.arange(0, longest_s + apart_s, apart_s)
        lags_s = np.tile(floats(k.LAGS_S), (count, 1))
        lags_s[np.arange(count), np.abs(lags_s - lag_s[:, None]).argmin(axis=1)] = lag_s
        trials = [
            device._replace(delay_s=least_s, lag_s=lag)
            for device, least_s, lags in zip(believed, first_s, lags_s, strict=True)
            for lag in lags
        ]
        anything = np.ones((*delays_s.shape, lags_s.shape[1]), dtype=bool)
        return cls(trials, delays_s, lags_s, apart, anything, step_s, every_s)

    def with_margins(
        self, believed: Sequence[Device], sooner_s: float, later_s: float
    ) -> "TimingFinder":
        """Both the delay and the sum of delay and lag must lie within these of the believed."""
        delay_s = self.delays_s[:, :, None] - floats([d.delay_s for d in believed])[:, None, None]
        lag_s = self.lags_s[:, None, :] - floats([d.lag_s for d in believed])[:, None, None]
        least_s, most_s = np.minimum(delay_s, delay_s + lag_s), np.maximum(delay_s, delay_s + lag_s)
        within = (least_s >= -sooner_s - _SAME_S) & (most_s <= later_s + _SAME_S)
        return replace(self, within_margins=within)

    def start(self) -> TimingMemory:
        devices, delays, lags = self.within_margins.shape
        return TimingMemory(
            DeviceBank(self.trials),
            np.zeros((delays * self.steps_apart, devices, lags)),
            np.zeros((devices, delays, lags)),
            records(_Fit, [_Fit()] * devices),
        )

    def follow(self, memory: TimingMemory, time_s: float, reports: Floats) -> None:
        memory.first_s, span_s = min(memory.first_s, time_s), time_s - memory.time_s
        memory.time_s = time_s
        is_due = time_s - memory.report_s >= self.every_s
        if _take_reports(memory.fits, reports) or is_due:
            memory.report_s = time_s
        if time_s > memory.listens_until_s or span_s <= 0:
            return
        output = memory.trials.advance(time_s - memory.first_s)[2].reshape(self.lags_s.shape)
        for _ in range(min(max(round(span_s / self.step_s), 1), len(memory.outputs))):
            memory.step += 1
            memory.outputs[memory.step % len(memory.outputs)] = output
        if memory.report_s == time_s:
            past = memory.outputs, memory.step, self.steps_apart
            _add_errors(memory.fits, time_s, *past, memory.errors)
            tried = self.within_margins, self.delays_s, self.lags_s
            memory.is_mistimed = _judge(memory.fits, memory.errors, *tried)

    def send(self, memory: TimingMemory, command: Floats) -> None:
        if _listens(memory.fits, command, memory.time_s, self.step_s):
            if memory.time_s > memory.listens_until_s:
                memory.trials.advance(memory.time_s - memory.first_s)
            memory.listens_until_s = memory.time_s + k.ECHO_S
        if memory.time_s <= memory.listens_until_s:
            memory.trials.send(command.repeat(self.lags_s.shape[1]))

    def prepare(self) -> None:
        """Load the kernels."""
        memory, count = self.start(), len(self.lags_s)
        for step in range(2):
            self.follow(memory, step * self.step_s, np.full(count, float(step)))
            self.send(memory, np.ones(count))

    def measured(self, memory: TimingMemory) -> Floats:
        """Each device's delay and lag, in rows. They are NaN until its reports have shown them."""
        return np.column_stack([memory.fits["delay_s"], memory.fits["lag_s"]])


class NoTimingFinder(TimingFinder):
    """With the paper's equipment, no device has a delay to find."""

    def __init__(self) -> None:
        none = np.zeros((0, 0))
        super().__init__([], none, none, 0, np.zeros((0, 0, 0), dtype=bool), 0.0, 0.0)

    def follow(self, memory: TimingMemory, time_s: float, reports: Floats) -> None:
        pass

    def send(self, memory: TimingMemory, command: Floats) -> None:
        pass


@kernel
def _take_reports(fits: Records, reports: Floats) -> bool:
    """Returns whether any has changed."""
    has_changed = False
    for at in range(len(fits)):
        has_changed |= abs(reports[at] - fits[at].report) > 0
        fits[at].report = reports[at]
    return has_changed


@kernel
def _listens(fits: Records, command: Floats, time_s: float, step_s: float) -> bool:
    """Whether power is asked of a device whose timing is still being measured."""
    listens = False
    for at in range(len(fits)):
        if command[at] != 0:
            fits[at].listened_s += step_s
            if fits[at].listened_s <= k.LISTENING_S:
                fits[at].asked_s, listens = time_s, True
    return listens


@kernel
def _add_errors(
    fits: Records, time_s: float, outputs: Floats, step: int, apart: int, errors: Floats
) -> None:
    for at in range(len(fits)):
        own = fits[at]
        if own.listened_s > k.LISTENING_S or time_s > own.asked_s + k.ECHO_S:
            continue
        if not abs(own.report) < inf:
            continue
        own.responses += own.report != 0
        own.energy += own.report**2
        for delay in range(errors.shape[1]):
            then = outputs[(step - delay * apart) % len(outputs), at]
            for lag in range(errors.shape[2]):
                errors[at, delay, lag] += (then[lag] - own.report) ** 2


@kernel
def _judge(fits: Records, errors: Floats, within: Bools, delays_s: Floats, lags_s: Floats) -> bool:
    """Enter each device's best timing. Returns whether any device is outside the margins."""
    is_mistimed = False
    for at in range(len(fits)):
        own = fits[at]
        if own.responses >= k.LEAST_RESPONSES and own.listened_s <= k.LISTENING_S:
            is_mistimed |= _judge_one(own, errors[at], within[at], delays_s[at], lags_s[at])
    return is_mistimed


@kernel
def _judge_one(
    own: Record, errors: Floats, within: Bools, delays_s: Floats, lags_s: Floats
) -> bool:
    """Reports that no timing explains as well as the earlier ones say nothing. Such are those of a
    device that has tripped."""
    best, best_within, best_delay, best_lag = inf, inf, 0, 0
    for delay in range(errors.shape[0]):
        for lag in range(errors.shape[1]):
            if errors[delay, lag] < best:
                best, best_delay, best_lag = errors[delay, lag], delay, lag
            if within[delay, lag]:
                best_within = min(best_within, errors[delay, lag])
    if best > min(k.MISFIT, k.RULED_OUT * own.misfit + k.MISFIT**2) * own.energy:
        return False
    own.misfit = min(own.misfit, best / own.energy)
    own.delay_s, own.lag_s = delays_s[best_delay], lags_s[best_lag]
    return bool(best_within > k.RULED_OUT * best + k.MISFIT / k.RULED_OUT * own.energy)
