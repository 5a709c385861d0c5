"""What a sizing keeps of a run, and whether that run has settled."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf, isfinite
from typing import NamedTuple, Self

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.responses import Relay
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem
from pmpc.scenario.trips import GeneratorTrip, LineTrip
from pmpc.simulation.steps import ControlledBuses, StepTable

WINDOW_S = 5.0  # longer than any swing between areas
_TIME_CONSTANTS = 8  # after which a transient has died away
_LONGEST_S = 600.0  # that a run is followed once its disturbances have ended
_MOST_DURATIONS = 10  # that a disturbance is waited for


class Patience(NamedTuple):
    """For how long a run is followed past its end."""

    quiet_s: float  # from when the disturbances stay as they are
    ends: bool  # whether they do; else `quiet_s` is only where the waiting stops
    slowest_s: float  # the grid's longest time constant
    last_s: float

    @classmethod
    def of(cls, scenario: Scenario, system: PowerSystem) -> Self:
        duration_s, schedule = scenario.simulation.duration_s, system.schedule
        trips = (
            each for each in scenario.disturbance if isinstance(each, GeneratorTrip | LineTrip)
        )
        latest_s = max(
            [schedule.constant_from_s, *schedule.breaks_s[-1:], *(t.start_s for t in trips)]
        )
        ends = latest_s <= _MOST_DURATIONS * duration_s
        quiet_s = latest_s if ends else 2 * duration_s
        lasting = [each.duration_s or 0 for each in scenario.response if isinstance(each, Relay)]
        if any(lasting):  # a relay may fire late in the run
            quiet_s = max(quiet_s, duration_s) + min(max(lasting), _LONGEST_S)
        network = system.network_at(inf)
        drift_s = network.inertia.sum() / max(network.damping.sum(), 1e-12)
        slowest_s = float(max(WINDOW_S, min(drift_s, _LONGEST_S), *network.governor_lag_s))
        more_s = min(_TIME_CONSTANTS * slowest_s, _LONGEST_S)
        return cls(float(quiet_s), bool(ends), slowest_s, max(quiet_s, duration_s) + more_s)


class Window(NamedTuple):
    mean_hz: float  # of the centre of inertia
    room_hz: float  # the least distance of a protected bus from its band's edge
    power_pu: float  # the mean of what all controlled buses deliver


class Watch:
    """Takes in every step."""

    def __init__(self, buses: ControlledBuses) -> None:
        control, base_mva = buses.control, buses.system.network.base_mva
        self._protected = np.isin(control.actuated, control.protected)
        self._low, self._high = floats([control.band_hz(bus) for bus in control.actuated]).T
        self._limits = floats([control.actuator(b, base_mva).limit_pu for b in control.actuated]).T
        self._rows: list[Floats] = []
        self._most_pu = inf  # that all devices could give, each on the side that it is on
        self.below_hz, self.above_hz = np.full((2, len(self._low)), -inf)  # past the band, by bus
        self.peak_pu, self.energy_pu_s = np.zeros(len(self._low)), 0.0
        self.closest_s, self.left_s = 0.0, inf  # when it was nearest the edge, and first past it
        self.fallback_steps = 0

    @property
    def room_hz(self) -> float:
        return -float(max(self.below_hz.max(), self.above_hz.max()))

    def add(self, steps: StepTable) -> None:
        counts, inertia = self._protected & steps.present, steps.network.inertia
        below = np.where(counts, self._low - steps.frequency_hz, -inf)
        above = np.where(counts, steps.frequency_hz - self._high, -inf)
        room, power = -np.maximum(below, above).max(axis=1), np.abs(steps.input_pu)
        if room.min() < self.room_hz:
            self.closest_s = float(steps.time_s[room.argmin()])
        self.left_s = float(steps.time_s[room < -ROUNDING_HZ].min(initial=self.left_s))
        self.below_hz = np.maximum(self.below_hz, below.max(axis=0))
        self.above_hz = np.maximum(self.above_hz, above.max(axis=0))
        self.peak_pu = np.maximum(self.peak_pu, power.max(axis=0))
        self.energy_pu_s += float(steps.held_s @ power.sum(axis=1))
        self.fallback_steps += len({each.time_s for each in steps.fallbacks})
        limits = np.abs(np.where(steps.input_pu[-1] < 0, self._limits[0], self._limits[1]))
        self._most_pu = float(limits[steps.present].sum())
        centre = steps.all_frequency_hz @ inertia / inertia.sum()
        self._rows.append(np.column_stack([steps.time_s, centre, room, power.sum(axis=1)]))

    def windows(self, from_s: float) -> list[Window]:
        """The last three whole ones since then, or as many as there are."""
        self._rows = [rows := np.vstack(self._rows)]
        edges_s = [rows[-1, 0] - back * WINDOW_S for back in (3, 2, 1, 0)]
        edges = [np.searchsorted(rows[:, 0], each, "right") for each in edges_s if each >= from_s]
        parts = (rows[start:end] for start, end in pairwise(edges) if end > start)
        return [Window(p[:, 1].mean(), p[:, 2].min(), p[:, 3].mean()) for p in parts]

    def settled(self, patience: Patience) -> bool:
        """Whether it stays on its side of the band's edge, and the devices within their limits,
        if each goes on as it last did for the grid's longest time constant. A transient that
        decays can do no more."""
        if len(windows := self.windows(patience.quiet_s)) < 2:
            return False
        (before, last), times = windows[-2:], patience.slowest_s / WINDOW_S
        moved_hz = max(abs(last.mean_hz - before.mean_hz), before.room_hz - last.room_hz)
        # A controller holds frequency still while its input climbs to the limit.
        climb = times * (last.power_pu - before.power_pu)
        has_power = not isfinite(self._most_pu) or climb <= 1.000001 * self._most_pu - last.power_pu
        return has_power and times * moved_hz <= abs(last.room_hz) + ROUNDING_HZ


def creeps(windows: Sequence[Window]) -> bool:
    """Whether frequency steadily nears the band's edge, as noise or a lasting swing would not."""
    return all(b.room_hz < a.room_hz - ROUNDING_HZ for a, b in pairwise(windows))
