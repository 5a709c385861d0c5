"""What a controller is told of the grid and of its devices."""

from collections.abc import Callable
from math import inf, nan

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.network.measurement import Measurement, changed
from pmpc.plant.pmu import PhaseHistory, Pmus
from pmpc.scenario.equipment import Metering
from pmpc.scenario.system import PowerSystem

# The meters' streams of the seed's random numbers. A disturbance's stream is its index.
_FREQUENCY_STREAM, _POWER_STREAM, _PHASE_STREAM = 2**32 - 1, 2**32 - 3, 2**32 - 4

# Gives the true power of each bus's machines and of its device, or NaN where it has none.
Power = Callable[[], tuple[Floats, Floats]]


class IdealMeters:
    """The paper's meters, which show the whole state exactly."""

    def read(self, truth: Measurement, power: Power) -> Measurement:
        return truth


class FrequencyMeters:
    """Meters that each show a bus's settled frequency with noise, held until the next reading."""

    def __init__(self, metering: Metering, system: PowerSystem, step_s: float, seed: int) -> None:
        self._metering, self._system, self._every_s = metering, system, metering.stride * step_s
        self._at = system.network.positions(metering.buses)
        self._random = np.random.default_rng([seed, _FREQUENCY_STREAM])
        self._read_at, self._readings = -1, np.zeros(len(self._at))
        self._shown: dict[str, Floats] = {}

    def read(self, truth: Measurement, power: Power) -> Measurement:
        if (reading := int(truth.time_s / self._every_s + 1e-6)) > self._read_at:
            self._read_at = reading
            self._take(truth, power)
        frequency = truth.frequency_hz.copy()
        frequency[self._at] = self._readings
        return changed(truth, truth.time_s, frequency_hz=frequency, **self._shown)

    def _take(self, truth: Measurement, power: Power) -> None:
        divider = self._system.divider(truth.network, self._metering.buses)
        noise = self._metering.noise_hz * self._random.standard_normal(len(self._at))
        self._readings = divider.settled(truth.frequency_hz) + noise
        self._readings[~truth.network.energized[self._at]] = np.nan


class PowerMeters(FrequencyMeters):
    """Frequency meters that also show the electrical power of their machines and of each device."""

    def __init__(self, metering: Metering, system: PowerSystem, step_s: float, seed: int) -> None:
        super().__init__(metering, system, step_s, seed)
        self._machines = system.network.positions(metering.power)
        self._noise_pu = floats(list(metering.power.values()))
        self._power_random = np.random.default_rng([seed, _POWER_STREAM])

    def _take(self, truth: Measurement, power: Power) -> None:
        super()._take(truth, power)
        (machine, delivered), shown = power(), truth.network.unknown.copy()
        noise = self._noise_pu * self._power_random.standard_normal(len(self._machines))
        shown[self._machines] = machine[self._machines] + noise
        self._shown = {"machine_pu": shown, "delivered_pu": delivered}


class PmuMeters:
    """PMUs, and each device's report of its own power."""

    def __init__(
        self,
        metering: Metering,
        system: PowerSystem,
        step_s: float,
        seed: int,
        phases: PhaseHistory,
    ) -> None:
        random = np.random.default_rng([seed, _PHASE_STREAM])
        self._pmus = Pmus(phases, metering.buses, metering, step_s, random)
        self._at = system.network.positions(metering.buses)
        self._frame_s, self._phase_rad = -inf, system.network.unknown

    def read(self, truth: Measurement, power: Power) -> Measurement:
        network = truth.network
        if self._pmus.read(truth.time_s):
            self._frame_s, self._phase_rad = truth.time_s, network.unknown.copy()
            self._phase_rad[self._at] = np.where(
                network.energized[self._at], self._pmus.phase_rad, nan
            )
        phase_rad = self._phase_rad if truth.time_s == self._frame_s else network.unknown
        return changed(truth, phase_rad=phase_rad, delivered_pu=power()[1])


Meters = IdealMeters | FrequencyMeters | PmuMeters


def meters_for(
    metering: Metering, system: PowerSystem, step_s: float, seed: int, phases: PhaseHistory | None
) -> Meters:
    """`phases` are recorded if the meters are PMUs."""
    if phases:
        return PmuMeters(metering, system, step_s, seed, phases)
    if metering.power:
        return PowerMeters(metering, system, step_s, seed)
    return FrequencyMeters(metering, system, step_s, seed) if metering.buses else IdealMeters()
