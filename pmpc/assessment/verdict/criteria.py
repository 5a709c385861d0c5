"""What a run is held to. A new criterion is one subclass, which says what must lie within bounds.

With bounds of 0, a criterion is also a gauge: its worst value is then the largest either way.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from math import inf, nan
from typing import Any, ClassVar

import numpy as np

from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places, Trace
from pmpc.basics.arrays import Floats, floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem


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
    """The controller's own criterion. A protected bus that loses its supply has not kept it."""

    key = "band"

    def __init__(self, places: Places, bands: Any) -> None:
        super().__init__(places, "protected", bands)
        self._nodes = places.nodes["protected"]
        self.dead = np.zeros(len(self._nodes), dtype=bool)

    def add(self, frequencies: JudgedFrequencies) -> None:
        super().add(frequencies)
        self.dead = ~frequencies.network.energized[self._nodes]
        self.first_s = np.minimum(self.first_s, np.where(self.dead, frequencies.time_s[0], inf))


class LostLoad(Criterion):
    """The load of the islands that have lost their supply, in MW. It counts for the whole grid."""

    key = "lost_mw"
    is_level = False

    def __init__(self, places: Places, system: PowerSystem, limit_mw: float) -> None:
        super().__init__(places, "grid", (-inf, limit_mw))
        self._lost_mw = lru_cache(1)(system.lost_load_mw)

    def add(self, frequencies: JudgedFrequencies) -> None:
        lost_mw = np.full((len(frequencies.time_s), 1), self._lost_mw(frequencies.network))
        super().add(frequencies._replace(traces={"grid": Trace(lost_mw, lost_mw, lost_mw)}))

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        return trace.lowest, trace.highest


class Angle(Criterion):
    """The largest angle across any line that is in service, in degrees."""

    key = "angle_deg"
    is_level = False

    def __init__(self, places: Places, limit_deg: float) -> None:
        super().__init__(places, "lines", (-inf, limit_deg))
        self.line = ""  # which has had the worst

    def add(self, frequencies: JudgedFrequencies) -> None:
        network, lines = frequencies.network, slice(frequencies.network.line_count)
        angles = network.line_angles(frequencies.angle_rad)[:, lines]
        is_live = (network.susceptance * network.energized[network.start])[lines] != 0
        across = np.where(is_live, np.degrees(np.abs(angles)), 0)
        largest = np.fmax.reduce(across, axis=1, initial=0)[:, None]
        if across.size and not largest.max() <= self.highest[0]:
            self.line = network.line_names[np.fmax.reduce(across, initial=0).argmax()]
        super().add(frequencies._replace(traces={"lines": Trace(largest, largest, largest)}))

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        return trace.lowest, trace.highest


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
    """The mean slope over a window, which counts at the window's end. Before 0 s, frequency stood
    still."""

    key = "rocof_hz_per_s"
    is_level = False

    def __init__(
        self,
        places: Places,
        at: str,
        window: int,
        window_s: float,
        limit: float = 0.0,
        from_s: float = 0.0,
    ) -> None:
        """`window` is in steps. The limit is not known to be kept until `from_s`."""
        super().__init__(places, at, (-limit, limit))
        self._window, self._window_s, self.from_s = window, window_s, from_s
        self._recent: Floats | None = None
        self._end_s = 0.0

    def extremes(self, time_s: Floats, trace: Trace) -> tuple[Floats, Floats]:
        before = trace.hz[:1].repeat(self._window, 0) if self._recent is None else self._recent
        recent = np.vstack([before, trace.hz])
        self._recent, self._end_s = recent[len(time_s) :], time_s[-1]
        slopes = (trace.hz - recent[: len(time_s)]) / self._window_s
        return slopes, slopes

    @property
    def status(self) -> str:
        status = super().status
        return "not reached" if status == "kept" and self._end_s < self.from_s - SLACK_S else status
