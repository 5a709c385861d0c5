"""What is not over when a run ends: an oscillation that lasts, or an angle that diverges.

It is judged from the last part of the run, and from the grid's model at the point where the run
ends and at the one that it is heading for.
"""

from collections import deque
from functools import cache, partial
from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.verdict.frequencies import JudgedFrequencies
from pmpc.assessment.verdict.oscillations import Oscillation, sustained_oscillation
from pmpc.basics import limits
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.units import power_text
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.linear.state_space import GovernorPoint
from pmpc.network.outlook import SteadyState, TooLarge, growth_of, steady_state_of
from pmpc.plant.plant import InnerState
from pmpc.scenario.disturbances import Noise, Sine
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.scenario import Scenario

_TAIL_S = 30.0  # that is kept
_ANGLE_S = 2.0  # a slow oscillation, over which an angle's peak is taken
_RETURNING_DEG = 1.0  # by which that peak must fall
_RIPPLE = 0.1  # of the event, below which the inputs do not oscillate
_OSCILLATION_HZ = 0.01  # below which frequency does not
_HARMONICS = 5  # of a sine, which a controller with thresholds makes of it
_NO_INPUT_PU = 1e-9


class Unsettled(NamedTuple):
    found: dict[str, str]  # by "swing" and "angle": what it is, in words
    notes: list[str]


class _Rows(NamedTuple):
    time_s: Floats
    input_pu: Floats  # by device, and then by response
    frequency_hz: Floats  # at the centres and the protected buses
    angle_deg: Floats  # across the line that has most


class Tail:
    """The last part of a run, and its largest angle."""

    def __init__(
        self,
        scenario: Scenario,
        buses: ControlledBuses,
        response_units: ResponseUnits,
        own_plant: bool,
    ) -> None:
        self._scenario, self._buses, self._system = scenario, buses, buses.system
        self._has_model = own_plant and scenario.simulation.plant == "swing"
        droops = (unit for unit in response_units.units if unit.kind == "droop")
        self._dead_band_hz = min((unit.start_hz for unit in droops), default=inf)
        self._secondary = response_units.secondary
        self._loops = list[SecondaryLoop]()  # that are off their limits where the grid is heading
        self._rows = deque[_Rows]()
        self._last: tuple[StepTable, JudgedFrequencies] | None = None
        self._event_pu = self._peak_pu = 0.0
        self._last_line = self.largest_line = ""
        self.largest_deg = 0.0

    def add(self, steps: StepTable, frequencies: JudgedFrequencies) -> None:
        network, time_s = steps.network, steps.time_s
        angle = steps.all_angle_rad
        across = np.abs(angle[:, network.start] - angle[:, network.end] - network.shift_rad)
        across[:, network.susceptance == 0] = 0.0
        by_step = np.degrees(np.fmax.reduce(across, axis=1, initial=0))
        if across.size:
            self._last_line = network.line_names[np.fmax.reduce(across, initial=0).argmax()]
            if by_step.max() > self.largest_deg:
                self.largest_deg, self.largest_line = float(by_step.max()), self._last_line

        inputs = np.hstack([steps.input_pu, steps.response_pu])
        hertz = np.hstack([frequencies.traces["centre"].hz, frequencies.traces["protected"].hz])
        self._rows.append(_Rows(time_s, inputs, hertz, by_step))
        while self._rows[0].time_s[-1] < time_s[-1] - _TAIL_S:
            self._rows.popleft()
        self._last = steps, frequencies
        change = network.injection_pu.sum() - self._system.network.injection_pu.sum()
        change = np.abs(change + self._system.schedule.total(time_s)).max()
        self._event_pu = max(self._event_pu, change)
        self._peak_pu = max(self._peak_pu, np.abs(inputs).max(initial=0))

    def unsettled(self, events_s: Floats, inner: InnerState | None) -> Unsettled:
        """`events_s` are the times at which the equipment itself has changed the power."""
        if self._last is None:
            return Unsettled({}, [])
        rows = _Rows(*map(np.concatenate, zip(*self._rows, strict=True)))
        rest = self._rest(self._last[0], inner) if self._has_model else None
        oscillation, notes = self._oscillation(rows, rest, events_s)
        found = {"swing": oscillation, "angle": self._angle(rows, rest)}
        return Unsettled({kind: said for kind, said in found.items() if said}, notes)

    def _rest(self, steps: StepTable, inner: InnerState | None) -> SteadyState:
        network = steps.network
        recent = steps.time_s >= steps.time_s[-1] - _ANGLE_S
        inputs = np.zeros(len(network.buses))
        inputs[network.terminal[self._buses.positions]] = steps.input_pu[recent].mean(axis=0)
        speeds = np.where(network.has_machine, steps.all_frequency_hz[recent].mean(axis=0), 0.0)
        masses = np.bincount(network.island, network.inertia)
        centres = np.bincount(network.island, network.inertia * speeds) / np.where(
            masses, masses, 1
        )
        output_pu = inner.responses[0, self._secondary.places] if inner else None
        injection, self._loops = self._secondary.relieved(
            network, steps.injection_pu[-1], output_pu
        )
        return steady_state_of(network, injection, inputs, centres[network.island])

    def _angle(self, rows: _Rows, rest: SteadyState | None) -> str:
        age_s = rows.time_s[-1] - rows.time_s
        last = rows.angle_deg[age_s < _ANGLE_S].max()
        before = rows.angle_deg[(age_s >= _ANGLE_S) & (age_s < 2 * _ANGLE_S)].max(initial=0)
        can_rest = rest is None or rest.angle_rad is not None
        is_back = rows.angle_deg[-1] < 90 and can_rest
        if last > 90 and last > before - _RETURNING_DEG and not is_back:
            return f"the angle across {self._last_line} is at {last:.0f}°, and is not returning"
        if not can_rest:
            return (
                f"the angle across {self._last_line} is at {last:.0f}°, and the lines cannot carry "
                "the flows that the grid is heading for"
            )
        return ""

    def _oscillation(
        self, rows: _Rows, rest: SteadyState | None, events_s: Floats
    ) -> tuple[str, list[str]]:
        """The words for an oscillation that does not die away, or none; and notes."""
        rows, forcing_pu = self._since_the_last_event(rows, events_s)
        base_mva = self._system.network.base_mva
        least_pu = _RIPPLE * (self._event_pu or self._peak_pu) + forcing_pu
        if found := self._largest(rows.time_s, rows.input_pu, max(least_pu, _NO_INPUT_PU)):
            size = f"{power_text(found.size * base_mva)} at {found.frequency_hz:.2g} Hz"
            return f"an input oscillates by {size}, which does not die away", []
        # An input that is still small can feed an oscillation, which the grid's modes omit.
        of_frequency = cache(
            partial(self._largest, rows.time_s, rows.frequency_hz, _OSCILLATION_HZ)
        )
        acts = rows.input_pu[-len(rows.time_s) // 3 :].any()
        if acts and (own := of_frequency()) and own.grows:
            size = f"{own.size:.3g} Hz at {own.frequency_hz:.2g} Hz"
            return f"frequency oscillates by {size}, which grows", []
        notes = []
        if rest is not None and rest.angle_rad is not None:
            try:
                growth = self._growth(rest, rest.angle_rad)
            except TooLarge:
                notes.append(
                    f"With more than {limits.CHECKED_STATES:,} states, the grid's modes are not "
                    "checked: only the run itself shows whether an oscillation grows."
                )
            else:
                # A droop that still acts at rest may damp what grows without it.
                if not growth or np.abs(rest.governors.frequency_hz).max() <= self._dead_band_hz:
                    return growth, []
        if not forcing_pu and (own := of_frequency()):
            size = f"{own.size:.3g} Hz at {own.frequency_hz:.2g} Hz"
            return f"frequency oscillates by {size}, which does not die away", notes
        return "", notes

    def _growth(self, rest: SteadyState, angle_rad: Floats) -> str:
        """The words for a mode that grows in the grid without its inputs, or none."""
        assert self._last
        steps = self._last[0]
        if growth := growth_of(steps.network, angle_rad, rest.governors, self._loops):
            return f"the grid is unstable where it is heading: {growth}"
        point = GovernorPoint(steps.governor_pu[-1], steps.all_frequency_hz[-1])
        growth = growth_of(steps.network, steps.all_angle_rad[-1], point)
        if growth and growth.frequency_hz:  # a drift there is an angle past 90°
            return f"the grid is unstable where the run ends: {growth}"
        return ""

    def _since_the_last_event(self, rows: _Rows, own_s: Floats) -> tuple[_Rows, float]:
        """The rows since the last event that stands alone, and by how much the disturbances
        themselves still oscillate within those rows."""
        schedule, end_s = self._system.schedule, rows.time_s[-1]
        events_s = np.union1d(self._system.events_s, own_s)
        events_s = events_s[(events_s > rows.time_s[0]) & (events_s <= end_s)]
        isolated = events_s[np.diff(events_s, prepend=-inf) > _ANGLE_S]
        kept = rows.time_s >= isolated.max(initial=-inf)
        rows = _Rows(*(each[kept] for each in rows))
        weights = schedule.weights(rows.time_s[len(rows.time_s) // 3 :])
        rises = (weights - np.minimum.accumulate(weights)).max(axis=0)
        falls = (np.maximum.accumulate(weights) - weights).max(axis=0)
        return rows, float(np.minimum(rises, falls) @ abs(schedule.directions).sum(axis=1))

    def _largest(self, time_s: Floats, signals: Floats, least: float) -> Oscillation | None:
        scenario = self._scenario
        noisy = scenario.sensor is not None
        noisy |= any(isinstance(each, Noise) for each in scenario.disturbance)
        own = self._without_sines(time_s, np.nan_to_num(signals))
        swings = (
            sustained_oscillation(each, scenario.control.step_s, least, noisy) for each in own.T
        )
        return max(filter(None, swings), default=None)

    def _without_sines(self, time_s: Floats, signals: Floats) -> Floats:
        """The signals without the forced response to each sinusoidal disturbance."""
        sines = (each for each in self._scenario.disturbance if isinstance(each, Sine))
        periods_s = [each.period_s for each in sines if time_s[-1] < (each.end_s or inf)]
        if not periods_s:
            return signals
        rates = np.outer(2 * np.pi / floats(periods_s), np.arange(1, _HARMONICS + 1)).ravel()
        waves = np.hstack([np.sin(np.outer(time_s, rates)), np.cos(np.outer(time_s, rates))])
        trend = np.vander(time_s - time_s[-1], 3)
        late = slice(len(time_s) // 3, None)
        sizes = np.linalg.lstsq(np.hstack([waves, trend])[late], signals[late], rcond=1e-3)[0]
        return signals - waves @ sizes[: waves.shape[1]]
