"""What a controller is told of the grid."""

import numpy as np

from pmpc.network.measurement import Measurement, changed
from pmpc.scenario.equipment import Metering
from pmpc.scenario.system import PowerSystem

_STREAM = 2**32 - 1  # of the seed's random numbers; each disturbance has the one of its index


class IdealMeters:
    def read(self, truth: Measurement) -> Measurement:
        return truth


class Meters:
    """Each shows its bus's settled frequency with noise, and holds that until its next reading."""

    def __init__(self, metering: Metering, system: PowerSystem, step_s: float, seed: int) -> None:
        self._metering, self._system, self._every_s = metering, system, metering.stride * step_s
        self._at = system.network.positions(metering.buses)
        self._random = np.random.default_rng([seed, _STREAM])
        self._read_at, self._readings = -1, np.zeros(len(self._at))

    def read(self, truth: Measurement) -> Measurement:
        if (reading := int(truth.time_s / self._every_s + 1e-6)) > self._read_at:
            divider = self._system.divider(truth.network, self._metering.buses)
            noise = self._metering.noise_hz * self._random.standard_normal(len(self._at))
            self._read_at, self._readings = reading, divider.settled(truth.frequency_hz) + noise
        frequency = truth.frequency_hz.copy()
        frequency[self._at] = self._readings
        return changed(truth, frequency_hz=frequency)


def meters_for(
    metering: Metering, system: PowerSystem, step_s: float, seed: int
) -> Meters | IdealMeters:
    return Meters(metering, system, step_s, seed) if metering.buses else IdealMeters()
