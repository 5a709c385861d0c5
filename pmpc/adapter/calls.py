"""Checks on how a controller is called, for the mistakes that a loop of one's own can make."""

from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.errors import InputError
from pmpc.control.phase_screening import WIDEST_RAD
from pmpc.design.constants import LARGEST_DEVIATION
from pmpc.network.measurement import Measurement

_IN_A_ROW = 5  # calls at another interval than the step, which are more than a lost frame or two
_TOLERANCE = 1.5  # the factor by which an interval may differ from the step


class Pace:
    """Notices calls that come neither once a step, nor once a reading."""

    def __init__(self, step_s: float, stride: int) -> None:
        self._step_s, self._stride = step_s, stride
        self._last_s, self._count = inf, 0
        self.warnings: list[str] = []

    def follow(self, time_s: float) -> None:
        span_s, self._last_s = time_s - self._last_s, time_s
        if span_s <= 0:
            return
        is_regular = 1 / _TOLERANCE < span_s / self._step_s < self._stride * _TOLERANCE
        self._count = 0 if is_regular else self._count + 1
        if self._count == _IN_A_ROW and not self.warnings:
            self.warnings.append(
                f"The controller is called every {1e3 * span_s:.3g} ms, but it is designed and "
                f"checked for a step of {1e3 * self._step_s:g} ms. Set control.step_s to the "
                "interval of the calls."
            )


def require_radians(phases_rad: Floats) -> None:
    if (np.abs(phases_rad) > WIDEST_RAD).any():
        raise InputError(
            f"a PMU reads a phase of {np.nanmax(np.abs(phases_rad)):.4g}, which is past ±π; give "
            "Measurement.phase_rad in radians and wrapped, and not in degrees"
        )


def has_deviations(now: Measurement, read: Ints) -> bool:
    """Whether any of these meters reads a frequency. One that is no deviation is refused."""
    readings_hz, nominal_hz = now.frequency_hz[read], now.network.nominal_hz
    known = readings_hz[np.isfinite(readings_hz)]
    if len(known) and (np.abs(known / nominal_hz - 1) < LARGEST_DEVIATION).all():
        raise InputError(
            f"the meters read about {known.mean():.4g} Hz, which is not a deviation; give "
            f"Measurement.frequency_hz less the nominal {nominal_hz:g} Hz"
        )
    return len(known) > 0
