"""Droop, relays and load shedding at work."""

from math import nan

import numpy as np
import pandas as pd
from scipy import sparse

from pmpc.basics.arrays import Floats, floats
from pmpc.network.devices import Devices
from pmpc.network.measurement import Measurement
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.setup import Setup

SAMPLE_S = 0.01  # at most, between two readings
_NOISE_STREAM = 2**32 - 2  # of the seed's random numbers


class Responding:
    """Each unit reads the settled frequency of its meter, and drives a device of its own."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._units = setup, setup.fleet.units
        self._directions = setup.fleet.directions.T.tocsr()
        self._meters = sorted({bus for unit in self._units for bus in unit.meter})
        column = {bus: at for at, bus in enumerate(self._meters)}
        shares = sparse.dok_array((len(self._units), len(column)))
        for row, unit in enumerate(self._units):
            for bus, share in unit.meter.items():
                shares[row, column[bus]] = share
        self._shares = shares.tocsr()
        columns = floats([unit[4:8] for unit in self._units]).reshape(-1, 4).T
        self._power, self._start_hz, full_hz, self._duration_s = columns
        self._droops = full_hz > self._start_hz
        self._width_hz = np.where(self._droops, full_hz - self._start_hz, 1)
        self._devices = Devices([unit.rating for unit in self._units])
        self._metered = np.array([unit.metered for unit in self._units], dtype=bool)
        self._random = np.random.default_rng([setup.scenario.simulation.seed, _NOISE_STREAM])
        self._read_at, self._held = -1, np.zeros(len(self._units))
        self._fired_s, self._past_s = np.full((2, len(self._units)), nan)
        self._pickup_s = floats([unit.pickup_s for unit in self._units])
        self._damping = floats([unit.damping for unit in self._units])
        self._scale = np.ones(len(self._units))
        self._peak, self._energy = np.zeros((2, len(self._units)))

    @property
    def injection_pu(self) -> Floats:
        """Now, by bus."""
        return self._directions @ (self._scale * self._devices.output)

    def advance(self, now: Measurement, until_s: float) -> Floats:
        """The power at each bus (columns) at the start, on average and at the end."""
        settled = self._setup.divider(now.network, self._meters).settled(now.frequency_hz)
        reading, rig = self._shares @ settled, self._setup.rig
        self._scale = 1 + self._damping * reading  # a load that is off gives no relief either
        if rig.meters and self._metered.any():
            due = int(now.time_s / (rig.stride * self._setup.scenario.control.step_s) + 1e-6)
            if due > self._read_at:
                self._read_at, self._held = (
                    due,
                    reading + self._shares @ self._random.normal(0, rig.noise_hz, len(settled)),
                )
            reading = np.where(self._metered, self._held, reading)
        past = -np.sign(self._power) * reading >= self._start_hz
        self._past_s = np.where(past, np.fmin(self._past_s, now.time_s), nan)
        picked_up = now.time_s - self._past_s >= self._pickup_s - SLACK_S
        self._fired_s[picked_up & ~self._droops & np.isnan(self._fired_s)] = now.time_s
        on = now.time_s < self._fired_s + self._duration_s - SLACK_S
        share = -np.sign(reading) * np.clip(
            (np.abs(reading) - self._start_hz) / self._width_hz, 0, 1
        )
        self._devices.send(self._power * np.where(self._droops, share, on))
        power = self._devices.advance(until_s)
        self._peak = np.maximum(self._peak, np.abs(power[1:]).max(axis=0))
        self._energy += np.abs(power[1]) * (until_s - now.time_s)
        return (self._directions @ (self._scale * power).T).T

    def table(self) -> pd.DataFrame:
        """One row for each unit."""
        base_mva = self._setup.network.base_mva
        table = pd.DataFrame(
            [unit[:3] for unit in self._units], columns=["response", "kind", "bus"]
        )
        return table.astype({"response": int, "kind": str, "bus": int}).assign(
            fired_s=self._fired_s,
            peak_mw=self._peak * base_mva,
            energy_mwh=self._energy * base_mva / 3600,
        )
