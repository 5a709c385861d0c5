"""Whether a run that has kept its band and its limits so far will go on keeping them.

The one-mass projection says where the centres of inertia are going. The last seconds of the run
say how far each bus strays from its centre, and whether the controller is holding steadily. Where
those leave a doubt, the outlook says so, and `simulation/follow_up.py` lets the loop run on.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.criteria import Angle, Criterion, SafeBand
from pmpc.assessment.verdict.events import Events
from pmpc.assessment.verdict.frequencies import JudgedFrequencies, Places
from pmpc.assessment.verdict.projection import (
    Projection,
    Start,
    projection_of,
    slowest_time_constant_s,
)
from pmpc.basics.arrays import Bools, Floats
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.plant.plant import InnerState
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.responses import Unit

WINDOW_S = 2.5  # in which the slowest oscillation between areas shows its size
_MODEL_ERROR = 0.2  # of a projected change of frequency, which the one mass may miss
_MORE_INPUT = 1.05  # times the recent input, up to which the controller has shown that it can hold
_SPARE_STORAGE = 0.5  # of its present room, that a storage must keep in the projection
_NOISE_RANGES = 3  # times its recent range, by which a noisy load may move frequency in a long run
_LONGEST_CREEP_S = 30.0


class Breach(NamedTuple):
    """A band or a limit that will be broken."""

    key: str  # of its criterion
    time_s: float
    exhausted_s: dict[int, float]  # by bus: when its storage runs out, if that comes first
    is_clear: bool  # whether the projection passes the bound by more than it may err


class Outlook(NamedTuple):
    breach: Breach | None  # as projected
    doubt: str  # why it cannot be called safe even without a breach; empty if it can
    due_s: float  # when the last event that is known to come will have shown its effect
    heading_hz: float  # the furthest that any centre of inertia is projected to go
    exhausted_s: dict[int, float]  # by bus: when its storage will run empty or full
    is_tight: bool = False  # whether storage is to be relieved with less left than that may err by


class _Samples(NamedTuple):
    time_s: Floats
    input_pu: Floats
    frequencies: JudgedFrequencies
    rooms: list[Floats]  # by criterion


class Prospects:
    """Keeps the last seconds of a run, and gives the outlook from its end."""

    def __init__(
        self, buses: ControlledBuses, places: Places, units: tuple[Unit, ...], events: Events
    ) -> None:
        self._buses, self._places, self._units, self._events = buses, places, units, events
        self._recent = deque[_Samples]()
        self._has_controller = buses.control.scheme != "none"
        self._governor_pu: dict[int, float] = {}  # by unit, where the plant reports none

    def add(
        self, steps: StepTable, frequencies: JudgedFrequencies, criteria: Sequence[Criterion]
    ) -> None:
        """Call it after the criteria have had these steps."""
        rooms = [each.room for each in criteria]
        self._recent.append(_Samples(steps.time_s, steps.input_pu, frequencies, rooms))
        while self._recent[0].time_s[-1] < steps.time_s[-1] - 2 * WINDOW_S:
            self._recent.popleft()
        self._has_controller |= bool(steps.input_pu.any())
        if steps.governor_pu.shape[1] != len(steps.network.governor_at):
            self._estimate_governors(steps)

    def _estimate_governors(self, steps: StepTable) -> None:
        """Each as one lag on the frequency of its machine."""
        network, units = steps.network, steps.network.governor_unit.tolist()
        ages_s = steps.end_s - np.append(steps.time_s, steps.end_s)
        kept = np.exp(-ages_s[:, None] / network.governor_lag_s)
        demand = -network.governor_gain * steps.all_frequency_hz[:, network.governor_at]
        before = [self._governor_pu.get(unit, 0.0) for unit in units]
        output = kept[0] * before + (np.diff(kept, axis=0) * demand).sum(axis=0)
        self._governor_pu = dict(zip(units, np.clip(output, *network.governor_range), strict=True))

    def outlook(
        self, now: Measurement, inner: InnerState | None, criteria: Sequence[Criterion]
    ) -> Outlook:
        age_s = now.time_s - np.concatenate([each.time_s for each in self._recent])
        last = age_s <= max(WINDOW_S, age_s[-1])
        inputs = np.concatenate([each.input_pu for each in self._recent])[last]
        start = self._start(now, inner, inputs)
        projection = projection_of(start, self._buses, self._units if inner else ())
        changes_s = [*projection.exhausted_s.values(), *projection.switches_s]
        due_s = self._events.last_s(now.time_s, inner) + WINDOW_S

        breaches, doubts = [], []
        for at, criterion in enumerate(criteria):
            room = np.concatenate([each.rooms[at] for each in self._recent])
            if isinstance(criterion, Angle) and not _holds_steadily(age_s, room, 0.0, now.network):
                doubts.append("the angle across a line has not settled clear of its limit")
            if criterion.is_level:
                breach, is_safe = self._judged(criterion, start, projection, age_s, room, inputs)
                breaches += [breach] if breach else []
                doubts += [] if is_safe else ["frequency has not settled clear of its bounds"]
        if changes_s or projection.spare_share < _SPARE_STORAGE:
            doubts.append("a storage or a response is still to end")
        if due_s > now.time_s:
            doubts.append("the last event has not yet shown its whole effect")
        hertz, is_relieved = projection.frequency_hz, any(u.integral_gain for u in self._units)
        return Outlook(
            min(breaches, key=lambda each: each.time_s, default=None),
            doubts[-1] if doubts and criteria else "",
            due_s,
            float(hertz.flat[np.abs(np.nan_to_num(hertz)).argmax()]),
            projection.exhausted_s,
            is_relieved and projection.spare_share < _MODEL_ERROR,
        )

    def _start(self, now: Measurement, inner: InnerState | None, inputs: Floats) -> Start:
        network, governor_pu = now.network, now.governor_pu
        if len(governor_pu) != len(network.governor_at):
            units = network.governor_unit.tolist()
            governor_pu = np.array([self._governor_pu.get(unit, 0.0) for unit in units])
        recent_pu = np.abs(inputs).mean(axis=0) if self._has_controller else None
        return Start(now, _centres_hz(network, now.frequency_hz), governor_pu, recent_pu, inner)

    def _judged(
        self,
        criterion: Criterion,
        start: Start,
        projection: Projection,
        age_s: Floats,
        room: Floats,
        inputs: Floats,
    ) -> tuple[Breach | None, bool]:
        """The projected breach of one criterion, and whether it is safe beyond doubt."""
        network = start.now.network
        islands = network.island[self._places.nodes[criterion.at]]
        stray_hz = self._stray_hz(criterion, age_s <= max(WINDOW_S, age_s[-1]))
        if not (there := np.isfinite(stray_hz)).any():
            return None, True
        hertz, islands = projection.frequency_hz, islands[there]
        low, high = criterion.low[there], criterion.high[there]
        lowest, highest, centre = (
            each[islands] for each in (hertz.min(axis=0), hertz.max(axis=0), start.centre_hz)
        )
        past = np.array([low - lowest, highest - high])
        error = stray_hz[there] + _MODEL_ERROR * np.abs([centre - lowest, highest - centre])
        if not (past <= ROUNDING_HZ).all():
            within = (hertz[:, islands] >= low - ROUNDING_HZ) & (
                hertz[:, islands] <= high + ROUNDING_HZ
            )
            time_s = float(projection.time_s[within.all(axis=1).argmin()])
            ended_s = {bus: s for bus, s in projection.exhausted_s.items() if s <= time_s}
            settles_past = np.maximum(low - hertz[-1, islands], hertz[-1, islands] - high)
            is_clear = bool((settles_past > error.max(axis=0)).any())
            return Breach(criterion.key, time_s, ended_s, is_clear), False

        noise_hz = self._noise_hz(age_s, room, bool(inputs.any()))
        needed_pu = np.abs(projection.input_pu).sum(axis=1).max()
        has_shown = needed_pu <= _MORE_INPUT * np.abs(inputs).sum(axis=1).max()
        if needed_pu and has_shown and _holds_steadily(age_s, room, noise_hz, network):
            # The controller keeps the band. A limit must also have room at the band's edge.
            return None, isinstance(criterion, SafeBand) or bool((past + error < 0).all())
        is_clear = bool((past + error + noise_hz < 0).all())
        return None, is_clear and not (needed_pu and isinstance(criterion, SafeBand))

    def _stray_hz(self, criterion: Criterion, last: Bools) -> Floats:
        """How far each of its places has lately been from its centre of inertia, or NaN if it is
        gone."""
        centres = self._places.island[self._places.nodes[criterion.at]]
        traces = [each.frequencies.traces for each in self._recent]
        apart = np.vstack(
            [each[criterion.at].hz - each["centre"].hz[:, centres] for each in traces]
        )
        return np.where(np.isnan(apart[-1]), np.nan, np.fmax.reduce(np.abs(apart[last])))

    def _noise_hz(self, age_s: Floats, room: Floats, acts: bool) -> float:
        """How much nearer to a bound noise may bring frequency than it has lately been."""
        ranges = _NOISE_RANGES if self._events.has_noisy_load else acts * self._events.has_meters
        last = (age_s <= WINDOW_S * (1 + self._events.has_noisy_load)) & np.isfinite(room)
        if not ranges or last.sum() < 4:
            return 0.0
        trend = np.polynomial.Polynomial.fit(age_s[last], room[last], 2)
        return ranges * float(np.ptp(room[last] - trend(age_s[last])))


def _centres_hz(network: Network, frequency_hz: Floats) -> Floats:
    speeds = np.where(network.has_machine, frequency_hz, 0.0)
    inertia = np.bincount(network.island, network.inertia)
    return np.bincount(network.island, network.inertia * speeds) / np.where(inertia, inertia, 1)


def _holds_steadily(age_s: Floats, room: Floats, noise_hz: float, network: Network) -> bool:
    """Whether the room to a bound would last if it went on shrinking as it has in the last window,
    for as long as the grid's slowest transient takes."""
    half = age_s <= WINDOW_S / 2
    before = ~half & (age_s <= WINDOW_S)
    if not (half.any() and before.any()):
        return False
    windows = min(slowest_time_constant_s(network), _LONGEST_CREEP_S) / (WINDOW_S / 2)
    shrinks_hz = max(room[before].min() - room[half].min(), 0.0)
    return bool(room[half].min() - noise_hz - windows * shrinks_hz > -ROUNDING_HZ)
