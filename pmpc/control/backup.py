"""The backup controller: too slow to feed an oscillation, yet able to hold the band.

It gives all the power that the band needs.
"""

from math import exp, inf, nan
from typing import NamedTuple

from pmpc.basics.arrays import Record
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, sign


class BackupLaw(NamedTuple):
    """The settings of one device's backup controller.

    It models its bus as a single rotating mass, which all devices move together.
    """

    mass: float  # M
    rate: float  # in rad/s, of its observer
    low_hz: float  # the edges that it aims at
    high_hz: float
    threshold_low_hz: float
    threshold_high_hz: float
    least_pu: float
    most_pu: float


class Mass(NamedTuple):
    """The frequency and the accelerating power that a backup controller's observer estimates."""

    frequency: float = nan
    accelerating: float = 0.0
    way: float = 0.0  # the sign of the last command that was not zero


@kernel
def follow_mass(
    law: Record[BackupLaw],
    own: Record[Mass],
    watched_hz: float,
    output: float,
    span_s: float,
    faster: float,
) -> None:
    """Update a device's observer with the watched frequency, `span_s` after the last update.

    Both poles of the observer lie at `faster` times the law's rate, whatever the span.
    """
    if not abs(own.frequency) < inf:
        own.frequency = watched_hz
        return
    own.frequency += span_s * (own.accelerating + output) / law.mass
    kept = exp(-faster * law.rate * span_s)
    innovation = watched_hz - own.frequency
    if span_s > 0 and abs(innovation) < inf:
        own.frequency += (1 - kept**2) * innovation
        own.accelerating += (1 - kept) ** 2 * law.mass * innovation / span_s


@kernel
def without_reversal(
    law: Record[BackupLaw], own: Record[Mass], watched_hz: float, command: float
) -> float:
    """The command, or 0 if it would absorb power while the deficit lasts, or the reverse.

    That could only answer the device's own overshoot, and would start an oscillation. Outside the
    band, it is let through.
    """
    is_inside = law.low_hz <= watched_hz <= law.high_hz
    if is_inside and command * own.way < 0 and own.accelerating * own.way < 0:
        return 0.0
    if command != 0:
        own.way = sign(command)
    return command


@kernel
def backup_command(law: Record[BackupLaw], own: Record[Mass]) -> float:
    """It cancels the accelerating power, and lets frequency approach the band's edge at half the
    rate of the observer."""
    gain = law.mass * law.rate / 2
    wanted = 0.0
    if own.frequency <= law.threshold_low_hz:
        wanted = max(gain * (law.low_hz - own.frequency) - own.accelerating, 0.0)
    elif own.frequency >= law.threshold_high_hz:
        wanted = min(gain * (law.high_hz - own.frequency) - own.accelerating, 0.0)
    return clip(wanted, law.least_pu, law.most_pu)
