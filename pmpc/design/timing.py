"""The design of the timing finder: how far a device's timing may be from the believed one."""

from collections.abc import Sequence
from math import inf

from pmpc.control.timing import NoTimingFinder, TimingFinder
from pmpc.design.beliefs import Beliefs
from pmpc.design.check import Margins
from pmpc.design.constants import DELAY_ERROR_S, USED_MARGIN
from pmpc.design.metered import every_s
from pmpc.devices.bank import Device
from pmpc.scenario.control import Control


def timing_finder(
    control: Control,
    beliefs: Beliefs,
    buses: Sequence[int],
    margins: Margins | None,
    inherited: TimingFinder | None = None,
) -> TimingFinder:
    """For the devices at these buses. One that is `inherited` from an earlier design keeps the
    timings that it tries, so that its memory stays valid."""
    if not beliefs.real:
        return NoTimingFinder()
    believed = []
    for bus in buses:
        own = control.actuator(bus, beliefs.network.base_mva)
        low, high = own.limit_pu if own.saturates else (-inf, inf)
        believed.append(beliefs.devices.get(bus, Device(low=low, high=high)))
    finder = inherited or TimingFinder.of(believed, control.step_s, every_s(control, beliefs))
    if not beliefs.belief.adapt:
        return finder
    sooner_s, later_s = (margins.sooner_s, margins.later_s) if margins else (0.0, 0.0)
    borne_s = (max(USED_MARGIN * each, DELAY_ERROR_S) for each in (sooner_s, later_s))
    return finder.with_margins(believed, *borne_s)
