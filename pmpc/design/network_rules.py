"""With real equipment, the weights and the horizon of a controller that models the network."""

from typing import Any

from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.tuning import by_bus, effort_weight, rounded
from pmpc.network.linear.divider import Divider
from pmpc.scenario.control import Control


def network_levels(control: Control, beliefs: Beliefs) -> list[dict[str, Any]]:
    """The tuning levels of a controller that models the network.

    Each level has a softer band or a slower filter than the one before. A soft band makes the plan
    act as a droop, which damps the oscillations. Smoother commands would only add lag.
    """
    network, step_s, meters = beliefs.network, control.step_s, beliefs.meters
    detection_s = (meters.stride - 1) * step_s / 2 + (k.FILTER_S if meters.buses else 0)
    least_s = k.QUICKEST_S if beliefs.has_devices and meters.buses else step_s
    response_s = {
        bus: max(beliefs.acting_s(bus) + detection_s, least_s) for bus in control.actuated
    }
    divider = Divider(network, beliefs.rest.angle_rad, network.positions(control.protected))
    inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))
    gains = {bus: m / response_s[bus] for bus, m in zip(control.protected, inertia, strict=True)}

    def level(softer: float, slower: float) -> dict[str, Any]:
        moving = k.SMOOTH if beliefs.has_devices else 0.0
        smoothing = {"smoothing_s": rounded(slower * max(response_s.values()))}
        return (smoothing if meters.buses else {}) | {
            "horizon_s": rounded(k.HORIZON_S + k.HORIZON_RESPONSES * max(response_s.values())),
            "discretization": "midpoint",
            "softening": "paper",
            "violation_weight": by_bus(
                {
                    bus: effort_weight(control, bus) * (k.FIRM / softer * gain) ** 2
                    for bus, gain in gains.items()
                }
            ),
            "move_weight": by_bus(
                {
                    bus: moving * effort_weight(control, bus) * (time_s / step_s) ** 2
                    for bus, time_s in response_s.items()
                }
            ),
        }

    return [level(*each) for each in k.NETWORK_LEVELS]
