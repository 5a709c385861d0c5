"""The weights and the horizon of a controller that plans on frequency, through late devices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.tuning import by_bus, effort_weight, rounded
from pmpc.models import Region
from pmpc.network.divider import Divider, swing_rates
from pmpc.scenario.control import Control


def felt_inertia(beliefs: Beliefs, buses: Sequence[int]) -> dict[int, float]:
    """The mass that a power at each bus meets at first."""
    network = beliefs.network
    divider = Divider(network, beliefs.rest.angle_rad, network.positions(buses))
    inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))
    return dict(zip(buses, inertia.tolist(), strict=True))


def fitted_to_frequency(
    control: Control, beliefs: Beliefs, regions: Sequence[Region]
) -> dict[str, Any]:
    step_s, buses, meters = control.step_s, control.actuated, beliefs.meters
    seeing_s = (meters.stride - 1) * step_s / 2 + (k.FILTER_S if meters.buses else 0)
    least_s = k.QUICKEST_S if beliefs.has_devices and meters.buses else step_s
    response_s = {bus: max(beliefs.acting_s(bus) + seeing_s, least_s) for bus in buses}
    inertia = felt_inertia(beliefs, control.protected)
    gains = {bus: mass / response_s[bus] for bus, mass in inertia.items()}

    caution = dict.fromkeys(buses, 1.0)
    for region in regions or [Region("all", frozenset(buses))]:
        own = [bus for bus in buses if bus in region.buses]
        turn = swing_rates(beliefs.network, own).max() * max(response_s[bus] for bus in own)
        doubt = np.interp(turn, k.UNSURE_RAD["distributed" if regions else "centralized"], [0, 1])
        caution |= dict.fromkeys(own, (k.FIRMEST / k.SOFTEST) ** doubt)
    steps = {bus: response_s[bus] * (caution[bus] if regions else 1) / step_s for bus in buses}
    moving = k.SMOOTH if beliefs.has_devices else 0.0
    return {
        "horizon_s": rounded(k.LOOK_S + k.LOOK_RESPONSES * max(response_s.values())),
        "discretization": "midpoint",
        "softening": "paper",
        "violation_weight": by_bus(
            {
                bus: effort_weight(control, bus) * (k.FIRMEST / caution[bus] * gain) ** 2
                for bus, gain in gains.items()
            }
        ),
        "move_weight": by_bus(
            {bus: moving * effort_weight(control, bus) * steps[bus] ** 2 for bus in buses}
        ),
    }
