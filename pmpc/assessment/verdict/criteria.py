"""What a run is held to. A new criterion is one subclass, which says what must lie within bounds.

With bounds of 0, a criterion is also a gauge: its worst value is then the largest either way.
"""

from abc import ABC, abstractmethod
from math import inf, nan
from typing import Any, ClassVar

import numpy as np

from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places, Trace
from pmpc.basics.arrays import Floats, floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.schedule import SLACK_S


class Criterion(ABC):
    """Its arrays have a value for each of the places that it is judged `at`."""

    key: ClassVar[str]  # in [limits]
    is_level: ClassVar[bool] = True  # whether it is in Hz, and can be broken by a slow drift

    def __init__(self, places: Places, at: str, bounds: Any = (0.0, 0.0)) -> None:
        """`bounds` is a pair, or one for each place."""
        self.at, count = at, len(places.nodes[at])
        self.low, self.high = np.broadcast_to(floats(bounds).reshape(-1, 2), (count, 2)).T
        self.lowest = np.full(count, nan)
        self.highest = np.full(count, nan)
        self.past = np.full(count, -inf)  # its bounds, at worst; negative while there is room
        self.worst = np.full(count, nan)  # the value then
        self.worst_s = np.full(count, nan)
        self.first_s = np.full(count, inf)  # at which it was broken
        # By sample of the last course: the least room, and the value at the place that has it.
        self.room = self.closest = np.zeros(0)

    @abstractmethod
    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        """The lowest and the highest value in each step, or NaN where none counts."""

    def beyond(self, lowest: Floats, highest: Floats) -> Floats:
        """How far these values are past the bounds."""
        return np.fmax(np.fmax(self.low - lowest, highest - self.high), -inf)

    def add(self, frequencies: JudgedFrequencies) -> None:
        time_s = frequencies.time_s
        if not len(self.past):
            self.room, self.closest = np.full(len(time_s), inf), np.full(len(time_s), nan)
            return
        lowest, highest = self.extremes(time_s, frequencies.traces[self.at])
        past = self.beyond(lowest, highest)
        values = np.where(self.low - lowest >= highest - self.high, lowest, highest)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(lowest))
        self.highest = np.fmax(self.highest, np.fmax.reduce(highest))

        at_worst = past.argmax(axis=0), np.arange(len(self.past))
        worse = past[at_worst] > self.past
        self.past = np.where(worse, past[at_worst], self.past)
        self.worst = np.where(worse, values[at_worst], self.worst)
        self.worst_s = np.where(worse, time_s[at_worst[0]], self.worst_s)
        broken_s = np.where(past > ROUNDING_HZ, time_s[:, None], inf)
        self.first_s = np.minimum(self.first_s, broken_s.min(axis=0))

        nearest = np.arange(len(time_s)), past.argmax(axis=1)
        self.room, self.closest = -past[nearest], values[nearest]

    @property
    def status(self) -> str:
        if np.isnan(self.worst).all():
            return "not reached"
        return "broken" if (self.first_s < inf).any() else "kept"


class Deviation(Criterion):
    key = "deviation_hz"

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        return trace.lowest, trace.highest


class SafeBand(Deviation):
    """The controller's own criterion."""

    key = "band"


class Sampled(Criterion):
    """A gauge of the deviation at the samples alone."""

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        return trace.hz, trace.hz


class Steady(Criterion):
    """The deviation of each centre of inertia, from some time on."""

    key = "steady_hz"

    def __init__(self, places: Places, limit_hz: float, from_s: float) -> None:
        super().__init__(places, "centre", (-limit_hz, limit_hz))
        self.from_s = from_s

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        hertz = np.where(time_s[:, None] >= self.from_s - SLACK_S, trace.hz, nan)
        return hertz, hertz


class Rocof(Criterion):
    """The mean slope over a window, which counts at the window's end."""

    key = "rocof_hz_per_s"
    is_level = False

    def __init__(
        self, places: Places, at: str, window: int, window_s: float, limit: float = 0.0
    ) -> None:
        """`window` is in steps."""
        super().__init__(places, at, (-limit, limit))
        self._window_s = window_s
        self._recent = np.full((window, len(self.past)), nan)

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        recent = np.vstack([self._recent, trace.hz])
        self._recent = recent[len(time_s) :]
        slopes = (trace.hz - recent[: len(time_s)]) / self._window_s
        return slopes, slopes
