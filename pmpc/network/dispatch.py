"""Generation meets load: the loads absorb the losses, and the slack takes any other imbalance."""

from math import inf

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, listing
from pmpc.basics.units import power_text
from pmpc.components.ratings import capacity_mw
from pmpc.grids.conventions import OmissionNote, SetPointNote
from pmpc.grids.grid import Grid

_USUAL_LOSSES, _MOST_LOSSES = 0.15, 0.3  # of the load
_ROUNDING = 5e-5  # of the load


def balance_with_added(
    grid: Grid, buses: pd.DataFrame, machines: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Balance generation and load as `balance` does, where the scenario may have added units. The
    grid's own units reduce their output by as much as the added ones give."""
    if not machines.added.any() or (machines.kind[~machines.added] == "condenser").all():
        return balance(grid, buses, machines)
    own, added = machines[~machines.added], machines[machines.added]
    buses, own, notes = balance(grid, buses, own)
    if given_mw := added.generation_mw.sum():
        output = own.generation_mw.clip(lower=0)
        if given_mw > output.sum():
            raise InputError(
                f"unit: the added units give {power_text(given_mw)}, and the grid's own can give "
                f"up only {power_text(output.sum())}"
            )
        weights = output if output.any() else own.kind != "condenser"
        own = own.assign(generation_mw=own.generation_mw - given_mw * weights / weights.sum())
        notes.append(f"The grid's units make way for the {power_text(given_mw)} of the added ones.")
    return buses, pd.concat([own, added]), notes


def balance(
    grid: Grid, buses: pd.DataFrame, machines: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The buses and the running machines of one island with no imbalance left, and notes."""
    load, generation = buses.load_mw.sum(), buses.generation_mw.sum() + machines.generation_mw.sum()
    set_points = any(isinstance(note, SetPointNote) for note in grid.notes)
    if generation == load:
        return buses, machines, []
    if load <= 0 and not set_points:
        raise InputError(
            f"{grid.name}: {power_text(generation)} of generation cannot be balanced by scaling "
            f"{power_text(load)} of load; give a solved power flow"
            + "".join(f". {note}" for note in grid.notes if isinstance(note, OmissionNote))
        )
    surplus = generation / load - 1 if load > 0 else inf
    if -_ROUNDING <= surplus <= (_ROUNDING if set_points else _MOST_LOSSES):
        said = f"Loads are scaled by {generation / load:.4f} to absorb the losses."
        said += " They would be unusually high; check both." * bool(surplus > _USUAL_LOSSES)
        scaled = buses.assign(load_mw=buses.load_mw * generation / load)
        return scaled, machines, [said] * bool(surplus > _ROUNDING)
    more_mw = _shares(machines, machines.bus.isin(buses.bus[buses.slack > 0]), load - generation)
    output = machines.generation_mw + more_mw
    what = "falls short of" if generation < load else "passes"
    idle = "" if machines.generation_mw[more_mw != 0].any() else ", which is not dispatched,"
    notes = [
        f"The slack at bus {listing(machines.bus[more_mw != 0].unique())}{idle} takes up "
        f"{power_text(abs(generation - load))}, as generation {what} the load by what cannot "
        "be losses."
    ] * bool(abs(generation - load) > 1e-6)
    past = machines.bus[(more_mw > 0) & (output > capacity_mw(machines) * (1 + _ROUNDING))]
    if len(past):
        notes.append(f"That is past the capacity at bus {listing(past.unique())}; check the load.")
    return buses, machines.assign(generation_mw=output), notes


def _shares(machines: pd.DataFrame, slack: pd.Series, wanted_mw: float) -> pd.Series:
    """The MW that each machine adds to make up `wanted_mw`. The slack goes first, up to its
    capacity, and the others follow. If no machine is marked as the slack, all of them are."""
    able = (machines.kind != "condenser") | (machines.kind == "condenser").all()
    turning = able & ((machines.inertia_s != 0) | (machines.inertia_s[able] == 0).all())
    first = next(each for each in (slack & turning, slack & able, turning) if each.any())
    output = machines.generation_mw

    def spread(among: pd.Series) -> pd.Series:
        weights = output.clip(lower=0) * among
        return weights / weights.sum() if weights.any() else among / among.sum()

    more_mw = pd.Series(0.0, machines.index)
    room = (capacity_mw(machines) - output).clip(lower=0).fillna(inf)
    for group in (first, turning & ~first) if wanted_mw > 0 else ():
        left_mw, own = wanted_mw - more_mw.sum(), room.where(group, 0.0)
        if np.isinf(own).any():
            return more_mw + left_mw * spread(np.isinf(own))
        if own.sum() >= left_mw:
            return more_mw + left_mw * own / own.sum()
        more_mw += own
    return more_mw + (wanted_mw - more_mw.sum()) * spread(first)
