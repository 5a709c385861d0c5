"""The machines in service, with what their file leaves out filled in."""

import numpy as np
import pandas as pd

from pmpc.basics.errors import counted
from pmpc.grids.grid import NO_LIMIT_MW, Grid
from pmpc.network.governed import govern
from pmpc.network.options import ModelOptions

_POWER_FACTOR = 0.9


def complete_machines(
    grid: Grid, buses: pd.DataFrame, options: ModelOptions, notes: list[str]
) -> pd.DataFrame:
    """The running machines on `buses`, indexed by their row in the grid. Adds to `notes`."""
    table = grid.machines.reset_index(drop=True)
    table = table[(table.in_service > 0) & table.bus.isin(buses.bus)].copy()
    _dispatch_slack(table, buses, notes)
    size_mva = _rate(table, grid.base_mva, options, notes)

    assumed = table.inertia_s.isna()
    table["inertia_s"] = table.inertia_s.fillna(options.default_inertia_s) * options.inertia_scale
    table["damping_pu"] = table.damping_pu.fillna(0.0)
    if assumed.any():
        stored = table.inertia_s * table.rating_mva
        notes.append(
            f"No inertia is given for {counted(assumed.sum(), 'machine')}; took "
            f"{options.default_inertia_s:g} s. That is {stored[assumed].sum() / stored.sum():.0%} "
            "of the inertia."
        )
    if options.units == "paper" or options.governors is False:
        table = table.assign(droop_pu=0.0, governor="", headroom_mw=0.0)
    else:
        govern(table, size_mva, options, notes)
    return table


def _dispatch_slack(table: pd.DataFrame, buses: pd.DataFrame, notes: list[str]) -> None:
    """An unsolved case leaves its slack at zero. Scaling the loads to that would erase them."""
    shortfall = buses.load_mw.sum() - buses.generation_mw.sum() - table.generation_mw.sum()
    slack = table.bus.isin(buses.bus[buses.slack > 0])
    if not slack.any():
        slack = pd.Series(True, index=table.index)
    if shortfall > 0 and slack.any() and not table.generation_mw[slack].any():
        table.loc[slack, "generation_mw"] = shortfall / slack.sum()
        bus = table.bus[slack].iloc[0]
        notes.append(f"The slack at bus {bus} is not dispatched; it takes {shortfall:,.4g} MW.")


def _rate(
    table: pd.DataFrame, base_mva: float, options: ModelOptions, notes: list[str]
) -> pd.Series:
    """A given inertia goes with the given rating. Without one, a rating of 100 MVA or of the
    system base is most often the format's placeholder, and the machine's size is a better guide.
    Returns the most credible size of each machine."""
    output = table.generation_mw.abs()
    doubtful = table.rating_mva.isin([100.0, base_mva]) | (table.rating_mva < output)
    unknown = ~(table.rating_mva > 0) | (doubtful & table.inertia_s.isna())
    capacity = table.max_mw.where(table.max_mw.between(0, NO_LIMIT_MW, inclusive="neither"))
    size = np.fmax(capacity, output) / _POWER_FACTOR
    estimate = size.where(size > 0, table.rating_mva.where(table.rating_mva > 0, base_mva))
    table["rating_mva"] = table.rating_mva.where(~unknown, estimate)
    if (unknown := unknown & (table.inertia_s != 0)).any():
        notes.append(
            f"No credible rating is given for {counted(unknown.sum(), 'machine')}; "
            f"took the larger of capacity and output, over {_POWER_FACTOR}."
        )
    overloaded = table.rating_mva < output
    if (doubted := (overloaded & (table.inertia_s > 0)).sum()) and options.units == "physical":
        notes.append(
            f"Output is above the rating at {counted(doubted, 'machine')}; took H to be on that "
            "rating. If H is on another base, give rating_mva with it."
        )
    return table.rating_mva.mask(overloaded, size)
