"""The machines of a PyPSA network: its generators, and the plants that it holds in other ways."""

import networkx as nx
import numpy as np
import pandas as pd

from pmpc.basics.errors import counted
from pmpc.components.ratings import is_no_output
from pmpc.grids import unit_types
from pmpc.grids.conventions import IdleNote
from pmpc.grids.formats.powerio import balanced
from pmpc.grids.formats.pypsa.solution import LINKS, SolvedHour


def machines_of(at: SolvedHour, numbers: pd.Series) -> tuple[pd.DataFrame, list[str]]:
    """The generators, and then the plants that are held as storage units, links or processes."""
    others = (kind for kind in ("StorageUnit", *LINKS) if len(at.table(kind)))
    parts = [_units(at, kind, numbers) for kind in ("Generator", *others)]
    machines = pd.concat([each for each in parts if len(each)] or parts[:1], ignore_index=True)
    drop_unbuilt(machines, (machines.control == "Slack") & ~machines.pop("extendable"))
    notes = marked(machines, machines.pop("is_static").tolist())
    if count := len(machines) - len(parts[0]):
        plants = counted(count, "storage unit or link", "storage units and links")
        notes.append(
            f"Took {plants} to be plants that spin while they run, going by their carrier."
        )
    if partly := int((machines.on_share.between(0, 1, "neither") & machines.in_service).sum()):
        notes.append(f"Only the committed part counts of {counted(partly, 'unit')}.")
    return machines, notes


def _units(at: SolvedHour, kind: str, numbers: pd.Series) -> pd.DataFrame:
    units, on, ports = at.table(kind), at.commitment(kind), plant_ports(at, kind)
    if kind in LINKS:
        buses, output, gain = _at_ports(at, kind, ports)
    else:
        buses, output, gain = units.bus, at.given_mw(kind), units.sign.abs()
    most_mw = balanced.stated(on.capacity * at.value(kind, "p_max_pu") * gain)
    if at.solved:
        output = output.mask(is_no_output(output, on.capacity * gain), 0.0)
    # Nothing says that a storage unit or a link spins while it is idle, unless it is committed.
    is_committed = at.value(kind, "committable").astype(bool)
    may_stop = (on.share == 0) | (at.solved & (kind != "Generator") & ~is_committed)
    columns = {
        "bus": buses.map(numbers),
        "generation_mw": output,
        "max_mw": most_mw,
        "min_mw": balanced.stated(on.capacity * at.value(kind, "p_min_pu") * gain),
        "modules": on.modules,
        "on_share": on.share.where(on.share > 0, 1.0),
        "in_service": at.active(kind) & ~(may_stop & (output == 0)),
        "is_static": _is_static(units) if kind == "Generator" else False,
        "control": units.get("control", ""),
        "extendable": units.p_nom_extendable,
    }
    return pd.DataFrame(columns)[ports.notna()]


def _at_ports(
    at: SolvedHour, kind: str, ports: pd.Series
) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The bus, the output and the gain of each link or process at its port."""
    table = at.table(kind)
    buses, output, gain = table.bus1, pd.Series(0.0, table.index), pd.Series(0.0, table.index)
    for port in ports.dropna().unique():
        buses = buses.mask(own := ports == port, table[f"bus{port}"])
        output, gain = (
            output.mask(own, -at.taken_mw(kind, port)),
            gain.mask(own, at.gain(kind, port)),
        )
    return buses, output, gain


def _is_static(generators: pd.DataFrame) -> pd.Series:
    """Whether each is a converter or a flexible load."""
    converts = list(map(unit_types.is_converter, generators.carrier, generators.index))
    return (generators.sign < 0) | np.array(converts, dtype=bool)


def plant_ports(at: SolvedHour, kind: str) -> pd.Series:
    """The port at which each component feeds the grid as a plant, or None if it is no plant. A link
    or a process is one if it makes electricity from a fuel, at any of its ports."""
    table = at.table(kind)
    ports = pd.Series(None, table.index, dtype=object)
    if table.empty or kind == "Store":
        return ports
    if kind not in LINKS:
        return ports.mask(table.carrier.map(unit_types.is_plant) | (kind == "Generator"), "")
    carriers, burns = at.table("Bus").carrier, pd.Series(False, table.index)
    for column, buses in table.filter(regex=r"^bus\d+$").items():
        gain, is_electric = at.gain(kind, column[3:]), buses.isin(carriers.index[at.is_electric])
        named = list(map(unit_types.is_plant, table.carrier, buses.map(carriers)))
        burns |= (gain < 0) & ~is_electric & buses.isin(carriers.index) & np.array(named, bool)
        ports = ports.mask(ports.isna() & (gain > 0) & is_electric, column[3:])
    return ports.where(burns, None)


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
