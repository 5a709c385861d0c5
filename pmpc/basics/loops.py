"""The few operations on numbers and vectors that all kernels share."""

from scipy import sparse

from pmpc.basics.arrays import Given, Indices, Matrix, Vector
from pmpc.basics.jit import kernel, reordering_kernel
from pmpc.basics.structs import Struct


class Sums(Struct):
    """A sparse matrix by rows. Each row is a weighted sum of some values."""

    starts: Indices  # where each row's terms start, and where the last row's end
    sources: Indices
    weights: Vector


def sums_of(matrix: object) -> Sums:
    rows = sparse.csr_array(matrix)
    return Sums(rows.indptr, rows.indices, rows.data)


@kernel
def row_sum(sums: Sums, row: int, values: Given) -> float:
    total = 0.0
    for at in range(sums.starts[row], sums.starts[row + 1]):
        total += sums.weights[at] * values[sums.sources[at]]
    return total


@kernel
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def sign(value: float) -> float:
    if value == 0:
        return 0.0
    return 1.0 if value > 0 else -1.0


@kernel
def copy(source: Given, target: Vector) -> None:
    """Write `source` into the start of `target`."""
    for at in range(len(source)):
        target[at] = source[at]


@kernel
def set_all(target: Vector, value: float) -> None:
    for at in range(len(target)):
        target[at] = value


@kernel
def is_zero(values: Given) -> bool:
    count = 0
    for at in range(len(values)):
        count += values[at] != 0
    return count == 0


@reordering_kernel
def dot(first: Given, second: Given) -> float:
    """The scalar product of `first` with the start of `second`."""
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total


@kernel
def add_times(factor: float, source: Given, target: Vector) -> None:
    """Add a multiple of `source` to the start of `target`."""
    for at in range(len(source)):
        target[at] += factor * source[at]


@kernel
def shift_in(latest: Given, history: Matrix) -> None:
    """Make `latest` the first row of a history, and drop its last."""
    for column in range(history.shape[1]):
        for row in range(len(history) - 1, 0, -1):
            history[row, column] = history[row - 1, column]
        history[0, column] = latest[column]
