"""The single losses that a sweep or a sizing goes through, in place of the scenario's own."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pmpc.basics.errors import InputError, counted
from pmpc.network.build import InService
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import running_of
from pmpc.scenario.trips import GeneratorTrip, InfeedTrip, LineTrip, Trip

INFEED = "infeed"  # its id, in the place of a machine's

Keys = dict[str, Any]


class Outages(NamedTuple):
    machines: bool = False
    infeeds: bool = False
    lines: bool = False

    def each(self, base: Scenario) -> list[tuple[Keys, Keys]]:
        """What to show and what to change, for each."""
        if self.lines and (self.machines or self.infeeds):
            raise InputError("trip the machines or the lines, each in a sweep of its own")
        own = [at for at, each in enumerate(base.disturbance) if self._replaces(each)]
        others = [each for each in base.disturbance if not self._replaces(each)]
        place = own[0] if own else len(others)
        found = [
            (shown, {"disturbance": [*others[:place], trip, *others[place:]]})
            for shown, trip in self._trips(running_of(base), self._time_s(base))
        ]
        if not found:
            raise InputError(f"the grid has no {self._what} to trip")
        return found

    def notes(self, base: Scenario) -> list[str]:
        if not any(self):
            return []
        said = f"Each {self._what} trips at {self._time_s(base):g} s"
        if others := sum(not self._replaces(each) for each in base.disturbance):
            said += f", on top of the scenario's {counted(others, 'other disturbance')}"
        return [f"{said}."]

    def warnings(self, base: Scenario) -> list[str]:
        if self.infeeds or not self.machines:
            return []
        running = running_of(base)
        infeeds, largest_mw = running.infeeds_mw(), running.units_mw().max()
        if not infeeds.max() > largest_mw:
            return []
        return [
            f"The infeed of {infeeds.max():,.4g} MW at bus {infeeds.idxmax()} is larger than any "
            f"machine's {largest_mw:,.4g} MW, and is not among the trips. Add --infeeds."
        ]

    @property
    def _what(self) -> str:
        kinds = zip(("machine", "infeed", "line"), self, strict=True)
        return " and ".join(kind for kind, on in kinds if on)

    def _replaces(self, disturbance: Any) -> bool:
        return isinstance(disturbance, LineTrip if self.lines else GeneratorTrip | InfeedTrip)

    def _time_s(self, base: Scenario) -> float:
        own = (vars(each)["start_s"] for each in base.disturbance if self._replaces(each))
        return float(next(own, min(1.0, base.simulation.duration_s / 10)))

    def _trips(self, running: InService, start_s: float) -> Iterator[tuple[Keys, Trip]]:
        for (bus, name), power_mw in running.units_mw().items() if self.machines else ():
            shown = {"trip_bus": bus, "trip_id": name, "trip_mw": power_mw}
            yield shown, GeneratorTrip(bus=bus, id=name, start_s=start_s)
        for bus, power_mw in running.infeeds_mw().items() if self.infeeds else ():
            shown = {"trip_bus": bus, "trip_id": INFEED, "trip_mw": power_mw}
            yield shown, InfeedTrip(bus=bus, start_s=start_s)
        for line in running.lines.itertuples() if self.lines else ():
            ends = {"from_bus": line.from_bus, "to_bus": line.to_bus}
            shown = {"trip_line": f"{line.from_bus}-{line.to_bus} {line.id}"}
            yield shown, LineTrip(**ends, circuit=line.id, start_s=start_s)
