"""The snapshots and single outages that a sweep or a sizing goes through."""

from collections.abc import Iterable, Iterator
from math import inf
from operator import itemgetter
from typing import Any, NamedTuple

from pmpc.basics.errors import InputError, counted
from pmpc.basics.units import power_text
from pmpc.grids.grid import Grid
from pmpc.network.build import InService
from pmpc.network.sources import infeeds_mw, units_mw
from pmpc.scenario.scenario import Scenario, holding
from pmpc.scenario.system import running_of
from pmpc.scenario.trips import GeneratorTrip, InfeedTrip, LineTrip, Trip

INFEED = "infeed"  # its id, in the place of a machine's

Keys = dict[str, Any]
Losses = dict[tuple[int, str], float]  # in MW, by bus and id


class Outage(NamedTuple):
    shown: Keys
    changes: Keys
    refusal: str = ""  # why the snapshot cannot be run, if it cannot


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
        losses = self._losses(running.units_mw(), running.infeeds_mw())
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
        """Warn if the trips omit an infeed larger than any machine. `scenarios` holds the scenario
        of each point of the study."""
        if self.infeeds or not self.machines:
            return []
        if self.snapshots:
            grids = {each.network.case for each in scenarios if each}
            count = sum(map(_lacks_the_largest, grids))
            said = f"In {counted(count, 'snapshot')} an infeed is larger than any machine, and is"
            return [f"{said} not among the trips. Add --infeeds."] * bool(count)
        running = running_of(base)
        largest_mw = max(running.units_mw().values())
        bus, power_mw = max(running.infeeds_mw().items(), key=itemgetter(1), default=(0, -inf))
        if power_mw <= largest_mw:
            return []
        return [
            f"The infeed of {power_text(power_mw)} at bus {bus} is larger than any "
            f"machine's {power_text(largest_mw)}, and is not among the trips. Add --infeeds."
        ]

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

        The island, and the units that the scenario adds, are taken from the first valid
        snapshot."""
        snapshots, first, loading = base.network.snapshots(), None, base.network.loading
        for at, name in enumerate(snapshots.names):
            try:
                grid = snapshots.grid(at)
                if self.trips and first is None:
                    first = running_of(base.replace(holding(grid)))
                    island, added = set(first.buses.bus.tolist()), _added_mw(first)
            except InputError as error:
                yield Outage({"snapshot": name}, {}, str(error))
                continue
            found = [Outage({}, {})]
            if first is not None:
                units, infeeds = units_mw(grid.machines), infeeds_mw(grid.buses)
                units = {unit: loading * mw for unit, mw in units.items() if unit[0] in island}
                infeeds = {bus: loading * mw for bus, mw in infeeds.items() if bus in island}
                found = list(self._outages(base, self._losses(units | added, infeeds), first))
            for shown, changes, refusal in found or [Outage({}, {}, f"no {self._what} can trip")]:
                yield Outage({"snapshot": name} | shown, holding(grid) | changes, refusal)

    def _losses(self, units: Losses, infeeds: dict[int, float]) -> Losses:
        losses = dict(units) if self.machines else {}
        losses |= {(bus, INFEED): mw for bus, mw in infeeds.items() if self.infeeds}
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
            if name == INFEED:
                yield shown, InfeedTrip(bus=bus, start_s=start_s)
            else:
                yield shown, GeneratorTrip(bus=bus, id=name, start_s=start_s)
        for line in running.lines.itertuples() if self.lines else ():
            ends = {"from_bus": line.from_bus, "to_bus": line.to_bus}
            shown = {"trip_line": f"{line.from_bus}-{line.to_bus} {line.id}"}
            yield shown, LineTrip(**ends, circuit=line.id, start_s=start_s)


def _lacks_the_largest(grid: Grid) -> bool:
    """Whether the trips of its machines would miss its largest loss."""
    largest_mw = max(units_mw(grid.machines).values(), default=0)
    return any(power_mw > largest_mw for power_mw in infeeds_mw(grid.buses).values())


def _added_mw(running: InService) -> Losses:
    return units_mw(running.machines[running.machines.added])
