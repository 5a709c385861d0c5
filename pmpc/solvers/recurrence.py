"""Any square sparse system of equations, as a list of sums that one small loop works through."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pmpc.basics.arrays import Floats, Ints, floats, ints, unsigned
from pmpc.basics.jit import kernel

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
    def arrays(self) -> tuple[Ints, Ints, Floats]:
        """The sums as the three arrays that `fill` takes."""
        return unsigned(self.sums.indptr), unsigned(self.sums.indices), floats(self.sums.data)

    def response(self, outputs: sparse.csr_array, sources: Ints) -> Floats:
        """How each output (rows, over the values) moves with each of some known values."""
        found = np.empty((outputs.shape[0], len(sources)))
        for first in range(0, len(sources), _LANES):
            some = sources[first : first + _LANES]
            lanes = np.zeros((self.sums.shape[1], _LANES))
            lanes[some, np.arange(len(some))] = 1
            _fill_lanes(*self.arrays, lanes)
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
    depth = _depths(ints(sums.indptr), ints(sums.indices), known)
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
def fill(starts: Ints, sources: Ints, weights: Floats, values: Floats) -> None:
    """Work out every value after the known ones."""
    out = values[len(values) - len(starts) + 1 :]
    at, one = np.uint64(0), np.uint64(1)
    for row in range(len(out)):
        total, stop = 0.0, starts[row + 1]
        if stop - at >= 3:  # most sums have three terms, which the compiler unrolls
            for _ in range(3):
                total += weights[at] * values[sources[at]]
                at += one
        while at < stop:
            total += weights[at] * values[sources[at]]
            at += one
        out[row] = total


@kernel
def _fill_lanes(starts: Ints, sources: Ints, weights: Floats, lanes: Floats) -> None:
    known, total = len(lanes) - len(starts) + 1, np.empty(_LANES)
    for row in range(len(starts) - 1):
        total[:] = 0.0
        for at in range(starts[row], starts[row + 1]):
            for lane in range(_LANES):
                total[lane] += weights[at] * lanes[sources[at], lane]
        for lane in range(_LANES):
            lanes[known + row, lane] = total[lane]


@kernel
def _depths(starts: Ints, sources: Ints, known: int) -> Ints:
    """The longest chain of sums that leads to each, by a search in depth without recursion."""
    count = len(starts) - 1
    depth, reached, path = np.full(count, -1), starts[:-1].copy(), np.empty(count, np.int64)
    deepest = np.zeros(count, np.int64)
    for root in range(count):
        path[0] = root
        top = 0
        while top >= 0:
            row = path[top]
            if reached[row] == starts[row + 1]:
                depth[row] = deepest[row]
                top -= 1
                continue
            source = sources[reached[row]] - known
            if source >= 0 and depth[source] < 0:
                top += 1
                path[top] = source
            else:
                deepest[row] = max(deepest[row], depth[source] + 1 if source >= 0 else 0)
                reached[row] += 1
    return depth
