"""Where a grid is heading under a constant injection, and whether it can stay there."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pmpc.basics import limits
from pmpc.basics.arrays import Bools, Floats
from pmpc.basics.errors import InputError
from pmpc.grids.conventions import StabilizerNote
from pmpc.network.equilibrium import find_equilibrium
from pmpc.network.linear.modes import Mode
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.linear.state_space import GovernorPoint, linear_grid
from pmpc.network.network import Network

_ELECTROMECHANICAL_HZ = 0.1  # below which an oscillation is the governors', and no stabilizer helps
GROWING_PER_S = 1e-4  # below which a mode is taken to stand still: it needs hours to show


class SteadyState(NamedTuple):
    governors: GovernorPoint
    angle_rad: Floats | None  # None if the lines cannot carry the flows


def steady_state_of(
    network: Network,
    injection_pu: Floats,
    input_pu: Floats | None = None,
    held_hz: Floats | None = None,
) -> SteadyState:
    """The steady state under a constant injection, with each governor within its limits.

    Where the grid alone would settle further from nominal than `held_hz`, the inputs keep it at
    `held_hz`, each with its present share.
    """
    frequency = np.zeros(len(network.buses))
    power = injection_pu * network.energized
    for island in np.unique(network.island[network.energized]):
        inside = network.island == island
        surplus = partial(_surplus, network, power, inside)
        furthest = abs(power[inside].sum()) / network.unlimited_damping[inside].sum() + 1
        frequency[inside] = alone_hz = brentq(surplus, -furthest, furthest)
        if input_pu is not None and held_hz is not None:
            given, now_hz = input_pu[inside].sum(), held_hz[inside][0]
            if given * alone_hz < 0 < now_hz / alone_hz < 1:
                power[inside] -= input_pu[inside] * surplus(now_hz) / given
                frequency[inside] = now_hz
    try:
        angle_rad = find_equilibrium(network, _balance(network, power, frequency)).angle_rad
    except InputError:
        angle_rad = None
    return SteadyState(GovernorPoint(_governed(network, frequency), frequency), angle_rad)


def _surplus(network: Network, power: Floats, inside: Bools, hertz: float) -> float:
    return float(_balance(network, power, np.full(len(power), hertz))[inside].sum())


def _governed(network: Network, frequency_hz: Floats) -> Floats:
    demand = -network.governor_gain * frequency_hz[network.governor_at]
    return np.clip(demand, *network.governor_range)


def _balance(network: Network, power: Floats, frequency_hz: Floats) -> Floats:
    """What each node has left for its lines."""
    governed = np.bincount(network.governor_at, _governed(network, frequency_hz), len(power))
    damped, forming = -network.damping * frequency_hz, network.forming_nodes
    damped[forming] = np.clip(damped[forming], *network.forming.range_pu)
    return power + governed + damped


def is_passive(network: Network, angle_rad: Floats | None) -> bool:
    """Whether the network's energy can only fall, so that no mode grows. If `angle_rad` is None,
    the answer holds at any line angles below 90°."""
    across = 0.0 if angle_rad is None else network.line_angles(angle_rad)
    springs = network.susceptance * np.cos(across)
    return not (any(network.turbines) or network.resistance.any() or (springs < 0).any())


class TooLarge(Exception):
    """The modes of this network would take too long."""


def growth_of(
    network: Network,
    angle_rad: Floats,
    point: GovernorPoint,
    secondary: Sequence[SecondaryLoop] = (),
) -> Mode | None:
    """The fastest-growing mode of the grid without its controller, and with each governor's block
    diagram. None if no mode grows."""
    if is_passive(network, angle_rad) and not secondary:
        return None
    try:
        grid = linear_grid(network, angle_rad, True, point, limits.CHECKED_STATES, secondary)
    except InputError:
        raise TooLarge from None
    value = grid.least_damped()
    return Mode.of(value) if value.real > GROWING_PER_S else None


def instability(
    name: str, network: Network, injection_pu: Floats, secondary: Sequence[SecondaryLoop] = ()
) -> list[str]:
    """A warning, if the grid cannot stay at rest by itself. `name` says which grid that is."""
    if is_passive(network, None) and not secondary:  # wherever it comes to rest
        return []
    rest = steady_state_of(network, injection_pu)
    if rest.angle_rad is None:
        return []
    try:
        growth = growth_of(network, rest.angle_rad, rest.governors, secondary)
    except TooLarge:
        return []
    if growth is None:
        return []
    if secondary:
        return [f"{name} is unstable under secondary control: {growth}. Raise its time_constant_s."]
    said = f"{name} is unstable by itself: {growth}."
    if growth.frequency_hz > _ELECTROMECHANICAL_HZ:
        for note in (each for each in network.assumptions if isinstance(each, StabilizerNote)):
            said += (
                f" {note} To stand in for them, add damping to the machines' oscillations with "
                "network.added_damper_s, such as 0.05, and network.machine_reactance = true."
            )
    return [said]
