"""Records the trajectory that the user asks for, and the metrics of the control inputs."""

from collections.abc import Sequence
from itertools import compress
from math import inf, nan, pi
from typing import Any

import numpy as np
import pandas as pd

from pmpc.assessment.gauges import Gauges
from pmpc.assessment.line_record import LineRecord
from pmpc.assessment.power_split import PowerSplit
from pmpc.assessment.steps import ControlledBuses, StepTable
from pmpc.assessment.unit_record import UnitRecord
from pmpc.assessment.verdict.frequencies import JudgedFrequencies
from pmpc.assessment.verdict.judge import Judge
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.units import power_text
from pmpc.control.fallback import Fallback
from pmpc.network.measurement import AVAILABLE, DELIVERED, FREQUENCY, MACHINE, PHASE, Measurement
from pmpc.network.network import Network
from pmpc.scenario.equipment import Equipment
from pmpc.scenario.scenario import Scenario

_ROUNDING_PU = 1e-6
_TIMED = 100_000  # about this many steps have their computing time kept for the median


class Recorder:
    def __init__(
        self,
        scenario: Scenario,
        buses: ControlledBuses,
        equipment: Equipment,
        judge: Judge,
        own_plant: bool,
    ) -> None:
        """The recorder passes every step on to `judge`. If the plant is not the scenario's own
        (`own_plant` is false), only its samples are known."""
        control, simulation, network = scenario.control, scenario.simulation, buses.system.network
        self.judge, self.gauges = judge, Gauges(judge)
        self.fallbacks: list[Fallback] = []
        self._system, self._settling, self._own_plant = buses.system, buses.settling, own_plant
        self._clock, self._every = scenario.clock, simulation.record_every
        self._buses = control.actuated
        self._watched = [bus for bus in simulation.record_buses or () if bus not in self._buses]
        self._actuators = [control.actuator(bus, network.base_mva) for bus in self._buses]
        self._limits = floats([each.limit_pu for each in self._actuators]).reshape(-1, 2).T
        self.units = UnitRecord(buses.system, own_plant)
        self._lines = LineRecord(scenario, network)
        self._split = PowerSplit(self._actuators)
        self._rows: list[Floats] = []
        self._steps = 0

        count = len(self._buses)
        storage = [bus for bus, device in equipment.devices.items() if device.capacity < inf]
        self._shown = {  # the buses at which each of these fields of a StepTable has a column
            "settled_hz": ~network.has_machine[buses.positions],
            "command_pu": np.isin(self._buses, list(equipment.devices)),
            "estimate_hz": np.full(count, bool(equipment.meters.buses)),
            "charge": np.isin(self._buses, storage),
            "recharge_pu": np.isin(self._buses, scenario.recharged_buses),
        }
        responses = scenario.response if own_plant else ()
        self._services = np.array([each.kind != "shedding" for each in responses], dtype=bool)
        self._readings = _reading_columns(equipment, control.with_device, network)
        self._shows_machines = not control.protected

        self._peak, self._sum, self._magnitude, self._square = np.zeros((4, count))
        self._used = np.zeros(count)  # the largest input, as a fraction of its limit
        self._excess = np.zeros(count)  # the most by which the input exceeds its limit
        self._travel, self._last_input = np.zeros(count), np.zeros((1, count))
        self._emptied_s, self._filled_s = np.full((2, count), nan)
        self._injected = self._peak_total = self._response_peak = self._response_energy = 0.0
        self._step_seconds, self._slowest_s = list[Any](), 0.0

    def add(self, steps: StepTable) -> None:
        frequencies = self.judge.add(steps)
        self.gauges.add(frequencies)
        self.fallbacks += steps.fallbacks
        change = self._injection_change(steps)
        rows = np.column_stack(self._columns(steps, frequencies, change))
        self._rows.append(rows[-self._steps % self._every :: self._every].copy())
        self._steps += len(rows)
        self._injected += (
            self._injection(steps) if self._own_plant else float(steps.held_s @ change)
        )
        self._add_inputs(steps)
        self._split.add(steps)
        timed = steps.seconds[:: 1 + self._clock.steps // _TIMED]
        self._step_seconds.append(timed.astype(np.float32))
        self._slowest_s = max(self._slowest_s, steps.seconds.max())

    def _columns(
        self, steps: StepTable, frequencies: JudgedFrequencies, change: Floats
    ) -> list[Floats]:
        """The columns of the trajectory for these steps, in the order of `_names`."""
        centres = frequencies.traces["centre"].hz
        return [
            steps.time_s,
            np.where(steps.present, steps.own_hz, nan),
            steps.all_frequency_hz[:, steps.network.positions(self._watched)],
            steps.input_pu,
            centres[:, 0],
            change,
            *(getattr(steps, name)[:, on] for name, on in self._shown.items()),
            steps.response_pu[:, : len(self._services)],
            *([centres] if centres.shape[1] > 1 else []),
            *([self.gauges.levels["machines"].closest] if self._shows_machines else []),
            *(each.closest for each in self.judge.limits),
            self.units.add(steps),
            *self._lines.columns(steps),
            *(unit * steps.readings[:, at] for at, unit in self._readings.values()),
        ]

    def _names(self) -> list[str]:
        islands = len(self.judge.places.nodes["centre"])
        shown = self._shown.items()
        return [
            "time_s",
            *(f"deviation_hz_{bus}" for bus in (*self._buses, *self._watched)),
            *(f"control_pu_{bus}" for bus in self._buses),
            "coi_deviation_hz",
            "injection_change_pu",
            *(f"{name}_{bus}" for name, on in shown for bus in compress(self._buses, on)),
            *(f"response_pu_{index}" for index in range(len(self._services))),
            *(f"island_hz_{number + 1}" for number in range(islands) if islands > 1),
            *(["worst_machine_hz"] if self._shows_machines else []),
            *(f"judged_{each.key}" for each in self.judge.limits),
            *self.units.names,
            *self._lines.names,
            *self._readings,
        ]

    def _add_inputs(self, steps: StepTable) -> None:
        held_s, inputs = steps.held_s, steps.input_pu
        self._travel += np.abs(np.diff(inputs, axis=0, prepend=self._last_input)).sum(axis=0)
        self._last_input = inputs[-1:]
        self._peak = np.maximum(self._peak, np.abs(inputs).max(axis=0))
        self._peak_total = max(self._peak_total, np.abs(inputs.sum(axis=1)).max())
        self._sum += held_s @ inputs
        self._magnitude += held_s @ np.abs(inputs)
        self._square += held_s @ inputs**2
        past_limit = np.maximum(self._limits[0] - inputs, inputs - self._limits[1])
        limit = np.where(inputs < 0, *self._limits)
        self._used = np.maximum(self._used, (inputs / np.where(limit, limit, inf)).max(axis=0))
        self._excess = np.maximum(self._excess, past_limit.max(axis=0))

        services = steps.response_pu[:, np.flatnonzero(self._services)]
        self._response_peak = max(self._response_peak, np.abs(services.sum(axis=1)).max())
        self._response_energy += held_s @ np.abs(services).sum(axis=1)

    def _injection_change(self, steps: StepTable) -> Floats:
        first = self._system.network.injection_pu.sum()
        if self._own_plant:  # its reported injection also holds losses and responses
            lost = steps.network.injection_pu.sum() - first
            return floats(lost + self._system.schedule.total(steps.time_s))
        return floats(steps.injection_pu.sum(axis=1) - first)

    def _injection(self, steps: StepTable) -> float:
        """∫ Σ Δp dt, with the events that fall between samples."""
        system, samples_s = self._system, np.append(steps.time_s, steps.end_s)
        networks = [system.network, *(stage.network for stage in system.stages)]
        jumps = np.diff([network.injection_pu.sum() for network in networks])
        since = np.clip([stage.start_s for stage in system.stages], samples_s[0], samples_s[-1])
        return system.schedule.integral(samples_s) + float(jumps @ (samples_s[-1] - since))

    def close(self, end: Measurement, storage: Floats, unit_storage: Floats) -> None:
        """Record the state of the grid, and of the devices' and the units' storage, after the last
        step."""
        self.units.close(unit_storage)
        _, self._emptied_s, self._filled_s = storage
        self.gauges.add(self.judge.close(end))

    def step_seconds(self) -> dict[str, float]:
        """The time that the controller takes, over the steps at which it acts."""
        active = np.concatenate([np.zeros(0), *self._step_seconds])
        active = active[active > 0]
        return {
            "median": float(np.median(active)) if len(active) else nan,
            "worst": self._slowest_s or nan,
        }

    def trajectory(self) -> pd.DataFrame:
        names = self._names()
        return pd.DataFrame(np.vstack([np.empty((0, len(names))), *self._rows]), columns=names)

    def buses(self) -> pd.DataFrame:
        """One row for each controlled bus."""
        actuators, base_mva = self._actuators, self._system.network.base_mva
        thresholds = floats([each.threshold_hz for each in actuators]).reshape(-1, 2)
        return pd.DataFrame(
            {
                "bus": np.array(self._buses, dtype=int),
                "safe_low_hz": self.gauges.of_protected(self.judge.band.low),
                "safe_high_hz": self.gauges.of_protected(self.judge.band.high),
                "threshold_low_hz": thresholds[:, 0],
                "threshold_high_hz": thresholds[:, 1],
                **self.gauges.buses(),
                "peak_mw": self._peak * base_mva,
                "energy_mwh": self._energy_mwh(),
                "control_integral": self._sum,
                "control_cost": self._cost(),
                "excess_mw": self._excess_pu() * base_mva,
                "limit_used": np.where(np.isfinite(self._limits).any(axis=0), self._used, nan),
                "travel_mw": self._travel * base_mva,
                "emptied_s": self._emptied_s,
                "filled_s": self._filled_s,
                "frequency": np.where(self._settling, "settled_hz", "deviation_hz"),
                "final_mw": self._split.final_pu() * base_mva,
                "share_mw": self._split.shares_pu(self._peak_total) * base_mva,
            }
        )

    def figures(self) -> dict[str, Any]:
        """The frequency and input metrics that go into the run's summary."""
        base_mva = self._system.network.base_mva
        figures = self.gauges.figures() | {
            "control_integral": self._sum.sum(),
            "control_cost": self._cost().sum(),
            "peak_mw": self._peak_total * base_mva,
            "energy_mwh": self._energy_mwh().sum(),
            "response_peak_mw": self._response_peak * base_mva,
            "response_energy_mwh": self._response_energy * base_mva / 3600,
            "travel_mw": self._travel.sum() * base_mva,
            "max_excess_mw": self._excess_pu().max(initial=0) * base_mva,
            "busiest_share": self._split.busiest(self._peak_total),
            "injection_integral": self._injected,
        }
        return {key: float(value) for key, value in figures.items()}

    def warnings(self) -> list[str]:
        excess_mw = self._excess_pu() * self._system.network.base_mva
        return [
            f"The input at bus {each.bus} passes its {'soft ' if each.soft_limit else ''}limit by "
            f"{power_text(mw)}."
            for mw, each in zip(excess_mw, self._actuators, strict=True)
            if mw
        ]

    def _cost(self) -> Floats:
        return self._square * floats([each.effort_weight for each in self._actuators])

    def _energy_mwh(self) -> Floats:
        return floats(self._magnitude * self._system.network.base_mva / 3600)

    def _excess_pu(self) -> Floats:
        return np.where(self._excess > _ROUNDING_PU, self._excess, 0)


def _reading_columns(
    equipment: Equipment, devices: Sequence[int], network: Network
) -> dict[str, tuple[int, float]]:
    """All that the controller reads, by column: its place in a measurement's block, and what turns
    it into the column's unit."""
    meters, base_mva = equipment.readings, network.base_mva
    with_pmu, with_rotor = (meters.buses, ()) if meters.is_pmu else ((), meters.buses)
    kinds = {
        "phase_deg": (PHASE, 180 / pi, (*with_pmu, *equipment.line_pmus.buses)),
        "frequency_hz": (FREQUENCY, 1.0, with_rotor),
        "machine_mw": (MACHINE, base_mva, tuple(meters.power)),
        "delivered_mw": (DELIVERED, base_mva, devices),
        "available": (AVAILABLE, 1.0, devices if equipment.reports_status else ()),
    }
    return {
        f"{name}_{bus}": (array * len(network.buses) + network.positions([bus])[0], unit)
        for name, (array, unit, buses) in kinds.items()
        for bus in (buses if equipment.meters.buses else ())
    }
