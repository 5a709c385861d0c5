"""One grid at many hours: the snapshots of a table of dispatch, or of a PyPSA network."""

from abc import ABC, abstractmethod
from contextlib import suppress
from difflib import get_close_matches

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.grids.grid import Grid


class Snapshots(ABC):
    source: str
    names: list[str]

    @abstractmethod
    def grid(self, at: int) -> Grid:
        """At the snapshot in this place. Raises InputError if that one cannot be run."""

    def place(self, name: str) -> int:
        """A time may be written in another way than the source has it."""
        if (name := " ".join(name.split())) in self.names:
            return self.names.index(name)
        with suppress(ValueError, TypeError):
            same = (times_of(self.names) == times_of([name])[0]).nonzero()[0]
            if len(same) == 1:
                return int(same[0])
        [nearest] = get_close_matches(name, self.names, n=1, cutoff=0)
        raise InputError(
            f"network.snapshot: {self.source} has no snapshot '{name}'; the nearest is '{nearest}'"
        )


def times_of(names: list[str]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(names, format="ISO8601", utc=True))
