"""The power system of a scenario: its network at rest, and all that happens to it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError
from pmpc.network.build import InService, assemble, in_service
from pmpc.network.equilibrium import Equilibrium, find_equilibrium
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.network import Network, lost_devices
from pmpc.network.outlook import instability
from pmpc.scenario import trips, values
from pmpc.scenario.buses import with_buses
from pmpc.scenario.disturbances import Context
from pmpc.scenario.failures import DeviceTrip, EquipmentFailure, MeterOutage
from pmpc.scenario.scenario import Scenario, describe
from pmpc.scenario.schedule import SLACK_S, Schedule
from pmpc.scenario.secondary import SecondaryControl
from pmpc.scenario.sites import Sites
from pmpc.scenario.units import StoredUnit, stored_units, with_units


@dataclass(frozen=True, eq=False)
class PowerSystem:
    running: InService
    sites: Sites
    equilibrium: Equilibrium
    initial_deviation_hz: Floats
    schedule: Schedule
    stages: tuple[trips.Stage, ...]
    devices_stay: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # settings that are valid but hardly meant
    device_trips: tuple[DeviceTrip, ...] = ()
    meter_outages: tuple[MeterOutage, ...] = ()
    stored_units: tuple[StoredUnit, ...] = ()
    _dividers: dict[tuple[Any, ...], Divider] = field(default_factory=dict)

    @property
    def network(self) -> Network:
        """The network before any trip."""
        return self.equilibrium.network

    def network_at(self, time_s: float) -> Network:
        passed = [stage.network for stage in self.stages if stage.start_s <= time_s + SLACK_S]
        return passed[-1] if passed else self.network

    def lost(self, network: Network, buses: Iterable[int]) -> set[int]:
        """The given buses whose device is lost in `network`."""
        return lost_devices(self.network, network, buses, self.devices_stay)

    def lost_load_mw(self, network: Network) -> float:
        """The load of the islands that have no supply in that network."""
        if network.energized.all():
            return 0.0
        load_mw = self.sites.load_mw
        kept = (next(iter(network.reduced.get(bus, [bus]))) for bus in load_mw)
        return float(
            np.maximum([*load_mw.values()], 0) @ ~network.energized[network.positions(kept)]
        )

    @property
    def events_s(self) -> Floats:
        """The times at which a disturbance starts, ends or turns, or something trips."""
        trips_s = [stage.start_s for stage in self.stages]
        return np.union1d(self.schedule.breaks_s, [*trips_s, *self.failures_s])

    @property
    def failures_s(self) -> list[float]:
        """The times at which a device or a meter goes out of service, or comes back."""
        return [edge for each in (*self.device_trips, *self.meter_outages) for edge in each.edges_s]

    @property
    def first_event_s(self) -> float:
        if self.initial_deviation_hz.any():
            return 0.0
        return min([self.schedule.start_s, *(stage.start_s for stage in self.stages)])

    @cached_property
    def instabilities(self) -> list[str]:
        """A warning if the grid is unstable by itself, before or after its trips."""
        return self.instabilities_under(None)

    def instabilities_under(self, secondary: SecondaryControl | None) -> list[str]:
        grids = {"The grid": self.network}
        grids |= {f"After the trip at {s.start_s:g} s, the grid": s.network for s in self.stages}
        for name, network in grids.items():
            injection_pu, loops = network.injection_pu, list[SecondaryLoop]()
            if secondary:
                injection_pu, loops = secondary.relieved(network, injection_pu)
            if found := instability(name, network, injection_pu, loops):
                return found
        return []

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


def _rotor_homes(network: Network) -> list[int]:
    """The bus of each node, but a terminal's own number."""
    return list(np.where(network.has_machine, network.homes, network.buses).tolist())


def _on_limits(scenario: Scenario, network: Network) -> list[str]:
    """Warn of a limit that looks like a frequency, not a deviation: every run would pass it."""
    warnings = []
    for key in ("deviation_hz", "steady_hz") if scenario.limits else ():
        given = getattr(scenario.limits, key) or 0.0
        bands = given.values() if isinstance(given, dict) else [given]
        if (widest_hz := max(np.abs(band).max() for band in bands)) > network.nominal_hz / 2:
            warnings.append(f"limits.{key} allows a deviation of {widest_hz:g} Hz from nominal.")
    return warnings


def running_of(scenario: Scenario) -> InService:
    """The part of a scenario's grid that is in service, with the units that the scenario adds."""
    grid = with_units(scenario.network.grid(), scenario.unit)
    return in_service(grid, scenario.network, len(scenario.unit))


def system_of(scenario: Scenario) -> PowerSystem:
    simulation, running = scenario.simulation, running_of(scenario)
    _require_on_the_island(scenario, running)
    network, sites, moved = assemble(running), Sites.of(running), simulation.initial_deviation_hz
    network.positions(scenario.control.protected, "control.protected")
    network.positions(scenario.control.actuated, "control.controlled")
    network.positions(simulation.record_buses or (), "simulation.record_buses")
    machines = network.homes[network.has_machine].tolist()
    values.require_among(moved, machines, "simulation.initial_deviation_hz", "a bus with inertia")
    if (limits := scenario.limits) is not None:
        judged = (
            [*machines, *running.idle_buses]
            if limits.at == "machines"
            else scenario.control.protected
        )
        role = "a bus with inertia" if limits.at == "machines" else "protected"
        values.require_among(limits.deviation_hz, judged, "limits.deviation_hz", role)
    equilibrium = find_equilibrium(network, network.injection_pu)

    signals, tripping, late = [], {}, []
    for index, each in enumerate(scenario.disturbance):
        key = f"disturbance.{index}"
        if isinstance(each, trips.Trip):
            tripping[key], start_s = each, each.start_s
        elif isinstance(each, EquipmentFailure):
            start_s = each.start_s
        else:
            random = np.random.default_rng([simulation.seed, index])
            signals.append(each.signal(Context(network, sites, simulation.duration_s, random, key)))
            start_s = signals[-1].start_s
        if start_s >= simulation.duration_s:
            late.append(f"{key} starts at {start_s:g} s, only after the end of the run.")
    follow = simulation.islands == "follow"
    stages, notes, warnings = trips.stages(running, network, tripping, follow)
    stored, of_storage = stored_units(scenario.unit, running.machines, network)
    notes += of_storage
    return PowerSystem(
        running,
        sites,
        equilibrium,
        floats([values.at_bus(moved, bus, 0.0) for bus in _rotor_homes(network)]),
        Schedule(signals, len(network.buses)),
        tuple(stage for stage in stages if stage.start_s < simulation.duration_s),
        scenario.control.devices_stay,
        notes=(*network.assumptions, *(note for each in signals for note in each.notes), *notes),
        warnings=(*running.warnings, *_on_limits(scenario, network), *late, *warnings),
        device_trips=tuple(each for each in scenario.disturbance if isinstance(each, DeviceTrip)),
        meter_outages=tuple(each for each in scenario.disturbance if isinstance(each, MeterOutage)),
        stored_units=tuple(stored),
    )
