"""One grid at many hours: the snapshots of a table of dispatch, or of a PyPSA network."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.grids.grid import Grid

_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S")


class Snapshots(ABC):
    source: str
    names: list[str]

    @abstractmethod
    def grid(self, at: int) -> Grid:
        """The grid at the snapshot with index `at`. Raises InputError if it cannot be run."""

    def place(self, name: str) -> int:
        """The index of the named snapshot. A time may be written differently from the source."""
        if (name := " ".join(name.split())) in self.names:
            return self.names.index(name)
        wanted = pd.to_datetime(name, format="ISO8601", utc=True, errors="coerce")
        same = {int(at) for times in _readings(self.names) for at in (times == wanted).nonzero()[0]}
        if len(same) == 1:
            return same.pop()
        [nearest] = get_close_matches(name, self.names, n=1, cutoff=0)
        raise InputError(
            f"network.snapshot: {self.source} has no snapshot '{name}'; the nearest is '{nearest}'"
        )


def _readings(names: list[str]) -> Iterator[pd.DatetimeIndex]:
    """The names as times, in each way that fits all of them."""
    for written in ("ISO8601", *(day + clock for day in _DAYS for clock in _CLOCKS)):
        with suppress(ValueError):
            yield pd.to_datetime(names, format=written, utc=True)
    with suppress(ValueError, OverflowError):  # as a spreadsheet counts its days
        days = pd.to_datetime(
            [float(name) for name in names], unit="D", origin="1899-12-30", utc=True
        )
        yield days.round("s")
