"""Names for the array types in use."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = Ints | slice  # what `selection` gives
Records: TypeAlias = Any  # what `records` gives
Record: TypeAlias = Any  # one of its rows


def floats(values: Any) -> Floats:
    """A fresh array of the one layout for which the compiled kernels are built."""
    return np.array(values, dtype=np.float64, order="C")


def ints(values: Any) -> Ints:
    """A fresh array of indices, in the one layout for which the compiled kernels are built."""
    return np.array(values, dtype=np.int64, order="C")


def unsigned(values: Any) -> Any:
    """Indices for the hottest loops. Without a sign, none is tested for counting from the end."""
    return np.array(values, dtype=np.uint32, order="C")


def records(kind: Any, rows: Iterable[tuple[float, ...]]) -> Records:
    """A table whose rows have the fields of a NamedTuple of floats. A kernel reads and writes them
    by name, as `table[i].lag_s`, and numpy takes a column as `table["lag_s"]`."""
    return np.array([*map(tuple, rows)], dtype=[(name, np.float64) for name in kind._fields])


def one_hot(positions: Ints, width: int) -> Floats:
    """A row for each position, which is 1 there and 0 elsewhere."""
    rows = np.zeros((len(positions), width))
    rows[np.arange(len(positions)), positions] = 1
    return rows


def selection(places: Sequence[int]) -> Selection:
    """An index for these places: a slice if they follow each other, which copies nothing."""
    first = places[0] if places else 0
    if list(places) == list(range(first, first + len(places))):
        return slice(first, first + len(places))
    return ints(places)
