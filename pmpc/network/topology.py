"""Which buses and lines of a grid make up the network."""

import networkx as nx
import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted, listing
from pmpc.grids.grid import Grid
from pmpc.grids.names import BusNames


def islands(buses: pd.DataFrame, lines: pd.DataFrame) -> pd.Series:
    """A label for each row of `buses`, the same where lines connect them."""
    graph = nx.Graph()
    graph.add_nodes_from(buses.bus.tolist())
    graph.add_edges_from(zip(lines.from_bus.tolist(), lines.to_bus.tolist(), strict=True))
    return buses.bus.map(
        {bus: at for at, island in enumerate(nx.connected_components(graph)) for bus in island}
    )


def live_island(
    grid: Grid, containing: int | str | None
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The buses and lines in service of one island, indexed by their rows in the grid. It is the
    one `containing` a bus, or else the one with most load among those that have a machine."""
    buses, lines = grid.buses.reset_index(drop=True), grid.lines.reset_index(drop=True)
    notes = []
    if isinstance(containing, str):
        names = BusNames(buses, grid.name)
        containing = (
            int(containing)
            if containing.isdecimal()
            else names.number(containing, "network.island")
        )
    idle = {
        "bus": (buses.in_service == 0).sum(),
        "line": (lines.in_service == 0).sum(),
        "machine": (grid.machines.in_service == 0).sum(),
    }
    if out := [counted(n, kind, "buses" if kind == "bus" else "") for kind, n in idle.items() if n]:
        notes.append(f"Out of service and left out: {', '.join(out)}.")
    buses = buses[buses.in_service > 0]
    lines = lines[
        (lines.in_service > 0) & lines.from_bus.isin(buses.bus) & lines.to_bus.isin(buses.bus)
    ]

    label = islands(buses, lines)
    powered = label[buses.bus.isin(grid.machines.bus[grid.machines.in_service > 0])].unique()
    if not len(powered):
        raise InputError(f"{grid.name}: no machine is in service, so there is no swing model")
    if containing is None:
        chosen = buses.load_mw.groupby(label).sum()[np.sort(powered)].idxmax()
    else:
        chosen = next(iter(label[buses.bus == containing]), None)
        if chosen not in powered:
            raise InputError(f"network.island: no bus {containing} on an island with a machine")
    if label.nunique() > 1:
        rest = buses[label != chosen]
        buses = buses[label == chosen]
        notes.append(
            f"The grid has {label.nunique()} islands; took the one of bus {buses.bus.iloc[0]} "
            f"(network.island picks another) and left out bus {listing(rest.bus)}, "
            f"with {rest.load_mw.sum():,.4g} MW of load."
        )
    return buses, lines[lines.from_bus.isin(buses.bus)], notes
