"""A PyPSA network in memory, at one snapshot. PyPSA resolves its standard types and its series."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.basics.extras import quietly, require
from pmpc.grids import unit_types
from pmpc.grids.conventions import FrequencyNote, IdleNote, SetPointNote, SnapshotNote
from pmpc.grids.formats.powerio import balanced

SET_POINTS = SetPointNote("Took the set-points, and the slack takes what is left.")
ELECTRIC = ("AC", "", "electricity")  # as a bus's carrier

_DISTRIBUTION = r"low.?voltage|medium.?voltage|distribution|^[lm]v$"
_BASE_MVA = 1.0  # PyPSA's own
_PASSIVE = ("Line", "Transformer")
_STORES = ("StorageUnit", "Store")
_LINKS = ("Link", "Process")


class _Snapshot:
    def __init__(self, network: Any, snapshot: Any) -> None:
        self.network, self.snapshot = network, snapshot
        self.solved = any(
            self._series(kind, "p").fillna(0).any() for kind in ("Generator", *_STORES)
        )

    def table(self, kind: str) -> pd.DataFrame:
        known = kind in self.network.all_components
        return self.network.components[kind].static if known else pd.DataFrame()

    def _series(self, kind: str, attribute: str) -> pd.Series:
        series = self.network.components[kind].dynamic.get(attribute)
        return pd.Series(dtype=float) if series is None else series.loc[self.snapshot]

    def value(self, kind: str, attribute: str) -> pd.Series:
        """An attribute at this snapshot: from its time series if it has one, else from the
        table."""
        table = self.table(kind)
        static = table[attribute] if attribute in table else pd.Series(0.0, table.index)
        varying = self._series(kind, attribute).reindex(table.index)
        return varying.astype(float).fillna(static.astype(float)).fillna(0.0)

    def active(self, kind: str) -> pd.Series:
        period = self.snapshot[0] if isinstance(self.snapshot, tuple) else None
        return self.network.components[kind].get_active_assets(period).astype(bool)

    def given_mw(self, kind: str) -> pd.Series:
        """The power that each component of this kind gives to its bus."""
        power = self.value(kind, "p" if self.solved and kind != "Load" else "p_set")
        return power * self.table(kind).sign * self.active(kind)

    def taken_mw(self, kind: str, port: str) -> pd.Series:
        """What each link or process takes from the bus at this port."""
        if self.solved:
            return self.value(kind, f"p{port}") * self.active(kind)
        gain = f"rate{port}" if kind == "Process" else "efficiency" + port * (port != "1")
        share = 1.0 if (kind, port) == ("Link", "0") else -self.value(kind, gain)
        return self.value(kind, "p_set") * share * self.active(kind)


def contents(network: Any, snapshot: Any, base_mva: float = _BASE_MVA) -> balanced.Contents:
    library = require("pypsa", "Grid.from_pypsa")
    if not isinstance(network, library.Network):
        raise InputError(f"give a PyPSA network, not a {type(network).__name__}")
    name = str(network.name or "PyPSA")
    if network.has_scenarios:
        raise InputError(f"{name} has several scenarios; give one, as from its get_scenario")
    with quietly("pypsa", f"{name}: PyPSA cannot resolve it") as said:
        at = _Snapshot(network, _chosen(network.snapshots, snapshot, name))
        numbers = _numbers(at, name)
        passive = _resolved(library, at)
        lines = _lines(at, passive, numbers, base_mva)
        machines, notes = _machines(at, numbers)
        buses, of_buses = _buses(at, passive, numbers)
    buses["slack"] = buses.bus.isin(slack_buses(lines, machines, machines.pop("control").tolist()))
    if len(network.snapshots) > 1:
        notes.append(SnapshotNote(f"Took snapshot {at.snapshot}, of {len(network.snapshots):,}."))
    notes += ["Took the results of the last solve." if at.solved else SET_POINTS, *of_buses]
    notes += [f"PyPSA says: {each}" for each in dict.fromkeys(said)]
    notes.append(FrequencyNote("PyPSA gives no nominal frequency; took 60 Hz."))
    return balanced.Contents(buses, lines, machines, base_mva, 60.0, name, tuple(notes))


def _chosen(snapshots: pd.Index, given: Any, name: str) -> Any:
    try:
        found = snapshots[0 if given is None else snapshots.get_loc(given)]
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = snapshots[:0]
    if isinstance(found, pd.Index) and len(found) != 1:
        raise InputError(f"{name} has no single snapshot {given!r}; it has {listing(snapshots, 3)}")
    return found[0] if isinstance(found, pd.Index) else found


def _numbers(at: _Snapshot, name: str) -> pd.Series:
    """The number of each bus, by its name. If all names are numbers above 0, they are used.
    Otherwise the buses are counted from 1."""
    names = at.table("Bus").index
    for kind in ("Generator", "Load", "ShuntImpedance", *_PASSIVE, *_STORES, *_LINKS):
        for duplicate in (index := at.table(kind).index)[index.duplicated()]:
            raise InputError(f"{name} has two of {kind} '{duplicate}'; give each a name of its own")
        for _, buses in at.table(kind).filter(regex=r"^bus\d*$").items():
            for element, bus in buses[~buses.isin([*names, "", None])].dropna().items():
                raise InputError(
                    f"{name}: {kind} '{element}' is at bus '{bus}', which is not listed"
                )
    own = [int(each) for each in map(str, names) if each.isdecimal() and int(each)]
    return pd.Series(own if len(set(own)) == len(names) else range(1, len(names) + 1), names)


def _resolved(library: Any, at: _Snapshot) -> Any:
    """A network of the passive parts alone, in per unit. The user's stays as it is."""
    passive = library.Network()
    for kind in ("LineType", "TransformerType", "Bus", "ShuntImpedance", *_PASSIVE):
        passive.components[kind].static = at.table(kind).copy()
    passive.calculate_dependent_values()
    return passive.components


def _lines(at: _Snapshot, passive: Any, numbers: pd.Series, base_mva: float) -> pd.DataFrame:
    parts = []
    for kind in _PASSIVE:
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


def _machines(at: _Snapshot, numbers: pd.Series) -> tuple[pd.DataFrame, list[str]]:
    """The generators, and then the plants that are held as storage units or as links."""
    parts = [_units(at, kind, numbers) for kind in ("Generator", "StorageUnit", "Link")]
    machines = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    drop_unbuilt(machines, (machines.control == "Slack") & ~machines.pop("extendable"))
    notes = marked(machines, machines.pop("is_static").tolist())
    if count := len(machines) - len(parts[0]):
        plants = counted(count, "storage unit or link", "storage units and links")
        notes.append(
            f"Took {plants} to be plants that spin while they run, going by their carrier."
        )
    return machines, notes


def _units(at: _Snapshot, kind: str, numbers: pd.Series) -> pd.DataFrame:
    units = at.table(kind)
    optimized = at.solved and units.p_nom_opt.any()
    capacity = units.p_nom_opt.where(units.p_nom_extendable & optimized, units.p_nom)
    stopped = pd.Series(False, units.index)
    if "committable" in units:  # whose status counts the modules that are on
        committed, status = units.committable & optimized, at.value(kind, "status")
        capacity = capacity.mask(committed & (units.p_nom_mod > 0), units.p_nom_mod * status)
        stopped = committed & (status < 0.5)
    if kind == "Link":
        buses, output, gain = units.bus1, -at.taken_mw(kind, "1"), at.value(kind, "efficiency")
    else:
        buses, output, gain = units.bus, at.given_mw(kind), units.sign.abs()
    if kind != "Generator":
        stopped |= at.solved
    columns = {
        "bus": buses.map(numbers),
        "generation_mw": output,
        "max_mw": balanced.stated(capacity * at.value(kind, "p_max_pu") * gain),
        "min_mw": balanced.stated(capacity * at.value(kind, "p_min_pu") * gain),
        "in_service": at.active(kind) & ~(stopped & (output.abs() < 1e-3)),
        "is_static": _is_static(units) if kind == "Generator" else False,
        "control": units.get("control", ""),
        "extendable": units.p_nom_extendable,
    }
    return pd.DataFrame(columns)[_is_plant(at, kind) | (kind == "Generator")]


def _is_static(generators: pd.DataFrame) -> pd.Series:
    """Whether each is a converter or a flexible load."""
    converts = list(map(unit_types.is_converter, generators.carrier, generators.index))
    return (generators.sign < 0) | np.array(converts, dtype=bool)


def _is_plant(at: _Snapshot, kind: str) -> pd.Series:
    table, buses = at.table(kind), at.table("Bus").carrier
    if kind == "StorageUnit":
        return table.carrier.map(unit_types.is_plant).astype(bool)
    if kind != "Link":
        return pd.Series(False, table.index)
    electric, fuels = _is_electric(at), table.bus0.map(buses)
    named = [unit_types.is_plant(*pair) for pair in zip(table.carrier, fuels, strict=True)]
    feeds = table.bus1.isin(buses.index[electric]) & ~table.bus0.isin(buses.index[electric])
    return feeds & np.array(named, dtype=bool)


def drop_unbuilt(machines: pd.DataFrame, may_lack: pd.Series) -> None:
    """Take unbuilt units out of service. Any other capacity of 0 counts as not given."""
    unbuilt = unit_types.is_unbuilt(machines.max_mw, machines.generation_mw, may_lack)
    machines["in_service"] = machines.in_service.astype(bool) & ~unbuilt
    machines["max_mw"] = machines.max_mw.where(unbuilt | (machines.max_mw != 0))


def marked(machines: pd.DataFrame, static: list[bool]) -> list[str]:
    """The `static` units do not spin. Returns notes."""
    idle = (machines.generation_mw == 0) & machines.in_service.astype(bool) & ~pd.Series(static)
    said = IdleNote("Took generators with no output to be spinning; make any that is off inactive.")
    notes = unit_types.mark_converters(machines, static, "their carrier or name")
    return notes + [said] * bool(idle.any())


def slack_buses(lines: pd.DataFrame, machines: pd.DataFrame, controls: list[str]) -> list[int]:
    """The slack bus of each island. As in PyPSA, it is the bus of the first generator that is
    marked as slack, or else of the first generator."""
    graph, live = nx.empty_graph(machines.bus.tolist()), lines[lines.in_service.astype(bool)]
    graph.add_edges_from(zip(live.from_bus.tolist(), live.to_bus.tolist(), strict=True))
    island = {bus: min(each) for each in nx.connected_components(graph) for bus in each}
    order = np.argsort([each != "Slack" for each in controls], kind="stable")
    buses = machines.iloc[order].query("in_service > 0").bus
    return list(buses.groupby(buses.map(island)).first())


def _is_wired(at: _Snapshot) -> pd.Series:
    ends = [bus for kind in _PASSIVE for bus in (*at.table(kind).bus0, *at.table(kind).bus1)]
    return pd.Series(at.table("Bus").index.isin(ends), at.table("Bus").index)


def _is_electric(at: _Snapshot) -> pd.Series:
    carriers = at.table("Bus").carrier
    return carriers.isin(ELECTRIC) | (_is_wired(at) & (carriers != "DC"))


def _feeders(at: _Snapshot) -> dict[str, str]:
    """For each distribution bus, the bus of the grid from which a link feeds it. It has no line,
    and is called so by its carrier, or else is electric and has no generator."""
    carriers, electric = at.table("Bus").carrier, _is_electric(at)
    bare = electric & ~carriers.index.isin(at.table("Generator").bus)
    behind = ~_is_wired(at) & (bare | carriers.str.contains(_DISTRIBUTION, case=False))
    links = at.table("Link")[at.active("Link")]
    pairs = [*zip(links.bus0, links.bus1, strict=True), *zip(links.bus1, links.bus0, strict=True)]
    fed = ((a, b) for a, b in pairs if behind.get(b) and electric.get(a) and not behind.get(a))
    return {far: near for near, far in reversed(list(fed))}


def _buses(at: _Snapshot, passive: Any, numbers: pd.Series) -> tuple[pd.DataFrame, list[str]]:
    """Buses of direct current, heat or fuel are no part of the grid, but their links are."""

    def located(buses: pd.Series, power_mw: pd.Series) -> list[tuple[int, float]]:
        there = buses.isin(numbers.index)
        return list(zip(buses[there].map(numbers), power_mw[there], strict=True))

    table, shunts = at.table("Bus"), passive["ShuntImpedance"].static
    feeders = _feeders(at)
    own = {"name": table.index, "in_service": _is_electric(at) & ~table.index.isin(list(feeders))}
    buses = pd.DataFrame({"bus": numbers, "load_mw": 0.0, "generation_mw": 0.0} | own)
    loads = located(at.table("Load").bus, -at.given_mw("Load"))
    loads += located(shunts.bus, -shunts.g_pu * shunts.sign * at.active("ShuntImpedance"))
    # Its feeder shows the load of a distribution bus, which the link then need not take again.
    behind = located(at.table("Load").bus.map(feeders), -at.given_mw("Load"))
    balanced.add_power(buses, "load_mw", loads + behind)
    links = at.table("Link")
    set_links = links.bus1[at.taken_mw("Link", "0") != 0].tolist() if len(links) else []
    is_taken = at.solved | at.table("Load").bus.isin(set_links)
    infeeds = located(at.table("Load").bus.map(feeders), -at.given_mw("Load") * is_taken)
    for kind in _STORES:
        infeeds += located(at.table(kind).bus, at.given_mw(kind) * ~_is_plant(at, kind))
    for kind in (kind for kind in _LINKS if len(at.table(kind))):
        for column, ends in at.table(kind).filter(regex=r"^bus\d+$").items():
            is_constant = ~(_is_plant(at, kind) & (column == "bus1"))
            infeeds += located(ends, -at.taken_mw(kind, column[3:]) * is_constant)
    balanced.add_power(buses, "generation_mw", infeeds)
    count = sum(int((~_is_plant(at, kind)).sum()) for kind in (*_STORES, *_LINKS))
    said = f"Took {counted(count, 'link or store', 'links and storage')} as constant power."
    return buses.reset_index(drop=True), [said] * bool(count)
