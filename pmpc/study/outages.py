"""The snapshots and single outages that a sweep or a sizing goes through."""

from collections.abc import Iterable, Iterator
from math import inf
from operator import itemgetter
from typing import Any, NamedTuple

from pmpc.basics import limits
from pmpc.basics.errors import InputError, counted
from pmpc.basics.units import power_text
from pmpc.components.ratings import without_dust
from pmpc.grids.grid import Grid
from pmpc.network.build import InService, has_idle_machines
from pmpc.network.sources import infeeds_mw, units_mw
from pmpc.scenario.scenario import Scenario, holding
from pmpc.scenario.system import running_of
from pmpc.scenario.trips import GeneratorTrip, InfeedTrip, LineTrip, Trip

INFEED = "infeed"  # its id, in the place of a machine's; its number follows if the bus has several

Keys = dict[str, Any]
Losses = dict[tuple[int, str], float]  # in MW, by bus and id


class Outage(NamedTuple):
    shown: Keys
    changes: Keys
    refusal: str = ""  # why the snapshot cannot be run, if it cannot
    weight_h: float = 1.0  # the hours that the snapshot stands for


class Outages(NamedTuple):
    """Which outages and snapshots to study. Each outage replaces the scenario's own trips."""

    machines: bool = False
    infeeds: bool = False
    lines: bool = False
    snapshots: bool = False
    largest: int | None = None

    @property
    def trips(self) -> bool:
        return self.machines or self.infeeds or self.lines

    @property
    def vary(self) -> bool:
        """Whether they make several runs of one scenario."""
        return bool(self.trips or self.snapshots or self.largest is not None)

    def each(self, base: Scenario) -> Iterator[Outage]:
        self._check(base)
        if self.snapshots:
            yield from self._hourly(base)
            return
        running = running_of(base)
        losses = self._losses(running.units_mw(), _by_id(running.infeeds_mw()))
        if not (found := list(self._outages(base, losses, running))):
            raise InputError(f"the grid has no {self._what} to trip")
        yield from found

    def notes(self, base: Scenario) -> list[str]:
        if not self.trips:
            return []
        said = f"Each {self._what} trips at {self._time_s(base):g} s"
        if others := sum(not self._replaces(each) for each in base.disturbance):
            said += f", on top of the scenario's {counted(others, 'other disturbance')}"
        if self.largest:
            said += f"; the largest {self.largest}{' of each snapshot' * self.snapshots} only"
        return [f"{said}."]

    def warnings(self, base: Scenario, scenarios: Iterable[Scenario | None]) -> list[str]:
        """Warn of what the study may take too lightly. `scenarios` holds the scenario of each of
        its points."""
        omits_infeeds = self.machines and not self.infeeds
        if not self.snapshots:
            return _on_largest_infeed(running_of(base)) if omits_infeeds else []
        grids, warnings = {each.network.case for each in scenarios if each}, []
        if omits_infeeds and (count := sum(map(_lacks_the_largest, grids))):
            warnings.append(
                f"In {counted(count, 'snapshot')} an infeed is larger than any machine, and is not "
                "among the trips. Add --infeeds."
            )
        spins = base.network.idle_machines == "spin"
        if spins and (count := sum(has_idle_machines(g.notes, g.machines) for g in grids)):
            warnings.append(
                f"In {counted(count, 'snapshot')}, machines without any output are taken to spin. "
                'If they are off, set network.idle_machines = "off".'
            )
        return warnings

    def _check(self, base: Scenario) -> None:
        if self.lines and (self.machines or self.infeeds):
            raise InputError("trip the machines or the lines, each in a sweep of its own")
        if self.largest is not None:
            if isinstance(self.largest, bool) or self.largest not in range(1, 10**6):
                raise InputError(f"largest is {self.largest!r}; give a whole number of 1 or more")
            if not (self.machines or self.infeeds):
                raise InputError("largest picks among the trips, so give --trips or --infeeds too")
        if self.snapshots and base.simulation.plant == "andes":
            raise InputError('simulation.plant = "andes" runs its files, and has no snapshots')

    def _hourly(self, base: Scenario) -> Iterator[Outage]:
        """The outages of each snapshot, which follow from its dispatch as given.

        The island, and the units that the scenario adds, are those of the first valid snapshot."""
        snapshots, first, loading = base.network.snapshots(), None, base.network.loading
        limits.require_at_most(len(snapshots.names), limits.SWEEP_POINTS, "snapshots", "take fewer")
        for at, (name, weight_h) in enumerate(
            zip(snapshots.names, snapshots.weights_h, strict=True)
        ):
            try:
                grid = snapshots.grid(at)
                if first is None:
                    first = running_of(base.replace(holding(grid)))
                    island, added = set(first.buses.bus.tolist()), _added_mw(first)
                    same_island = _keeping_island(first)
            except InputError as error:
                yield Outage({"snapshot": name}, {}, str(error), weight_h)
                continue
            found = [Outage({}, {})]
            if self.trips:
                units, infeeds = (
                    {key: loading * mw for key, mw in losses.items() if key[0] in island}
                    for losses in (_units_mw(grid, base), _by_id(infeeds_mw(grid.buses)))
                )
                found = list(self._outages(base, self._losses(units | added, infeeds), first))
            for each in found or [Outage({}, {}, f"no {self._what} can trip")]:
                changes = holding(grid) | same_island | each.changes
                yield Outage({"snapshot": name} | each.shown, changes, each.refusal, weight_h)

    def _losses(self, units: Losses, infeeds: Losses) -> Losses:
        losses = dict(units) if self.machines else {}
        losses |= infeeds if self.infeeds else {}
        if self.largest is None:
            return losses
        return dict(sorted(losses.items(), key=lambda each: -abs(each[1]))[: self.largest])

    def _outages(self, base: Scenario, losses: Losses, running: InService) -> Iterator[Outage]:
        own = [at for at, each in enumerate(base.disturbance) if self._replaces(each)]
        others = [each for each in base.disturbance if not self._replaces(each)]
        place = own[0] if own else len(others)
        for shown, trip in self._trips(losses, running, self._time_s(base)):
            yield Outage(shown, {"disturbance": [*others[:place], trip, *others[place:]]})

    @property
    def _what(self) -> str:
        kinds = zip(("machine", "infeed", "line"), self, strict=False)
        return " and ".join(kind for kind, on in kinds if on)

    def _replaces(self, disturbance: Any) -> bool:
        return isinstance(disturbance, LineTrip if self.lines else GeneratorTrip | InfeedTrip)

    def _time_s(self, base: Scenario) -> float:
        own = (vars(each)["start_s"] for each in base.disturbance if self._replaces(each))
        return float(next(own, min(1.0, base.simulation.duration_s / 10)))

    def _trips(
        self, losses: Losses, running: InService, start_s: float
    ) -> Iterator[tuple[Keys, Trip]]:
        for (bus, name), power_mw in losses.items():
            shown = {"trip_bus": bus, "trip_id": name, "trip_mw": power_mw}
            if name.startswith(INFEED):
                number = int(name.removeprefix(INFEED) or 0) or None
                yield shown, InfeedTrip(bus=bus, id=number, start_s=start_s)
            else:
                yield shown, GeneratorTrip(bus=bus, id=name, start_s=start_s)
        for line in running.lines.itertuples() if self.lines else ():
            ends = {"from_bus": line.from_bus, "to_bus": line.to_bus}
            shown = {"trip_line": f"{line.from_bus}-{line.to_bus} {line.id}"}
            yield shown, LineTrip(**ends, circuit=line.id, start_s=start_s)


def _by_id(infeeds: dict[int, list[float]]) -> Losses:
    """Each infeed by its bus and id. Of those at one bus that are equal, one stands for all."""
    return {
        (bus, INFEED if len(own) == 1 else f"{INFEED} {own.index(power_mw) + 1}"): power_mw
        for bus, own in infeeds.items()
        for power_mw in own
    }


def _units_mw(grid: Grid, base: Scenario) -> Losses:
    """The units of a snapshot that can trip. An idle one cannot if it is taken to be off."""
    machines = grid.machines
    return units_mw(
        machines if base.network.idle_machines == "spin" else machines[without_dust(machines) != 0]
    )


def _keeping_island(running: InService) -> Keys:
    """The change that keeps a study on this island, whichever has most load in another hour."""
    if (
        running.options.island is not None
        or len(running.buses) == running.grid.buses.in_service.sum()
    ):
        return {}
    return {"network.island": int(running.buses.bus.iloc[0])}


def _on_largest_infeed(running: InService) -> list[str]:
    largest_mw, infeeds = max(running.units_mw().values()), _by_id(running.infeeds_mw())
    (bus, _), power_mw = max(infeeds.items(), key=itemgetter(1), default=((0, ""), -inf))
    if power_mw <= largest_mw:
        return []
    return [
        f"The infeed of {power_text(power_mw)} at bus {bus} is larger than any "
        f"machine's {power_text(largest_mw)}, and is not among the trips. Add --infeeds."
    ]


def _lacks_the_largest(grid: Grid) -> bool:
    """Whether the trips of its machines would miss its largest loss."""
    largest_mw = max(units_mw(grid.machines).values(), default=0)
    return any(own[0] > largest_mw for own in infeeds_mw(grid.buses).values())


def _added_mw(running: InService) -> Losses:
    return units_mw(running.machines[running.machines.added])
