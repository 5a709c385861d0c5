"""Buses by the names that their file gives them."""

from collections import defaultdict
from difflib import get_close_matches
from unicodedata import normalize

import pandas as pd

from pmpc.basics.errors import InputError, listing


def names_of(buses: pd.DataFrame) -> dict[int, str]:
    """The name of each bus, by its number. A name that only repeats the number is left out."""
    pairs = zip(buses.bus.tolist(), buses.name, strict=True)
    return {bus: name for bus, name in pairs if name not in ("", str(bus))}


def _folded(name: str) -> str:
    """Normalize a name's case and Unicode form, since an ü may be one character or two."""
    return normalize("NFC", name).casefold()


class BusNames:
    def __init__(self, buses: pd.DataFrame, grid: str) -> None:
        self._grid, self._numbers, self._names = grid, set(buses.bus.tolist()), names_of(buses)
        self._alike = defaultdict[str, list[int]](list)
        for bus, name in self._names.items():
            self._alike[_folded(name)].append(bus)

    def __bool__(self) -> bool:
        return bool(self._names)

    def number(self, name: str, key: str) -> int:
        """The number of the bus with this name. Letter case counts only between names that differ
        in nothing else."""
        name = " ".join(name.split())
        alike = self._alike.get(_folded(name), [])
        found = [bus for bus in alike if self._names[bus] == name] or alike
        if name.isdecimal() and int(name) in self._numbers:
            found = [int(name), *found]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{key}: '{name}' could be any of the buses {listing(found)} of {self._grid}; "
                "give the number, without quotes"
            )
        nearest = get_close_matches(_folded(name), self._alike, n=1, cutoff=0)[0]
        bus = self._alike[nearest][0]
        raise InputError(
            f"{key}: {self._grid} has no bus called '{name}'; the nearest is "
            f"'{self._names[bus]}', bus {bus}"
        )
