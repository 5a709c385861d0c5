"""The lines whose angles a controller watches, to keep `limits.angle_deg`."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, radians

import numpy as np

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, listing
from pmpc.network.linear.loading import LineLoading
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem


@dataclass(frozen=True)
class WatchedLines:
    places: tuple[int, ...] = ()  # among the network's lines
    limit_rad: float = inf
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def watched_lines(scenario: Scenario, system: PowerSystem) -> WatchedLines:
    """Those that `sensor.lines` names, or else those that the devices can overload."""
    control, network = scenario.control, system.network
    named = scenario.sensor.lines if scenario.sensor else None
    places = None if named is None else named_lines(network, named, "sensor.lines")
    limit_deg = scenario.limits.angle_deg if scenario.limits else None
    if control.scheme == "none" or not control.acting:
        return WatchedLines()
    loading = _loading_of(control, system)
    if limit_deg is None:
        unused = ("sensor.lines is not used without limits.angle_deg.",) * bool(named)
        return WatchedLines(notes=unused, warnings=_on_overload(network, loading))

    at_risk = loading.at_risk(radians(limit_deg)).tolist()
    places = at_risk if places is None else places
    note = "The devices cannot bring any line to limits.angle_deg, so none is watched."
    if places:
        note = f"The controller watches the angle across line {_names(network, places, 20)}."
    warnings = []
    if left_out := [at for at in loading.overloaded().tolist() if at not in places]:
        warnings.append(
            f"The devices could overload line {_names(network, left_out)}, which sensor.lines "
            "leaves out."
        )
    notes = (note,) if places or not at_risk else ()
    return WatchedLines(tuple(places), radians(limit_deg), notes, tuple(warnings))


def _loading_of(control: Control, system: PowerSystem) -> LineLoading:
    devices = [control.actuator(bus, system.network.base_mva) for bus in control.acting]
    ratings = [np.abs(each.limit_pu).max() if each.saturates else inf for each in devices]
    return LineLoading(system.equilibrium, control.acting, floats(ratings))


def _on_overload(network: Network, loading: LineLoading) -> tuple[str, ...]:
    if not (lines := loading.overloaded().tolist()):
        return ()
    return (
        f"After the loss of a machine, the devices could pull line {_names(network, lines)} out of "
        "step. Set limits.angle_deg, such as 70, and the controller keeps the angle within that.",
    )


def _names(network: Network, places: Sequence[int], most: int = 5) -> str:
    return listing([network.line_names[at] for at in places], most)


def named_lines(network: Network, named: Sequence[str | tuple[int, int]], key: str) -> list[int]:
    """A line is named by its two buses, in either order."""
    places = []
    for line in named:
        ends = line.replace(" ", "").split("-") if isinstance(line, str) else list(map(str, line))
        names = "-".join(ends), "-".join(reversed(ends))
        found = [network.line_positions.get(name, network.line_count) for name in names]
        if min(found) >= network.line_count:
            example = network.line_names[0] if network.line_count else "1-2"
            raise InputError(
                f"{key}: {network.name} has no line {names[0]} in service; name a line by "
                f'its two buses, such as "{example}"'
            )
        places.append(min(found))
    return list(dict.fromkeys(places))
