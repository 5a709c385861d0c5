"""Which governor each machine has, and how far it can go."""

from math import inf

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import counted, listing
from pmpc.components.governors import diagram_of
from pmpc.components.kinds import having
from pmpc.components.ratings import capacity_mw
from pmpc.network.options import ModelOptions


def govern(table: pd.DataFrame, size_mva: Floats, options: ModelOptions) -> list[str]:
    """Fill in each droop and lag, `headroom_mw` and `footroom_mw`. `governor` stays only where its
    block diagram is to be run. Returns notes."""
    output_mw, least_mw = options.loading * floats(table.generation_mw), floats(table.min_mw)
    room_mw = np.nan_to_num(floats(capacity_mw(table)), nan=inf) - output_mw
    table["headroom_mw"] = room_mw
    table["footroom_mw"] = np.maximum(output_mw - np.fmax(least_mw, 0), 0)
    table["starts_outside"] = room_mw < -1e-6 * floats(table.rating_mva)
    drawn, notes = table.index[table.governor.to_numpy() != ""], []
    if overruled := sum(not _take_diagram(table, row, options) for row in drawn):
        machines = counted(overruled, "machine")
        notes.append(
            f"The droop or lag of {machines} is not its governor's; took the droop and lag."
        )
    notes += _fill_defaults(table, size_mva, options)

    governed = floats(table.droop_pu) > 0
    outside = table.pop("starts_outside").to_numpy() & governed
    if outside.any() and options.governors != "linear":
        at = listing(table.bus[outside].unique())
        notes.append(
            f"The governor starts outside its limits at bus {at}; moved them to its start."
        )
    room_mw = np.where(governed, np.maximum(floats(table.headroom_mw), 0), 0.0)
    if options.governors == "linear":
        table["governor"], room_mw, least_mw = "", np.where(governed, inf, 0.0), 0 * output_mw
        notes.append("Each governor is one lag, with no limit and no dead band.")
    elif unlimited := np.isinf(room_mw).sum():
        notes.append(f"No max_mw is given for {counted(unlimited, 'governor')}; took no limit.")
    table["headroom_mw"] = room_mw
    table["footroom_mw"] = np.where((least_mw > 0) | (room_mw < inf), table.footroom_mw, inf)
    return notes


def _fill_defaults(table: pd.DataFrame, size_mva: Floats, options: ModelOptions) -> list[str]:
    droop, lag_s, rating = (floats(table[c]) for c in ("droop_pu", "governor_lag_s", "rating_mva"))
    notes, is_machine = [], having(table, "TURBINE")
    if none := ((droop == 0) & is_machine).sum():
        notes.append(f"The dynamic data give no governor to {counted(none, 'machine')}.")
    if steep := (droop >= 1).sum():
        notes.append(f"The droop of {counted(steep, 'machine')} is 100% or more; 5% is 0.05.")
    if missing := ((droop > 0) & np.isnan(lag_s)).sum():
        lag = options.default_governor_lag_s
        notes.append(f"No lag is given for {counted(missing, 'governor')}; took {lag:g} s.")

    # Idle machines and pumps have no turbine to govern.
    assumed = is_machine & (floats(table.generation_mw) > 0) & np.isnan(droop)
    default = options.default_droop_pu * rating / size_mva
    table["droop_pu"] = droop = np.where(np.isnan(droop), assumed * default, droop)
    table["governor_lag_s"] = np.where(np.isnan(lag_s), options.default_governor_lag_s, lag_s)
    response = rating / np.where(droop > 0, droop, inf)
    if assumed.any() and options.default_droop_pu >= 1:
        notes.append("network.default_droop_pu is 100% or more; 5% is 0.05.")
    if assumed.any():
        notes.append(
            f"No governor is given for {counted(assumed.sum(), 'generating machine')}; took a "
            f"droop of {options.default_droop_pu:.2%} and a lag of "
            f"{options.default_governor_lag_s:g} s. That is "
            f"{response[assumed].sum() / (response.sum() or 1):.0%} of the governors' response."
        )
    return notes


def _take_diagram(table: pd.DataFrame, row: int, options: ModelOptions) -> bool:
    """Fill in a machine's droop, lag and limits from its governor's block diagram. Returns False if
    the table's own droop or lag overrules the diagram."""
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
