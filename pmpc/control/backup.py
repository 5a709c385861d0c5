"""The backup controller: too slow to feed an oscillation, yet able to hold the band.

It gives all the power that the band needs.
"""

from math import exp, inf, nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, Ints, Records
from pmpc.basics.jit import kernel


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
def follow_masses(
    laws: Records,
    masses: Records,
    columns: Ints,
    watched: Floats,
    output: Floats,
    span_s: float,
    faster: float,
) -> None:
    """Update each device's observer with the watched frequency, `span_s` after the last update.

    Both poles of the observer lie at `faster` times the law's rate, whatever the span.
    """
    for at in range(len(laws)):
        law, own, frequency = laws[at], masses[at], watched[columns[at]]
        if not abs(own.frequency) < inf:
            own.frequency = frequency
            continue
        own.frequency += span_s * (own.accelerating + output[at]) / law.mass
        kept, innovation = exp(-faster * law.rate * span_s), frequency - own.frequency
        if span_s > 0 and abs(innovation) < inf:
            own.frequency += (1 - kept**2) * innovation
            own.accelerating += (1 - kept) ** 2 * law.mass * innovation / span_s


@kernel
def withhold_reversals(
    laws: Records, masses: Records, columns: Ints, watched: Floats, command: Floats
) -> None:
    """Set to zero a command that would absorb power while the deficit lasts, or the reverse.

    It could only answer the device's own overshoot, and would start an oscillation. Outside the
    band, it is let through.
    """
    for at in range(len(laws)):
        law, own = laws[at], masses[at]
        is_inside = law.low_hz <= watched[columns[at]] <= law.high_hz
        if is_inside and command[at] * own.way < 0 and own.accelerating * own.way < 0:
            command[at] = 0.0
        elif command[at] != 0:
            own.way = np.sign(command[at])


@kernel
def backup_command(laws: Records, masses: Records, command: Floats) -> None:
    """Write the backup controller's commands into `command`.

    Each cancels the accelerating power, and lets frequency approach the band's edge at half the
    rate of the observer.
    """
    for at in range(len(laws)):
        law, own = laws[at], masses[at]
        gain, wanted = law.mass * law.rate / 2, 0.0
        if own.frequency <= law.threshold_low_hz:
            wanted = max(gain * (law.low_hz - own.frequency) - own.accelerating, 0.0)
        elif own.frequency >= law.threshold_high_hz:
            wanted = min(gain * (law.high_hz - own.frequency) - own.accelerating, 0.0)
        command[at] = min(max(wanted, law.least_pu), law.most_pu)
