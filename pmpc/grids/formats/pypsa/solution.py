"""What a PyPSA network holds for one snapshot: its results if it is solved, or its set-points."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, listing

ELECTRIC = ("AC", "", "electricity")  # as a bus's carrier
PASSIVE = ("Line", "Transformer")
STORES = ("StorageUnit", "Store")
LINKS = ("Link", "Process")

_WHOLE = 1e-4  # a solver's tolerance on a whole number


class Commitment(NamedTuple):
    """How much of each component of one kind is on."""

    capacity: pd.Series  # that is on
    share: pd.Series  # of the capacity that is built
    modules: pd.Series  # that are on; 1 for a component without modules


def name_of(snapshot: Any) -> str:
    return " ".join(map(str, snapshot)) if isinstance(snapshot, tuple) else str(snapshot)


def solved_snapshots(network: Any) -> pd.Series:
    """Whether each snapshot has results. PyPSA fills one that it has not solved with zeros."""

    def any_power(*kinds: str) -> pd.Series:
        powers = (network.components[kind].dynamic["p"] for kind in kinds)
        rows = [each.reindex(network.snapshots).fillna(0).any(axis=1) for each in powers]
        return pd.Series(np.any(rows, axis=0), network.snapshots)

    served = any_power("Load")
    return any_power("Generator", *STORES) & (served | ~served.any())


class SolvedHour:
    def __init__(self, network: Any, snapshot: Any, name: str) -> None:
        """Without a `snapshot`, it takes the first that is solved."""
        is_solved = solved_snapshots(network)
        self.network, self.solved = network, bool(is_solved.any())
        self.snapshot = is_solved.idxmax() if snapshot is None else _one(network, snapshot, name)
        has_load = (self.value("Load", "p_set") * self.active("Load")).any()
        if self.solved and not is_solved[self.snapshot] and has_load:
            raise InputError(
                f"{name}: snapshot {name_of(self.snapshot)} has load but no results, where other "
                "snapshots have; solve it too"
            )

    def table(self, kind: str) -> pd.DataFrame:
        known = kind in self.network.all_components
        return self.network.components[kind].static if known else pd.DataFrame()

    def value(self, kind: str, attribute: str, default: float = 0.0) -> pd.Series:
        """An attribute at this snapshot: from its time series if it has one, else from the table.
        An export leaves out a series that has its `default` throughout."""
        table = self.table(kind)
        static = table[attribute] if attribute in table else pd.Series(default, table.index)
        series = self.network.components[kind].dynamic.get(attribute)
        varying = pd.Series(dtype=float) if series is None else series.loc[self.snapshot]
        return (
            varying.reindex(table.index).astype(float).fillna(static.astype(float)).fillna(default)
        )

    def active(self, kind: str) -> pd.Series:
        period = self.snapshot[0] if isinstance(self.snapshot, tuple) else None
        return self.network.components[kind].get_active_assets(period).astype(bool)

    def given_mw(self, kind: str) -> pd.Series:
        """The power that each component of this kind gives to its bus."""
        power = self.value(kind, "p" if self.solved and kind != "Load" else "p_set")
        return power * self.table(kind).sign * self.active(kind)

    def gain(self, kind: str, port: str) -> pd.Series:
        """What each link or process gives the bus at this port, for each MW of its own power."""
        if (kind, port) == ("Link", "0"):
            return pd.Series(-1.0, self.table(kind).index)
        return self.value(
            kind, f"rate{port}" if kind == "Process" else "efficiency" + port * (port != "1")
        )

    def taken_mw(self, kind: str, port: str) -> pd.Series:
        """What each link or process takes from the bus at this port."""
        if self.solved:
            return self.value(kind, f"p{port}") * self.active(kind)
        return -self.value(kind, "p_set") * self.gain(kind, port) * self.active(kind)

    def commitment(self, kind: str) -> Commitment:
        """A status counts the modules that are on. Without modules it is 0 or 1, or under a relaxed
        commitment the share that is on."""
        table = self.table(kind)
        if "p_nom" not in table:
            return Commitment(*[pd.Series(1.0, table.index)] * 3)
        optimized = self.solved and table.p_nom_opt.any()
        built = table.p_nom_opt.where(table.p_nom_extendable & optimized, table.p_nom)
        module, status = self.value(kind, "p_nom_mod"), self.value(kind, "status", default=1.0)
        status = status.mask((status - status.round()).abs() < _WHOLE, status.round())
        is_committed = self.value(kind, "committable").astype(bool) & optimized
        on = built.mask(
            is_committed, (module.where(module > 0, built) * status).where(status > 0, 0)
        )
        modules = (on / module).where((module > 0) & np.isfinite(on), 1.0).round(6).clip(lower=1)
        share = (on / built).where(built > 0, status).where(is_committed, 1.0).fillna(1.0)
        return Commitment(on, share.clip(0, 1), modules)

    @cached_property
    def is_wired(self) -> pd.Series:
        """Whether each bus has a line or a transformer."""
        ends = [bus for kind in PASSIVE for bus in (*self.table(kind).bus0, *self.table(kind).bus1)]
        return pd.Series(self.table("Bus").index.isin(ends), self.table("Bus").index)

    @cached_property
    def is_electric(self) -> pd.Series:
        carriers = self.table("Bus").carrier
        return carriers.isin(ELECTRIC) | (self.is_wired & (carriers != "DC"))


def _one(network: Any, given: Any, name: str) -> Any:
    snapshots = network.snapshots
    try:
        found = snapshots[snapshots.get_loc(given)]
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = snapshots[:0]
    if isinstance(found, pd.Index) and len(found) != 1:
        known = listing(map(name_of, snapshots), 3)
        raise InputError(f"{name} has no single snapshot {given!r}; it has {known}")
    return found[0] if isinstance(found, pd.Index) else found
