"""A scenario to start from, for any grid."""

import json
import os
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from math import ceil, floor, log10
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Ints
from pmpc.basics.errors import InputError, listing, printable
from pmpc.files import bundled
from pmpc.grids.grid import Grid
from pmpc.grids.names import names_of
from pmpc.network.build import InService, assemble
from pmpc.network.equilibrium import find_equilibrium
from pmpc.network.linear.divider import Divider, natural_frequencies
from pmpc.network.network import Network
from pmpc.network.outlook import steady_state_of
from pmpc.network.regions import automatic_regions
from pmpc.plant.state import Collapse
from pmpc.scenario.inspection import model_of, warnings_of
from pmpc.scenario.scenario import NetworkSettings, Scenario
from pmpc.simulation.run import make_plant

_BUSES_PER_REGION = 100
_REGIONS = (4, 100)  # least and most
_TRIPS_TRIED = 10
_DURATION_S = 15  # long enough for a sustained oscillation to show
_HORIZON_S = 0.15  # horizon; with less, plans defer input past their end and sharing can hunt
_USUAL_BAND_HZ = 0.2
_BAND_SHARE = 0.75  # of the nadir without control, which a band must not pass if control is to act
_ANGLE_DEG = 70  # which leaves a line's angle room to overshoot, short of 90°
_EQUIPMENT = (
    "Real inverters have a delay, and each reads a PMU at its own bus. These are typical ones. If "
    "frequency can leave the band before they respond, no rating helps: widen safe_hz.",
    *("[device]", "delay_s = 0.06", "lag_s = 0.05"),
    *("[sensor]", 'kind = "pmu"', "noise_deg = 0.01"),
)
_LIMITS = (
    "The verdict can judge every machine by your grid code too. Put its figures here:",
    *("deviation_hz = 0.8", "rocof_hz_per_s = 1.0"),
)
_RESERVE = 2  # times the loss, for the ratings of all devices together
_OF_THE_WHOLE = {
    "dynamics",
    "dispatch",
    "snapshot",
    "island",
    "machine_reactance",
}  # keys that one bus has no use for
_LOAD_STEP = 0.1  # of the load, where no machine can trip


def draft_scenario(
    case: str | os.PathLike[str], dynamics: str | os.PathLike[str] | None = None, **options: Any
) -> str:
    """Draft a first scenario for a grid, which studies the loss of its largest unit.

    Args:
        case: The name of a bundled grid, or the path of a grid's file or folder.
        dynamics: The path of the machines' dynamic data: a .dyr or CSV file.
        **options: Further keys of the [network] table; docs/scenarios.md lists them.

    Returns:
        The scenario as TOML text with comments, as `pmpc init` prints it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("draft.toml").write_text(pmpc.draft_scenario("ieee9"), encoding="utf-8")
        >>> pmpc.load_scenario("draft.toml").disturbance[0].kind
        'generator-trip'
    """
    settings = NetworkSettings(case=case, dynamics=dynamics, **options)
    if not (
        isinstance(settings.case, str)
        and all(isinstance(each, str | None) for each in (settings.dynamics, settings.dispatch))
    ):
        raise InputError("a scenario file names its grid, so give paths rather than tables")
    if settings.units == "physical":
        options = {"machine_reactance": True} | options
        settings = NetworkSettings(case=case, dynamics=dynamics, **options)
    running, network = model_of(settings)
    find_equilibrium(network, network.injection_pu)
    told, event, left = _event(running, network)
    remarks = [
        *(f"Warning: {said}" for said in warnings_of(running, network)),
        *network.assumptions,
    ]
    if (
        running.lines.resistance_pu.any()
        and settings.units == "physical"
        and "losses" not in options
    ):
        lossy = settings.model_copy(update={"losses": True})
        if refusal := _refusal(lossy, event, left):
            remarks.append(f"The losses are left off, as with them: {refusal}")
        else:
            options, settings = {"losses": True} | options, lossy
    count = int(np.clip(ceil(network.bus_count / _BUSES_PER_REGION), *_REGIONS))
    inertia = np.bincount(left.positions(left.homes.tolist()), left.inertia)
    heaviest = np.argsort(-inertia, kind="stable")[: min(count, np.count_nonzero(inertia))]
    nadir_hz = _one_mass_nadir(running, network, event)
    band_hz = min(_USUAL_BAND_HZ, _round_down(_BAND_SHARE * nadir_hz))
    step_s = _step_s(network, left, heaviest, event, band_hz)
    files = {"case": case if bundled.grid(case) else os.path.abspath(case)}
    files |= {} if dynamics is None else {"dynamics": os.path.abspath(dynamics)}
    given = files | {key: getattr(settings, key) for key in options}
    if settings.dispatch is not None:
        given["dispatch"] = os.path.abspath(settings.dispatch)
    protected = left.buses[heaviest].tolist()
    rating_mw = float(
        f"{_RESERVE * _lost_pu(network, left, event) * network.base_mva / len(protected):.2g}"
    )
    names = names_of(running.buses)
    in_words = {bus: name for bus, name in names.items() if not name.isdecimal()}
    named = [f'"{in_words[b]}"' for b in sorted(protected) if b in in_words]
    lines = [
        *_comment(f"Does {network.name} stay in its band, and what must the controllers deliver?"),
        "format = 1",
        "",
        "[network]",
        "# A path may also count from this file's folder.",
        *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given.items()),
        *_comment(*remarks),
        "",
        "[control]",
        "# The machines with most inertia. Each has a controller, and a region around it.",
        *textwrap.wrap(f"protected = {sorted(protected)}", 100, subsequent_indent="    "),
        *_comment(*[f"Names serve too: these are {listing(named)}."] * bool(named)),
        'scheme = "distributed"  # or "centralized", "barrier", "none"',
        "devices_stay = true  # a battery outlives the machine beside it",
        "sharing = true  # the regions share the work by cost, over a slow link",
        'regions = "auto"',
        "# A region reaches this many lines from its controller, and takes in no other machine.",
        f"region_hops = {_hops(left, protected)}",
        f"# Without control, the centre of inertia moves by about {nadir_hz:.2g} Hz.",
        f"safe_hz = {band_hz:g}  # either side of {network.nominal_hz:g} Hz; put your own here",
        f"margin_hz = {band_hz / 20:g}  # aims inside the band, as frequency slips between samples",
        f"# limit_mw = {rating_mw:g}  # each device's rating; `pmpc size` finds the least",
        f"step_s = {step_s:g}",
        f"horizon_steps = {round(_HORIZON_S / step_s)}",
        "",
        *_comment(*_EQUIPMENT),
        "",
        "[limits]",
        *_angle_limit(left),
        *_comment(*_LIMITS),
        "",
        "[[disturbance]]",
        *_comment(*told),
        *(f"{key} = {json.dumps(value)}" for key, value in event.items()),
        "start_s = 1",
        "",
        "[simulation]",
        f"duration_s = {_DURATION_S}",
    ]
    return "\n".join(lines) + "\n"


def _angle_limit(left: Network) -> list[str]:
    """The key, which is left as a comment if the event breaks that limit by itself."""
    key = f"angle_deg = {_ANGLE_DEG}  # across any line; the controller puts it before the band"
    if (rest := steady_state_of(left, left.injection_pu).angle_rad) is None:
        return [key]
    across_deg = np.degrees(np.abs(left.line_angles(rest)))[: left.line_count]
    if across_deg.max(initial=0) < _ANGLE_DEG:
        return [key]
    said = (
        f"Without control, line {left.line_names[across_deg.argmax()]} settles at "
        f"{across_deg.max():.0f}° after this event, so no cap on the devices can keep this limit:"
    )
    return [*_comment(said, key)]


def _event(running: InService, network: Network) -> tuple[list[str], dict[str, Any], Network]:
    """The largest trip that leaves the grid an equilibrium, and the network after it."""
    machines, passed = running.machines, list[str]()
    units_mw = pd.Series(running.units_mw())
    for (bus, name), power_mw in units_mw[units_mw > 0].nlargest(_TRIPS_TRIED).items():
        described = f"{power_mw:,.4g} MW at bus {bus}"
        rows = machines.index[(machines.bus == bus) & (machines.id == name) & ~machines.is_rest]
        if not (machines.inertia_s.drop(rows) > 0).any():
            continue
        left = assemble(running.without(machines=rows), like=network)
        if steady_state_of(left, left.injection_pu).angle_rad is None:
            passed.append(f"Without the {described}, the lines cannot carry the flows that remain.")
            continue
        which = "The next in size" if passed else "The grid's largest unit"
        trip = {"kind": "generator-trip", "bus": int(bus), "id": name}
        return [*passed, f"{which}: {described}."], trip, left
    buses = running.buses
    told = f"The grid can spare no machine, so its load rises by {_LOAD_STEP:.0%} at one bus."
    power_mw = float(f"{-_LOAD_STEP * buses.load_mw.sum():.4g}")
    step = {"kind": "step", "bus": int(buses.bus[buses.load_mw.idxmax()]), "power_mw": power_mw}
    return [*passed, told], step, network


def _refusal(settings: NetworkSettings, event: dict[str, Any], left: Network) -> str:
    """Why a run of the event with these settings is refused, or "" if it would start."""
    protected = [int(left.homes[left.inertia.argmax()])]
    try:
        make_plant(
            Scenario(network=settings, control={"protected": protected}, disturbance=[event])
        )
    except InputError as error:
        return str(error)
    return ""


def _one_mass_nadir(running: InService, network: Network, event: dict[str, Any]) -> float:
    """How far frequency moves without control, with all machines and their governors at one bus."""
    options = running.options
    given = running.grid.machines.reset_index(drop=True)
    output_mw = running.machines.groupby(["bus", "id"], as_index=False).generation_mw.sum()
    given = given.drop(columns="generation_mw").merge(output_mw, on=["bus", "id"])
    machines = given.assign(
        bus=1,
        id=given.bus.astype(str) + " " + given.id,
        generation_mw=given.generation_mw / options.loading,
    )
    own_mw = machines.generation_mw.sum()  # 0 or less where converters feed the grid
    load = pd.DataFrame({"bus": [1], "load_mw": max(own_mw, 0), "generation_mw": max(-own_mw, 0)})
    whole = Grid(load, pd.DataFrame(), machines, network.base_mva, network.nominal_hz)
    moved = {"bus": 1} | ({"id": f"{event['bus']} {event['id']}"} if "id" in event else {})
    keys = {key: getattr(options, key) for key in options.model_fields_set - _OF_THE_WHOLE}
    scenario = Scenario(
        network=keys | {"case": whole, "damping_pu_per_hz": network.unlimited_damping.sum()},
        control={"protected": [1]},
        disturbance=[event | moved],
    )
    plant, times_s = make_plant(scenario), np.arange(1, 20 * (_DURATION_S - 1)) / 20
    masses = plant.measure().network.inertia
    nodes, moving, nadir_hz = len(masses), masses > 0, 0.0
    with suppress(Collapse):
        for time_s in times_s:
            nadir_hz = max(
                nadir_hz, np.abs(plant.advance(np.zeros(nodes), time_s)[:, moving]).max()
            )
    return float(nadir_hz)


def _lost_pu(before: Network, after: Network, event: dict[str, Any]) -> float:
    tripped = abs((before.injection_pu - after.injection_pu).sum())
    return float(tripped or -event["power_mw"] / before.base_mva)


def _step_s(
    before: Network, after: Network, protected: Ints, event: dict[str, Any], band_hz: float
) -> float:
    """Choose a sampling period. In one step, no protected machine may cross half the way from its
    threshold to the band's edge, and its oscillation must overshoot the band by less than the
    margin."""
    at = before.positions([next(iter(before.reduced.get(event["bus"], [event["bus"]])))])
    lost = _lost_pu(before, after, event)
    divider = Divider(after, np.zeros(len(after.buses)), after.terminal[at])
    accelerated = np.abs(divider.shares[0]) / after.inertia[divider.machines]
    followed = Divider(after, np.zeros(len(after.buses)), protected).shares
    slope = lost * np.maximum(followed @ accelerated, 1 / after.inertia.sum())
    bend = slope * natural_frequencies(after, after.buses[protected].tolist())
    longest_s = min(band_hz / 4 / slope.max(), (band_hz / 20 / (bend.max() + 1e-9)) ** 0.5)
    return float(np.clip(_round_down(longest_s, (1, 2, 5)), 1e-3, 0.01))


def _hops(network: Network, protected: list[int]) -> int:
    """Choose `region_hops`, at most 2, so that no region includes an unprotected machine.

    A region takes its tie flows as constant. With a second machine in it, it would take its own
    output for a deficit that drags that machine down, and raise the output further."""
    others = set(network.homes[network.has_machine].tolist()) - set(protected)
    for hops in (2, 1):
        regions = automatic_regions(network, protected, protected, hops)
        if not any(region.buses & others for region in regions):
            return hops
    return 0


def _round_down(value: float, digits: Iterable[float] = (1, 1.5, 2, 3, 4, 5, 6, 8)) -> float:
    decade = 10.0 ** floor(log10(max(value, 1e-6)))
    return float(f"{decade * max((d for d in digits if d * decade <= value), default=1):.2g}")


def _comment(*sentences: str) -> Iterable[str]:
    return (f"# {line}" for each in sentences for line in textwrap.wrap(printable(each), 98))
