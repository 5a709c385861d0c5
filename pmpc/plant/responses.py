"""Simulating droop, fast frequency response, load shedding and secondary control.

Each unit reads the settled frequency of its meter, and drives a device of its own.
"""

from collections.abc import Sequence
from math import isnan, nan
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pmpc.basics.arrays import Floats, Given, Matrix, Record, Table, Vector, ints, records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import Sums, clip, row_sum, sign, sums_of
from pmpc.basics.structs import EMPTY, Struct
from pmpc.devices.bank import (
    LAST,
    MEAN,
    Bank,
    Device,
    advance,
    commands_within,
    new_bank,
    send,
    storage_of,
    switch_off,
    table_of_devices,
    unlimited_room,
)
from pmpc.network.network import Network
from pmpc.plant.failures import Downtime, downtimes, is_down
from pmpc.plant.noise import NoiseStream, draw, noise_stream
from pmpc.plant.pmu import PhaseHistory, Pmus, pmus_at, read_pmus
from pmpc.plant.settling import Settling, settle, settling_of
from pmpc.scenario.equipment import Metering
from pmpc.scenario.response_units import ResponseUnits
from pmpc.scenario.responses import SAMPLE_S, Unit
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem

_NOISE_STREAM = 2**32 - 2  # of the seed's random numbers


class Responder(NamedTuple):
    """One unit: the settings of its `Unit`, and what it has done."""

    response: int
    power_pu: float
    start_hz: float
    full_hz: float
    duration_s: float
    pickup_s: float
    damping: float
    integral_gain: float
    integral_ramp: float
    is_metered: bool  # whether it reads the scenario's meters, and not the true frequency
    is_live: bool = True  # whether its island has a supply
    held_hz: float = 0.0  # the last reading of those meters
    scale: float = 1.0  # on its power, since shed load gives no relief either
    past_s: float = nan  # since when frequency has been past its trigger
    fired_s: float = nan
    integral_pu: float = 0.0
    peak_pu: float = 0.0
    energy: float = 0.0


class Responses(Struct):
    units: Table[Responder]
    devices: Table[Device]
    bank: Bank
    command: Vector
    shares: Sums  # of each meter in each unit's reading
    directions: Sums  # of each node in each unit's power
    noise: NoiseStream
    noise_hz: float
    noisy_hz: Vector  # by meter
    every_s: float
    pmus: Pmus  # none unless the scenario's meters are PMUs
    tripped: Table[Downtime]  # of the units that act through a device
    blinded: Table[Downtime]  # of the units that read a meter
    settling: Settling = EMPTY
    reading: int = -1  # the number of the meters' last
    stated: tuple[Unit, ...] = ()
    meters: tuple[int, ...] = ()

    def connect(self, system: PowerSystem, network: Network) -> None:
        """Go on with what a trip has left of the network."""
        self.settling = settling_of(system.divider(network, self.meters))
        if network.island.any():
            self.shares = _shares([unit.meter_in(network) for unit in self.stated], self.meters)
        own = self.directions
        reached = sparse.csr_array(
            (np.abs(own.weights), own.sources, own.starts), (len(self.units), len(network.buses))
        )
        self.units["is_live"] = (reached @ network.energized > 0) | (network is system.network)

    def storage(self, buses: Sequence[int]) -> Floats:
        """The energy storage at each of these buses, laid out as by `storage_of`. Of a bus's units
        with storage, it is that of the one that has used the most energy."""
        every, found = storage_of(self.devices, self.bank), np.full((3, len(buses)), nan)
        for at in np.argsort(self.units["energy"]).tolist():
            if self.stated[at].bus in buses and np.isfinite(every[0, at]):
                found[:, buses.index(self.stated[at].bus)] = every[:, at]
        return found

    def state(self) -> tuple[Floats, Floats]:
        """The fields `responses` and `storage_ends_s` of an `InnerState`."""
        output = self.units["scale"] * self.bank.states["output"]
        rows = np.vstack([output, self.units["fired_s"], unlimited_room(self.devices, self.bank)])
        return rows, storage_of(self.devices, self.bank)[1:]


def responses_for(
    given: ResponseUnits,
    system: PowerSystem,
    meters: Metering,
    step_s: float,
    seed: int,
    phases: PhaseHistory,
) -> Responses:
    units = given.units
    buses = tuple(sorted({bus for unit in units for bus in unit.meter}))
    devices = table_of_devices(unit.device for unit in units)
    kept = commands_within(devices["delay_s"].max(initial=0), min(step_s, SAMPLE_S) / 2)
    noise = noise_stream(seed, _NOISE_STREAM, len(buses))
    has_pmus = bool(units and phases.buses and meters.is_pmu)
    return Responses(
        units=records(Responder, (_responder(unit, bool(meters.buses)) for unit in units)),
        devices=devices,
        bank=new_bank(devices, kept),
        command=np.zeros(len(units)),
        shares=_shares([unit.meter for unit in units], buses),
        directions=sums_of(given.directions),
        noise=noise,
        noise_hz=meters.noise_hz,
        noisy_hz=np.zeros(len(buses)),
        every_s=meters.stride * step_s,
        pmus=pmus_at(phases, buses, meters, step_s, noise) if has_pmus else EMPTY,
        tripped=downtimes(system.device_trips, units, lambda u, bus: u.metered and u.bus == bus),
        blinded=downtimes(system.meter_outages, units, lambda u, bus: u.metered and bus in u.meter),
        stated=tuple(units),
        meters=buses,
    )


def _shares(meters: Sequence[dict[int, float]], buses: Sequence[int]) -> Sums:
    column = {bus: at for at, bus in enumerate(buses)}
    read = [(column[bus], share) for meter in meters for bus, share in meter.items()]
    return Sums(np.cumsum([0, *map(len, meters)]), *np.reshape(read, (-1, 2)).T)


def _responder(unit: Unit, has_meters: bool) -> Responder:
    settings = unit.power_pu, unit.start_hz, unit.full_hz, unit.duration_s, unit.pickup_s
    gains = unit.damping, unit.integral_gain, unit.integral_ramp
    return Responder(unit.response, *settings, *gains, unit.metered and has_meters)


def responses_table(
    stated: Sequence[Unit], units: Table[Responder], base_mva: float
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "response": ints([unit.response for unit in stated]),
            "kind": pd.Series([unit.kind for unit in stated], dtype=str),
            "bus": ints([unit.bus for unit in stated]),
            "fired_s": units["fired_s"].copy(),
            "peak_mw": units["peak_pu"] * base_mva,
            "energy_mwh": units["energy"] * base_mva / 3600,
        }
    )


@kernel
def respond(
    own: Responses,
    phases: PhaseHistory,
    frequency_hz: Given,
    until_s: float,
    power: Matrix,
    weight: float,
    given_pu: Vector,
) -> None:
    """Add the units' power from now until `until_s` to that at each node, and this `weight` of its
    mean to what each [[response]] has given."""
    time_s = own.bank.time_s
    settle(own.settling, frequency_hz)
    _read_meters(own, phases, time_s)
    for at in range(len(own.units)):
        unit, true_hz = own.units[at], row_sum(own.shares, at, own.settling.settled_hz)
        unit.scale = 1 + unit.damping * true_hz if unit.is_live else 0.0
        reading_hz = unit.held_hz if unit.is_metered else true_hz
        if is_down(own.blinded, at, time_s, time_s):
            reading_hz = 0.0
        own.command[at] = _command(unit, reading_hz, time_s, until_s - time_s)
    send(own.bank, own.command)
    for each in own.tripped:
        if is_down(own.tripped, each.place, time_s, until_s):
            switch_off(own.bank, each.place)
            own.units[each.place].integral_pu = 0.0
    advance(own.devices, own.bank, until_s)
    for at in range(len(own.units)):
        unit, mean_pu = own.units[at], own.bank.power[MEAN, at]
        if not unit.is_live:
            continue
        given_pu[unit.response] += weight * mean_pu
        unit.peak_pu = max(unit.peak_pu, max(abs(mean_pu), abs(own.bank.power[LAST, at])))
        unit.energy += abs(mean_pu) * (until_s - time_s)
        for row in range(len(power)):
            _spread(own.directions, at, unit.scale * own.bank.power[row, at], power[row])


@kernel
def show_responses(own: Responses, injection_pu: Vector) -> None:
    """Add the units' present power to an injection."""
    for at in range(len(own.units)):
        _spread(own.directions, at, own.units[at].scale * own.bank.states[at].output, injection_pu)


@kernel
def _spread(directions: Sums, unit: int, power_pu: float, at_nodes: Vector) -> None:
    for at in range(directions.starts[unit], directions.starts[unit + 1]):
        at_nodes[directions.sources[at]] += directions.weights[at] * power_pu


@kernel
def _read_meters(own: Responses, phases: PhaseHistory, time_s: float) -> None:
    read_hz = own.noisy_hz
    if len(own.pmus.columns) > 0:
        read_pmus(own.pmus, phases, time_s)
        read_hz = own.pmus.frequency_hz
    elif int(time_s / own.every_s + 1e-6) > own.reading:
        own.reading = int(time_s / own.every_s + 1e-6)
        for at in range(len(read_hz)):
            read_hz[at] = own.settling.settled_hz[at] + own.noise_hz * draw(own.noise)
    for at in range(len(own.units)):
        own.units[at].held_hz = row_sum(own.shares, at, read_hz)


@kernel
def _command(unit: Record[Responder], reading_hz: float, time_s: float, span_s: float) -> float:
    if unit.integral_gain > 0:  # secondary control, which does not wind up at its limits
        rate = clip(-unit.integral_gain * reading_hz, -unit.integral_ramp, unit.integral_ramp)
        before = unit.integral_pu
        unit.integral_pu = clip(before + rate * span_s, -unit.power_pu, unit.power_pu)
        return (before + unit.integral_pu) / 2
    if unit.full_hz > unit.start_hz:  # a droop
        beyond = (abs(reading_hz) - unit.start_hz) / (unit.full_hz - unit.start_hz)
        return -sign(reading_hz) * clip(beyond, 0.0, 1.0) * unit.power_pu
    if not -sign(unit.power_pu) * reading_hz >= unit.start_hz:
        unit.past_s = nan
    elif isnan(unit.past_s):
        unit.past_s = time_s
    if isnan(unit.fired_s) and time_s - unit.past_s >= unit.pickup_s - SLACK_S:
        unit.fired_s = time_s
    return unit.power_pu if time_s < unit.fired_s + unit.duration_s - SLACK_S else 0.0
