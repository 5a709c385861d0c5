"""A summary of a grid: its figures, and what its model assumes."""

from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics import limits
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError
from pmpc.basics.units import power_text
from pmpc.grids.conventions import FIRST_STAR_POINT
from pmpc.grids.names import names_of
from pmpc.network.build import InService, assemble, in_service
from pmpc.network.equilibrium import find_equilibrium, synchronization_margin
from pmpc.network.linear import state_space
from pmpc.network.network import Network
from pmpc.network.outlook import instability
from pmpc.scenario.scenario import NetworkSettings

_MODES = 5  # the slowest


def inspect_grid(case: Any, dynamics: Any = None, **options: Any) -> dict[str, Any]:
    """Summarize what a grid holds and what its swing model assumes, before you simulate it.

    Args:
        case: The name of a bundled grid, the path of a file or folder, or a `Grid`.
            docs/grids.md lists the formats.
        dynamics: The machines' dynamic data: a .dyr file, or a table as a CSV file or DataFrame.
        **options: Further keys of the [network] table; docs/scenarios.md lists them.

    Returns:
        The dict that `pmpc inspect --json` prints: counts of buses, lines and machines, the load,
        inertia and headroom, the slowest modes, and lists of assumptions and warnings.

    Example:
        >>> figures = pmpc.inspect_grid("ieee9")
        >>> figures["buses"], figures["machines"]
        (9, 3)
    """
    running, network = model_of(NetworkSettings(case=case, dynamics=dynamics, **options))
    grid, machines = running.grid, running.machines
    equilibrium = find_equilibrium(network, network.injection_pu)
    modes = None
    if state_space.state_count(network) <= limits.LINEAR_STATES:
        rates = _rates(network, equilibrium.angle_rad)
        modes = state_space.electromechanical_modes(network, rates).head(_MODES).to_dict("records")
    return {
        "name": grid.name,
        "buses": int((grid.buses.bus < FIRST_STAR_POINT).sum()),
        "lines": len(grid.lines),
        "machines": len(grid.machines),
        "model_buses": network.bus_count,
        "model_lines": network.line_count,
        "model_machines": len(running.units_mw()),
        "governors": len(network.governor_at),
        "nominal_hz": network.nominal_hz,
        "base_mva": network.base_mva,
        "load_mw": float(running.buses.load_mw.sum()),
        "other_sources_mw": float(running.buses.generation_mw.sum()),
        "largest_unit_mw": max(running.units_mw().values()),
        "headroom_mw": float(machines.headroom_mw.sum()),
        "inertia_mws": float(machines.inertia_s @ machines.rating_mva),
        "kinds": _by_kind(machines),
        "response_mw_per_hz": network.response_to_a_fall * network.base_mva,
        "largest_angle_deg": float(np.degrees(np.abs(equilibrium.line_angles).max(initial=0))),
        "synchronization_margin": synchronization_margin(network, network.injection_pu),
        "critical_energy": equilibrium.critical_energy,
        "modes": modes,
        "bus_names": names_of(grid.buses),
        "assumptions": list(network.assumptions),
        "warnings": warnings_of(running, network),
    }


def _rates(network: Network, angle_rad: Floats) -> Floats:
    """Of the model that the warning of instability rests on: with the governors' block diagrams,
    unless that is too large."""
    try:
        return state_space.linear_grid(network, angle_rad, diagrams=True).rates
    except InputError:
        return state_space.linear_grid(network, angle_rad).rates


def warnings_of(running: InService, network: Network) -> list[str]:
    return [
        *running.warnings,
        *instability("The grid", network, network.injection_pu),
        *_on_headroom(running),
    ]


def _by_kind(machines: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Totals for each kind of unit. A unit counts as guessed if its file gives no inertia for it,
    but at most a type."""
    stored = machines.inertia_s * machines.rating_mva
    sums = pd.DataFrame(
        {
            "units": ~machines.is_rest,
            "generation_mw": machines.generation_mw,
            "inertia_mws": stored,
            "guessed_units": machines.guessed & ~machines.is_rest,
            "guessed_mw": machines.generation_mw * machines.guessed,
            "guessed_mws": stored * machines.guessed,
        }
    )
    return dict(sums.groupby(machines.kind, sort=False).sum().to_dict("index"))


def _on_headroom(running: InService) -> list[str]:
    machines, units_mw = running.machines, running.units_mw()
    headroom_mw, rating_mva = machines.headroom_mw.sum(), machines.rating_mva.sum()
    have = f"The governors have {power_text(headroom_mw)} of headroom"
    if headroom_mw < (largest_mw := max(units_mw.values())):
        return [f"{have}, which is less than the largest unit, of {power_text(largest_mw)}."]
    own_mw = machines[~machines.is_rest].groupby(["bus", "id"]).headroom_mw.sum()
    bus, name = unit = (own_mw + [units_mw[each] for each in own_mw.index]).idxmax()
    left_mw = own_mw.drop(unit).sum() + machines.headroom_mw[machines.is_rest].sum()
    if (len(own_mw) > 1 or machines.is_rest.any()) and left_mw < units_mw[unit]:
        return [
            f"If the unit at bus {bus}, id {name}, trips, the others have {power_text(left_mw)} of "
            f"headroom for its {power_text(units_mw[unit])}."
        ]
    if rating_mva < headroom_mw < np.inf:
        return [f"{have}, on machines of {rating_mva:,.0f} MVA in all: check their limits."]
    return []


def model_of(settings: NetworkSettings) -> tuple[InService, Network]:
    running = in_service(settings.grid(), settings)
    return running, assemble(running)
