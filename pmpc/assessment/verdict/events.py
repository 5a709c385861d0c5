"""When things happen in a run: its disturbances and trips, and what its equipment does."""

from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.plant.plant import InnerState
from pmpc.scenario.disturbances import Noise, Sine
from pmpc.scenario.failures import EquipmentFailure
from pmpc.scenario.responses import Unit
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem
from pmpc.scenario.trips import Trip

_PERIODS = 2  # of a sine without an end, after which it has shown what it does


class Events:
    def __init__(self, scenario: Scenario, system: PowerSystem, units: tuple[Unit, ...]) -> None:
        self._durations_s = floats([unit.duration_s for unit in units])
        self.has_meters = scenario.sensor is not None
        self.has_noisy_load = any(isinstance(each, Noise) for each in scenario.disturbance)
        signals = iter(system.schedule.signals)
        times_s = [0.0] * bool(system.initial_deviation_hz.any())
        times_s += [scenario.control.start_s] * bool(scenario.control.start_s)
        times_s += system.failures_s
        for each in scenario.disturbance:
            if isinstance(each, EquipmentFailure):
                continue
            breaks_s = [each.start_s] if isinstance(each, Trip) else next(signals).breaks_s
            times_s += each.edges_s if isinstance(each, Noise) else list(breaks_s[-1:])
            if isinstance(each, Sine) and each.end_s is None:
                times_s.append(each.start_s + _PERIODS * each.period_s)
        self.last_scheduled_s = float(max(times_s, default=-inf))

    def of_equipment(self, inner: InnerState | None) -> Floats:
        """When a storage has run empty or full, and when a triggered response starts and ends."""
        if inner is None:
            return np.zeros(0)
        fired_s = inner.responses[1]
        times_s = np.concatenate([fired_s, fired_s + self._durations_s, inner.storage_ends_s])
        return floats(times_s[np.isfinite(times_s)])

    def last_s(self, now_s: float, inner: InnerState | None) -> float:
        """The time of the scenario's last event, or of the equipment's last one so far."""
        own_s = self.of_equipment(inner)
        return float(own_s[own_s <= now_s].max(initial=self.last_scheduled_s))
