"""The keys of [control] that the user left unset, chosen from the equipment and the grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import listing
from pmpc.control import constants as k
from pmpc.models import Band, Region
from pmpc.network.divider import Divider, swing_rates
from pmpc.network.equilibrium import Equilibrium
from pmpc.network.network import Network
from pmpc.network.rotors import Rotors
from pmpc.scenario.control import Control
from pmpc.scenario.equipment import Equipment

_BY_BUS = ("move_weight", "violation_weight", "barrier_gain")


def with_defaults(
    control: Control,
    equipment: Equipment,
    rest: Equilibrium,
    regions: Sequence[Region],
    rotors: Mapping[str, Rotors],
) -> tuple[Control, list[str]]:
    """A copy with those keys set, as results record them, and notes."""
    network, notes = equipment.as_believed(rest.network), []
    papers = network.angle_rate == 1 or control.violation_weight is not None
    chosen: dict[str, Any] = {
        "softening": "paper" if papers else "when-needed",
        "violation_weight": Band.violation_weight,
        "move_weight": 0.0,
        "barrier_gain": 1.0,
        # Over a long look-ahead, the implicit method would damp the swings away.
        "discretization": "midpoint" if control.has_long_moves else "implicit",
    }
    fitted = {}
    if rotors:
        fitted = _for_power(control, equipment, network, rotors)
    elif equipment.foresees:
        fitted = _for_frequency(control, equipment, network, rest.angle_rad, regions)
    unset = {key: v for key, v in (chosen | fitted).items() if getattr(control, key) is None}
    for key in _BY_BUS:  # a table may name only some buses
        given = getattr(control, key)
        if key in fitted and isinstance(given, dict) and "default" not in given:
            unset[key] = fitted[key] | given
    if control.scheme in ("centralized", "distributed") and unset.keys() & fitted.keys():
        said = (f"{key} {_span(unset[key])}" for key in fitted if key in unset)
        notes.append(f"Chosen for this equipment: {listing(said)}.")
    return control.model_copy(update=unset), notes


def approach_s(control: Control, equipment: Equipment, bus: int) -> float:
    """T_c of a bus with a power meter."""
    seeing_s = (equipment.meters.stride + 1) * control.step_s / 2
    return k.APPROACH * max(equipment.acting_s(bus) + seeing_s, k.QUICKEST_S)


def _for_power(
    control: Control, equipment: Equipment, network: Network, rotors: Mapping[str, Rotors]
) -> dict[str, Any]:
    shares = {b: s for r in rotors.values() for b, s in zip(r.nodes, r.devices.sum(1), strict=True)}
    inertia = network.inertia[network.positions(control.protected)]
    gains = {  # of the feedback on frequency, in pu/Hz
        bus: mass / shares[bus] / approach_s(control, equipment, bus)
        for bus, mass in zip(control.protected, inertia.tolist(), strict=True)
    }
    return {
        "discretization": "midpoint",
        "softening": "paper",
        "violation_weight": _by_bus(
            {bus: _effort(control, bus) * (k.STIFF * gain) ** 2 for bus, gain in gains.items()}
        ),
        "barrier_gain": _barrier_gains(control, gains),
    }


def _for_frequency(
    control: Control,
    equipment: Equipment,
    network: Network,
    angle_rad: Floats,
    regions: Sequence[Region],
) -> dict[str, Any]:
    step_s, buses, meters = control.step_s, control.actuated, equipment.meters
    seeing_s = (meters.stride - 1) * step_s / 2 + k.FILTER_S * bool(meters.buses)
    least_s = k.QUICKEST_S if equipment.devices and meters.buses else step_s
    response_s = {bus: max(equipment.acting_s(bus) + seeing_s, least_s) for bus in buses}
    divider = Divider(network, angle_rad, network.positions(control.protected))
    inertia = 1 / (divider.shares**2 @ (1 / network.inertia[divider.machines]))
    gains = {bus: m / response_s[bus] for bus, m in zip(control.protected, inertia, strict=True)}

    caution = dict.fromkeys(buses, 1.0)
    for region in regions or [Region("all", frozenset(buses))]:
        own = [bus for bus in buses if bus in region.buses]
        turn = swing_rates(network, own).max() * max(response_s[bus] for bus in own)
        doubt = np.interp(turn, k.UNSURE_RAD["distributed" if regions else "centralized"], [0, 1])
        caution |= dict.fromkeys(own, (k.FIRMEST / k.SOFTEST) ** doubt)
    steps = {bus: response_s[bus] * (caution[bus] if regions else 1) / step_s for bus in buses}
    moving = k.SMOOTH * bool(equipment.believed or equipment.devices)
    return {
        "horizon_s": _rounded(k.LOOK_S + k.LOOK_RESPONSES * max(response_s.values())),
        "discretization": "midpoint",
        "softening": "paper",
        "violation_weight": _by_bus(
            {
                bus: _effort(control, bus) * (k.FIRMEST / caution[bus] * gain) ** 2
                for bus, gain in gains.items()
            }
        ),
        "move_weight": _by_bus({b: moving * _effort(control, b) * steps[b] ** 2 for b in buses}),
    }


def _barrier_gains(control: Control, gains: Mapping[int, float]) -> dict[str, float]:
    """The reference law gets the same feedback. With the paper's 1 pu, it would throw a small
    machine from one threshold to the other, and Q_cvx would have to follow."""
    ways_hz = (np.subtract(control.band_hz(bus), control.thresholds_hz(bus)) for bus in gains)
    return _by_bus({b: gains[b] * np.abs(way).min() for b, way in zip(gains, ways_hz, strict=True)})


def _effort(control: Control, bus: int) -> float:
    return control.actuator(bus, 1.0).effort_weight


def _by_bus(values: Mapping[int, float]) -> dict[str, float]:
    return {str(bus): _rounded(value) for bus, value in values.items()}


def _rounded(value: float) -> float:
    """To three digits, and within what a scenario may state."""
    return float(f"{min(value, 1e11):.3g}")


def _span(value: Any) -> str:
    if not isinstance(value, dict):
        return str(value)
    low, high = min(value.values()), max(value.values())
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
