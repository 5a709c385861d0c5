"""Which governor each machine has, and how far it can go."""

from math import inf

import numpy as np
import pandas as pd

from pmpc.basics.errors import counted, listing
from pmpc.grids.conventions import capacity_mw
from pmpc.grids.governors import diagram_of
from pmpc.grids.kinds import having
from pmpc.network.options import ModelOptions


def govern(table: pd.DataFrame, size_mva: pd.Series, options: ModelOptions) -> list[str]:
    """Fill in each droop and lag, `headroom_mw` and `footroom_mw`. `governor` stays only where
    its block diagram is to be run. Returns notes."""
    notes = []
    table["headroom_mw"] = capacity_mw(table).fillna(inf) - options.loading * table.generation_mw
    output_mw = options.loading * table.generation_mw
    table["footroom_mw"] = (output_mw - table.min_mw.clip(lower=0).fillna(0.0)).clip(lower=0)
    table["starts_outside"] = table.headroom_mw < -1e-6 * table.rating_mva
    if overruled := sum(
        not _take_diagram(table, row, options) for row in table.index[table.governor != ""]
    ):
        machines = counted(overruled, "machine")
        notes.append(
            f"The droop or lag of {machines} is not its governor's; took the droop and lag."
        )
    if none := ((table.droop_pu == 0) & having(table, "TURBINE")).sum():
        notes.append(f"The dynamic data give no governor to {counted(none, 'machine')}.")
    if steep := (table.droop_pu >= 1).sum():
        notes.append(f"The droop of {counted(steep, 'machine')} is 100% or more; 5% is 0.05.")
    if missing := ((table.droop_pu > 0) & table.governor_lag_s.isna()).sum():
        lag = options.default_governor_lag_s
        notes.append(f"No lag is given for {counted(missing, 'governor')}; took {lag:g} s.")

    # Condensers, pumps and converters have no turbine to govern.
    turbine = (table.generation_mw > 0) & (table.inertia_s > 0)
    assumed = turbine & table.droop_pu.isna()
    default = options.default_droop_pu * table.rating_mva / size_mva
    table["droop_pu"] = table.droop_pu.fillna(turbine * default)
    table["governor_lag_s"] = table.governor_lag_s.fillna(options.default_governor_lag_s)
    response = (table.rating_mva / table.droop_pu).where(table.droop_pu > 0, 0)
    if assumed.any():
        notes.append(
            f"No governor is given for {counted(assumed.sum(), 'generating machine')}; took a "
            f"droop of {options.default_droop_pu:.2%} and a lag of "
            f"{options.default_governor_lag_s:g} s. That is "
            f"{response[assumed].sum() / (response.sum() or 1):.0%} of the governors' response."
        )
    outside = table.pop("starts_outside") & (response > 0)
    if outside.any() and options.governors != "linear":
        at = listing(table.bus[outside].unique())
        notes.append(
            f"The governor starts outside its limits at bus {at}; moved them to its start."
        )
    table["headroom_mw"] = table.headroom_mw.clip(lower=0).where(response > 0, 0)
    if options.governors == "linear":
        table["governor"], table["headroom_mw"] = "", np.where(response > 0, inf, 0)
        notes.append("Each governor is one lag, with no limit and no dead band.")
    elif unlimited := np.isinf(table.headroom_mw).sum():
        notes.append(f"No max_mw is given for {counted(unlimited, 'governor')}; took no limit.")
    has_floor = (table.min_mw > 0) & (options.governors != "linear")
    table["footroom_mw"] = table.footroom_mw.where(has_floor | (table.headroom_mw < inf), inf)
    return notes


def _take_diagram(table: pd.DataFrame, row: int, options: ModelOptions) -> bool:
    """Returns False if the table's own droop or lag overrules it."""
    unit = table.loc[row]
    diagram, given = diagram_of(unit.governor), unit[["droop_pu", "governor_lag_s"]].astype(float)
    own = diagram.as_lag(unit.rating_mva)
    if not (np.isclose(given, own, rtol=1e-3) | given.isna()).all():
        table.at[row, "governor"] = ""
        return False
    table.loc[row, ["droop_pu", "governor_lag_s"]] = own
    if not own[0]:
        table.at[row, "governor"] = ""
        return True
    base_mva = diagram.base_mva(unit.rating_mva)
    start = options.loading * unit.generation_mw / base_mva
    table.at[row, "headroom_mw"] = (diagram.most(start) - start) * base_mva
    table.at[row, "footroom_mw"] = max(start - diagram.least(start), 0) * base_mva
    table.at[row, "starts_outside"] = diagram.starts_outside(start)
    table.at[row, "damping_pu"] += max(diagram.damping(start), 0) * base_mva / unit.rating_mva
    return True
