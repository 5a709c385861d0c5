"""From the [control] table and a network to the data of the models."""

from dataclasses import replace
from math import ceil, inf

import numpy as np

from pmpc.basics import limits
from pmpc.basics.arrays import Floats
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import HYSTERESIS
from pmpc.models import Actuator, Bus, Line, Problem, Region
from pmpc.models.data import DeviceDynamics
from pmpc.models.index_sets import restrict
from pmpc.network.linear.divider import Divider
from pmpc.network.network import Network, lost_devices
from pmpc.scenario.control import Control

_GROWTH = 1.2  # of one long move over the last
# A miss costs this many times the effort that would mend it within one step. Much more would make
# long horizons too ill-conditioned to solve.
_MISS_OVER_EFFORT = 100
_LEAST_SHARE = 1e-6  # of a machine in a settled frequency


def problem_of(control: Control, beliefs: Beliefs, network: Network) -> Problem:
    """The problem of the whole network: the believed one, or what a trip has left of it."""
    lost = lost_devices(beliefs.network, network, control.actuated, control.devices_stay)
    numbers = network.buses.tolist()
    starts, ends = network.buses[network.start].tolist(), network.buses[network.end].tolist()
    inertia = dict(zip(numbers, network.inertia.tolist(), strict=True))
    follows = _follows(network, beliefs.rest.angle_rad, settling_buses(control, beliefs, network))
    actuators = {
        bus: replace(
            control.actuator(bus, network.base_mva),
            follows=follows.get(bus, ()),
            device=_device(beliefs, bus),
            hysteresis_hz=HYSTERESIS * beliefs.meters.noise_hz,
        )
        for bus in control.actuated
        if bus not in lost
    }
    bands = [control.band(bus) for bus in control.protected if bus not in lost]
    effort = _MISS_OVER_EFFORT * max((each.effort_weight for each in actuators.values()), default=1)
    for at, band in enumerate(bands):
        if control.softening == "paper":
            bands[at] = replace(band, always_soft=actuators[band.bus].saturates or beliefs.foresees)
        else:
            slope = _slope(actuators[band.bus], inertia, network, control.step_s)
            bands[at] = replace(band, miss_weight=effort / slope**2)
    lengths = _move_lengths(control, beliefs)
    fed = network.buses[network.terminal].tolist()
    terminals = [None if a == b else a for a, b in zip(fed, numbers, strict=True)]
    formed = network.buses[network.forming.at].tolist()
    homes = [None] * (len(numbers) - len(formed)) + formed
    springs = network.susceptance
    dampers_s = network.damper / (network.angle_rate * np.where(springs, springs, 1))
    return Problem(
        buses=tuple(
            map(Bus, numbers, inertia.values(), network.damping.tolist(), terminals, homes)
        ),
        lines=tuple(
            map(Line, network.line_names, starts, ends, springs.tolist(), dampers_s.tolist())
        ),
        actuators=tuple(actuators.values()),
        bands=tuple(bands),
        step_s=control.step_s,
        horizon_steps=sum(lengths),
        angle_rate=network.angle_rate,
        discretization=control.discretization or "implicit",
        held_steps=tuple(length for length in lengths if length > 1),
    )


def barrier_problem(whole: Problem, beliefs: Beliefs) -> Problem:
    """The part of the whole problem that the barrier law reads. At its smallest, that is each
    protected bus with its own lines."""
    if beliefs.foresees:
        return whole
    if any(each.follows for each in whole.actuators):
        return replace(whole, discretization="implicit")
    protected = Region("all", frozenset(band.bus for band in whole.bands))
    own = restrict(whole, protected)
    behind = any(bus.terminal for bus in own.buses)  # Euler's step may not reach the rotor
    return replace(own, discretization="implicit" if behind else "euler")


def settling_buses(control: Control, beliefs: Beliefs, network: Network) -> list[int]:
    """The buses at which the band and the stability set apply to the settled frequency.

    The frequency of a bus without inertia jumps with its power. No meter shows that jump, and no
    device with delay can respond to it. Applied to the jump, the stability set acts as a ramp
    limit: it lets the input rise by only E (threshold − ω) a move, however long the move is.
    """
    if beliefs.foresees:
        at = network.positions(control.actuated)
        return list(network.buses[at][~network.has_machine[at]].tolist())
    buses = (
        control.actuated if control.has_long_moves or control.without_device else control.protected
    )
    return [bus for bus in buses if network.settles(bus)]


def _device(beliefs: Beliefs, bus: int) -> DeviceDynamics | None:
    device = beliefs.devices.get(bus)
    return device and DeviceDynamics(
        device.delay_s, device.lag_s, device.ramp, device.capacity < inf
    )


def _move_lengths(control: Control, beliefs: Beliefs) -> list[int]:
    """The length of each move in steps: `horizon_steps` single ones, and then longer ones until
    `horizon_s`. The last is longer by the delay, so that every move acts within the horizon."""

    def steps(seconds: float) -> int:
        return ceil(seconds / control.step_s - 1e-9)

    delay = steps(max((each.delay_s for each in beliefs.devices.values()), default=0))
    if control.scheme == "barrier":
        return [
            1 + delay + steps(max((each.lag_s for each in beliefs.devices.values()), default=0))
        ]
    left, long = steps(control.horizon_s or 0) - control.horizon_steps, list[int]()
    while left > 0:
        long.append(min(left, ceil(_GROWTH ** (len(long) + 1))))
        left -= long[-1]
    lengths = [1] * control.horizon_steps + sorted(long)
    lengths[-1] += delay
    return lengths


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
    if network.has_machine[network.positions([actuator.bus])[0]]:
        return step_s / inertia[actuator.bus]
    return 1 / float(network.damping[network.positions([actuator.bus])[0]])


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
