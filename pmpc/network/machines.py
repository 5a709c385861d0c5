"""The machines in service, with what their file leaves out filled in."""

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted
from pmpc.grids import windings
from pmpc.grids.conventions import capacity_mw, is_placeholder
from pmpc.grids.grid import Grid
from pmpc.grids.kinds import having
from pmpc.network.governed import govern
from pmpc.network.options import LONGEST_DAMPER_S, REACTANCE_PU, ModelOptions

_POWER_FACTOR = 0.9


def complete_machines(
    grid: Grid, running: pd.DataFrame, options: ModelOptions
) -> tuple[pd.DataFrame, list[str]]:
    """A copy of these rows of the grid's machines, and notes."""
    table = running.copy()
    size_mva, notes = _rate(table, grid.base_mva, options)

    assumed = table.inertia_s.isna()
    scale = np.where(having(table, "SYNCHRONOUS"), options.inertia_scale, 1.0)
    table["inertia_s"] = table.inertia_s.fillna(options.default_inertia_s) * scale
    table["damping_pu"] = table.damping_pu.fillna(0.0)
    if assumed.any():
        stored = table.inertia_s * table.rating_mva
        notes.append(
            f"No inertia is given for {counted(assumed.sum(), 'machine')}; took "
            f"{options.default_inertia_s:g} s. That is {stored[assumed].sum() / stored.sum():.0%} "
            "of the inertia."
        )
    if options.machine_reactance:
        notes += _link(table, size_mva, grid.name, options)
    elif options.units == "physical" and having(table, "SYNCHRONOUS").any():
        notes.append("Without network.machine_reactance, the machines' swings are too fast.")
    if options.units == "paper" or options.governors is False:
        table = table.assign(droop_pu=0.0, governor="", headroom_mw=0.0, footroom_mw=0.0)
    else:
        notes += govern(table, size_mva, options)
    return table, notes


def _link(table: pd.DataFrame, size_mva: pd.Series, name: str, options: ModelOptions) -> list[str]:
    """Fill in the reactance and the damper of each machine that has a rotor."""
    spins = having(table, "SYNCHRONOUS")
    for column, (low, high) in {
        "reactance_pu": REACTANCE_PU,
        "damper_s": (0.0, LONGEST_DAMPER_S),
        "step_up_pu": (0.0, REACTANCE_PU[1]),
    }.items():
        for unit in table[spins & ((table[column] < low) | (table[column] > high))].itertuples():
            raise InputError(
                f"{name}: the {column} of the machine at bus {unit.bus}, id {unit.id}, comes to "
                f"{getattr(unit, column):g}; give {low:g} to {high:g}, on the machine's base"
            )
    assumed = table[["reactance_pu", "damper_s"]].isna() & spins.to_numpy()[:, None]
    table["damper_s"] = table.damper_s.fillna(options.default_damper_s)
    default = options.default_reactance_pu * table.rating_mva / size_mva
    table["reactance_pu"] = table.reactance_pu.fillna(default)
    for unit in table[assumed.reactance_pu & (table.step_up_pu > 0)].itertuples():
        link = windings.behind(unit.reactance_pu, unit.damper_s, unit.step_up_pu)
        table.loc[unit.Index, list(link)] = list(link.values())
    stored, notes = table.inertia_s * table.rating_mva, []
    for what, rows, value in (
        ("reactance", assumed.reactance_pu, f"{options.default_reactance_pu:g} pu"),
        ("damper", assumed.damper_s, f"{options.default_damper_s:g} s"),
    ):
        if rows.any():
            notes.append(
                f"No {what} is given for {counted(rows.sum(), 'machine')}; took {value}. That is "
                f"{stored[rows].sum() / stored.sum():.0%} of the inertia."
            )
    return notes


def _rate(
    table: pd.DataFrame, base_mva: float, options: ModelOptions
) -> tuple[pd.Series, list[str]]:
    """A given inertia goes with the given rating. Without one, a rating of 100 MVA, of 9999 or of
    the system base is most often the format's placeholder, and the machine's size is a better
    guide. Returns the most credible size of each machine, and notes."""
    output, notes = table.generation_mw.abs(), []
    doubtful = table.rating_mva.isin([100.0, base_mva]) | (table.rating_mva < output)
    doubtful |= (placeholder := is_placeholder(table.rating_mva, table.max_mw.fillna(output)))
    unknown = ~(table.rating_mva > 0) | (
        doubtful & table.inertia_s.isna() & having(table, "TURBINE")
    )
    size = np.fmax(capacity_mw(table), output) / _POWER_FACTOR
    stated = (table.rating_mva > 0) & ~placeholder
    estimate = size.where(size > 0, table.rating_mva.where(stated, base_mva))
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
    return table.rating_mva.mask(overloaded, size), notes
