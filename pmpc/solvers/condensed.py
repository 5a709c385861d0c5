"""A compiled problem with its states eliminated: a dense QP in which only bounds change."""

from math import inf
from typing import Any

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Indices, Integers, Ints, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import set_all
from pmpc.basics.structs import Struct
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.qp import DenseQp
from pmpc.solvers.working_set import Layout

# A row that the inputs move by less than this, against the largest row, is taken as constant.
_NEGLIGIBLE = 1e-13


class Slots(Struct):
    """What the kernels need of a `Condensed`."""

    columns: Indices
    target: Integers
    scale: Vector


class Condensed:
    """Rows that differ only in scale and bounds share one slot, a row in one decision becomes
    that decision's bound, and a row that no decision moves is only checked.

    `target` gives each compiled row's slot, decisions first, or −1. `scale` is the row's value
    for each unit of that slot.
    """

    def __init__(self, compiled: Compiled, columns: Ints) -> None:
        """Decisions outside `columns` are held at zero."""
        self.columns = columns
        sources, first_state = compiled.decisions.start + columns, compiled.decisions.stop
        bodies = compiled.rows[
            :, np.append(sources, np.arange(first_state, compiled.rows.shape[1]))
        ]
        bodies.sort_indices()

        self.target, self.scale = np.full(bodies.shape[0], -1), np.ones(bodies.shape[0])
        moves, width = compiled.shape
        ends = range(2 * moves * width, (2 * moves + 1) * width)  # which nothing bounds
        slots: dict[bytes, int] = {}
        firsts: list[int] = []
        for row, (start, stop) in enumerate(zip(bodies.indptr, bodies.indptr[1:], strict=False)):
            indices, values = bodies.indices[start:stop], bodies.data[start:stop]
            if not len(values) or row in ends:
                continue
            self.scale[row] = values[0]
            if len(values) == 1 and indices[0] < len(columns):
                self.target[row] = indices[0]
                continue
            slot = slots.setdefault(indices.tobytes() + (values / values[0]).tobytes(), len(slots))
            firsts += [row] * (slot == len(firsts))
            self.target[row] = len(columns) + slot

        distinct = sparse.diags_array(1 / self.scale[firsts]) @ compiled.rows[firsts]
        dense = compiled.dynamics.response(distinct, sources)
        # A cost such as (u − π)² is not strictly convex while π counts as a decision. So each
        # pinned decision gets its square once more, which only adds a known amount to the cost.
        hessian, (pinned, self._pinned_to) = compiled.hessian, compiled.pinned.T
        self._added = hessian.diagonal()[pinned]
        if len(pinned):
            hessian = hessian + sparse.csr_array((self._added, (pinned, pinned)), hessian.shape)
        self.qp = DenseQp(
            hessian=hessian[columns][:, columns],
            gradient=compiled.gradient[columns],
            rows=self._normalized(dense),
        )
        self.slots = Slots(columns, self.target, self.scale)
        self._sources, self._stability_rows = compiled.sources, ends.stop
        self._count = len(columns) + len(self.qp.rows)

    def surplus(self, values: Floats) -> float:
        """By how much the QP's cost exceeds the model's, with these values of the parameters."""
        return float(self._added @ values[self._pinned_to] ** 2 / 2)

    def _normalized(self, dense: Floats) -> Floats:
        """Unit rows. An input moves a frequency by some 1e-4, which solvers take for nothing."""
        norms = np.linalg.norm(dense, axis=1)
        moved = norms > _NEGLIGIBLE * min(1.0, norms.max(initial=0))
        count = len(self.columns)
        general = self.target >= count
        slot = self.target[general] - count
        self.scale[general] *= np.where(moved, norms, 1.0)[slot]
        self.target[general] = np.where(moved, count + np.cumsum(moved) - 1, -1)[slot]
        dense = dense[moved]
        dense /= norms[moved, None]
        return dense

    def layout(self) -> Layout:
        """How the slots lie along the horizon, going by the rows' names, whose last index is the
        step. Thresholds seldom bind."""
        following, family = np.arange(self._count), np.arange(self._count)
        earlier: dict[tuple[str, Any], tuple[int, int]] = {}
        for (name, key), slot in zip(self._sources, self.target.tolist(), strict=True):
            if slot >= 0 and isinstance(key, tuple):
                step, before = earlier.get((name, key[:-1]), (key[-1], slot))
                earlier[name, key[:-1]], family[slot] = (key[-1], slot), family[before]
                same_kind = (slot < len(self.columns)) == (before < len(self.columns))
                if isinstance(step, int) and key[-1] == step + 1 and same_kind:
                    following[before] = slot
        standing = np.isin(np.arange(len(family)), self.target[self._stability_rows :])
        return Layout(following, family, standing)

    def bounds(
        self, lower: Floats, upper: Floats, offset: Floats, tolerance: float
    ) -> tuple[int, Floats, Floats]:
        """What `fold` returns, and the QP's lower and upper bounds."""
        low, high = np.empty((2, self._count))
        return fold(self.slots, lower, upper, offset, tolerance, low, high), low, high


@kernel
def fold(
    slots: Slots,
    lower: Vector,
    upper: Vector,
    offset: Vector,
    tolerance: float,
    low: Vector,
    high: Vector,
) -> int:
    """Turn the bounds of the compiled rows into the QP's `low` and `high`, given the rows' values
    at z = 0. Returns a row that cannot be met whatever the decisions, or −1."""
    set_all(low, -inf)
    set_all(high, inf)
    for row in range(len(slots.target)):
        slot, scale = slots.target[row], slots.scale[row]
        least, most = lower[row] - offset[row], upper[row] - offset[row]
        if slot < 0:
            if least > tolerance or most < -tolerance:
                return row
            continue
        inverse = 1 / scale
        low[slot] = max(low[slot], (least if scale > 0 else most) * inverse)
        high[slot] = min(high[slot], (most if scale > 0 else least) * inverse)
        if low[slot] > high[slot]:
            if (low[slot] - high[slot]) * abs(scale) > tolerance:
                return row
            high[slot] = low[slot]
    return -1
