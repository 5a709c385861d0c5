"""What a controller is told of the grid and of its devices."""

from collections.abc import Sequence
from math import inf, nan
from typing import Protocol

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.network.measurement import Measurement, changed
from pmpc.plant.pmu import PhaseHistory, Pmus
from pmpc.scenario.equipment import Equipment, Metering
from pmpc.scenario.system import PowerSystem

# The meters' streams of the seed's random numbers. A disturbance's stream is its index.
_FREQUENCY_STREAM, _POWER_STREAM, _PHASE_STREAM = 2**32 - 1, 2**32 - 3, 2**32 - 4
_LINE_STREAM = 2**32 - 5


class Power(Protocol):
    """The true power at each bus, or NaN where it has no such equipment."""

    def of_machines(self) -> Floats: ...

    def of_devices(self) -> Floats: ...


class MeterSet(Protocol):
    def read(self, shown: Measurement, power: Power) -> Measurement:
        """The measurement, with these meters' readings entered."""


class Meters:
    """All the meters of a plant. With none, it shows the whole state exactly, as in the paper."""

    def __init__(self, meters: Sequence[MeterSet]) -> None:
        self._meters = meters

    def read(self, truth: Measurement, power: Power) -> Measurement:
        for meter in self._meters:
            truth = meter.read(truth, power)
        return truth


class FrequencyMeters:
    """Meters that each show a bus's settled frequency with noise, and each device's report of its
    own power. All are held until the next reading."""

    def __init__(self, metering: Metering, system: PowerSystem, step_s: float, seed: int) -> None:
        self._metering, self._system, self._every_s = metering, system, metering.stride * step_s
        self._at = system.network.positions(metering.buses)
        self._random = np.random.default_rng([seed, _FREQUENCY_STREAM])
        self._read_at, self._readings = -1, np.zeros(len(self._at))
        self._shown: dict[str, Floats] = {}

    def read(self, shown: Measurement, power: Power) -> Measurement:
        if (reading := int(shown.time_s / self._every_s + 1e-6)) > self._read_at:
            self._read_at = reading
            self._take(shown, power)
        frequency = shown.frequency_hz.copy()
        frequency[self._at] = self._readings
        return changed(shown, shown.time_s, frequency_hz=frequency, **self._shown)

    def _take(self, truth: Measurement, power: Power) -> None:
        divider = self._system.divider(truth.network, self._metering.buses)
        noise = self._metering.noise_hz * self._random.standard_normal(len(self._at))
        self._readings = divider.settled(truth.frequency_hz) + noise
        self._readings[~truth.network.energized[self._at]] = nan
        self._shown["delivered_pu"] = power.of_devices()


class PowerMeters(FrequencyMeters):
    """Frequency meters that also show the electrical power of their machines."""

    def __init__(self, metering: Metering, system: PowerSystem, step_s: float, seed: int) -> None:
        super().__init__(metering, system, step_s, seed)
        self._machines = system.network.positions(metering.power)
        self._noise_pu = floats(list(metering.power.values()))
        self._power_random = np.random.default_rng([seed, _POWER_STREAM])

    def _take(self, truth: Measurement, power: Power) -> None:
        super()._take(truth, power)
        shown = self._shown["machine_pu"] = truth.network.unknown.copy()
        noise = self._noise_pu * self._power_random.standard_normal(len(self._machines))
        shown[self._machines] = power.of_machines()[self._machines] + noise


class PmuMeters:
    """PMUs, and each device's report of its own power."""

    def __init__(self, pmus: Pmus, places: Ints) -> None:
        self._pmus, self._at, self._frame_s = pmus, places, -inf

    def read(self, shown: Measurement, power: Power) -> Measurement:
        if self._pmus.read(shown.time_s):
            self._frame_s = shown.time_s
        phase_rad = shown.phase_rad.copy()
        if shown.time_s == self._frame_s:
            is_live = shown.network.energized[self._at]
            phase_rad[self._at] = np.where(is_live, self._pmus.phase_rad, nan)
        is_reported = not np.isnan(shown.delivered_pu).all()
        delivered = shown.delivered_pu if is_reported else power.of_devices()
        return changed(shown, phase_rad=phase_rad, delivered_pu=delivered)


def meters_for(
    equipment: Equipment, system: PowerSystem, step_s: float, seed: int, phases: PhaseHistory | None
) -> Meters:
    """`phases` are recorded if there is any PMU. The lines' PMUs have noise of their own, so that
    they leave the other readings as they are."""
    metering, meters = equipment.readings, list[MeterSet]()
    if metering.power:
        meters.append(PowerMeters(metering, system, step_s, seed))
    elif metering.buses and not metering.is_pmu:
        meters.append(FrequencyMeters(metering, system, step_s, seed))
    for each, stream in ((equipment.line_pmus, _LINE_STREAM), (metering, _PHASE_STREAM)):
        if phases and each.is_pmu:
            pmus = Pmus(phases, each.buses, each, step_s, np.random.default_rng([seed, stream]))
            meters.append(PmuMeters(pmus, system.network.positions(each.buses)))
    return Meters(meters)
