"""From the [control] table and a network to the data of the models."""

from collections.abc import Collection
from dataclasses import replace
from math import ceil

from pmpc.basics import limits
from pmpc.basics.arrays import Floats
from pmpc.models import Actuator, Bus, Line, Problem
from pmpc.network.divider import Divider
from pmpc.network.network import Network
from pmpc.scenario.control import Control

_GROWTH = 1.2  # of one long move over the last
# A miss costs this many times the effort that would mend it within one step.
_MISS_OVER_EFFORT = 1e4
_LEAST_SHARE = 1e-6  # of a machine in a settled frequency


def problem_of(
    control: Control, network: Network, angle_rad: Floats, lost: Collection[int] = ()
) -> Problem:
    """The problem of the whole network, whose flows start at these angles. Buses in `lost` have no
    controller any more."""
    numbers = network.buses.tolist()
    starts, ends = network.buses[network.start].tolist(), network.buses[network.end].tolist()
    inertia = dict(zip(numbers, network.inertia.tolist(), strict=True))
    protected = [bus for bus in control.protected if bus not in lost]
    follows = _follows(
        network, angle_rad, [bus for bus in settling_buses(control, network) if bus not in lost]
    )
    actuators = {
        bus: replace(control.actuator(bus, network.base_mva), follows=follows.get(bus, ()))
        for bus in control.actuated
        if bus not in lost
    }
    bands = [control.band(bus) for bus in protected]
    if control.softening == "when-needed":
        effort = _MISS_OVER_EFFORT * max(each.effort_weight for each in actuators.values())
        for at, band in enumerate(bands):
            slope = _slope(actuators[band.bus], inertia, network, control.step_s)
            bands[at] = replace(band, miss_weight=effort / slope**2)
    return Problem(
        buses=tuple(map(Bus, numbers, inertia.values(), network.damping.tolist())),
        lines=tuple(map(Line, network.line_names, starts, ends, network.susceptance.tolist())),
        actuators=tuple(actuators.values()),
        bands=tuple(bands),
        step_s=control.step_s,
        horizon_steps=horizon_steps(control),
        angle_rate=network.angle_rate,
        discretization=control.discretization,
        held_steps=long_moves(control),
    )


def settling_buses(control: Control, network: Network) -> list[int]:
    """Those at which the band and the stability set are taken on the settled frequency."""
    return [bus for bus in control.protected if network.settles(bus)]


def long_moves(control: Control) -> tuple[int, ...]:
    """The lengths, in steps, that lead on from `horizon_steps` to `horizon_s`."""
    left = ceil((control.horizon_s or 0) / control.step_s - 1e-9) - control.horizon_steps
    lengths: list[int] = []
    while left > 0:
        lengths.append(min(left, ceil(_GROWTH ** (len(lengths) + 1))))
        left -= lengths[-1]
    return tuple(sorted(lengths))


def _follows(
    network: Network, angle_rad: Floats, buses: list[int]
) -> dict[int, tuple[tuple[int, float], ...]]:
    divider = Divider(network, angle_rad, network.positions(buses))
    machines = network.buses[divider.machines].tolist()
    return {
        bus: tuple(pair for pair in zip(machines, row, strict=True) if abs(pair[1]) > _LEAST_SHARE)
        for bus, row in zip(buses, divider.shares.tolist(), strict=True)
    }


def _slope(actuator: Actuator, inertia: dict[int, float], network: Network, step_s: float) -> float:
    """Roughly the Hz by which one pu, for one step, moves the watched frequency of its own bus."""
    if actuator.follows:
        return step_s * sum(share**2 / inertia[bus] for bus, share in actuator.follows)
    if inertia[actuator.bus]:
        return step_s / inertia[actuator.bus]
    return 1 / float(network.damping[network.positions([actuator.bus])[0]])


def horizon_steps(control: Control) -> int:
    return control.horizon_steps + sum(long_moves(control))


def require_small(problems: list[Problem]) -> None:
    """Refuse problems that would not fit in memory."""
    remedy = 'shorten control.horizon_steps, control fewer buses, or use scheme = "distributed"'
    variables = sum(p.horizon_steps * (len(p.lines) + 3 * len(p.buses)) for p in problems)
    limits.require_at_most(variables, limits.MODEL_VARIABLES, "variables in the models", remedy)
    entries = 0
    for problem in problems:
        soft = sum(each.limited and each.soft_limit for each in problem.actuators)
        columns = len(problem.actuators) + len(problem.bands) + soft
        entries += (len(problem.moves) * columns) ** 2
    limits.require_at_most(entries, limits.DENSE_ENTRIES, "entries in the compiled QPs", remedy)
