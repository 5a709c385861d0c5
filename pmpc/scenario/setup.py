"""A scenario resolved against its network: every check that needs the grid is made here."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.errors import InputError, counted, listing
from pmpc.grids.read import read_grid
from pmpc.models import Problem, Region
from pmpc.models.index_sets import restrict
from pmpc.network import regions
from pmpc.network.build import Equipment, assemble, take_stock
from pmpc.network.divider import Divider
from pmpc.network.equilibrium import Equilibrium, find_equilibrium
from pmpc.network.equivalent import Equivalent
from pmpc.network.network import Network
from pmpc.scenario import trips, values
from pmpc.scenario.control import Control
from pmpc.scenario.disturbances import Context
from pmpc.scenario.problems import barrier_problem, problem_of, settling_buses
from pmpc.scenario.responses import Fleet, Unit
from pmpc.scenario.rig import Rig
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S, Schedule
from pmpc.scenario.sites import Sites
from pmpc.scenario.tuning import with_defaults

_AUTOMATIC_HOPS = 2


@dataclass(frozen=True, eq=False)
class Setup:
    """All that a plant and a controller are built from."""

    scenario: Scenario
    equipment: Equipment
    network: Network
    equilibrium: Equilibrium
    rig: Rig
    fleet: Fleet
    schedule: Schedule
    stages: tuple[trips.Stage, ...]
    regions: tuple[Region, ...]  # empty unless the scheme is distributed
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]  # settings that are valid but hardly meant
    _dividers: dict[tuple[Any, ...], Divider] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        duration_s = self.scenario.simulation.duration_s
        return max(1, ceil(duration_s / self.scenario.control.step_s - 1e-9))

    def time_s(self, step: int) -> float:
        """The time of a sample. The last one ends the run, also in the middle of a step."""
        time_s = round(step * self.scenario.control.step_s * 1e12) / 1e12
        return min(time_s, self.scenario.simulation.duration_s)

    @property
    def initial_deviation_hz(self) -> Floats:
        given = self.scenario.simulation.initial_deviation_hz
        return floats([values.at_bus(given, bus, 0.0) for bus in self.network.buses.tolist()])

    def network_at(self, time_s: float) -> Network:
        passed = [stage.network for stage in self.stages if stage.start_s <= time_s + SLACK_S]
        return passed[-1] if passed else self.network

    def lost(self, network: Network) -> set[int]:
        """The controlled buses whose last machine has tripped. Their controller goes with it."""
        return _lost(self.scenario.control, self.network, network)

    @cached_property
    def settling(self) -> Bools:
        """For each controlled bus, whether its settled frequency is the one that counts."""
        control = self.scenario.control
        return np.isin(control.actuated, settling_buses(control, self.rig, self.network))

    @cached_property
    def equivalents(self) -> dict[str, Equivalent]:
        """By region: its model of the whole grid, if it has meters."""
        network, controlled = self.network, self.scenario.control.actuated
        return {
            region.name: Equivalent(network, self.equilibrium.angle_rad, region, controlled)
            for region in self.regions
            if self.rig.meters
        }

    def divider(self, network: Network, buses: Iterable[int]) -> Divider:
        if (key := (network, tuple(buses))) not in self._dividers:
            at = network.positions(key[1])
            self._dividers[key] = Divider(network, self.equilibrium.angle_rad, at)
        return self._dividers[key]

    def problem(self, network: Network) -> Problem:
        angle_rad = self.equilibrium.angle_rad
        return problem_of(self.scenario.control, self.rig, network, angle_rad, self.lost(network))

    def problems(self, network: Network) -> list[Problem]:
        """One problem for each region that has a controller, or one for the whole network."""
        whole = self.problem(network)
        if self.scenario.control.scheme == "barrier":
            return [barrier_problem(whole, self.rig)]
        if self.equivalents:
            return [equivalent.problem(whole) for equivalent in self.equivalents.values()]
        widened = (regions.with_machines(network, each, whole.actuators) for each in self.regions)
        parts = [restrict(whole, region) for region in widened] or [whole]
        return [problem for problem in parts if problem.actuators]


def resolve(scenario: Scenario) -> Setup:
    control, simulation = scenario.control, scenario.simulation
    grid = read_grid(scenario.network.case, scenario.network.dynamics)
    equipment = take_stock(grid, scenario.network)
    network = assemble(equipment)
    network.positions(control.protected, "control.protected")
    network.positions(control.actuated, "control.controlled")
    network.positions(simulation.record_buses or (), "simulation.record_buses")
    values.require_among(
        simulation.initial_deviation_hz,
        network.buses[network.inertia > 0].tolist(),
        "simulation.initial_deviation_hz",
        "a bus with inertia",
    )
    equilibrium = find_equilibrium(network, network.injection_pu)

    notes, warnings = list(network.assumptions), list[str]()
    sites = Sites.of(equipment)
    rig = Rig.of(scenario, network, sites, notes)
    schedule, stages = _events(scenario, equipment, sites, network, notes, warnings)
    if rig.meters and not rig.ratings and rig.noise_hz and control.move_weight is None:
        notes.append("No [device] is given, so the inputs follow the meters' noise at once.")
    fleet = _fleet(scenario, sites, network, rig, notes)
    widest_hz = max(abs(side) for bus in control.protected for side in control.band_hz(bus))
    if widest_hz > network.nominal_hz / 2:
        warnings.append(f"control.safe_hz allows a deviation of {widest_hz:g} Hz from nominal.")
    if stages and (lost := _lost(control, network, stages[-1].network)):
        if lost >= set(control.protected):
            raise InputError("control.protected: every protected machine trips; protect another")
        notes.append(f"The controller and band at bus {listing(sorted(lost))} go with its machine.")
    if control.extension is not None and control.scheme in ("barrier", "none"):
        notes.append(f"control.extension is not used: scheme {control.scheme} solves no model.")
    parts = _regions(control, network, notes) if control.scheme == "distributed" else ()
    scenario = with_defaults(scenario, rig, network, equilibrium.angle_rad, parts, notes)
    return Setup(
        scenario,
        equipment,
        network,
        equilibrium,
        rig,
        fleet,
        schedule,
        stages,
        parts,
        tuple(notes),
        tuple(warnings),
    )


def _lost(control: Control, before: Network, after: Network) -> set[int]:
    at = before.positions(control.actuated)
    return set(before.buses[at][(before.inertia[at] > 0) & (after.inertia[at] == 0)].tolist())


def _events(
    scenario: Scenario,
    equipment: Equipment,
    sites: Sites,
    network: Network,
    notes: list[str],
    warnings: list[str],
) -> tuple[Schedule, tuple[trips.Stage, ...]]:
    signals, tripping = [], {}
    simulation = scenario.simulation
    for index, each in enumerate(scenario.disturbance):
        key = f"disturbance.{index}"
        if isinstance(each, trips.GeneratorTrip | trips.LineTrip):
            tripping[key], start_s = each, each.start_s
        else:
            random = np.random.default_rng([simulation.seed, index])
            context = Context(network, sites, simulation.duration_s, random, key, notes)
            signals.append(each.signal(context))
            start_s = signals[-1].start_s
        if start_s >= simulation.duration_s:
            warnings.append(f"{key} starts at {start_s:g} s, only after the end of the run.")
    stages = trips.stages(equipment, network, tripping, notes, warnings)
    reached = tuple(stage for stage in stages if stage.start_s < simulation.duration_s)
    return Schedule(signals, len(network.buses)), reached


def _fleet(scenario: Scenario, sites: Sites, network: Network, rig: Rig, notes: list[str]) -> Fleet:
    context, units = Context(network, sites, 0, np.random.default_rng(0), "", notes), list[Unit]()
    for index, each in enumerate(scenario.response):
        units += each.units(index, replace(context, key=f"response.{index}"))
    if scenario.simulation.plant == "andes":  # whose loads do not change with frequency
        units = [unit._replace(damping=0.0) for unit in units]
    for at, unit in enumerate(units):
        if unit.metered and (device := rig.ratings.get(unit.bus)):
            own = unit.rating
            behind = device._replace(
                delay_s=device.delay_s + own.delay_s,
                lag_s=device.lag_s + own.lag_s,
                ramp=min(device.ramp, own.ramp),
            )
            units[at] = unit._replace(rating=behind)
    return Fleet(tuple(units), replace(context, key="response").directions([u.bus for u in units]))


def _regions(control: Control, network: Network, notes: list[str]) -> tuple[Region, ...]:
    protected, controlled, hops = control.protected, control.actuated, control.region_hops
    if isinstance(control.regions, tuple):
        if hops is not None:
            notes.append("control.regions lists the regions, so control.region_hops is not used.")
        return regions.listed_regions(network, control.regions, controlled)
    if control.regions is None and hops is not None:
        return regions.hop_regions(network, protected, controlled, hops)
    hops = _AUTOMATIC_HOPS if hops is None else hops
    notes.append(f"Regions are automatic: up to {counted(hops, 'line')} from each protected bus.")
    return regions.automatic_regions(network, protected, controlled, hops)
