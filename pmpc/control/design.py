"""What a controller is to solve: its full settings, its regions, and their problems."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import inf

import numpy as np

from pmpc.basics.arrays import Bools
from pmpc.basics.errors import InputError, counted, listing
from pmpc.control.constants import SHARE_POWER
from pmpc.control.problems import barrier_problem, problem_of, settling_buses
from pmpc.control.tuning import approach_s, with_defaults
from pmpc.models import Problem, Region
from pmpc.models.index_sets import restrict
from pmpc.network import regions
from pmpc.network.equilibrium import Equilibrium
from pmpc.network.equivalent import Equivalent
from pmpc.network.network import Network
from pmpc.network.rotors import Rotors, reach
from pmpc.scenario.control import Control
from pmpc.scenario.equipment import Equipment
from pmpc.scenario.system import PowerSystem

_AUTOMATIC_HOPS = 2


@dataclass(frozen=True, eq=False)
class Design:
    control: Control
    equipment: Equipment
    system: PowerSystem
    regions: tuple[Region, ...]  # empty unless the scheme is distributed
    rotors: dict[str, Rotors]  # by region: its model, if all protected machines have power meters
    asked: Control  # without the defaults
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @cached_property
    def settling(self) -> Bools:
        """For each controlled bus, whether its settled frequency is the one that counts."""
        buses = settling_buses(self.control, self.equipment, self.system.network)
        return np.isin(self.control.actuated, buses)

    @cached_property
    def equivalents(self) -> dict[str, Equivalent]:
        """By region: its model of the whole grid, if it meters only frequency."""
        rest, controlled = self.system.equilibrium, self.control.actuated
        return {
            region.name: Equivalent(rest.network, rest.angle_rad, region, controlled)
            for region in self.regions
            if self.equipment.meters.buses and not self.rotors
        }

    def without_power(self) -> "Design":
        meters = replace(self.equipment.meters, power={})
        return design_of(self.asked, replace(self.equipment, meters=meters), self.system)

    def problem(self, network: Network) -> Problem:
        """Of the whole network. A bus's controller goes with its last machine."""
        lost = self.system.lost(network, self.control.actuated)
        angle_rad = self.system.equilibrium.angle_rad
        return problem_of(self.control, self.equipment, network, angle_rad, lost)

    def problems(self, network: Network) -> list[Problem]:
        """One problem for each region that has a controller, or one for the whole network."""
        whole = self.problem(network)
        if self.rotors:
            approach = partial(approach_s, self.control, self.equipment)
            bands = (replace(band, approach_s=approach(band.bus)) for band in whole.bands)
            whole = replace(whole, bands=tuple(bands))
            return [rotors.problem(whole) for rotors in self.rotors.values()]
        if self.control.scheme == "barrier":
            return [barrier_problem(whole, self.equipment)]
        if self.equivalents:
            return [equivalent.problem(whole) for equivalent in self.equivalents.values()]
        widened = (regions.with_machines(network, each, whole.actuators) for each in self.regions)
        parts = [restrict(whole, region) for region in widened] or [whole]
        return [problem for problem in parts if problem.actuators]


def design_of(control: Control, equipment: Equipment, system: PowerSystem) -> Design:
    network, notes, warnings = system.network, list[str](), list[str]()
    widest_hz = max(abs(side) for bus in control.protected for side in control.band_hz(bus))
    if widest_hz > network.nominal_hz / 2:
        warnings.append(f"control.safe_hz allows a deviation of {widest_hz:g} Hz from nominal.")
    if lost := system.lost(system.network_at(inf), control.actuated):
        if lost >= set(control.protected):
            raise InputError("control.protected: every protected machine trips; protect another")
        notes.append(f"The controller and band at bus {listing(sorted(lost))} go with its machine.")
    if control.extension is not None and control.scheme in ("barrier", "none"):
        notes.append(f"control.extension is not used: scheme {control.scheme} solves no model.")
    parts, of_regions = _regions(control, network) if control.scheme == "distributed" else ((), [])
    notes += of_regions
    rotors, metered = {}, equipment.meters.power
    unmetered = [bus for bus in control.protected if bus not in metered]
    own = (part.buses & set(control.actuated) for part in parts)
    unmetered += [min(buses) for buses in own if not buses & metered.keys()]
    if metered and unmetered:
        notes.append(
            f"Bus {listing(dict.fromkeys(unmetered))} has no machine with a power meter, so the "
            "controller plans on frequency alone."
        )
        equipment = replace(equipment, meters=replace(equipment.meters, power={}))
    elif metered and control.scheme != "none":
        rotors = _rotors(control, metered, system.equilibrium, parts)
    filled, chosen = with_defaults(control, equipment, system.equilibrium, parts, rotors)
    return Design(
        filled, equipment, system, parts, rotors, control, (*notes, *chosen), (*warnings,)
    )


def _rotors(
    control: Control, metered: Collection[int], rest: Equilibrium, parts: Sequence[Region]
) -> dict[str, Rotors]:
    machines = [bus for bus in control.actuated if bus in metered]
    shares = dict(zip(machines, reach(rest.network, rest.angle_rad, machines), strict=True))
    every = parts or [Region("all", frozenset(control.actuated))]
    return {
        each.name: Rotors(
            rest.network, shares, each, control.actuated, control.protected, SHARE_POWER
        )
        for each in every
    }


def _regions(control: Control, network: Network) -> tuple[tuple[Region, ...], list[str]]:
    protected, controlled, hops = control.protected, control.actuated, control.region_hops
    if isinstance(control.regions, tuple):
        unused = ["control.regions lists the regions, so control.region_hops is not used."]
        listed = regions.listed_regions(network, control.regions, controlled)
        return listed, unused * (hops is not None)
    if control.regions is None and hops is not None:
        return regions.hop_regions(network, protected, controlled, hops), []
    hops = _AUTOMATIC_HOPS if hops is None else hops
    note = f"Regions are automatic: up to {counted(hops, 'line')} from each protected bus."
    return regions.automatic_regions(network, protected, controlled, hops), [note]
