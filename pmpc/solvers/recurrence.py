"""Any square sparse system of equations, as a list of sums that one small loop works through."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pmpc.basics.arrays import Floats, Integers, Ints, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import Sums, sums_of

_LANES = 16  # columns of a response that are worked out at once
_SINGULAR = 1e-13  # a pivot below this, in rows whose largest entry is 1


class Singular(Exception):
    """The equations leave this unknown open."""

    def __init__(self, unknown: int) -> None:
        self.unknown = unknown


@dataclass(frozen=True, eq=False)
class Recurrence:
    """A vector of values, of which the first are known. Each row of `sums` gives one of the others
    from values before it."""

    sums: sparse.csr_array

    @property
    def known(self) -> int:
        return int(self.sums.shape[1] - self.sums.shape[0])

    @cached_property
    def rows(self) -> Sums:
        """The sums as `fill` takes them."""
        return sums_of(self.sums)

    def response(self, outputs: sparse.csr_array, sources: Ints) -> Floats:
        """How each output (rows, over the values) moves with each of some known values."""
        found = np.empty((outputs.shape[0], len(sources)))
        for first in range(0, len(sources), _LANES):
            some = sources[first : first + _LANES]
            lanes = np.zeros((self.sums.shape[1], _LANES))
            lanes[some, np.arange(len(some))] = 1
            fill_lanes(self.rows, lanes)
            found[:, first : first + _LANES] = (outputs @ lanes)[:, : len(some)]
        return found

    def sparse_response(self, outputs: sparse.csr_array) -> sparse.csr_array:
        """How each output moves with every known value, as a sparse matrix. It is meant for outputs
        that lie few sums away from the known values."""
        step = sparse.vstack([sparse.eye_array(self.known, self.sums.shape[1]), self.sums], "csr")
        while outputs.indices.max(initial=-1) >= self.known:
            outputs = outputs @ step
        return outputs[:, : self.known]


def solving(on_known: sparse.csr_array, on_unknown: sparse.csr_array) -> tuple[Recurrence, Ints]:
    """Solve  on_known · w + on_unknown · x = 0,  in which `on_unknown` has no zero on its diagonal.
    Returns the recurrence from w, and the place of each x among its values.

    Only unknowns that depend on one another, as those of one implicit step do, are factorized
    together. So the factors fill in no further than one step's would.
    """
    count, known = on_known.shape
    entries = on_unknown.tocoo()
    block = connected_components(on_unknown, connection="strong")[1]
    inner = block[entries.row] == block[entries.col]
    blocks, outer = (
        sparse.csr_array(
            (entries.data[part], (entries.row[part], entries.col[part])), entries.shape
        )
        for part in (inner, ~inner)
    )
    scale = sparse.diags_array(1 / np.maximum.reduceat(np.abs(blocks.data), blocks.indptr[:-1]))
    lu = _factors(scale @ blocks)

    # With L U x = right side, first y = U x / diag(U) and then x, each in the order of the pivots.
    pivots = lu.U.diagonal()
    over = sparse.diags_array(1 / pivots)
    right = -(scale @ sparse.hstack([on_known, outer[:, np.argsort(lu.perm_c)]], "csr"))
    below = -sparse.tril(lu.L, k=-1) @ sparse.diags_array(pivots)
    forward = (over @ sparse.hstack([right[np.argsort(lu.perm_r)], below])).tocsr()
    backward = sparse.hstack(
        [sparse.csr_array((count, known)), -over @ sparse.triu(lu.U, k=1), sparse.eye_array(count)],
        "csr",
    )
    sums = sparse.vstack([backward, forward], "csr")

    # An x that is only a copy of its y needs no sum of its own.
    copies = known + np.flatnonzero(np.diff(backward.indptr) == 1)
    home = np.arange(known + 2 * count)
    home[copies] += count
    sums.indices = home[sums.indices]
    depth = np.full(2 * count, -1)
    seen, path, deepest = np.zeros((3, 2 * count), dtype=np.int64)
    find_depths(sums_of(sums), known, seen, path, deepest, depth)
    kept = np.setdiff1d(np.arange(2 * count), copies - known)
    # Sums of one length follow each other, which spares the loop most wrong guesses at a branch.
    order = kept[np.lexsort((np.diff(sums.indptr)[kept], depth[kept]))]
    place = np.arange(known + 2 * count)
    place[known + order] = known + np.arange(len(order))
    sums = sums[order]
    ordered = (sums.data, place[sums.indices], sums.indptr)
    recurrence = Recurrence(sparse.csr_array(ordered, shape=(len(order), known + len(order))))
    return recurrence, place[home[known + lu.perm_c]]


def _factors(blocks: sparse.csr_array) -> Any:
    try:
        lu = splu(sparse.csc_array(blocks), diag_pivot_thresh=0.1, relax=1, panel_size=1)
    except RuntimeError:  # which does not say where
        lu = splu(sparse.csc_array(blocks + 1e-15 * sparse.eye_array(blocks.shape[0])))
        raise Singular(int(np.abs(lu.U.diagonal())[lu.perm_c].argmin())) from None
    pivots = np.abs(lu.U.diagonal())[lu.perm_c]
    if pivots.min() < _SINGULAR:
        raise Singular(int(pivots.argmin()))
    return lu


@kernel
def fill(sums: Sums, values: Vector) -> None:
    """Work out every value after the known ones."""
    starts, sources, weights = sums.starts, sums.sources, sums.weights
    out = values[len(values) - len(starts) + 1 :]
    for row in range(len(out)):
        at, stop = starts[row], starts[row + 1]
        total = 0.0
        if stop == at + 3:  # as most sums are, and without a loop they take half the time
            total += weights[at] * values[sources[at]]
            total += weights[at + 1] * values[sources[at + 1]]
            total += weights[at + 2] * values[sources[at + 2]]
        else:
            for term in range(at, stop):
                total += weights[term] * values[sources[term]]
        out[row] = total


@kernel
def fill_lanes(sums: Sums, lanes: Matrix) -> None:
    """As `fill`, for a vector of values in each column. Those that are not known must be 0."""
    known = len(lanes) - len(sums.starts) + 1
    for row in range(len(sums.starts) - 1):
        total = lanes[known + row]
        for at in range(sums.starts[row], sums.starts[row + 1]):
            weight, source = sums.weights[at], lanes[sums.sources[at]]
            for lane in range(_LANES):
                total[lane] += weight * source[lane]


@kernel
def find_depths(
    sums: Sums, known: int, seen: Integers, path: Integers, deepest: Integers, depth: Integers
) -> None:
    """Fill in the longest chain of sums that leads to each, by a search without recursion.

    `depth` starts at −1, and the three arrays before it at 0.
    """
    for root in range(len(depth)):
        path[0] = root
        top = 0
        while top >= 0:
            row = path[top]
            term = sums.starts[row] + seen[row]
            if term == sums.starts[row + 1]:
                depth[row] = deepest[row]
                top -= 1
                continue
            source = int(sums.sources[term]) - known
            if source >= 0 and depth[source] < 0:
                top += 1
                path[top] = source
            else:
                deepest[row] = max(deepest[row], depth[source] + 1 if source >= 0 else 0)
                seen[row] += 1
