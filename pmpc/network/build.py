"""From a grid's tables to its swing model. Units are converted here and nowhere else."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import pi
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.basics.errors import InputError, counted
from pmpc.components import kinds
from pmpc.components.governors import diagram_of
from pmpc.components.ratings import without_dust
from pmpc.grids.conventions import (
    FIRST_STAR_POINT,
    FrequencyNote,
    IdleNote,
    SnapshotNote,
    WarningNote,
    listed_mw,
)
from pmpc.grids.grid import Grid
from pmpc.network.dispatch import balance_with_added
from pmpc.network.inverters import DEAD_END, with_forming, with_headroom, with_shares
from pmpc.network.machines import complete_machines
from pmpc.network.network import Network, Turbine
from pmpc.network.options import ModelOptions
from pmpc.network.reduction import Mesh
from pmpc.network.sources import infeeds_mw, units_mw, with_one_module_apart
from pmpc.network.topology import live_island

_ZERO_REACTANCE = 1e-8  # for each MVA of the base; anything smaller is a closed switch
_SWITCH_REACTANCE = 1e-6  # for each MVA, and at most a hundredth of the usual line's
_DAMPING_FLOOR = 0.01  # of the damping that the average bus's load gives at 1 % per %
_SHORTEST_LAG_S = 0.01


@dataclass(frozen=True, eq=False)
class InService:
    """What is in service, with every value known and the generation equal to the load.

    Trips drop rows from these tables, and `assemble` gives the network that is left.
    """

    grid: Grid
    options: ModelOptions
    buses: pd.DataFrame
    lines: pd.DataFrame
    machines: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def idle_buses(self) -> set[int]:
        """The buses of the machines that may run at another snapshot of the grid."""
        if not any(isinstance(note, SnapshotNote) for note in self.grid.notes):
            return set()
        return set(self.grid.machines.bus.tolist()) & set(self.buses.bus.tolist())

    @property
    def warnings(self) -> list[str]:
        """What the reading has left out, and both figures if idle machines may overstate the
        inertia."""
        warnings: list[str] = [note for note in self.notes if isinstance(note, WarningNote)]
        if has_idle_machines(self.notes, self.machines):
            stored, idle = (
                self.machines.inertia_s * self.machines.rating_mva,
                _is_idle(self.machines),
            )
            warnings.append(
                f"The inertia is {stored.sum():,.0f} MW·s if idle machines spin, and "
                f"{stored[~idle].sum():,.0f} if not. Took the first; for the second, set "
                'network.idle_machines = "off".'
            )
        return warnings

    def units_mw(self) -> dict[tuple[int, str], float]:
        return units_mw(self.machines)

    def infeeds_mw(self) -> dict[int, list[float]]:
        return infeeds_mw(self.buses, self.options.loading)

    def without_infeed(self, bus: int, power_mw: float | None = None) -> "InService":
        """Without one of the bus's listed sources, or else without all its infeeds."""
        buses = self.buses.copy()
        [at], loading = buses.index[buses.bus == bus], self.options.loading
        listed = listed_mw(buses.source_sizes[at])
        gone = [each for each in listed if each > 0 and power_mw in (None, loading * each)]
        if power_mw is None or not gone:
            unlisted_mw = buses.generation_mw[at] - loading * sum(listed)
            buses.at[at, "generation_mw"] -= max(unlisted_mw, 0)
            buses.at[at, "load_mw"] = max(buses.load_mw[at], 0)
        for each in gone if power_mw is None else gone[:1]:
            buses.at[at, "generation_mw"] -= loading * each
            listed.remove(each)
        buses.at[at, "source_sizes"] = " ".join(map(repr, listed))
        return replace(self, buses=buses)

    def without(self, *, lines: Iterable[int] = (), machines: Iterable[int] = ()) -> "InService":
        def dropped(table: pd.DataFrame, rows: list[int]) -> pd.DataFrame:
            return table.drop(rows) if rows else table

        left = dropped(self.lines, list(lines)), dropped(self.machines, list(machines))
        return replace(self, lines=left[0], machines=left[1])


def _is_idle(machines: pd.DataFrame) -> Bools:
    return kinds.having(machines, "TURBINE") & (without_dust(machines) == 0)


def has_idle_machines(notes: Iterable[str], machines: pd.DataFrame) -> bool:
    """Whether any of these machines is taken to spin only as its file does not say otherwise."""
    if not any(isinstance(note, IdleNote) for note in notes):
        return False
    stated = machines.kind.to_numpy()
    filled = machines.assign(kind=np.where(stated != "", stated, kinds.unstated(machines)))
    return bool((_is_idle(filled) & (floats(machines.in_service) > 0)).any())


def in_service(grid: Grid, options: ModelOptions, added: int = 0) -> InService:
    """Pick the island, fill in the machines, and balance them with the loads. The last of the
    grid's machines may be `added` ones, which its power flow does not have."""
    notes = [n for n in grid.notes if not (options.nominal_hz and isinstance(n, FrequencyNote))]
    if options.units == "paper" and options.governors:
        raise InputError('network.governors: units = "paper" has no governors; use "physical"')
    if options.units == "paper" and options.machine_reactance:
        raise InputError(
            'network.machine_reactance: units = "paper" has each machine on its bus; use "physical"'
        )
    buses, lines, of_island = live_island(grid, options.island)
    machines = grid.machines.reset_index(drop=True)
    machines = machines.assign(added=machines.index >= len(machines) - added, part=1.0)
    machines = machines[(floats(machines.in_service) > 0) & np.isin(machines.bus, buses.bus)]
    machines = kinds.filled(machines, grid.name)
    buses, machines, of_balance = balance_with_added(grid, buses, machines)
    if options.idle_machines == "off" and (idle := _is_idle(machines)).any():
        machines = machines[~idle]
        notes = [note for note in notes if not isinstance(note, IdleNote)]
        notes.append(f"Left out {counted(idle.sum(), 'machine')} with no output.")
    machines, of_machines = complete_machines(grid, machines, options)
    notes += of_island + of_machines + of_balance
    if not kinds.has_rotor(machines).any():
        raise InputError(f"{grid.name}: no machine has inertia; give some in network.dynamics")

    if options.loading != 1:
        buses = buses.assign(**buses[["load_mw", "generation_mw"]] * options.loading)
        machines = machines.assign(generation_mw=machines.generation_mw * options.loading)
    machines = with_one_module_apart(with_headroom(machines, grid.name), len(grid.machines))
    machines, of_shares = with_shares(
        machines, options, len(grid.machines) + machines.is_rest.sum()
    )
    notes += of_shares
    if options.units == "paper" and kinds.having(machines, "FORMS").any():
        raise InputError('network.units: "paper" has no grid-forming units; use "physical"')

    switches = (size := lines.reactance_pu.abs()) < _ZERO_REACTANCE * grid.base_mva
    if switches.any():
        small = np.fmin(_SWITCH_REACTANCE * grid.base_mva, size[~switches].median() / 100)
        lines = lines.assign(reactance_pu=lines.reactance_pu.mask(switches, small))
        branches = counted(switches.sum(), "branch", "branches")
        notes.append(f"Gave {branches} of zero reactance {small:.2g} pu.")
    if options.losses and not lines.resistance_pu.any():
        notes.append("network.losses has no effect: the grid gives no resistance.")
    if options.units == "paper":
        notes.append("The paper's units are not physical: dλ/dt = Dω, M = 2H and b = 1/x.")
    elif options.damping_pu_per_hz is None:
        notes.append(f"Load falls by {options.load_damping:g}% for each 1% of frequency.")
    return InService(grid, options, buses, lines, machines, tuple(notes))


def assemble(running: InService, like: Network | None = None) -> Network:
    """The swing model. `like` is the network before a trip, whose buses this one keeps."""
    grid, options, machines = running.grid, running.options, running.machines
    paper = options.units == "paper"
    nominal_hz = options.nominal_hz or grid.nominal_hz
    mesh = _mesh(running, like)
    notes = [*running.notes, *_reduction_notes(running, mesh)]
    reduced = mesh.shares()
    numbers = pd.Index([bus for bus in running.buses.bus.tolist() if bus not in reduced])

    def by_bus(at: Ints, values: Floats, signed: bool = True) -> Floats:
        places = numbers.get_indexer(at)
        result = floats(np.bincount(places[places >= 0], values[places >= 0], len(numbers)))
        for bus, value in zip(at[places < 0].tolist(), values[places < 0], strict=True):
            shares = floats(list(reduced[bus].values()))
            shares = shares if signed else np.abs(shares) / np.abs(shares).sum()
            result[numbers.get_indexer(list(reduced[bus]))] += value * shares
        return result

    sites, load_mw = ints(running.buses.bus), floats(running.buses.load_mw)
    units, output_mw, rating = (
        ints(machines.bus),
        floats(machines.generation_mw),
        floats(machines.rating_mva),
    )
    per_hz = rating / (grid.base_mva * nominal_hz)  # from a machine's base to ours
    forms, spins = kinds.having(machines, "FORMS"), kinds.having(machines, "SYNCHRONOUS")
    masses = 2 * floats(machines.inertia_s) * spins * (1 if paper else per_hz)
    inertia = by_bus(units, masses)
    net_mw = by_bus(units, output_mw) + by_bus(sites, floats(running.buses.generation_mw) - load_mw)
    rotors = np.flatnonzero(inertia * options.machine_reactance) if like is None else like.rotors
    on_rotor = np.zeros(len(numbers))  # the part of each bus's damping
    if paper or options.damping_pu_per_hz is not None:
        damping = np.full(len(numbers), options.damping_pu_per_hz or 1.0)
    else:
        load = by_bus(sites, np.abs(load_mw), signed=False) / (grid.base_mva * nominal_hz)
        floor = _DAMPING_FLOOR * (load.mean() or 1 / nominal_hz)
        own = by_bus(units, floats(machines.damping_pu) * ~forms * per_hz)
        on_rotor[rotors] = own[rotors]
        damping = options.load_damping * load + (own - on_rotor)
        if raised := int(np.count_nonzero(damping < floor)):
            added = np.maximum(floor - damping, 0).sum() * grid.base_mva
            notes.append(
                f"Every bus needs some damping; raised it at {counted(raised, 'bus', 'buses')}, "
                f"by {added:.3g} MW/Hz in all."
            )
        damping = np.maximum(damping, floor)

    is_governed = floats(machines.droop_pu) > 0
    governed = machines[is_governed]
    starts, ends, susceptance, shift = list(zip(*mesh.branches(), strict=True)) or [()] * 4
    network = Network(
        name=grid.name,
        base_mva=grid.base_mva,
        nominal_hz=nominal_hz,
        angle_rate=1.0 if paper else 2 * pi,
        buses=ints(numbers),
        inertia=inertia,
        damping=damping,
        injection_pu=net_mw / grid.base_mva,
        dispatch_pu=by_bus(units, output_mw * spins) / grid.base_mva,
        largest_share=_largest_shares(
            numbers.get_indexer(units), masses * (rating if paper else 1), len(numbers)
        ),
        terminal=np.arange(len(numbers)),
        start=ints(numbers.get_indexer(ints(starts))),
        end=ints(numbers.get_indexer(ints(ends))),
        susceptance=floats(susceptance),
        shift_rad=floats(shift),
        resistance=floats(mesh.resistances()) * options.losses,
        damper=np.zeros(len(starts)),
        governor_at=ints(numbers.get_indexer(governed.bus)),
        governor_gain=per_hz[is_governed] / floats(governed.droop_pu),
        governor_lag_s=np.maximum(floats(governed.governor_lag_s), _SHORTEST_LAG_S),
        governor_unit=ints(governed.index),
        governor_range=floats(
            [
                -floats(governed.footroom_mw),
                floats(governed.headroom_mw),
            ]
        )
        / grid.base_mva,
        turbines=_turbines(governed, grid.base_mva),
        reduced=reduced,
        assumptions=tuple(notes),
    )
    first = max(FIRST_STAR_POINT, int(grid.buses.bus.max()) + 1)
    if len(rotors):
        springs = rating * spins / grid.base_mva / np.where(spins, machines.reactance_pu, 1.0)
        drags = np.where(spins, springs * floats(machines.damper_s), 0.0)
        links = by_bus(units, springs), by_bus(units, drags), on_rotor
        network = _with_terminals(network, rotors, first, *(each[rotors] for each in links))
        of_plants = (floats(governed.inertia_s) == 0) & (governed.governor.to_numpy() != "")
        at = network.governor_at
        network = replace(network, governor_at=np.where(of_plants, network.terminal[at], at))
    if forms.any() or (like is not None and len(like.forming.at)):
        network = with_forming(network, machines[forms], first + len(rotors), like)
    return darkened(network)


def _largest_shares(at: Ints, stored: Floats, count: int) -> Floats:
    largest, total = np.zeros(count), np.bincount(at, stored, count)
    np.maximum.at(largest, at, stored)
    return largest / np.where(total > 0, total, 1.0)


def darkened(network: Network) -> Network:
    """The network with no injection or flow in any island that has no inertia."""
    if (live := network.energized).all():
        return network
    return replace(
        network,
        injection_pu=network.injection_pu * live,
        susceptance=network.susceptance * live[network.start],
    )


def _with_terminals(
    network: Network, rotors: Ints, first: int, spring: Floats, drag: Floats, damping: Floats
) -> Network:
    """Put these buses' inertia behind links of susceptance b = `spring`, with b τ = `drag`.
    The rotor has its own `damping`, and the terminals are numbered from `first`.

    The dispatch stays on the terminal, so the link starts with no angle across it. Once a bus's
    last machine has tripped, its rotor is a dead end that shares the terminal's damping.
    """
    count, none = len(network.buses), np.zeros(len(rotors))
    terminal = np.arange(count + len(rotors))
    terminal[rotors] = terminal[count:]
    dead = ~network.has_machine[rotors]
    shared = dead * network.damping[rotors] / 2

    def moved(values: Floats, kept: Floats, given: Floats) -> Floats:
        both = np.append(values, given)
        both[rotors] = kept
        return both

    return replace(
        network,
        buses=np.append(network.buses, first + np.arange(len(rotors))),
        inertia=np.append(network.inertia, none),
        damping=moved(network.damping, damping + shared, network.damping[rotors] - shared),
        injection_pu=moved(network.injection_pu, none, network.injection_pu[rotors]),
        dispatch_pu=np.append(network.dispatch_pu, none),
        largest_share=np.append(network.largest_share, none),
        terminal=terminal,
        start=np.append(terminal[network.start], rotors),
        end=np.append(terminal[network.end], terminal[rotors]),
        susceptance=np.append(network.susceptance, np.where(dead, DEAD_END, spring)),
        shift_rad=np.append(network.shift_rad, none),
        resistance=np.append(network.resistance, none),
        damper=np.append(network.damper, network.angle_rate * drag),
    )


def _turbines(governed: pd.DataFrame, system_mva: float) -> tuple[Turbine | None, ...]:
    if not any(governed.governor.tolist()):
        return (None,) * len(governed)
    return tuple(_turbine(unit, system_mva) for unit in governed.itertuples())


def _turbine(unit: Any, system_mva: float) -> Turbine | None:
    if not unit.governor:
        return None
    diagram = diagram_of(unit.governor)
    base_mva = unit.part * diagram.base_mva(unit.rating_mva / unit.part)
    momentum_s = 2 * unit.inertia_s * unit.rating_mva / base_mva
    return Turbine(diagram, base_mva / system_mva, unit.generation_mw / base_mva, momentum_s)


def _mesh(running: InService, like: Network | None) -> Mesh:
    lines = running.lines
    reactance, tap = floats(lines.reactance_pu), floats(lines.tap)
    if running.options.units == "paper":
        susceptance, shift = 1 / reactance, np.zeros(len(lines))
    else:
        tap = np.where(tap == 0, 1.0, tap)  # files write 0 for a line with no transformer
        susceptance, shift = 1 / (reactance * tap), np.radians(floats(lines.shift_deg))
    columns = (lines.from_bus, lines.to_bus, susceptance, shift, lines.resistance_pu)
    mesh = Mesh(zip(*(column.tolist() for column in columns), strict=True))
    if like is None:
        buses, kept = running.buses, set(running.machines.bus) | running.idle_buses
        mesh.reduce(keep=kept, loaded=set(ints(buses.bus)[floats(buses.load_mw) != 0].tolist()))
    else:
        for bus in like.reduced:
            mesh.eliminate(bus)
    mesh.require_stable(running.grid.name)
    return mesh


def _reduction_notes(running: InService, mesh: Mesh) -> list[str]:
    if not (negative := (floats(running.lines.reactance_pu) < 0).sum()):
        return []
    left = len(mesh.negative())
    return [
        f"Negative reactance in {counted(negative, 'branch', 'branches')}: series and star "
        f"equivalents replace {counted(len(mesh.eliminated), 'bus', 'buses')}"
        + (f"; {left} equivalents stay negative, and the model is stable." if left else ".")
    ]
