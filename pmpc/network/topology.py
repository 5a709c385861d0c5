"""Which buses and lines of a grid make up the network."""

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Ints, ints
from pmpc.basics.errors import InputError, counted, listing
from pmpc.basics.units import power_text
from pmpc.grids.grid import Grid
from pmpc.grids.names import BusNames
from pmpc.network.network import islands_of


def islands(buses: pd.DataFrame, lines: pd.DataFrame) -> pd.Series:
    """A label for each row of `buses`, the same where lines connect them."""
    return pd.Series(_labels(buses, lines), buses.index)


def _labels(buses: pd.DataFrame, lines: pd.DataFrame) -> Ints:
    numbers = pd.Index(buses.bus)
    start, end = (ints(numbers.get_indexer(lines[key])) for key in ("from_bus", "to_bus"))
    return islands_of(start, end, len(buses))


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
    bus_on, line_on, machine_on = (
        t.in_service.to_numpy() > 0 for t in (buses, lines, grid.machines)
    )
    idle = {"bus": (~bus_on).sum(), "line": (~line_on).sum(), "machine": (~machine_on).sum()}
    if out := [counted(n, kind, "buses" if kind == "bus" else "") for kind, n in idle.items() if n]:
        notes.append(f"Out of service and left out: {', '.join(out)}.")
    live = buses.bus.to_numpy()[bus_on]
    buses = buses[bus_on]
    lines = lines[line_on & np.isin(lines.from_bus, live) & np.isin(lines.to_bus, live)]

    label = _labels(buses, lines)
    powered = np.unique(label[np.isin(live, grid.machines.bus.to_numpy()[machine_on])])
    if not len(powered):
        raise InputError(f"{grid.name}: no machine is in service, so there is no swing model")
    if containing is None:
        chosen = powered[np.bincount(label, buses.load_mw)[powered].argmax()]
    else:
        chosen = next(iter(label[live == containing]), None)
        if chosen not in powered:
            raise InputError(f"network.island: no bus {containing} on an island with a machine")
    if label.max() > 0:
        rest = buses[label != chosen]
        buses = buses[label == chosen]
        notes.append(
            f"The grid has {label.max() + 1} islands; took the one of bus {buses.bus.iloc[0]} "
            f"(network.island picks another) and left out bus {listing(rest.bus)}, "
            f"with {power_text(rest.load_mw.sum())} of load."
        )
        lines = lines[lines.from_bus.isin(buses.bus)]
    return buses, lines, notes
