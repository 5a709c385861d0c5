"""Inverters in the place of machines, and the grid-forming units in the swing model."""

from dataclasses import replace
from math import nan

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.components import kinds
from pmpc.components.ratings import capacity_mw
from pmpc.network.network import Forming, Network
from pmpc.network.options import ModelOptions
from pmpc.network.sources import SIZES

DEAD_END = 100.0  # the susceptance of a link without a machine, which carries nothing
_DEAD_DAMPING = 1e-3  # of its bus's, for the node of a unit that has tripped
_ROUNDING = 1e-6  # of a rating


def with_shares(
    machines: pd.DataFrame, options: ModelOptions, first_row: int
) -> tuple[pd.DataFrame, list[str]]:
    """Split each machine into its synchronous part and its shares of inverters.

    A machine becomes up to three rows with its bus and id, so that they trip together. The new rows
    are numbered from `first_row`. Returns the table, and notes for the user.
    """
    share, forming = options.inverter_share, options.forming_share
    if not share:
        unused = "network.forming_share has no effect without network.inverter_share."
        return machines, [unused] * bool(forming)
    is_split = kinds.having(machines, "TURBINE")
    if share == 1 and not forming and is_split[kinds.has_rotor(machines)].all():
        raise InputError(
            "network.inverter_share = 1 leaves no inertia; give a network.forming_share above 0"
        )
    whole = machines[is_split]
    blank = whole.assign(droop_pu=0.0, governor="", damping_pu=0.0, headroom_mw=0.0)
    inverters = [_part(blank.assign(kind="converter", inertia_s=0.0), share * (1 - forming))]
    if forming:
        inverters.append(_part(_as_forming(blank), share * forming))
    added = pd.concat(inverters, ignore_index=True)
    added.index += first_row
    table = pd.concat([machines[~is_split], _part(whole, 1 - share), added]).sort_index()
    said = f"{share:.0%} of each machine is an inverter"
    if forming:
        said += (
            f", of which {forming:.0%} is grid-forming, within its share of the machine's limits"
        )
    return table, [f"{said}."]


def _part(units: pd.DataFrame, share: float) -> pd.DataFrame:
    return units.assign(**units[SIZES] * share) if share else units[:0]


def _as_forming(units: pd.DataFrame) -> pd.DataFrame:
    output, rating = units.generation_mw, np.fmax(units.rating_mva, units.generation_mw.abs())
    unset = dict.fromkeys(("inertia_s", "droop_pu", "reactance_pu"), nan)
    forming = units.assign(
        kind="grid-forming",
        rating_mva=rating,
        max_mw=np.fmax(np.fmin(capacity_mw(units), rating), output),
        min_mw=np.fmin(units.min_mw.fillna(0.0), output) - _ROUNDING * rating,
        step_up_pu=0.0,
        **unset,
    )
    return with_headroom(kinds.filled(forming, "network.forming_share"), "network.forming_share")


def with_headroom(machines: pd.DataFrame, source: str) -> pd.DataFrame:
    """The table with the headroom of the grid-forming units filled in. Their dispatch must lie
    within their limits."""
    if not (forms := kinds.having(machines, "FORMS")).any():
        return machines
    for unit in machines[forms].itertuples():
        slack = _ROUNDING * unit.rating_mva
        if not unit.min_mw - slack <= unit.generation_mw <= unit.max_mw + slack:
            raise InputError(
                f"{source}: the grid-forming unit at bus {unit.bus}, id {unit.id}, would give "
                f"{unit.generation_mw:,.4g} MW, outside its min_mw and max_mw of "
                f"{unit.min_mw:,.4g} and {unit.max_mw:,.4g}"
            )
    room_mw = (machines.max_mw - machines.generation_mw).clip(lower=0)
    return machines.assign(headroom_mw=machines.headroom_mw.mask(forms, room_mw))


def with_forming(
    network: Network, running: pd.DataFrame, first: int, like: Network | None
) -> Network:
    """Add a node, numbered from `first`, and a link for each of these grid-forming units. A unit
    that is only in `like`, the network before a trip, becomes a dead end."""
    if like is None:
        rows, at = ints(running.index), network.positions(running.bus.tolist())
    else:
        rows, at = like.forming.unit, like.forming.at
    units, count, none = running.reindex(rows), len(network.buses), np.zeros(len(rows))
    base_mva, nodes, terminals = (
        network.base_mva,
        count + np.arange(len(rows)),
        network.terminal[at],
    )
    per_hz = units.rating_mva / (base_mva * network.nominal_hz)
    dead_damping = _DEAD_DAMPING * network.damping[terminals]
    damping = np.where(units.bus.isna(), dead_damping, units.damping_pu * per_hz)
    springs = (units.rating_mva / base_mva / units.reactance_pu).fillna(DEAD_END)
    least = (units.min_mw - units.generation_mw).clip(upper=0).fillna(-base_mva)
    limits_mw = floats([least, units.headroom_mw.fillna(base_mva)])
    start_mw = floats(units.generation_mw.fillna(0.0))
    return replace(
        network,
        buses=np.append(network.buses, first + np.arange(len(rows))),
        inertia=np.append(network.inertia, (2 * units.inertia_s * per_hz).fillna(0.0)),
        damping=np.append(network.damping, damping),
        injection_pu=np.append(network.injection_pu, none),
        dispatch_pu=np.append(network.dispatch_pu, none),
        largest_share=np.append(network.largest_share, units.bus.notna()),
        terminal=np.append(network.terminal, nodes),
        start=np.append(network.start, nodes),
        end=np.append(network.end, terminals),
        susceptance=np.append(network.susceptance, springs),
        shift_rad=np.append(network.shift_rad, none),
        resistance=np.append(network.resistance, none),
        damper=np.append(network.damper, none),
        forming=Forming(at, rows, start_mw / base_mva, limits_mw / base_mva),
    )


def following(network: Network, nodes: Ints) -> Network:
    """The network with the grid-forming units at `nodes` as dead ends, which follow their buses."""
    inertia, damping = network.inertia.copy(), network.damping.copy()
    inertia[nodes], damping[nodes] = 0.0, _DEAD_DAMPING * network.damping[: network.bus_count].max()
    return replace(network, inertia=inertia, damping=damping)
