"""The machines in service, with what their file leaves out filled in."""

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, counted, listing
from pmpc.components import windings
from pmpc.components.kinds import having
from pmpc.components.ratings import capacity_mw, is_placeholder
from pmpc.grids.grid import Grid
from pmpc.network.governed import govern
from pmpc.network.options import LONGEST_DAMPER_S, REACTANCE_PU, ModelOptions

_POWER_FACTOR = 0.9
_UNHEARD_OF_H_S = 30  # past which it is more likely a figure in MW·s


def complete_machines(
    grid: Grid, running: pd.DataFrame, options: ModelOptions
) -> tuple[pd.DataFrame, list[str]]:
    """A copy of the `running` machines with their missing data filled in, and notes for the
    user."""
    table = running.copy()
    size_mva, notes = _rate(table, grid.base_mva, options)

    inertia_s = floats(table.inertia_s)
    assumed = np.isnan(inertia_s)
    table["guessed"] = assumed | (floats(table.guessed) > 0)
    scale = np.where(having(table, "SYNCHRONOUS"), options.inertia_scale, 1.0)
    table["inertia_s"] = np.where(assumed, options.default_inertia_s, inertia_s) * scale
    table["damping_pu"] = np.nan_to_num(floats(table.damping_pu))
    if assumed.any():
        stored = floats(table.inertia_s) * floats(table.rating_mva)
        notes.append(
            f"No inertia is given for {counted(assumed.sum(), 'machine')}; took "
            f"{options.default_inertia_s:g} s. That is {stored[assumed].sum() / stored.sum():.0%} "
            "of the inertia."
        )
    # In the paper's units, and in many files, H is on the system's base.
    on_own_base = floats(table.rating_mva) != grid.base_mva
    if (heavy := on_own_base & (inertia_s > _UNHEARD_OF_H_S)).any():
        notes.append(
            f"The inertia_s at bus {listing(table.bus[heavy].unique())} is over "
            f"{_UNHEARD_OF_H_S} s, which no single machine has; it is H, and not MW·s."
        )
    if options.machine_reactance:
        notes += _link(table, size_mva, grid.name, options)
    elif options.added_damper_s:
        raise InputError("network.added_damper_s needs network.machine_reactance = true")
    elif options.units == "physical" and having(table, "SYNCHRONOUS").any():
        notes.append("Without network.machine_reactance, the machines oscillate too fast.")
    if options.units == "paper" or options.governors is False:
        table = table.assign(droop_pu=0.0, governor="", headroom_mw=0.0, footroom_mw=0.0)
    else:
        notes += govern(table, size_mva, options)
    return table, notes


def _link(table: pd.DataFrame, size_mva: Floats, name: str, options: ModelOptions) -> list[str]:
    """Fill in the reactance and the damper of each machine that has a rotor."""
    spins = having(table, "SYNCHRONOUS")
    for column, (low, high) in {
        "reactance_pu": REACTANCE_PU,
        "damper_s": (0.0, LONGEST_DAMPER_S),
        "step_up_pu": (0.0, REACTANCE_PU[1]),
    }.items():
        values = floats(table[column])
        for at in np.flatnonzero(spins & ((values < low) | (values > high))):
            raise InputError(
                f"{name}: the {column} of the machine at bus {table.bus.iat[at]}, id "
                f"{table.id.iat[at]}, comes to {values[at]:g}; give {low:g} to {high:g}, on the "
                "machine's base"
            )

    rating, reactance, damper = (
        floats(table[c]) for c in ("rating_mva", "reactance_pu", "damper_s")
    )
    no_reactance, no_damper = np.isnan(reactance), np.isnan(damper)
    table["damper_s"] = np.where(no_damper, options.default_damper_s, damper)
    default = options.default_reactance_pu * rating / size_mva
    table["reactance_pu"] = np.where(no_reactance, default, reactance)
    for row in table.index[no_reactance & spins & (floats(table.step_up_pu) > 0)]:
        unit = table.loc[row]
        link = windings.behind(unit.reactance_pu, unit.damper_s, unit.step_up_pu)
        table.loc[row, list(link)] = list(link.values())

    stored, notes = floats(table.inertia_s) * rating, []
    if options.added_damper_s:
        table["damper_s"] += options.added_damper_s
        notes.append(f"Added {options.added_damper_s:g} s to the damper of every machine.")
    for what, rows, value in (
        ("reactance", no_reactance & spins, f"{options.default_reactance_pu:g} pu"),
        ("damper", no_damper & spins, f"{options.default_damper_s:g} s"),
    ):
        if rows.any():
            notes.append(
                f"No {what} is given for {counted(rows.sum(), 'machine')}; took {value}. That is "
                f"{stored[rows].sum() / stored.sum():.0%} of the inertia."
            )
    return notes


def _rate(table: pd.DataFrame, base_mva: float, options: ModelOptions) -> tuple[Floats, list[str]]:
    """Fill in each machine's rating. Returns the most credible size of each machine, and notes.

    A given inertia goes with the given rating. Without an inertia, a rating of 100 MVA, of 9999 or
    of the system base is most often the format's placeholder, and the machine's size is a better
    guide.
    """
    given, most, inertia_s = (floats(table[c]) for c in ("rating_mva", "max_mw", "inertia_s"))
    output, notes = np.abs(floats(table.generation_mw)), []
    placeholder = is_placeholder(given, np.where(np.isnan(most), output, most))
    doubtful = np.isin(given, [100.0, base_mva]) | (given < output) | placeholder
    unknown = ~(given > 0) | (doubtful & np.isnan(inertia_s) & having(table, "TURBINE"))
    size = np.fmax(floats(capacity_mw(table)), output) / _POWER_FACTOR
    estimate = np.where(size > 0, size, np.where((given > 0) & ~placeholder, given, base_mva))
    table["rating_mva"] = rating = np.where(unknown, estimate, given)
    if (unknown := unknown & (inertia_s != 0)).any():
        notes.append(
            f"No credible rating is given for {counted(unknown.sum(), 'machine')}; "
            f"took the larger of capacity and output, over {_POWER_FACTOR}."
        )
    overloaded = rating < output
    if (doubted := (overloaded & (inertia_s > 0)).sum()) and options.units == "physical":
        notes.append(
            f"Output is above the rating at {counted(doubted, 'machine')}; took H to be on that "
            "rating. If H is on another base, give rating_mva with it."
        )
    return np.where(overloaded, size, rating), notes
