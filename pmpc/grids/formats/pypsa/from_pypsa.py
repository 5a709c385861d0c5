"""A PyPSA network in memory, at one snapshot. PyPSA resolves its standard types and its series."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, counted
from pmpc.basics.extras import quietly, require
from pmpc.grids.conventions import FrequencyNote, SetPointNote, SnapshotNote
from pmpc.grids.formats.powerio import balanced
from pmpc.grids.formats.pypsa.plants import machines_of, plant_ports, slack_buses
from pmpc.grids.formats.pypsa.solution import LINKS, PASSIVE, STORES, SolvedHour, name_of

SET_POINTS = SetPointNote("Took the set-points, and the slack takes what is left.")

_DISTRIBUTION = r"low.?voltage|medium.?voltage|distribution|^[lm]v$"
_BASE_MVA = 1.0  # PyPSA's own
_MOST_MODULES = 100  # of one link or storage unit, that are told apart


def contents(network: Any, snapshot: Any, base_mva: float = _BASE_MVA) -> balanced.Contents:
    library = require("pypsa", "Grid.from_pypsa")
    if not isinstance(network, library.Network):
        raise InputError(f"give a PyPSA network, not a {type(network).__name__}")
    name = str(network.name or "PyPSA")
    if network.has_scenarios:
        raise InputError(f"{name} has several scenarios; give one, as from its get_scenario")
    with quietly("pypsa", f"{name}: PyPSA cannot resolve it") as said:
        at = SolvedHour(network, snapshot, name)
        numbers = _numbers(at, name)
        passive = _resolved(library, at)
        lines = _lines(at, passive, numbers, base_mva)
        machines, notes = machines_of(at, numbers)
        buses, of_buses = _buses(at, passive, numbers)
    buses["slack"] = buses.bus.isin(slack_buses(lines, machines, machines.pop("control").tolist()))
    if len(network.snapshots) > 1:
        notes.append(
            SnapshotNote(f"Took snapshot {name_of(at.snapshot)}, of {len(network.snapshots):,}.")
        )
    notes += ["Took the results of the last solve." if at.solved else SET_POINTS, *of_buses]
    notes += [f"PyPSA says: {each}" for each in dict.fromkeys(said)]
    notes.append(FrequencyNote("PyPSA gives no nominal frequency; took 60 Hz."))
    return balanced.Contents(buses, lines, machines, base_mva, 60.0, name, tuple(notes))


def _numbers(at: SolvedHour, name: str) -> pd.Series:
    """The number of each bus, by its name. If all names are numbers above 0, they are used.
    Otherwise the buses are counted from 1."""
    names = at.table("Bus").index
    for kind in ("Generator", "Load", "ShuntImpedance", *PASSIVE, *STORES, *LINKS):
        for duplicate in (index := at.table(kind).index)[index.duplicated()]:
            raise InputError(f"{name} has two of {kind} '{duplicate}'; give each a name of its own")
        for _, buses in at.table(kind).filter(regex=r"^bus\d*$").items():
            for element, bus in buses[~buses.isin([*names, "", None])].dropna().items():
                raise InputError(
                    f"{name}: {kind} '{element}' is at bus '{bus}', which is not listed"
                )
    own = [int(each) for each in map(str, names) if each.isdecimal() and int(each)]
    return pd.Series(own if len(set(own)) == len(names) else range(1, len(names) + 1), names)


def _resolved(library: Any, at: SolvedHour) -> Any:
    """A network of the passive parts alone, in per unit. The user's stays as it is."""
    passive = library.Network()
    for kind in ("LineType", "TransformerType", "Bus", "ShuntImpedance", *PASSIVE):
        passive.components[kind].static = at.table(kind).copy()
    passive.calculate_dependent_values()
    return passive.components


def _lines(at: SolvedHour, passive: Any, numbers: pd.Series, base_mva: float) -> pd.DataFrame:
    parts = []
    for kind in PASSIVE:
        table = passive[kind].static
        columns = {
            "from_bus": table.bus0.map(numbers),
            "to_bus": table.bus1.map(numbers),
            "reactance_pu": table.x_pu_eff * base_mva,
            "resistance_pu": table.r_pu_eff * base_mva,
            "shift_deg": table.get("phase_shift", 0.0),
            "in_service": at.active(kind),
        }
        parts.append(pd.DataFrame(columns))
    lines = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    return lines[lines.from_bus != lines.to_bus]


def _feeders(at: SolvedHour) -> dict[str, str]:
    """For each distribution bus, the bus of the grid from which a link feeds it. It has no line,
    and is called so by its carrier, or else is electric and has no generator."""
    carriers, electric = at.table("Bus").carrier, at.is_electric
    bare = electric & ~carriers.index.isin(at.table("Generator").bus)
    behind = ~at.is_wired & (bare | carriers.str.contains(_DISTRIBUTION, case=False))
    links = at.table("Link")[at.active("Link")]
    pairs = [*zip(links.bus0, links.bus1, strict=True), *zip(links.bus1, links.bus0, strict=True)]
    fed = ((a, b) for a, b in pairs if behind.get(b) and electric.get(a) and not behind.get(a))
    return {far: near for near, far in reversed(list(fed))}


def _buses(at: SolvedHour, passive: Any, numbers: pd.Series) -> tuple[pd.DataFrame, list[str]]:
    """Buses of direct current, heat or fuel are no part of the grid, but their links are."""

    def located(buses: pd.Series, power_mw: pd.Series) -> list[tuple[int, float]]:
        there = buses.isin(numbers.index)
        return list(zip(buses[there].map(numbers), power_mw[there], strict=True))

    table, shunts, feeders = at.table("Bus"), passive["ShuntImpedance"].static, _feeders(at)
    own = {"name": table.index, "in_service": at.is_electric & ~table.index.isin(list(feeders))}
    buses = pd.DataFrame({"bus": numbers, "load_mw": 0.0, "generation_mw": 0.0} | own)
    homes, load_mw = at.table("Load").bus, -at.given_mw("Load")
    is_hidden = (load_mw < 0) & homes.duplicated(keep=False)  # an infeed beside other loads
    loads = located(homes, load_mw * ~is_hidden) + located(homes.map(feeders), load_mw)
    loads += located(shunts.bus, -shunts.g_pu * shunts.sign * at.active("ShuntImpedance"))
    balanced.add_power(buses, "load_mw", loads)

    # Its feeder shows the load of a distribution bus, which the link then need not take again.
    links = at.table("Link")
    set_links = links.bus1[at.taken_mw("Link", "0") != 0].tolist() if len(links) else []
    distributed = located(homes.map(feeders), load_mw * (at.solved | homes.isin(set_links)))
    infeeds = located(homes, -load_mw * is_hidden)
    for ends, power_mw, modules, is_feeder in _constant_powers(at, feeders):
        distributed += located(ends[is_feeder], power_mw[is_feeder])
        counts = modules.clip(1, _MOST_MODULES).map(ceil)[~is_feeder]
        each = counts.index.repeat(counts)
        infeeds += located(ends[each], (power_mw / counts)[each])
    net_mw = pd.DataFrame(distributed, columns=["bus", "mw"]).groupby("bus").mw.sum()
    balanced.add_power(buses, "generation_mw", [*infeeds, *net_mw.items()])

    count = sum(int(plant_ports(at, kind).isna().sum()) for kind in (*STORES, *LINKS))
    said = f"Took {counted(count, 'link or store', 'links and storage')} as constant power."
    return buses.reset_index(drop=True), [said] * bool(count)


def _constant_powers(
    at: SolvedHour, feeders: dict[str, str]
) -> Iterator[tuple[pd.Series, pd.Series, pd.Series, pd.Series]]:
    """For each port of the storage and the links, where it is no plant's output: the buses, the
    power that it gives them, its modules, and whether it feeds a distribution bus."""
    for kind in (kind for kind in (*STORES, *LINKS) if len(at.table(kind))):
        table, outputs, modules = at.table(kind), plant_ports(at, kind), at.commitment(kind).modules
        ends = table.filter(regex=r"^bus\d*$")
        is_feeder = ends.isin(list(feeders)).any(axis=1)
        for port, buses in ((column[3:], own) for column, own in ends.items()):
            power_mw = at.given_mw(kind) if kind in STORES else -at.taken_mw(kind, port)
            yield buses, power_mw * (outputs != port), modules, is_feeder
