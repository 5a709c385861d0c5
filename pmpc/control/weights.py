"""The keys of [control] that the user left unset, chosen from the equipment and the grid.

Each rule is in terms of a bus's response time θ: its delay, its lag, and the time to see a change.
docs/equipment.md gives the reasons.
"""

from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import listing
from pmpc.models import Band, Region
from pmpc.network.divider import Divider, swing_rates
from pmpc.network.equilibrium import Equilibrium
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.equipment import Equipment

_FILTER_S = 0.02  # that the estimator takes to see a change
_LOOK_S, _LOOK_RESPONSES = 0.25, 1.5  # a quarter of a usual swing, once the device has answered
_STIFFNESS = 64  # a miss costs as much as this many times the input that mends it within θ
_SMOOTHNESS = 0.5  # a change of input, kept up for θ, costs this share of the input that it adds
# Radians by which a swing turns within θ. Over this range its phase is less and less sure, and the
# band gets softer until the input follows only the slow trend. A region, which cannot see what
# happens next door, doubts from the quarter turn at which a late input starts to feed the swing.
_UNSURE = {"centralized": (1.1 * pi, 2 * pi), "distributed": (pi / 2, pi)}
_CAUTION = 40


def with_defaults(
    control: Control, equipment: Equipment, rest: Equilibrium, regions: Sequence[Region]
) -> tuple[Control, list[str]]:
    """A copy with those keys set, as results record them, and notes."""
    network, angle_rad, notes = rest.network, rest.angle_rad, []
    papers = network.angle_rate == 1 or control.violation_weight is not None
    chosen: dict[str, Any] = {
        "softening": "paper" if papers else "when-needed",
        "violation_weight": Band.violation_weight,
        "move_weight": 0.0,
        # Over a long look-ahead, the implicit method would damp the swings away.
        "discretization": "midpoint" if control.has_long_moves else "implicit",
    }
    fitted = {}
    if equipment.foresees:
        fitted = _fitted(control, equipment, equipment.as_believed(network), angle_rad, regions)
    unset = {k: v for k, v in (chosen | fitted).items() if getattr(control, k) is None}
    for key in ("move_weight", "violation_weight"):  # a table may name only some buses
        given = getattr(control, key)
        if key in fitted and isinstance(given, dict) and "default" not in given:
            unset[key] = fitted[key] | given
    if control.scheme in ("centralized", "distributed") and unset.keys() & fitted.keys():
        said = (f"{key} {_span(unset[key])}" for key in fitted if key in unset)
        notes.append(f"Chosen for this equipment: {listing(said)}.")
    return control.model_copy(update=unset), notes


def _fitted(
    control: Control,
    equipment: Equipment,
    network: Network,
    angle_rad: Floats,
    regions: Sequence[Region],
) -> dict[str, Any]:
    step_s, buses = control.step_s, control.actuated
    seeing_s = (equipment.meters.stride - 1) * step_s / 2 + _FILTER_S * bool(equipment.meters.buses)
    response_s = {bus: max(equipment.acting_s(bus) + seeing_s, step_s) for bus in buses}
    effort = {bus: control.actuator(bus, network.base_mva).effort_weight for bus in buses}
    divider = Divider(network, angle_rad, network.positions(control.protected))
    inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))

    caution = dict.fromkeys(buses, 1.0)
    for region in regions or [Region("all", frozenset(buses))]:
        own = [bus for bus in buses if bus in region.buses]
        turn = swing_rates(network, own).max() * max(response_s[bus] for bus in own)
        doubt = np.interp(turn, _UNSURE["distributed" if regions else "centralized"], [0, 1])
        caution |= dict.fromkeys(own, _CAUTION**doubt)
    smoothing_s = {bus: response_s[bus] * (caution[bus] if regions else 1) for bus in buses}
    moving = _SMOOTHNESS * bool(equipment.believed)
    return {
        "horizon_s": _rounded(_LOOK_S + _LOOK_RESPONSES * max(response_s.values())),
        "discretization": "midpoint",
        "softening": "paper",
        "violation_weight": {
            str(bus): _rounded(
                effort[bus] * (_STIFFNESS / caution[bus] * mass / response_s[bus]) ** 2
            )
            for bus, mass in zip(control.protected, inertia, strict=True)
        },
        "move_weight": {
            str(bus): _rounded(moving * effort[bus] * (smoothing_s[bus] / step_s) ** 2)
            for bus in buses
        },
    }


def _rounded(value: float) -> float:
    """To three digits, and within what a scenario may state."""
    return float(f"{min(value, 1e11):.3g}")


def _span(value: Any) -> str:
    if not isinstance(value, dict):
        return str(value)
    low, high = min(value.values()), max(value.values())
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
