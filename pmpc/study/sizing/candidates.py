"""What is sized: each scheme, with the settings that a search may give it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from math import copysign, inf
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError
from pmpc.network.network import Network
from pmpc.scenario.failures import DeviceTrip
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.trips import GeneratorTrip
from pmpc.scenario.values import at_bus

CONTROLLERS = ("centralized", "distributed", "barrier")
SERVICES = ("droop", "relay")
SCHEMES = (*CONTROLLERS, *SERVICES, "foresight", "tuned")
UNITS = ("grid-forming", "condenser")  # which are sized only when asked for
SIZED = "SIZED"  # the id of the units that a sizing adds

# As shares of the half-band: (dead band, full) of a droop, and the trigger of a relay.
_DROOPS = [(0.075, full) for full in (0.25, 0.5, 1, 2)]
_DROOPS += [(0.25, 0.5), (0.25, 1), (0.5, 0.75), (0.5, 1), (0.75, 1)]
_INERTIAS_S = (10, 5, 2, 0.5)  # of a unit
_FULL_POWER = (1, 0.5, 0.25, 2)  # where a grid-forming unit saturates, in half-bands
_TRIGGERS = (0.1, 0.25, 0.5, 0.75)
# Choices for the tuned controller, best guess first. Thresholds and margins are in half-bands.
_HORIZONS_S = (1, 1.5, 0.6, 3, None)
_REAL_HORIZONS_S = (None, 0.6, 1, 1.5)  # with devices in the plan, 3 s take longer than real time
_THRESHOLDS = (0.075, 0.25, 0.5)
_MARGINS = (0.005, 0.025, 0.075)  # with devices or meters, the widest comes first


class Storage(NamedTuple):
    """What each device gets for a whole event."""

    energy_mwh: float
    charge: float

    def fitted_to(self, scenario: Scenario, has_units: bool) -> Scenario:
        """The scenario, which already has the devices or units, with this storage in them."""
        if not has_units:
            return scenario.replace({f"device.{key}": own for key, own in self._asdict().items()})
        efficiency = scenario.device and scenario.device.efficiency
        units = [
            dict(unit) | self._asdict() | {"efficiency": at_bus(efficiency, unit.bus, 1.0)}
            if unit.id == SIZED
            else unit
            for unit in scenario.unit
        ]
        return scenario.replace({"unit": units})


@dataclass(frozen=True, eq=False)
class Candidate:
    scheme: str
    settings: str = ""  # in words
    responses: tuple[dict[str, Any], ...] = ()  # each with its share of the rating as power_mw
    control: dict[str, Any] = field(default_factory=dict)  # keys of [control]
    unit: dict[str, Any] = field(default_factory=dict)  # keys of the [[unit]] at each bus
    storage: Storage | None = None  # in the place of the scenario's

    def is_near(self, other: "Candidate") -> bool:
        """Whether to try this candidate next to `other`. A controller's keys are searched one at a
        time, as each choice must be compiled."""
        keys = self.control.keys() | other.control.keys()
        differing = sum(self.control.get(key) != other.control.get(key) for key in keys)
        return differing <= 1 or len(self.control) == 1  # the scenario's own are always tried


NONE, FORESIGHT = Candidate("none", control={"scheme": "none"}), Candidate("foresight")


class RatingShares:
    """The scenario's limits as shares of the largest. Without limits, all are equal."""

    def __init__(self, scenario: Scenario, network: Network) -> None:
        self._scenario, self._network = scenario, network
        control, base_mva = scenario.control, network.base_mva
        if not control.protected:
            raise InputError("to size devices, give control.protected: where they hold the band")
        limits = floats([control.actuator(bus, base_mva).limit_pu for bus in control.with_device])
        self._equal, largest = bool(np.isinf(limits).all()), np.abs(limits).max()
        if not (self._equal or 0 < largest < inf):
            raise InputError("to size devices, give every controlled bus a finite limit, or none")
        shares = np.sign(limits) if self._equal else limits / largest
        self.shares = dict(zip(control.with_device, map(tuple, shares.tolist()), strict=True))
        self.sizes = np.pad(np.abs(shares).max(axis=1), (0, len(control.without_device)))
        self.total = float(self.sizes.sum())

    def equip(
        self, scenario: Scenario, candidate: Candidate, rating_mw: float, lost: list[int]
    ) -> Scenario:
        """The scenario with this candidate at this rating, which may be 0 or infinite."""
        unset = dict.fromkeys(("control.limit_pu", "control.soft_limit", "control.limit_mw"))
        by_bus = {bus: [rating_mw * side for side in both] for bus, both in self.shares.items()}
        if candidate.unit:
            kept = {bus: both for bus, both in by_bus.items() if bus not in lost and any(both)}
            return _with_units(scenario, candidate.unit, kept)
        if candidate.scheme in SERVICES:
            sized = [
                each | {"power_mw": each["power_mw"] * rating_mw}
                for each in candidate.responses
                if each["bus"] not in lost
            ]
            services: dict[str, Any] = {
                "control.scheme": "none",
                "response": [*scenario.response, *sized],
            }
            if any(-low != high for low, high in self.shares.values()):
                # A droop acts both ways, so its device must stop it on the weaker side.
                services |= {"control.limit_mw": by_bus, "device": scenario.device or {}}
            return scenario.replace(unset | services)
        changes: dict[str, Any] = unset | {f"control.{k}": v for k, v in candidate.control.items()}
        if 0 < rating_mw < inf:
            changes["control.limit_mw"] = rating_mw if self._equal else by_bus
        return scenario.replace(changes)

    def candidates(self, scheme: str, worst_bus: int, falls: set[bool]) -> list[Candidate]:
        """The settings to try for one scheme.

        `falls` holds True if frequency falls in some event, and False if it rises in some. Fast
        frequency response (FFR) is set only for those directions, since a unit for the other side
        would trigger on the rebound and undo the first."""
        if scheme in CONTROLLERS:
            return [Candidate(scheme, control={"scheme": scheme})]
        band_hz = _half_band_hz(self._scenario)
        if scheme in UNITS:
            return list(self._units(scheme, band_hz))
        shapes = [{"trigger_hz": share} for share in _TRIGGERS]
        if scheme == "droop":
            shapes = [{"dead_band_hz": dead, "full_hz": full} for dead, full in _DROOPS]
        found = []
        for (words, meters), shape in product(self._meterings(worst_bus), shapes):
            values = {key: round(band_hz * share, 6) for key, share in shape.items()}
            tables = tuple(self._responses(scheme, values, meters, falls))
            found.append(Candidate(scheme, f"{_told(values)}, {words}", tables))
        return found

    def _units(self, kind: str, band_hz: float) -> Iterator[Candidate]:
        for inertia_s in _INERTIAS_S:
            unit, said = {"kind": kind, "inertia_s": inertia_s}, f"inertia_s {inertia_s:g}"
            if kind == "condenser":
                yield Candidate(kind, said, unit=unit)
            for share in _FULL_POWER if kind == "grid-forming" else ():
                droop = float(f"{share * band_hz / self._network.nominal_hz:.4g}")
                words = f"{said}, droop_pu {droop:g}, for full power at {share * band_hz:g} Hz"
                yield Candidate(kind, words, unit=unit | {"droop_pu": droop})

    def _responses(
        self, scheme: str, values: dict[str, float], meters: dict[int, int], falls: set[bool]
    ) -> Iterator[dict[str, Any]]:
        for bus, (low, high) in self.shares.items():
            table = {"kind": scheme, "bus": bus, "meter_bus": meters[bus], "device": True}
            if scheme == "droop" and max(-low, high):
                yield table | values | {"power_mw": max(-low, high)}
            needed = [high if fall else low for fall in sorted(falls)]
            for share in filter(None, needed if scheme == "relay" else ()):
                trigger_hz = -copysign(values["trigger_hz"], share)
                yield table | {"power_mw": share, "trigger_hz": trigger_hz}

    def _meterings(self, worst_bus: int) -> list[tuple[str, dict[int, int]]]:
        control = self._scenario.control
        paths = nx.multi_source_dijkstra_path(self._network.graph, control.protected)
        ways = {
            "metering the nearest protected bus": {bus: paths[bus][0] for bus in self.shares},
            f"metering bus {worst_bus}": dict.fromkeys(self.shares, worst_bus),
            "each metering its own bus": {bus: bus for bus in self.shares},
        }
        return list({tuple(way.values()): (words, way) for words, way in ways.items()}.values())


def _with_units(
    scenario: Scenario, keys: dict[str, Any], limits_mw: dict[int, list[float]]
) -> Scenario:
    """The scenario with a unit in the place of each device. The trip of a device takes its unit for
    good."""
    units = [
        keys
        | {"bus": bus, "id": SIZED, "rating_mva": max(-low, high), "min_mw": low, "max_mw": high}
        for bus, (low, high) in limits_mw.items()
    ]
    trips = [each for each in scenario.disturbance if isinstance(each, DeviceTrip)]
    first_s = {each.bus: each.start_s for each in sorted(trips, key=lambda each: -each.start_s)}
    events: list[Any] = [each for each in scenario.disturbance if not isinstance(each, DeviceTrip)]
    events += [
        GeneratorTrip(bus=bus, id=SIZED, start_s=start_s)
        for bus, start_s in first_s.items()
        if bus in limits_mw
    ]
    changes = {"control.scheme": "none", "unit": [*scenario.unit, *units], "disturbance": events}
    return scenario.replace(changes)


def tunings(events: Sequence[Scenario]) -> list[Candidate]:
    """Candidates for centralized control, one for each choice of the keys that no event sets. The
    last candidate sets none of those keys."""
    band_hz, real = min(map(_half_band_hz, events)), any(e.device or e.sensor for e in events)
    choices: dict[str, Sequence[float | None]] = {
        "horizon_s": _REAL_HORIZONS_S if real else _HORIZONS_S,
        "threshold_hz": [round(band_hz * share, 6) for share in _THRESHOLDS],
        "margin_hz": [round(band_hz * share, 6) for share in _MARGINS[:: -1 if real else 1]],
    }
    for key in {key for event in events for key in event.control.model_fields_set} & choices.keys():
        if any(getattr(event.control, key) is not None for event in events):
            del choices[key]
    found = {}
    for chosen in (*product(*choices.values()), ()):
        values = {k: v for k, v in zip(choices, chosen, strict=False) if v is not None}
        with suppress(InputError):  # such as a threshold that the scenario's margin reaches
            for event in events:
                event.replace({f"control.{key}": value for key, value in values.items()})
            told = _told(values) or "those of the scenario"
            found[told] = Candidate("tuned", told, control=values | {"scheme": "centralized"})
    return list(found.values())


def _half_band_hz(scenario: Scenario) -> float:
    control = scenario.control
    return min(abs(side) for bus in control.protected for side in control.band_hz(bus))


def _told(values: dict[str, float]) -> str:
    return ", ".join(f"{key} {value:g}" for key, value in values.items())
