"""The trajectory that the user asks for, and figures taken over every step."""

from itertools import compress
from math import inf, nan
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats
from pmpc.control.fallback import Fallback
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.equipment import Equipment
from pmpc.scenario.scenario import Scenario
from pmpc.simulation.steps import ControlledBuses, StepTable

_ROUNDING_PU = 1e-6
_TIMED = 100_000  # steps, whose times are kept for the median


class Recorder:
    def __init__(
        self, scenario: Scenario, buses: ControlledBuses, equipment: Equipment, own_plant: bool
    ) -> None:
        """Of a plant that is not the scenario's own, only the samples are known."""
        self._system, self._settling, self._own_plant = buses.system, buses.settling, own_plant
        control, simulation, network = scenario.control, scenario.simulation, buses.system.network
        self._clock, self._every = scenario.clock, simulation.record_every
        self.fallbacks: list[Fallback] = []
        self._buses = control.actuated
        self._watched = [bus for bus in simulation.record_buses or () if bus not in self._buses]
        self._protected = np.isin(self._buses, control.protected)
        self._light = network.inertia[network.positions(self._buses)] == 0
        self._actuators = [control.actuator(bus, network.base_mva) for bus in self._buses]
        self._limits = floats([each.limit_pu for each in self._actuators]).T
        self._low, self._high = floats([control.band_hz(bus) for bus in self._buses]).T
        self._rows: list[Floats] = []
        self._steps = 0

        count = len(self._buses)
        self._nadir, self._zenith = np.full(count, inf), np.full(count, -inf)
        self._outside_s, self._peak, self._sum, self._magnitude, self._square = np.zeros((5, count))
        self._used = np.zeros(count)  # the most of its limit
        self._excess = np.zeros(count)  # of the input over its limit
        self._travel, self._last_input = np.zeros(count), np.zeros((1, count))
        self._emptied_s, self._filled_s = np.full((2, count), nan)
        stores = [bus for bus, device in equipment.devices.items() if device.capacity < inf]
        self._shown = {  # at which buses each of these has a column
            "command_pu": np.isin(self._buses, list(equipment.devices)),
            "estimate_hz": np.full(count, bool(equipment.meters.buses)),
            "charge": np.isin(self._buses, stores),
        }
        self._between = np.zeros(count)  # how far past the band, between samples too
        self._any_outside_s = self._injected = self._peak_total = 0.0

        # The steepest slope over the window, at each bus and then at the centre of inertia.
        self._window = min(
            max(1, round(simulation.rocof_window_s / control.step_s)), self._clock.steps
        )
        self._recent = np.empty((0, count + 1))
        self._rocof = np.zeros(count + 1)
        self._final_hz = nan
        self._slopes = np.zeros(2)  # the centre's steepest fall, and its steepest rise
        self._centre_range, self._machine = floats([inf, -inf]), (nan, 0.0)  # its bus, and its ω
        self._step_seconds, self._slowest_s = list[Any](), 0.0

    def add(self, steps: StepTable) -> None:
        network, held_s, inputs = steps.network, steps.held_s, steps.input_pu
        centre = steps.all_frequency_hz @ network.inertia / network.inertia.sum()
        change = steps.injection_pu.sum(axis=1) - self._system.network.injection_pu.sum()
        if self._own_plant:  # whose injection also holds losses and responses
            lost = network.injection_pu.sum() - self._system.network.injection_pu.sum()
            change = lost + self._system.schedule.total(steps.time_s)
        watched = steps.all_frequency_hz[:, network.positions(self._watched)]
        frequency = np.where(steps.present, steps.frequency_hz, nan)
        own, settled = np.where(steps.present, steps.own_hz, nan), steps.settled_hz
        columns = [steps.time_s, own, watched, inputs, centre, change, settled[:, self._light]]
        shown = steps.command_pu, steps.estimate_hz, steps.charge
        columns += [each[:, on] for each, on in zip(shown, self._shown.values(), strict=True)]
        self.fallbacks += steps.fallbacks
        self._travel += np.abs(np.diff(inputs, axis=0, prepend=self._last_input)).sum(axis=0)
        self._last_input = inputs[-1:]
        every = self._every
        self._rows.append(np.column_stack(columns)[-self._steps % every :: every].copy())
        self._steps += len(held_s)

        self._follow(frequency, centre)
        self._follow_machines(network, steps.all_frequency_hz)
        self._step_seconds.append(
            steps.seconds.astype(np.float32)[:: 1 + self._clock.steps // _TIMED]
        )
        self._slowest_s = max(self._slowest_s, steps.seconds.max())
        past = np.maximum(self._low - steps.lowest_hz, steps.highest_hz - self._high)
        self._between = np.maximum(self._between, past.max(axis=0) * steps.present)
        outside = (frequency < self._low - ROUNDING_HZ) | (frequency > self._high + ROUNDING_HZ)
        self._outside_s += held_s @ outside
        self._any_outside_s += held_s @ outside[:, self._protected].any(axis=1)
        self._peak = np.maximum(self._peak, np.abs(inputs).max(axis=0))
        self._peak_total = max(self._peak_total, np.abs(inputs.sum(axis=1)).max())
        self._sum += held_s @ inputs
        self._magnitude += held_s @ np.abs(inputs)
        self._square += held_s @ inputs**2
        past_limit = np.maximum(self._limits[0] - inputs, inputs - self._limits[1])
        limit = np.where(inputs < 0, *self._limits)
        self._used = np.maximum(self._used, (inputs / np.where(limit, limit, inf)).max(axis=0))
        self._excess = np.maximum(self._excess, past_limit.max(axis=0))
        self._injected += self._injection(steps) if self._own_plant else held_s @ change

    def _injection(self, steps: StepTable) -> float:
        """∫ Σ Δp dt, with the events that fall between samples."""
        system, samples_s = self._system, np.append(steps.time_s, steps.end_s)
        networks = [system.network, *(stage.network for stage in system.stages)]
        jumps = np.diff([network.injection_pu.sum() for network in networks])
        since = np.clip([stage.start_s for stage in system.stages], samples_s[0], samples_s[-1])
        return system.schedule.integral(samples_s) + float(jumps @ (samples_s[-1] - since))

    def close(self, end: Measurement, stores: Floats) -> None:
        """Take in the state after the last step, and that of the devices' stores."""
        network, (_, self._emptied_s, self._filled_s) = end.network, stores
        self._final_hz = float(end.frequency_hz @ network.inertia / network.inertia.sum())
        at = network.positions(self._buses)
        frequency = np.where(network.inertia[at] > 0, end.frequency_hz[at], nan)
        if (settling := self._settling).any():
            settled = self._system.divider(network, self._buses).settled(end.frequency_hz)
            frequency = np.where(settling, settled, frequency)
        self._follow(frequency[None, :], floats([self._final_hz]))
        self._follow_machines(network, end.frequency_hz[None, :])

    def _follow_machines(self, network: Network, frequency: Floats) -> None:
        machines = np.where(network.inertia > 0, frequency, 0)
        step, at = np.unravel_index(np.abs(machines).argmax(), machines.shape)
        if not abs(machines[step, at]) < abs(self._machine[1]):
            self._machine = network.buses[at], machines[step, at]

    def step_seconds(self) -> dict[str, float]:
        """The time that the controller takes, over the steps at which it acts."""
        active = np.concatenate([np.zeros(0), *self._step_seconds])
        active = active[active > 0]
        return {
            "median": float(np.median(active)) if len(active) else nan,
            "worst": self._slowest_s or nan,
        }

    def _follow(self, frequency: Floats, centre: Floats) -> None:
        self._nadir = np.fmin(self._nadir, np.fmin.reduce(frequency))
        self._zenith = np.fmax(self._zenith, np.fmax.reduce(frequency))
        recent = np.vstack([self._recent, np.column_stack([frequency, centre])])
        rises = np.nan_to_num(recent[self._window :] - recent[: -self._window])
        slopes = np.vstack([self._rocof, rises / self._window_s])
        self._rocof = slopes[np.abs(slopes).argmax(axis=0), np.arange(slopes.shape[1])]
        self._slopes = np.array(
            [min(self._slopes[0], slopes[:, -1].min()), max(self._slopes[1], slopes[:, -1].max())]
        )
        self._centre_range = floats(
            [min(self._centre_range[0], centre.min()), max(self._centre_range[1], centre.max())]
        )
        self._recent = recent[-self._window :]

    @property
    def _window_s(self) -> float:
        return round(self._window * self._clock.step_s, 12)

    def trajectory(self) -> pd.DataFrame:
        names = [
            "time_s",
            *(f"deviation_hz_{bus}" for bus in (*self._buses, *self._watched)),
            *(f"control_pu_{bus}" for bus in self._buses),
            "coi_deviation_hz",
            "injection_change_pu",
            *(f"settled_hz_{bus}" for bus in compress(self._buses, self._light)),
            *(
                f"{name}_{bus}"
                for name, on in self._shown.items()
                for bus in compress(self._buses, on)
            ),
        ]
        return pd.DataFrame(np.vstack([np.empty((0, len(names))), *self._rows]), columns=names)

    def buses(self) -> pd.DataFrame:
        """One row for each controlled bus."""
        actuators, base_mva = self._actuators, self._system.network.base_mva
        banded = np.where(self._protected, 1.0, nan)
        seen = np.where(np.isfinite(self._nadir), 1.0, nan)
        past = np.maximum(self._low - self._nadir, self._zenith - self._high)
        return pd.DataFrame(
            {
                "bus": self._buses,
                "safe_low_hz": self._low * banded,
                "safe_high_hz": self._high * banded,
                "threshold_low_hz": [each.threshold_hz[0] for each in actuators],
                "threshold_high_hz": [each.threshold_hz[1] for each in actuators],
                "nadir_hz": self._nadir * seen,
                "zenith_hz": self._zenith * seen,
                "violation_hz": np.maximum(past, 0) * banded * seen,
                "violation_between_hz": np.maximum(past, self._between) * banded * seen,
                "time_outside_s": self._outside_s * banded,
                "rocof_hz_per_s": self._rocof[:-1],
                "peak_mw": self._peak * base_mva,
                "energy_mwh": self._magnitude * base_mva / 3600,
                "control_integral": self._sum,
                "control_cost": self._square * [each.effort_weight for each in actuators],
                "excess_mw": np.where(self._excess > _ROUNDING_PU, self._excess, 0) * base_mva,
                "limit_used": np.where(np.isfinite(self._limits).any(axis=0), self._used, nan),
                "travel_mw": self._travel * base_mva,
                "emptied_s": self._emptied_s,
                "filled_s": self._filled_s,
                "frequency": np.where(self._settling, "settled_hz", "deviation_hz"),
            }
        )

    def figures(self) -> dict[str, Any]:
        """The summary's figures. Those of frequency are over the protected buses."""
        buses = self.buses()
        protected = buses[self._protected]
        figures = {
            "nadir_hz": protected.nadir_hz.min(),
            "zenith_hz": protected.zenith_hz.max(),
            "max_violation_hz": protected.violation_hz.max(),
            "max_violation_between_hz": protected.violation_between_hz.max(),
            "time_outside_s": self._any_outside_s,
            "rocof_hz_per_s": self._rocof[-1],
            "rocof_fall_hz_per_s": self._slopes[0],
            "rocof_rise_hz_per_s": self._slopes[1],
            "coi_nadir_hz": self._centre_range[0],
            "coi_zenith_hz": self._centre_range[1],
            "worst_machine_bus": self._machine[0],
            "worst_machine_hz": self._machine[1],
            "rocof_window_s": self._window_s,
            "final_hz": self._final_hz,
            "control_integral": buses.control_integral.sum(),
            "control_cost": buses.control_cost.sum(),
            "peak_mw": self._peak_total * self._system.network.base_mva,
            "energy_mwh": buses.energy_mwh.sum(),
            "travel_mw": buses.travel_mw.sum(),
            "max_excess_mw": buses.excess_mw.max(),
            "injection_integral": self._injected,
        }
        return {key: float(value) for key, value in figures.items()}

    def warnings(self) -> list[str]:
        return [
            f"The input at bus {row.bus} passes its {'soft ' * each.soft_limit}limit by "
            f"{row.excess_mw:,.4g} MW."
            for row, each in zip(self.buses().itertuples(), self._actuators, strict=True)
            if row.excess_mw
        ]
