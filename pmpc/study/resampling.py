"""Brings recorded readings onto the samples of a controller."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats

_SAME = 1e-3  # of an interval, within which two times are the same
_JITTER = 0.25  # of an interval, by which a time stamp may be rounded
_GAP = 1.5  # intervals, past which two readings are not joined


class Frames(NamedTuple):
    """The regular times at which some readings were taken."""

    times_s: Floats  # of every row of the recording
    first_s: float
    interval_s: float


def frames_of(readings: pd.DataFrame) -> Frames:
    """Time stamps are often rounded to a millisecond, which would show as a jitter of the phase. So
    each is moved onto the frame rate, if all of them are close to it."""
    times_s = floats(readings.index)
    read_s = times_s[readings.notna().any(axis=1)]
    spans_s = np.diff(read_s)
    usual_s = spans_s[
        np.abs(spans_s / np.quantile(spans_s, 0.25, method="lower") - 1) < 0.45
    ].mean()
    interval_s = float(np.ptp(read_s) / np.round(spans_s / usual_s).sum())
    rate = round(1 / interval_s)
    for each_s in ([1 / rate] if rate else []) + [interval_s]:
        counts = (read_s - read_s[0]) / each_s
        if (np.abs(counts - np.round(counts)) < _JITTER).all():
            snapped_s = read_s[0] + each_s * np.round(counts)
            return Frames(
                times_s + np.interp(times_s, read_s, snapped_s - read_s), read_s[0], each_s
            )
    return Frames(times_s, float(read_s[0]), interval_s)


def divides(interval_s: float, whole_s: float) -> bool:
    return (
        whole_s > interval_s / 2 and abs(whole_s / interval_s - round(whole_s / interval_s)) < _SAME
    )


def resampled(
    values: Floats, frames: Frames, times_s: Floats, period: float | None = None
) -> Floats:
    """The readings at these times, joined by straight lines. They are NaN within a gap.

    An angle has a `period`. One that is read at its own time stays exactly as it is.
    """
    known_s, known = frames.times_s[np.isfinite(values)], values[np.isfinite(values)]
    if len(known) < 2:
        return np.full(len(times_s), np.nan)
    slack_s = _SAME * frames.interval_s
    after = np.searchsorted(known_s, times_s - slack_s).clip(0, len(known) - 1)
    before = np.maximum(after - 1, 0)
    span_s, rise = known_s[after] - known_s[before], known[after] - known[before]
    if period:
        rise = (rise + period / 2) % period - period / 2
    share = (times_s - known_s[before]) / np.where(span_s > 0, span_s, np.nan)
    is_joined = (span_s < _GAP * frames.interval_s) & (share >= 0) & (share <= 1)
    joined = np.where(is_joined, known[before] + share * rise, np.nan)
    return np.where(np.abs(known_s[after] - times_s) <= slack_s, known[after], joined)
