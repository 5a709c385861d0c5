"""Simulating droop, fast frequency response (FFR) and under-frequency load shedding (UFLS)."""

from collections.abc import Sequence
from math import inf, nan
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy import sparse

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.basics.jit import kernel
from pmpc.devices.bank import DeviceBank, unlimited_room
from pmpc.network.measurement import Measurement, changed
from pmpc.plant.pmu import PhaseHistory, Pmus
from pmpc.scenario.equipment import Metering
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.responses import Unit
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem

_SAMPLE_S = 0.01  # at most, between two readings
_NOISE_STREAM = 2**32 - 2  # of the seed's random numbers
_DENSE_ENTRIES = 20_000  # up to which a dense product beats a sparse one

# The rows of the units' table: their settings, and then what they have done.
_POWER, _START, _FULL, _DURATION, _PICKUP, _DAMPING, _PAST, _FIRED, _PEAK, _ENERGY = range(10)
_SETTINGS = ("power_pu", "start_hz", "full_hz", "duration_s", "pickup_s", "damping")


class NoResponses:
    interval_s = inf
    given_pu = np.zeros(0)

    def storage(self, buses: Sequence[int]) -> Floats:
        return np.full((3, len(buses)), nan)

    def add(self, power_pu: Floats, now: Measurement, until_s: float) -> Floats:
        return power_pu

    def shown_in(self, now: Measurement) -> Measurement:
        return now

    def state(self) -> tuple[Floats, Floats]:
        return np.zeros((4, 0)), np.zeros(0)

    def table(self) -> pd.DataFrame:
        return _table((), *np.zeros((3, 0)))


class ActiveResponses:
    """Each unit reads the settled frequency of its meter, and drives a device of its own."""

    def __init__(
        self,
        response_units: ResponseUnits,
        system: PowerSystem,
        meters: Metering,
        step_s: float,
        seed: int,
        phases: PhaseHistory | None,
    ) -> None:
        self._system, self._units, self.interval_s = (
            system,
            response_units.units,
            min(step_s, _SAMPLE_S),
        )
        self._meters = tuple(sorted({bus for unit in response_units.units for bus in unit.meter}))
        column = {bus: at for at, bus in enumerate(self._meters)}
        shares = sparse.dok_array((len(response_units.units), len(column)))
        for row, unit in enumerate(response_units.units):
            for bus, share in unit.meter.items():
                shares[row, column[bus]] = share
        self._shares, self._directions = (
            each.toarray() if np.prod(each.shape) <= _DENSE_ENTRIES else each
            for each in (shares.tocsr(), response_units.directions)
        )
        settings = attrgetter(*_SETTINGS)
        self._table = floats([(*settings(unit), nan, nan, 0, 0) for unit in response_units.units])
        self._devices = DeviceBank(unit.device for unit in response_units.units)
        self._metered = np.array(
            [unit.metered and bool(meters.buses) for unit in response_units.units]
        )
        self._noise_hz, self._every_s = meters.noise_hz, meters.stride * step_s
        self._random = np.random.default_rng([seed, _NOISE_STREAM])
        self._read_at, self._held = -1, np.zeros(len(response_units.units))
        self._pmus = None
        if phases and meters.is_pmu:
            self._pmus = Pmus(phases, self._meters, meters, step_s, self._random)
        self._scale = np.ones(len(response_units.units))
        self._responses = np.array([unit.response for unit in response_units.units])
        self.given_pu = np.zeros(self._responses.max() + 1)  # by response, in the last interval

    def add(self, power_pu: Floats, now: Measurement, until_s: float) -> Floats:
        """`power_pu` at each node, plus the responding units' power from now until `until_s`."""
        settled = self._system.divider(now.network, self._meters).settled(now.frequency_hz)
        reading = self._shares @ settled
        self._scale = 1 + self._table[:, _DAMPING] * reading  # shed load gives no relief either
        if self._pmus:
            self._pmus.read(now.time_s)
            reading = np.where(self._metered, self._shares @ self._pmus.frequency_hz, reading)
        elif self._metered.any():
            if (due := int(now.time_s / self._every_s + 1e-6)) > self._read_at:
                noise = self._noise_hz * self._random.standard_normal(len(settled))
                self._read_at, self._held = due, reading + self._shares @ noise
            reading = np.where(self._metered, self._held, reading)
        self._devices.send(_commands(self._table, reading, now.time_s))
        power = self._devices.advance(until_s)
        if now.network is not self._system.network:  # an island may have been lost
            self._scale *= abs(self._directions) @ now.network.energized > 0
            power *= self._scale != 0
        self.given_pu = np.bincount(self._responses, power[1])
        _count(self._table, power, until_s - now.time_s)
        return np.ascontiguousarray(power_pu + (self._scale * power) @ self._directions)

    def shown_in(self, now: Measurement) -> Measurement:
        """The measurement, with the responding units' power as part of the injection."""
        own = (self._scale * self._devices.output) @ self._directions
        return changed(now, injection_pu=now.injection_pu + own)

    def storage(self, buses: Sequence[int]) -> Floats:
        """The energy storage at each of these buses, laid out as `DeviceBank.storage`. Of a bus's
        units with storage, it is that of the one that has used the most energy."""
        every, found = self._devices.storage, np.full((3, len(buses)), nan)
        for at in np.argsort(self._table[:, _ENERGY]).tolist():
            if self._units[at].bus in buses and np.isfinite(every[0, at]):
                found[:, buses.index(self._units[at].bus)] = every[:, at]
        return found

    def state(self) -> tuple[Floats, Floats]:
        """The fields `responses` and `storage_ends_s` of an `InnerState`."""
        output, fired_s = self._scale * self._devices.output, self._table[:, _FIRED]
        return np.vstack([output, fired_s, unlimited_room(self._devices)]), self._devices.storage[
            1:
        ]

    def table(self) -> pd.DataFrame:
        base_mva, done = self._system.network.base_mva, self._table.T
        peak_mw, energy_mwh = done[_PEAK] * base_mva, done[_ENERGY] * base_mva / 3600
        return _table(self._units, done[_FIRED], peak_mw, energy_mwh)


def responses_for(
    response_units: ResponseUnits,
    system: PowerSystem,
    meters: Metering,
    step_s: float,
    seed: int,
    phases: PhaseHistory | None,
) -> ActiveResponses | NoResponses:
    return (
        ActiveResponses(response_units, system, meters, step_s, seed, phases)
        if response_units.units
        else NoResponses()
    )


def _table(units: Sequence[Unit], fired_s: Floats, peak_mw: Floats, energy: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "response": ints([unit.response for unit in units]),
            "kind": pd.Series([unit.kind for unit in units], dtype=str),
            "bus": ints([unit.bus for unit in units]),
            "fired_s": fired_s,
            "peak_mw": peak_mw,
            "energy_mwh": energy,
        }
    )


@kernel
def _commands(table: Floats, reading: Floats, time_s: float) -> Floats:
    commands = np.empty(len(table))
    for at, unit in enumerate(table):
        if unit[_FULL] > unit[_START]:  # a droop
            beyond = (abs(reading[at]) - unit[_START]) / (unit[_FULL] - unit[_START])
            commands[at] = -np.sign(reading[at]) * min(max(beyond, 0.0), 1.0) * unit[_POWER]
            continue
        past = -np.sign(unit[_POWER]) * reading[at] >= unit[_START]
        unit[_PAST] = np.fmin(unit[_PAST], time_s) if past else nan
        if np.isnan(unit[_FIRED]) and time_s - unit[_PAST] >= unit[_PICKUP] - SLACK_S:
            unit[_FIRED] = time_s
        commands[at] = unit[_POWER] if time_s < unit[_FIRED] + unit[_DURATION] - SLACK_S else 0.0
    return commands


@kernel
def _count(table: Floats, power: Floats, span: float) -> None:
    for at, unit in enumerate(table):
        unit[_PEAK] = max(unit[_PEAK], abs(power[1, at]), abs(power[2, at]))
        unit[_ENERGY] += abs(power[1, at]) * span
