"""Whether a recorded signal has a sustained oscillation."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pmpc.basics.arrays import Floats

_TURNS = 3  # in each of the last two thirds, without which it is a transient and no oscillation
_LASTING = 0.88  # of its size in the third before, above which it does not die away
_LARGE, _HALVED = 10, 0.5  # one of so many times the least size beats, and must halve
_GROWING = 1.5  # times its size in the third before
_REGULAR = 0.5  # the correlation with itself a period later, which noise does not reach
_SLOW_S = (1.5, 0.4)  # about the periods of an inter-area mode, and of a local one
_LEAST_SAMPLES = 30


class Oscillation(NamedTuple):
    size: float  # from peak to peak
    frequency_hz: float
    grows: bool


def sustained_oscillation(
    values: Floats, step_s: float, least: float, noisy: bool
) -> Oscillation | None:
    """Looks for one in the samples since the last event. It counts from the size `least`, and with
    noise it must also be regular. A fast oscillation may ride on a slow one that dies away, so the
    slower parts are subtracted in turn."""
    parts = (values, *(_faster_than(values, round(span_s / step_s)) for span_s in _SLOW_S))
    return next(filter(None, (_lasting(part, step_s, least, noisy) for part in parts)), None)


def _faster_than(values: Floats, width: int) -> Floats:
    """The values without their moving mean, wherever that has its whole width."""
    fast = values - ndimage.uniform_filter1d(values, max(width, 3))
    return fast[width // 2 : len(values) - width // 2]


def _lasting(values: Floats, step_s: float, least: float, noisy: bool) -> Oscillation | None:
    if (third := len(values) // 3) < _LEAST_SAMPLES or not np.ptp(values[-third:]) > least:
        return None
    before, last = (_without_trend(part) for part in np.split(values[-2 * third :], 2))
    turns = [_turns(part) for part in (before, last)]
    if np.ptp(last) <= least or min(turns) < _TURNS:
        return None
    end = last[len(last) // 2 :]  # one that has only just died away is over too
    lasting = _HALVED if np.ptp(last) > _LARGE * least else _LASTING
    if last.std() < lasting * before.std() or np.ptp(end) < np.ptp(last) / 2:
        return None
    if noisy and _regularity(np.append(before, last)) < _REGULAR:
        return None
    spectrum = np.abs(np.fft.rfft(np.append(before, last), 16 * third))
    frequency_hz = float(spectrum.argmax() / (16 * third * step_s))
    return Oscillation(float(np.ptp(last)), frequency_hz, last.std() > _GROWING * before.std())


def _without_trend(values: Floats) -> Floats:
    times = np.linspace(-1, 1, len(values))
    return values - np.polynomial.Polynomial.fit(times, values, 1)(times)


def _turns(values: Floats) -> int:
    """How often it passes from the lowest third of its range to the highest, or back."""
    low, high = values.min() + np.ptp(values) * np.array([1, 2]) / 3
    sides = np.select([values < low, values > high], [-1, 1])
    return int(np.count_nonzero(np.diff(sides[sides != 0])))


def _regularity(values: Floats) -> float:
    """The highest correlation with itself, once that has been negative."""
    count = len(values)
    sums = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * count)) ** 2)[: count // 2]
    correlation = sums / sums[0]
    return float(correlation[np.argmax(correlation < 0) :].max()) if correlation.min() < 0 else 0.0
