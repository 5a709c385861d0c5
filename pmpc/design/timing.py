"""The timings that a controller has designs for, and the design of what finds the true one."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from pmpc.basics.arrays import floats, records
from pmpc.control.constants import DELAYS_APART_S, LAGS_S, MORE_DELAY_S
from pmpc.control.timing import DeviceTiming, TimingFinder
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.check import Margins
from pmpc.design.metered import every_s
from pmpc.devices.bank import Device, table_of_devices
from pmpc.scenario.control import Control

_SAME_S = 1e-9


def slower_timings(control: Control, beliefs: Beliefs) -> list[float]:
    """By how much slower than believed each design takes the devices to be. The first is 0."""
    if not (beliefs.real and beliefs.belief.adapt and control.actuated):
        return [0.0]
    believed_s = max(map(beliefs.acting_s, control.actuated))
    responses_s = [believed_s]
    while responses_s[-1] < believed_s + k.SLOWEST_S:
        responses_s.append(
            max(responses_s[-1] + k.TIMINGS_APART_S, k.NEXT_TIMING * responses_s[-1])
        )
    response_s = believed_s
    while response_s > k.TIMINGS_APART_S / 2:
        response_s = max(min(response_s - k.TIMINGS_APART_S, response_s / k.NEXT_TIMING), 0.0)
        responses_s.append(response_s)
    return [round(each - believed_s, 6) for each in responses_s]


def with_slower_devices(control: Control, beliefs: Beliefs, slower_s: float) -> Beliefs:
    """Each delay changes by this time. A device that cannot be so much faster has less lag."""
    devices = {}
    for bus in control.actuated:
        own = _believed(control, beliefs, bus)
        delay_s = own.delay_s + slower_s
        lag_s = max(own.lag_s + min(delay_s, 0.0), 0.0)
        devices[bus] = own._replace(delay_s=max(delay_s, 0.0), lag_s=lag_s)
    return replace(beliefs, devices=devices, has_devices=True)


def _believed(control: Control, beliefs: Beliefs, bus: int) -> Device:
    low, high = control.actuator(bus, beliefs.network.base_mva).hard_limit_pu
    return beliefs.devices.get(bus, Device(low=low, high=high))


def timing_finder(
    control: Control,
    first: Beliefs,
    beliefs: Beliefs,
    buses: Sequence[int],
    margins: Margins | None,
    number: int,
) -> TimingFinder:
    """For the devices at these buses, in the design with this number and these `beliefs`. All
    designs try the timings that suit the `first` beliefs, so that they can share one memory."""
    if not first.real:
        return TimingFinder()
    timings = (
        DeviceTiming(*_believed(control, beliefs, bus)[:2], first.acting_s(bus)) for bus in buses
    )
    borne_s = (margins.sooner_s, margins.later_s) if margins else (0.0, 0.0)
    sooner_s, later_s = (max(k.USED_MARGIN * each, k.DELAY_ERROR_S) for each in borne_s)
    believed = [_believed(control, first, bus) for bus in buses]
    return trying(believed, control.step_s, every_s(control, first)).replace(
        timings=records(DeviceTiming, timings),
        sooner_s=sooner_s if first.belief.adapt else inf,
        later_s=later_s if first.belief.adapt else inf,
        slower_s=slower_timings(control, first),
        design=number,
    )


def trying(believed: Sequence[Device], step_s: float, new_s: float) -> TimingFinder:
    """A finder with the timings to try, among which are the believed ones."""
    apart = max(round(DELAYS_APART_S / step_s), 1)
    apart_s, count = apart * step_s, len(believed)
    delay_s, lag_s = floats([(each.delay_s, each.lag_s) for each in believed]).T
    first_s = np.maximum(delay_s - np.floor(delay_s / apart_s + _SAME_S) * apart_s, 0)
    longest_s = delay_s.max() + MORE_DELAY_S
    delays_s = first_s[:, None] + np.arange(0, longest_s + apart_s, apart_s)
    lags_s = np.tile(floats(LAGS_S), (count, 1))
    lags_s[np.arange(count), np.abs(lags_s - lag_s[:, None]).argmin(axis=1)] = lag_s
    trials = table_of_devices(
        device._replace(delay_s=least_s, lag_s=lag)
        for device, least_s, lags in zip(believed, first_s, lags_s, strict=True)
        for lag in lags
    )
    return TimingFinder(trials, delays_s, apart, step_s, new_s)
