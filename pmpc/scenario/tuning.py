"""The keys of [control] that the user left unset, chosen from the equipment and the grid."""

import os
from typing import Any

from pmpc.basics.arrays import Floats
from pmpc.models import Band
from pmpc.network.divider import Divider
from pmpc.network.network import Network
from pmpc.scenario.rig import Rig
from pmpc.scenario.scenario import Scenario

K = dict(H0=0.25, H=1.5, W=0.5, E=64.0, D='midpoint', R=0.004, F=0.02, Q=4.0, S=0.001, HY=2.0) | eval(os.getenv("K", "{}"))


def with_defaults(
    scenario: Scenario, rig: Rig, network: Network, angle_rad: Floats, notes: list[str]
) -> Scenario:
    """A copy with those keys set, as results record them. Adds to `notes`."""
    control = scenario.control
    papers = scenario.network.units == "paper" or control.violation_weight is not None
    chosen: dict[str, Any] = {
        "softening": "paper" if papers else "when-needed",
        "violation_weight": Band.violation_weight,
        "move_weight": 0.0,
        "discretization": "implicit",
    }
    if rig.foresees:
        chosen |= _for_equipment(scenario, rig, rig.as_believed(network), angle_rad)
    unset = {key: value for key, value in chosen.items() if getattr(control, key) is None}
    return scenario.model_copy(update={"control": control.model_copy(update=unset)})


def _for_equipment(
    scenario: Scenario, rig: Rig, network: Network, angle_rad: Floats
) -> dict[str, Any]:
    control, step_s = scenario.control, scenario.control.step_s
    seeing_s = (rig.stride - 1) * step_s / 2 + K["F"] * bool(rig.meters)
    acting_s = {bus: rating.delay_s + rating.lag_s for bus, rating in rig.believed.items()}
    response_s = {bus: max(acting_s.get(bus, 0) + seeing_s, step_s) for bus in control.actuated}
    effort = {bus: control.actuator(bus, 1).effort_weight for bus in control.actuated}
    divider = Divider(network, angle_rad, network.positions(control.protected))
    inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))
    return {
        "softening": "paper",
        "discretization": K["D"],
        "recovery_hz": K["R"],
        "horizon_s": K["H0"] + K["H"] * max(response_s.values()),
        "move_weight": {
            str(bus): K["W"] * effort[bus] * (response_s[bus] / step_s) ** 2 * bool(acting_s)
            for bus in control.actuated
        },
        "violation_weight": {
            str(bus): effort[bus] * (K["E"] * mass / response_s[bus]) ** 2
            for bus, mass in zip(control.protected, inertia.tolist(), strict=True)
        },
    }
