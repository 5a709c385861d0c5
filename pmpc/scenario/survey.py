"""A first look at a grid: its figures, and a scenario to start from."""

import json
import os
import textwrap
from collections.abc import Iterable
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, printable
from pmpc.files import bundled
from pmpc.grids.grid import FIRST_STAR_POINT
from pmpc.grids.read import read_grid
from pmpc.network.build import Equipment, assemble, take_stock
from pmpc.network.equilibrium import find_equilibrium, synchronization_margin
from pmpc.network.network import Network
from pmpc.scenario.scenario import NetworkSettings

_BUSES_PER_REGION = 100
_REGIONS = (4, 100)  # least and most
_TRIPS_TRIED = 10
_LOAD_STEP = 0.1  # of the load, where no machine can trip


def inspect_grid(case: Any, dynamics: Any = None, **options: Any) -> dict[str, Any]:
    """What a grid holds and what its swing model assumes. `options` are keys of [network]."""
    equipment, network = _model(NetworkSettings(case=case, dynamics=dynamics, **options))
    grid, machines = equipment.grid, equipment.machines
    equilibrium = find_equilibrium(network, network.injection_pu)
    return {
        "name": grid.name,
        "buses": int((grid.buses.bus < FIRST_STAR_POINT).sum()),
        "lines": len(grid.lines),
        "machines": len(grid.machines),
        "model_buses": len(network.buses),
        "model_lines": len(network.start),
        "model_machines": len(machines),
        "governors": len(network.governor_at),
        "nominal_hz": network.nominal_hz,
        "base_mva": network.base_mva,
        "load_mw": float(equipment.buses.load_mw.sum()),
        "largest_unit_mw": float(machines.generation_mw.max()),
        "inertia_mws": float(machines.inertia_s @ machines.rating_mva),
        "response_mw_per_hz": float(network.stiffness.sum() * network.base_mva),
        "largest_angle_deg": float(np.degrees(np.abs(equilibrium.line_angles).max(initial=0))),
        "synchronization_margin": synchronization_margin(network, network.injection_pu),
        "critical_energy": equilibrium.critical_energy,
        "assumptions": list(network.assumptions),
    }


def draft_scenario(
    case: str | os.PathLike[str], dynamics: str | os.PathLike[str] | None = None, **options: Any
) -> str:
    """A scenario as TOML, with comments, that asks what the loss of the largest unit does."""
    settings = NetworkSettings(case=case, dynamics=dynamics, **options)
    if not (isinstance(settings.case, str) and isinstance(settings.dynamics, str | None)):
        raise InputError("a scenario file names its grid, so give paths rather than tables")
    equipment, network = _model(settings)
    find_equilibrium(network, network.injection_pu)
    event, left = _event(equipment, network)
    count = int(np.clip(ceil(len(network.buses) / _BUSES_PER_REGION), *_REGIONS))
    heaviest = np.argsort(-left.inertia, kind="stable")[
        : min(count, np.count_nonzero(left.inertia))
    ]
    files = {"case": case if bundled.grid(case) else os.path.abspath(case)}
    files |= {} if dynamics is None else {"dynamics": os.path.abspath(dynamics)}
    given = files | {key: getattr(settings, key) for key in options}
    protected = f"protected = {sorted(left.buses[heaviest].tolist())}"
    lines = [
        *_comment(f"Does {network.name} stay in its band, and what must the controllers deliver?"),
        "format = 1",
        "",
        "[network]",
        "# A relative path counts from this file's folder.",
        *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given.items()),
        *_comment(*network.assumptions),
        "",
        "[control]",
        "# The machines with most inertia. Each has a controller, and a region around it.",
        *textwrap.wrap(protected, 100, subsequent_indent="    "),
        'scheme = "distributed"  # or "centralized", "barrier", "none"',
        'regions = "auto"',
        f"safe_hz = 0.2  # either side of {network.nominal_hz:g} Hz; put your own band here",
        "margin_hz = 0.01  # aims inside the band, as frequency slips between samples",
        "# limit_mw = 100  # for each controller; without it there is no limit",
        "step_s = 0.01",
        "horizon_steps = 15",
        "",
        "[[disturbance]]",
        *event,
        "start_s = 1",
        "",
        "[simulation]",
        "duration_s = 10",
    ]
    return "\n".join(lines) + "\n"


def _model(settings: NetworkSettings) -> tuple[Equipment, Network]:
    equipment = take_stock(read_grid(settings.case, settings.dynamics), settings)
    return equipment, assemble(equipment)


def _event(equipment: Equipment, network: Network) -> tuple[list[str], Network]:
    """The largest trip that leaves the grid an equilibrium, and the network after it."""
    machines, passed = equipment.machines, list[str]()
    units = machines[machines.generation_mw > 0].nlargest(_TRIPS_TRIED, "generation_mw")
    for row, unit in units.iterrows():
        described = f"{unit.generation_mw:,.4g} MW at bus {unit.bus}"
        if not (machines.inertia_s.drop(row) > 0).any():
            continue
        left = assemble(equipment.without(machines=[row]), like=network)
        try:
            find_equilibrium(left, left.injection_pu)
        except InputError:
            passed.append(f"Without the {described}, the lines cannot carry the flows that remain.")
            continue
        which = "largest unit that it can lose" if passed else "largest unit"
        keys = ['kind = "generator-trip"', f"bus = {unit.bus}", f"id = {json.dumps(unit.id)}"]
        return [*_comment(*passed, f"The grid's {which}: {described}."), *keys], left
    return [*_comment(*passed), *_load_step(equipment.buses)], network


def _load_step(buses: pd.DataFrame) -> list[str]:
    largest = buses.bus[buses.load_mw.idxmax()]
    return [
        f"# The grid can spare no machine, so its load rises by {_LOAD_STEP:.0%} at one bus.",
        'kind = "step"',
        f"bus = {largest}",
        f"power_mw = {-_LOAD_STEP * buses.load_mw.sum():.4g}",
    ]


def _comment(*sentences: str) -> Iterable[str]:
    return (f"# {line}" for each in sentences for line in textwrap.wrap(printable(each), 98))
