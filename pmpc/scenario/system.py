"""The power system of a scenario: its network at rest, and all that happens to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError
from pmpc.grids.read import read_grid
from pmpc.network.build import InService, assemble, in_service
from pmpc.network.divider import Divider
from pmpc.network.equilibrium import Equilibrium, find_equilibrium
from pmpc.network.network import Network, lost_machines
from pmpc.scenario import trips, values
from pmpc.scenario.buses import with_buses
from pmpc.scenario.disturbances import Context
from pmpc.scenario.scenario import Scenario, describe
from pmpc.scenario.schedule import SLACK_S, Schedule
from pmpc.scenario.sites import Sites


@dataclass(frozen=True, eq=False)
class PowerSystem:
    running: InService
    sites: Sites
    equilibrium: Equilibrium
    initial_deviation_hz: Floats
    schedule: Schedule
    stages: tuple[trips.Stage, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # settings that are valid but hardly meant
    _dividers: dict[tuple[Any, ...], Divider] = field(default_factory=dict)

    @property
    def network(self) -> Network:
        """Before any trip."""
        return self.equilibrium.network

    def network_at(self, time_s: float) -> Network:
        passed = [stage.network for stage in self.stages if stage.start_s <= time_s + SLACK_S]
        return passed[-1] if passed else self.network

    def lost(self, network: Network, buses: Iterable[int]) -> set[int]:
        """Those of these buses whose last machine has tripped in that network."""
        return lost_machines(self.network, network, buses)

    def divider(self, network: Network, buses: Iterable[int]) -> Divider:
        if (key := (network, buses := tuple(buses))) not in self._dividers:
            angle_rad = self.equilibrium.angle_rad
            self._dividers[key] = Divider(network, angle_rad, network.positions(buses))
        return self._dividers[key]


def _require_on_the_island(scenario: Scenario, running: InService) -> None:
    known = running.grid.buses
    apart = set(known.bus[known.in_service > 0].tolist()) - set(running.buses.bus.tolist())

    def check(bus: Any, key: str) -> None:
        if isinstance(bus, int) and bus in apart:
            raise InputError(
                f"{key}: bus {bus} is on another island than the one that is studied; "
                f"set network.island = {bus} to study that one"
            )

    if apart:
        with_buses(describe(scenario), check)


def system_of(scenario: Scenario) -> PowerSystem:
    simulation = scenario.simulation
    running = in_service(
        read_grid(scenario.network.case, scenario.network.dynamics), scenario.network
    )
    _require_on_the_island(scenario, running)
    network, sites, moved = assemble(running), Sites.of(running), simulation.initial_deviation_hz
    network.positions(scenario.control.protected, "control.protected")
    network.positions(scenario.control.actuated, "control.controlled")
    network.positions(simulation.record_buses or (), "simulation.record_buses")
    machines = network.buses[network.inertia > 0].tolist()
    values.require_among(moved, machines, "simulation.initial_deviation_hz", "a bus with inertia")
    equilibrium = find_equilibrium(network, network.injection_pu)

    signals, tripping, late = [], {}, []
    for index, each in enumerate(scenario.disturbance):
        key = f"disturbance.{index}"
        if isinstance(each, trips.GeneratorTrip | trips.LineTrip):
            tripping[key], start_s = each, each.start_s
        else:
            random = np.random.default_rng([simulation.seed, index])
            signals.append(each.signal(Context(network, sites, simulation.duration_s, random, key)))
            start_s = signals[-1].start_s
        if start_s >= simulation.duration_s:
            late.append(f"{key} starts at {start_s:g} s, only after the end of the run.")
    stages, notes, warnings = trips.stages(running, network, tripping)
    return PowerSystem(
        running,
        sites,
        equilibrium,
        floats([values.at_bus(moved, bus, 0.0) for bus in network.buses.tolist()]),
        Schedule(signals, len(network.buses)),
        tuple(stage for stage in stages if stage.start_s < simulation.duration_s),
        notes=(*network.assumptions, *(note for each in signals for note in each.notes), *notes),
        warnings=(*late, *warnings),
    )
