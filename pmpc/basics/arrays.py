"""Names for the array types in use."""

from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, Generic, NamedTuple, TypeAlias, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


class ArrayKind(NamedTuple):
    dtype: Any
    dimensions: int
    is_read_only: bool = False


# The arrays that a kernel works on. Each is contiguous, with its last index running fastest.
Vector: TypeAlias = Annotated[Floats, ArrayKind(np.float64, 1)]
Given: TypeAlias = Annotated[Floats, ArrayKind(np.float64, 1, is_read_only=True)]
Matrix: TypeAlias = Annotated[Floats, ArrayKind(np.float64, 2)]
Cube: TypeAlias = Annotated[Floats, ArrayKind(np.float64, 3)]
Flags: TypeAlias = Annotated[Bools, ArrayKind(np.bool_, 1)]
Integers: TypeAlias = Annotated[Ints, ArrayKind(np.int64, 1)]
IntegerMatrix: TypeAlias = Annotated[Ints, ArrayKind(np.int64, 2)]
# Without a sign, an index is not tested for counting from the end, which is faster.
Indices: TypeAlias = Annotated[NDArray[Any], ArrayKind(np.uint32, 1)]
ComplexVector: TypeAlias = Annotated[NDArray[np.complex128], ArrayKind(np.complex128, 1)]

Fields = TypeVar("Fields")


class Table(Generic[Fields]):
    """The annotation of an array whose rows have the fields of a NamedTuple. `records` makes one.

    A kernel reads and writes `table[i].lag_s`, and numpy takes a column as `table["lag_s"]`.
    """

    __getitem__: Any
    __setitem__: Any
    __len__: Any
    __iter__: Any
    __array__: Any
    copy: Any


class Record(Generic[Fields]):
    """The annotation of one row of a `Table`."""

    def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None: ...


def floats(values: Any) -> Floats:
    """A fresh array of the one layout for which the compiled kernels are built."""
    return np.array(values, dtype=np.float64, order="C")


def ints(values: Any) -> Ints:
    """A fresh array of integers, in the one layout for which the compiled kernels are built."""
    return np.array(values, dtype=np.int64, order="C")


def unsigned(values: Any) -> Any:
    """A fresh array of `Indices`."""
    return np.array(values, dtype=np.uint32, order="C")


@cache
def dtype_of(kind: Any) -> np.dtype[Any]:
    """The numpy type of a `Record` with the fields of this NamedTuple."""
    assert not any(hasattr(np.record, name) for name in kind._fields), "numpy would hide the field"
    return np.dtype((np.record, np.dtype(list(get_type_hints(kind).items()), align=True)))


def records(kind: Any, rows: Iterable[tuple[Any, ...]]) -> Any:
    """A `Table` with these rows."""
    return np.array([*map(tuple, rows)], dtype=dtype_of(kind))


def blank_records(kind: Any, count: int) -> Any:
    """A `Table` whose rows have the defaults of their NamedTuple."""
    return records(kind, [kind()]).repeat(count)


def one_hot(positions: Ints, width: int) -> Floats:
    """A row for each position, which is 1 there and 0 elsewhere."""
    rows = np.zeros((len(positions), width))
    rows[np.arange(len(positions)), positions] = 1
    return rows
