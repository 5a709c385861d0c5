"""What is sized: each scheme, with the settings that a search may give it."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any

import networkx as nx
import numpy as np

from pmpc.basics.errors import InputError
from pmpc.scenario.setup import Setup

CONTROLLERS = ("centralized", "distributed", "barrier")
SERVICES = ("droop", "relay")
SCHEMES = (*CONTROLLERS, *SERVICES, "foresight")

# As shares of the half-band: (dead band, full) of a droop, and the trigger of a relay.
_DROOPS = (
    (0.075, 0.5),
    (0.075, 1),
    (0.075, 2),
    (0.25, 0.5),
    (0.25, 1),
    (0.5, 0.75),
    (0.5, 1),
    (0.75, 1),
)
_TRIGGERS = (0.1, 0.25, 0.5, 0.75)


@dataclass(frozen=True, eq=False)
class Candidate:
    scheme: str
    settings: str = ""  # in words
    responses: tuple[dict[str, Any], ...] = ()  # each with its share of the rating as power_mw


class Devices:
    """The scenario's limits as shares of the largest. Without limits, all are equal."""

    def __init__(self, setup: Setup) -> None:
        self._setup, control = setup, setup.scenario.control
        limits = {
            bus: control.actuator(bus, setup.network.base_mva).limit_pu for bus in control.actuated
        }
        self._equal = all(each == (-inf, inf) for each in limits.values())
        sizes = np.abs(list(limits.values()))
        if not self._equal and not 0 < sizes.max() < inf:
            raise InputError(
                "to size devices, give a finite limit at every controlled bus, or at none"
            )
        self.shares = {
            bus: (-1.0, 1.0)
            if self._equal
            else (low / float(sizes.max()), high / float(sizes.max()))
            for bus, (low, high) in limits.items()
        }
        self.total = sum(max(-low, high) for low, high in self.shares.values())

    def changes(self, candidate: Candidate, rating_mw: float) -> dict[str, Any]:
        """What makes the scenario this candidate at this rating, which may be 0 or infinite."""
        common: dict[str, Any] = {
            "control.limit_pu": None,
            "control.soft_limit": None,
            "control.limit_mw": None,
        }
        if rating_mw == 0:
            return common | {"control.scheme": "none"}
        if candidate.responses:
            sized = [
                each | {"power_mw": each["power_mw"] * rating_mw} for each in candidate.responses
            ]
            return common | {
                "control.scheme": "none",
                "response": [*self._setup.scenario.response, *sized],
            }
        limit: Any = (
            rating_mw
            if self._equal
            else {
                bus: [low * rating_mw, high * rating_mw] for bus, (low, high) in self.shares.items()
            }
        )
        return common | {
            "control.scheme": candidate.scheme,
            "control.limit_mw": limit if rating_mw < inf else None,
        }

    def candidates(self, scheme: str, worst_bus: int) -> list[Candidate]:
        if scheme in CONTROLLERS:
            return [Candidate(scheme)]
        control = self._setup.scenario.control
        band_hz = min(abs(side) for bus in control.protected for side in control.band_hz(bus))
        found = []
        for words, meters in self._meterings(worst_bus):
            for shape in _DROOPS if scheme == "droop" else _TRIGGERS:
                keys = ("dead_band_hz", "full_hz") if scheme == "droop" else ("trigger_hz",)
                values = dict(
                    zip(keys, np.round(band_hz * np.atleast_1d(shape), 6).tolist(), strict=True)
                )
                told = ", ".join(f"{key} {value:g}" for key, value in values.items())
                found.append(
                    Candidate(
                        scheme, f"{told}, {words}", tuple(self._responses(scheme, values, meters))
                    )
                )
        return found

    def _responses(
        self, scheme: str, values: dict[str, float], meters: dict[int, int]
    ) -> Iterator[dict[str, Any]]:
        for bus, (low, high) in self.shares.items():
            table = {"kind": scheme, "bus": bus, "meter_bus": meters[bus], "device": True}
            if scheme == "droop" and max(-low, high):
                yield table | values | {"power_mw": max(-low, high)}
            for share in (low, high) if scheme == "relay" else ():
                if share:
                    yield table | {
                        "power_mw": share,
                        "trigger_hz": -np.sign(share) * values["trigger_hz"],
                    }

    def _meterings(self, worst_bus: int) -> list[tuple[str, dict[int, int]]]:
        control = self._setup.scenario.control
        paths = nx.multi_source_dijkstra_path(self._setup.network.graph, control.protected)
        ways = {
            "on the nearest protected bus": {bus: paths[bus][0] for bus in self.shares},
            f"on bus {worst_bus}": dict.fromkeys(self.shares, worst_bus),
            "each on its own bus": {bus: bus for bus in self.shares},
        }
        return list({tuple(way.values()): (words, way) for words, way in ways.items()}.values())
