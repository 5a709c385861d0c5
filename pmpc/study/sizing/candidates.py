"""What is sized: each scheme, with the settings that a search may give it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from math import copysign, inf
from typing import Any

import networkx as nx
import numpy as np

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError
from pmpc.network.network import Network
from pmpc.scenario.scenario import Scenario

CONTROLLERS = ("centralized", "distributed", "barrier")
SERVICES = ("droop", "relay")
SCHEMES = (*CONTROLLERS, *SERVICES, "foresight")

# As shares of the half-band: (dead band, full) of a droop, and the trigger of a relay.
_DROOPS = [(0.075, full) for full in (0.25, 0.5, 1, 2)]
_DROOPS += [(0.25, 0.5), (0.25, 1), (0.5, 0.75), (0.5, 1), (0.75, 1)]
_TRIGGERS = (0.1, 0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class Candidate:
    scheme: str
    settings: str = ""  # in words
    responses: tuple[dict[str, Any], ...] = ()  # each with its share of the rating as power_mw


NONE, FORESIGHT = Candidate("none"), Candidate("foresight")


class RatingShares:
    """The scenario's limits as shares of the largest. Without limits, all are equal."""

    def __init__(self, scenario: Scenario, network: Network) -> None:
        self._scenario, self._network = scenario, network
        control, base_mva = scenario.control, network.base_mva
        limits = floats([control.actuator(bus, base_mva).limit_pu for bus in control.actuated])
        self._equal, largest = bool(np.isinf(limits).all()), np.abs(limits).max()
        if not (self._equal or 0 < largest < inf):
            raise InputError("to size devices, give every controlled bus a finite limit, or none")
        shares = np.sign(limits) if self._equal else limits / largest
        self.shares = dict(zip(control.actuated, map(tuple, shares.tolist()), strict=True))
        self.sizes = np.abs(shares).max(axis=1)
        self.total = float(self.sizes.sum())

    def changes(self, candidate: Candidate, rating_mw: float, lost: list[int]) -> dict[str, Any]:
        """What makes the scenario this candidate at this rating, which may be 0 or infinite."""
        unset = dict.fromkeys(("control.limit_pu", "control.soft_limit", "control.limit_mw"))
        if candidate.responses:
            sized = [
                each | {"power_mw": each["power_mw"] * rating_mw}
                for each in candidate.responses
                if each["bus"] not in lost
            ]
            own = self._scenario.response
            return unset | {"control.scheme": "none", "response": [*own, *sized]}
        changes: dict[str, Any] = unset | {"control.scheme": candidate.scheme}
        if 0 < rating_mw < inf:
            by_bus = {bus: [rating_mw * side for side in both] for bus, both in self.shares.items()}
            changes["control.limit_mw"] = rating_mw if self._equal else by_bus
        return changes

    def candidates(self, scheme: str, worst_bus: int, falls: set[bool]) -> list[Candidate]:
        """`falls` holds True if some event is a fall, and False if some is a rise. Relays answer
        only those, since one for the other side would fire on the rebound and undo the first."""
        if scheme in CONTROLLERS:
            return [Candidate(scheme)]
        control = self._scenario.control
        band_hz = min(abs(side) for bus in control.protected for side in control.band_hz(bus))
        shapes = [{"trigger_hz": share} for share in _TRIGGERS]
        if scheme == "droop":
            shapes = [{"dead_band_hz": dead, "full_hz": full} for dead, full in _DROOPS]
        found = []
        for (words, meters), shape in product(self._meterings(worst_bus), shapes):
            values = {key: round(band_hz * share, 6) for key, share in shape.items()}
            told = [f"{key} {value:g}" for key, value in values.items()]
            tables = tuple(self._responses(scheme, values, meters, falls))
            found.append(Candidate(scheme, ", ".join([*told, words]), tables))
        return found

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
