"""One grid at many hours: the snapshots of a table of dispatch, or of a PyPSA network."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.grids.grid import Grid

_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "")
_CLOCKS = ("", "%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p", "%I %p")
_OFFSET = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|[+-]\d\d(:?\d\d)?)$")
TURNS = (" (first)", " (second)")  # of an hour that comes twice, as summer time ends


class Snapshots(ABC):
    source: str
    names: list[str]
    weights_h: list[float]  # the hours that each stands for
    first = 0  # the index of the snapshot that is taken by default

    @abstractmethod
    def grid(self, at: int) -> Grid:
        """The grid at the snapshot with index `at`. Raises InputError if it cannot be run."""

    def place(self, name: str) -> int:
        """The index of the named snapshot. A time may be written differently from the source. One
        without an offset from UTC is by the source's own clock."""
        if (name := " ".join(name.split())) in self.names:
            return self.names.index(name)
        times = [without_turn(each) for each in self.names]
        if not _OFFSET.search(name):
            times = [_OFFSET.sub(r"\1", each) for each in times]
        wanted = [each[0] for each in readings([name])]
        same = sorted({int(at) for own in readings(times) for at in own.isin(wanted).nonzero()[0]})
        if len(same) == 1:
            return same[0]
        if same:
            fitting = " and ".join(f"'{self.names[at]}'" for at in same[:2])
            raise InputError(f"network.snapshot: '{name}' fits both {fitting}; name one of them")
        [nearest] = get_close_matches(name, self.names, n=1, cutoff=0)
        raise InputError(
            f"network.snapshot: {self.source} has no snapshot '{name}'; the nearest is '{nearest}'"
        )


def without_turn(name: str) -> str:
    return name.removesuffix(TURNS[0]).removesuffix(TURNS[1])


def readings(names: list[str]) -> Iterator[pd.DatetimeIndex]:
    """The names as times, in each way that fits all of them."""
    formats = (f"{day} {clock}".strip() for day in _DAYS for clock in _CLOCKS if day or clock)
    for written in ("ISO8601", *formats):
        with suppress(ValueError):
            yield pd.to_datetime(names, format=written, utc=True)
    with suppress(ValueError, OverflowError):  # as a spreadsheet counts its days
        days = pd.to_datetime(
            [float(name) for name in names], unit="D", origin="1899-12-30", utc=True
        )
        yield days.round("s")


def comes_twice(names: list[str], at: int, again: int) -> bool:
    """Whether a time that is repeated at these two places is the hour by which clocks go back. That
    is in the night of a weekend in spring or autumn, with less than an hour between the two."""
    for times in readings(names[at : again + 1]):
        time, is_near = times[0], abs(times - times[0]) < pd.Timedelta(hours=1)
        is_due = time.month in (2, 3, 4, 9, 10, 11) and time.dayofweek >= 5
        if is_due and is_near.all() and not 4 <= time.hour < 23 and ":" in names[at]:
            return True
    return False
