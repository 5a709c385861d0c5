"""A run's disturbances, in words."""

from collections.abc import Mapping
from typing import Any

from pmpc.report.buses import called
from pmpc.results.data import RunData

_MOST = 4


def disturbances(result: RunData) -> list[tuple[str, str]]:
    """Describe the run's disturbances as (label, text) pairs, for the facts of a `Section`."""
    told = [_told(result, each) for each in result.summary["scenario"].get("disturbance", ())]
    if len(told) > _MOST:
        told[_MOST - 1 :] = [f"{len(told) - _MOST + 1} more"]
    if len(told) < 2:
        return [("Disturbance", told[0] if told else "none")]
    return [(f"Disturbance {number}", text) for number, text in enumerate(told, start=1)]


def _told(result: RunData, given: Mapping[str, Any]) -> str:
    keys = {key: value for key, value in given.items() if value is not None}
    words = [keys["kind"].replace("-", " ")]
    for key, unit in (("power_mw", "MW"), ("power_pu", "pu"), ("amplitude", "× the injection")):
        if key in keys:
            span = keys[key] if isinstance(keys[key], list | tuple) else [keys[key]]
            words.append(f"of {' to '.join(f'{each:+,g}' for each in span)} {unit}")
    for key, word in (("bus", "at"), ("from_bus", "from"), ("to_bus", "to")):
        if key in keys:
            words.append(f"{word} {called(result, keys[key])}")
    if "buses" in keys:
        buses = keys["buses"]
        words.append(f"at {buses if isinstance(buses, str) else len(buses)} buses")
    parts = [" ".join(words), *(f"{key} {keys[key]}" for key in ("id", "circuit") if key in keys)]
    if "end_s" in keys:
        parts.append(f"from {keys.get('start_s', 0):g} to {keys['end_s']:g} s")
    elif "start_s" in keys:
        parts.append(f"at {keys['start_s']:g} s")
    return ", ".join(parts)
