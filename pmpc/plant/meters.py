"""What a controller is told of the grid and of its devices.

Without any meters, it is shown the whole state exactly, as in the paper.
"""

from math import nan, pi
from operator import eq

import numpy as np

from pmpc.basics.arrays import Indices, Table, Vector, floats
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy
from pmpc.basics.structs import EMPTY, Struct
from pmpc.network.measurement import DELIVERED, FREQUENCY, MACHINE, PHASE
from pmpc.plant.failures import Downtime, downtimes, is_down
from pmpc.plant.noise import NoiseStream, draw, noise_stream, runs_short
from pmpc.plant.pmu import PhaseHistory, Pmus, pmus_at, read_pmus
from pmpc.plant.settling import Settling, settle
from pmpc.plant.state import GridState
from pmpc.scenario.equipment import Equipment
from pmpc.scenario.system import PowerSystem

# The meters' streams of the seed's random numbers. A disturbance's stream is its index.
_FREQUENCY_STREAM, _POWER_STREAM, _PHASE_STREAM = 2**32 - 1, 2**32 - 3, 2**32 - 4
_LINE_STREAM = 2**32 - 5


class RotorMeters(Struct):
    """Meters that show a bus's settled frequency, and perhaps its machines' electrical power. Each
    device reports its power with them. All are held until the next reading."""

    frequency_hz: Vector
    frequency_noise: NoiseStream
    noise_hz: float
    machines: Indices
    machine_pu: Vector
    power_noise: NoiseStream
    noise_pu: Vector
    delivered_pu: Vector
    every_s: float
    settling: Settling = EMPTY
    reading: int = -1  # the number of the last
    buses: tuple[int, ...] = ()


class PlacedPmus(Struct):
    places: Indices
    pmus: Pmus


class Meters(Struct):
    rotors: RotorMeters
    pmus: tuple[PlacedPmus, ...]
    controlled: Indices
    outages: Table[Downtime]  # by node
    shown: Vector = EMPTY  # the block of the `Measurement`

    def streams(self) -> list[NoiseStream]:
        of_pmus = (each.pmus.noise for each in self.pmus)
        return [self.rotors.frequency_noise, self.rotors.power_noise, *of_pmus]


def meters_for(
    equipment: Equipment,
    system: PowerSystem,
    controlled: Indices,
    step_s: float,
    seed: int,
    phases: PhaseHistory,
) -> Meters:
    """The lines' PMUs have noise of their own, which leaves the other readings as they are."""
    metering, network, placed = equipment.readings, system.network, []
    buses = () if metering.is_pmu else metering.buses
    rotors = RotorMeters(
        frequency_hz=np.zeros(len(buses)),
        frequency_noise=noise_stream(seed, _FREQUENCY_STREAM, len(buses)),
        noise_hz=metering.noise_hz,
        machines=network.positions(metering.power),
        machine_pu=np.zeros(len(metering.power)),
        power_noise=noise_stream(seed, _POWER_STREAM, len(metering.power)),
        noise_pu=floats(list(metering.power.values())),
        delivered_pu=np.zeros(len(controlled)),
        every_s=metering.stride * step_s,
        buses=buses,
    )
    for each, stream in ((equipment.line_pmus, _LINE_STREAM), (metering, _PHASE_STREAM)):
        if phases.buses and each.is_pmu:
            noise = noise_stream(seed, stream, len(each.buses))
            pmus = pmus_at(phases, each.buses, each, step_s, noise)
            placed.append(PlacedPmus(network.positions(each.buses), pmus))
    outages = downtimes(system.meter_outages, network.buses.tolist(), eq)
    return Meters(rotors, tuple(placed), controlled, outages)


@kernel
def lack_noise(meters: Meters) -> bool:
    lack = runs_short(meters.rotors.frequency_noise) or runs_short(meters.rotors.power_noise)
    for at in range(len(meters.pmus)):
        lack = lack or runs_short(meters.pmus[at].pmus.noise)
    return lack


@kernel
def read_meters(meters: Meters, grid: GridState, energized: Vector, delivered_pu: Vector) -> None:
    """Fill in what is shown. `energized` is 1 or 0 by bus, and `delivered_pu` is by device."""
    shown, buses, rotors = meters.shown, len(energized), meters.rotors
    copy(grid.truth, shown)
    has_rotor_meters = len(rotors.frequency_hz) + len(rotors.machines) > 0
    if has_rotor_meters and int(grid.time_s / rotors.every_s + 1e-6) > rotors.reading:
        _take_readings(rotors, grid, energized, delivered_pu)
    for at in range(len(rotors.frequency_hz)):
        shown[FREQUENCY * buses + rotors.settling.positions[at]] = rotors.frequency_hz[at]
    for at in range(len(rotors.machines)):
        shown[MACHINE * buses + rotors.machines[at]] = rotors.machine_pu[at]
    for at in range(len(delivered_pu) if has_rotor_meters or len(meters.pmus) > 0 else 0):
        report = rotors.delivered_pu[at] if has_rotor_meters else delivered_pu[at]
        shown[DELIVERED * buses + meters.controlled[at]] = report
    for group in range(len(meters.pmus)):
        places, pmus = meters.pmus[group].places, meters.pmus[group].pmus
        read_pmus(pmus, grid.phases, grid.time_s)
        for at in range(len(places) if pmus.frame_s == grid.time_s else 0):
            phase_rad = (pmus.phase_rad[at] + pi) % (2 * pi) - pi
            shown[PHASE * buses + places[at]] = phase_rad if energized[places[at]] > 0 else nan
    for each in meters.outages:
        if is_down(meters.outages, each.place, grid.time_s, grid.time_s):
            for array in (FREQUENCY, MACHINE, PHASE):
                shown[array * buses + each.place] = nan


@kernel
def _take_readings(
    rotors: RotorMeters, grid: GridState, energized: Vector, delivered_pu: Vector
) -> None:
    rotors.reading = int(grid.time_s / rotors.every_s + 1e-6)
    settle(rotors.settling, grid.truth[FREQUENCY * len(energized) :])
    for at in range(len(rotors.frequency_hz)):
        hertz = rotors.settling.settled_hz[at] + rotors.noise_hz * draw(rotors.frequency_noise)
        rotors.frequency_hz[at] = hertz if energized[rotors.settling.positions[at]] > 0 else nan
    for at in range(len(rotors.machines)):
        noise_pu = rotors.noise_pu[at] * draw(rotors.power_noise)
        rotors.machine_pu[at] = grid.machine_pu[rotors.machines[at]] + noise_pu
    copy(delivered_pu, rotors.delivered_pu)
