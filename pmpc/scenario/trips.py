"""The kinds of [[disturbance]] that change the network, and the networks that they leave."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import pandas as pd
from pydantic import StrictStr

from pmpc.basics.errors import InputError, counted, listing
from pmpc.basics.settings import Count, NonNegative, Settings, Whole
from pmpc.components import kinds
from pmpc.grids.conventions import machine_id
from pmpc.network.build import InService, assemble
from pmpc.network.network import Network
from pmpc.network.topology import islands
from pmpc.scenario.schedule import SLACK_S


class GeneratorTrip(Settings):
    """The loss of a machine, with its inertia, damping and governor. With no id, all machines at
    the bus trip, except that units which the scenario adds outlive the grid's own. With an id, a
    unit that has modules loses one of them."""

    kind: Literal["generator-trip"] = "generator-trip"
    bus: Whole
    id: int | str | None = None
    start_s: NonNegative = 0.0

    def apply(self, running: InService, key: str) -> InService:
        machines = running.machines
        here, ids = machines.bus.to_numpy() == self.bus, machines.id.to_numpy()
        if not here.any():
            elsewhere = listing(machines.bus.unique())
            raise InputError(
                f"{key}: no machine is running at bus {self.bus}; some are at {elsewhere}"
            )
        own = here & ~machines.added.to_numpy()
        gone = own if own.any() else here
        if self.id is not None:
            if not (unit := here & (ids == machine_id(self.id))).any():
                known = listing(dict.fromkeys(ids[here]))
                raise InputError(f"{key}: bus {self.bus} has no id {self.id}, only {known}")
            if not (gone := unit & ~machines.is_rest.to_numpy()).any():
                raise InputError(
                    f"{key}: a module of id {self.id} at bus {self.bus} has tripped already, and "
                    "only one can. To trip several, list them as machines of their own"
                )
        left = running.without(machines=machines.index[gone])
        if not kinds.has_rotor(left.machines).any():
            raise InputError(f"{key}: this trip leaves no inertia; use a step of load instead")
        return left


class InfeedTrip(Settings):
    """A bus loses its source that is no machine: generation, an import or a negative load. Among
    several, `id` picks one by its size, from 1 for the largest. With no id, all are lost."""

    kind: Literal["infeed-trip"] = "infeed-trip"
    bus: Whole
    id: Count | None = None
    start_s: NonNegative = 0.0

    def apply(self, running: InService, key: str) -> InService:
        if self.bus not in (infeeds := running.infeeds_mw()):
            elsewhere = f"; some are at {listing(infeeds)}" if infeeds else ""
            raise InputError(f"{key}: bus {self.bus} has no infeed but machines{elsewhere}")
        if (self.id or 0) > len(own := infeeds[self.bus]):
            raise InputError(f"{key}.id: bus {self.bus} has only {counted(len(own), 'infeed')}")
        return running.without_infeed(self.bus, own[self.id - 1] if self.id else None)


class LineTrip(Settings):
    """The opening of a line. Among parallel lines, `circuit` picks one: text is its id, and a
    number is its place in the file's order. With no `circuit`, all of them open."""

    kind: Literal["line-trip"] = "line-trip"
    from_bus: Whole
    to_bus: Whole
    circuit: StrictStr | Count | None = None
    start_s: NonNegative = 0.0

    def apply(self, running: InService, key: str) -> InService:
        lines, ends = running.grid.lines.reset_index(drop=True), [self.from_bus, self.to_bus]
        rows = lines.index[lines.from_bus.isin(ends) & lines.to_bus.isin(ends)]
        if isinstance(self.circuit, str):
            rows = rows[lines.id[rows] == machine_id(self.circuit)]
        elif self.circuit is not None:
            rows = rows[self.circuit - 1 : self.circuit]
        rows = rows.intersection(running.lines.index)
        if rows.empty:
            which = "line" if self.circuit is None else f"circuit {self.circuit!r}"
            raise InputError(f"{key}: no {which} is in service between {ends[0]} and {ends[1]}")
        return running.without(lines=rows)


Trip = GeneratorTrip | InfeedTrip | LineTrip


@dataclass(frozen=True, eq=False)
class Stage:
    """The network from one time on, or the reason why the run stops there."""

    start_s: float
    network: Network
    left: InService
    islanding: str = ""


def stages(
    running: InService, network: Network, trips: Mapping[str, Trip], follow: bool
) -> tuple[list[Stage], list[str], list[str]]:
    """One stage for each time at which anything trips, in order of time; notes; and warnings.

    A split of the grid stops the run, unless `follow` asks to simulate the islands."""
    result, notes, warnings = list[Stage](), [], []
    for key, trip in sorted(trips.items(), key=lambda item: _turn(item[1])):
        left, islanding = trip.apply(running, key), ""
        warnings += _on_circuit(trip, key, running, left)
        parts = _parts(trip, left)
        if parts and not all(_carries_power(part, left) for part in parts):
            notes.append(f"{key} opens only a dead end, with no load or machine; it has no effect.")
            continue
        if parts and not follow:
            islanding = f"{key} cuts bus {listing(parts[-1].bus)} off from the rest"
        else:
            running = left
            network = assemble(_without_dark_machines(left) if follow else left, like=network)
        if result and abs(trip.start_s - result[-1].start_s) <= SLACK_S:
            islanding = result.pop().islanding or islanding
        result.append(Stage(trip.start_s, network, running, islanding))
    return result, notes, warnings


def _on_circuit(trip: Trip, key: str, before: InService, after: InService) -> list[str]:
    if not (isinstance(trip, LineTrip) and isinstance(trip.circuit, int)):
        return []
    [name] = before.lines.id.drop(after.lines.index)
    said = (
        f"{key}: circuit = {trip.circuit} counts in the file's order, and opens the line whose id "
        f'is {name}. To name one by its id, write "{trip.circuit}".'
    )
    return [] if name == str(trip.circuit) else [said]


def _parts(trip: Trip, left: InService) -> list[pd.DataFrame]:
    """The buses on either side of a line that splits its island, the larger part first."""
    if not isinstance(trip, LineTrip):
        return []
    label = islands(left.buses, left.lines)
    sides = label[left.buses.bus.isin([trip.from_bus, trip.to_bus])].unique()
    parts = [left.buses[label == side] for side in sorted(sides)]
    return sorted(parts, key=len, reverse=True) if len(parts) > 1 else []


def _without_dark_machines(running: InService) -> InService:
    """Remove the units of each island without inertia, which converters cannot keep energized."""
    label = islands(running.buses, running.lines).set_axis(running.buses.bus)
    home = running.machines.bus.map(label)
    return running.without(machines=home.index[~home.isin(home[kinds.has_rotor(running.machines)])])


def _turn(trip: Trip) -> tuple[float, ...]:
    """The sort key of a trip. At equal times, sources trip before lines, so that no line seems to
    cut one of them off."""
    ends = sorted((trip.from_bus, trip.to_bus)) if isinstance(trip, LineTrip) else []
    return round(trip.start_s / SLACK_S), *ends


def _carries_power(buses: pd.DataFrame, running: InService) -> bool:
    machines = buses.bus.isin(running.machines.bus)
    return bool(machines.any() or buses.load_mw.any() or buses.generation_mw.any())
