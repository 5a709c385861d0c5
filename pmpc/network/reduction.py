"""Removing branches of negative reactance by series and star equivalents.

Such a branch (a series capacitor, or a leg of a transformer's star) usually gives the Laplacian a
negative eigenvalue, and the damped swing model diverges along it. Eliminating the bus between the
branch and its neighbours removes that eigenvalue and keeps every other linearized flow exact.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmpc.basics.arrays import floats, ints
from pmpc.basics.errors import InputError, listing
from pmpc.basics.factorization import factorize
from pmpc.network.network import incidence, laplacian

Branch = tuple[int, int, float, float]  # start, end, susceptance, shift

_ROUNDS = 3  # of further elimination, where the first leaves the model unstable


class Mesh:
    """Branches between buses, with parallel ones merged, from which buses can be eliminated."""

    def __init__(self, branches: Iterable[tuple[int, int, float, float, float]]) -> None:
        """Each branch comes with its resistance."""
        self._heat: dict[tuple[int, int, float], float] = {}  # r b², which adds up in parallel
        self._susceptance: dict[tuple[int, int, float], float] = {}
        self._at: defaultdict[int, dict[tuple[int, int, float], None]] = defaultdict(dict)
        self.eliminated: dict[int, dict[int, float]] = {}
        for start, end, susceptance, shift, resistance in branches:
            self._add(start, end, susceptance, shift, resistance * susceptance**2)

    def branches(self) -> list[Branch]:
        return [(a, b, y, shift) for (a, b, shift), y in self._susceptance.items()]

    def resistances(self) -> list[float]:
        return [self._heat[key] / (y**2 or 1.0) for key, y in self._susceptance.items()]

    def negative(self) -> list[Branch]:
        return [branch for branch in self.branches() if branch[2] < 0]

    def _add(self, start: int, end: int, susceptance: float, shift: float, heat: float) -> None:
        key = (
            (end, start, -shift)
            if (end, start, -shift) in self._susceptance
            else (start, end, shift)
        )
        self._susceptance[key] = self._susceptance.get(key, 0.0) + susceptance
        self._heat[key] = self._heat.get(key, 0.0) + heat
        self._at[start][key] = self._at[end][key] = None

    def _legs(self, bus: int) -> Iterator[tuple[int, float, float]]:
        """(neighbour, susceptance, shift from the neighbour to the bus) of each branch here."""
        for start, end, shift in self._at[bus]:
            susceptance = self._susceptance[start, end, shift]
            yield (start, susceptance, shift) if end == bus else (end, susceptance, -shift)

    def _total(self, bus: int) -> float:
        return sum(susceptance for _, susceptance, _ in self._legs(bus))

    def _resonates(self, bus: int) -> bool:
        return abs(self._total(bus)) <= 1e-9 * sum(abs(y) for _, y, _ in self._legs(bus))

    def eliminate(self, bus: int) -> None:
        """Eliminate a bus by the star-mesh transform; with two branches, that is the series
        equivalent. The mesh has the star's losses at any angles; a branch of it may have r < 0."""
        if self._at[bus] and self._resonates(bus):
            raise InputError(f"the reactances at bus {bus} cancel exactly; correct one of them")
        legs, total = list(self._legs(bus)), self._total(bus)
        heats = [self._heat[key] for key in self._at[bus]]
        for key in self._at.pop(bus):
            del self._susceptance[key], self._heat[key]
            del self._at[key[1] if key[0] == bus else key[0]][key]
        heated = [(*leg, heat) for leg, heat in zip(legs, heats, strict=True)]
        for (a, y_a, shift_a, h_a), (b, y_b, shift_b, h_b) in combinations(heated, 2):
            if a != b:
                y = y_a * y_b / total
                heat = (h_a * y_b + h_b * y_a - y * sum(heats)) / total
                self._add(a, b, y, shift_a - shift_b, heat)
        shares: dict[int, float] = defaultdict(float)
        for neighbour, susceptance, _ in legs:
            shares[neighbour] += susceptance / total
        self.eliminated[bus] = dict(shares)

    def shares(self) -> dict[int, dict[int, float]]:
        """For each eliminated bus, in order, how its power divides among the buses that remain."""
        final: dict[int, dict[int, float]] = {}
        for bus in reversed(self.eliminated):
            final[bus] = defaultdict(float)
            for neighbour, share in self.eliminated[bus].items():
                for target, part in final.get(neighbour, {neighbour: 1.0}).items():
                    final[bus][target] += share * part
        return {bus: dict(final[bus]) for bus in self.eliminated}

    def reduce(self, keep: Collection[int], loaded: Collection[int]) -> None:
        """Eliminate buses outside `keep` until the Laplacian has no negative eigenvalue. Where
        either end of a branch will do, one that is not `loaded` goes."""
        while self._eliminate_ends(keep, loaded, only_inner=True):
            pass
        for _ in range(_ROUNDS):
            if self.is_stable() or not self._eliminate_ends(keep, loaded, only_inner=False):
                break

    def _eliminate_ends(
        self, keep: Collection[int], loaded: Collection[int], only_inner: bool
    ) -> bool:
        """Eliminate one end of each negative branch, and return whether any bus went. An inner end
        lies in series, or has a negative sum of susceptances."""

        def inner(bus: int) -> bool:
            return len(self._at[bus]) <= 2 or self._total(bus) < 0

        def reluctance(bus: int) -> tuple[bool, bool, int, int]:
            return self._total(bus) > 0, bus in loaded, len(self._at[bus]), bus

        before = len(self.eliminated)
        for start, end, _, shift in self.negative():
            if self._susceptance.get((start, end, shift), 0) >= 0:
                continue
            ends = [
                bus
                for bus in (start, end)
                if bus not in keep and not self._resonates(bus) and (inner(bus) or not only_inner)
            ]
            if ends:
                self.eliminate(min(ends, key=reluctance))
        return len(self.eliminated) > before

    def is_stable(self) -> bool:
        if not self.negative():
            return True
        start, end, susceptance, _ = zip(*self.branches(), strict=True)
        buses, ends = np.unique([start, end], return_inverse=True)
        matrix = laplacian(incidence(ints(ends[0]), ints(ends[1]), len(buses)), floats(susceptance))
        firsts = np.unique(connected_components(matrix)[1], return_index=True)[1]
        free = np.delete(np.arange(len(buses)), firsts)
        try:
            return bool((factorize(matrix[free][:, free]).U.diagonal() > 0).all())
        except RuntimeError:
            return False

    def require_stable(self, name: str) -> None:
        if not self.is_stable():
            left = listing(f"{a}-{b}" for a, b, _, _ in sorted(self.negative(), key=lambda x: x[2]))
            raise InputError(
                f"{name}: the negative reactance of {left} has no series or star equivalent and "
                "makes the swing model diverge; merge it with the line it compensates, or take it "
                "out of service"
            )
