"""Defaults for the keys of [control] that the user left unset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmpc.basics.errors import listing
from pmpc.models import Band
from pmpc.network.network import Network
from pmpc.scenario.control import Control

_FULL_GAIN_MW = 100.0
_BY_BUS = ("move_weight", "violation_weight", "barrier_gain", "approach_s")


def with_defaults(
    control: Control, network: Network, fitted: Mapping[str, Any]
) -> tuple[Control, list[str]]:
    """A copy of [control] with its unset keys filled in, as results record them, and notes for the
    user. `fitted` has the values that suit the equipment."""
    papers = network.angle_rate == 1 or control.violation_weight is not None
    usual: dict[str, Any] = {
        "softening": "paper" if papers else "when-needed",
        "violation_weight": Band.violation_weight,
        "move_weight": 0.0,
        "barrier_gain": _barrier_gain(network),
        "discretization": _discretization(control),
    }
    unset = {key: v for key, v in {**usual, **fitted}.items() if getattr(control, key) is None}
    for key in _BY_BUS:  # a table may name only some buses
        given = getattr(control, key)
        if key in fitted and isinstance(given, dict) and "default" not in given:
            unset[key] = fitted[key] | given
    notes = []
    if control.scheme in ("centralized", "distributed") and unset.keys() & fitted.keys():
        said = (f"{key} {_span(unset[key])}" for key in fitted if key in unset)
        notes.append(f"Chosen for this equipment: {listing(said, 9)}.")
    return control.model_copy(update=unset), notes


def _barrier_gain(network: Network) -> float:
    """The paper's 1 pu, or less in proportion to the load of a small grid."""
    load_pu = np.maximum(network.dispatch_pu - network.injection_pu, 0).sum()
    share = network.base_mva * max(load_pu, network.dispatch_pu.sum()) / _FULL_GAIN_MW
    return float(f"{share:.9g}") if 0 < share < 1 else 1.0


def _discretization(control: Control) -> str:
    """The default discretization.

    Over a long look-ahead, the implicit method would damp the oscillations away. But under the
    midpoint rule a region holds frequency further inside its band the more power it gives. That
    works against sharing, and a region sees few oscillations anyway.
    """
    regions_share = control.scheme == "distributed" and control.sharing
    return "midpoint" if control.has_long_moves and not regions_share else "implicit"


def effort_weight(control: Control, bus: int) -> float:
    return control.actuator(bus, 1.0).effort_weight


def by_bus(values: Mapping[int, float]) -> dict[str, float]:
    return {str(bus): rounded(value) for bus, value in values.items()}


def rounded(value: float) -> float:
    """The value rounded to three significant digits, and capped at what a scenario may state."""
    return float(f"{min(value, 1e11):.3g}")


def _span(value: Any) -> str:
    if not isinstance(value, dict):
        return str(value)
    low, high = min(value.values()), max(value.values())
    return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
