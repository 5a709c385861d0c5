"""A compiled problem with its states eliminated: a dense QP in which only bounds change."""

from math import inf

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.qp import DenseQp

# A row that the inputs move by less than this, against the largest row, is taken as constant.
_NEGLIGIBLE = 1e-13


class Condensed:
    """Rows that differ only in scale and bounds share one slot, a row in one decision becomes
    that decision's bound, and a row that no decision moves is only checked.

    `target` gives each compiled row's slot, decisions first, or −1. `scale` is the row's value
    for each unit of that slot.
    """

    def __init__(self, compiled: Compiled, columns: Ints) -> None:
        """Decisions outside `columns` are held at zero."""
        self.columns = columns
        rows = compiled.rows
        states = np.concatenate([states for _, states in compiled.stages])
        bodies = sparse.hstack([rows.on_decisions[:, columns], rows.on_signals[:, states]]).tocsr()
        bodies.sort_indices()

        self.target, self.scale = np.full(bodies.shape[0], -1), np.ones(bodies.shape[0])
        slots: dict[bytes, int] = {}
        firsts: list[int] = []
        for row, (start, stop) in enumerate(zip(bodies.indptr, bodies.indptr[1:], strict=False)):
            indices, values = bodies.indices[start:stop], bodies.data[start:stop]
            if not len(values):
                continue
            self.scale[row] = values[0]
            if len(values) == 1 and indices[0] < len(columns):
                self.target[row] = indices[0]
                continue
            slot = slots.setdefault(indices.tobytes() + (values / values[0]).tobytes(), len(slots))
            firsts += [row] * (slot == len(firsts))
            self.target[row] = len(columns) + slot

        distinct = sparse.csr_array(bodies[firsts].multiply(1 / self.scale[firsts, None]))
        dense = distinct[:, : len(columns)].toarray()
        _add_response(dense[:, : compiled.input_count], distinct[:, len(columns) :], compiled)
        self.qp = DenseQp(
            hessian=compiled.hessian[columns][:, columns],
            gradient=compiled.gradient[columns],
            rows=self._normalized(dense),
        )
        self.lower = np.empty(len(columns) + len(self.qp.rows))
        self.upper = np.empty_like(self.lower)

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

    def set_bounds(self, lower: Floats, upper: Floats, offset: Floats, tolerance: float) -> int:
        """Turn the compiled rows' bounds into the QP's, given the rows' values at z = 0.
        Returns a row that cannot be met whatever the decisions, or −1."""
        return _fold(
            lower, upper, offset, self.target, self.scale, tolerance, self.lower, self.upper
        )


def _add_response(out: Floats, on_states: sparse.csr_array, compiled: Compiled) -> None:
    """Add how rows in the states move with the inputs. The dynamics are solved one step at a time
    with a sparse factorization, so only one step's states are ever dense."""
    dynamics, by_state = compiled.dynamics, on_states.tocsc()
    width = compiled.input_count // len(compiled.stages)
    previous, moved, done = ints([]), floats(np.empty((0, 0))), 0
    for k, (equations, states) in enumerate(compiled.stages):
        block, acting = dynamics.on_signals[equations], (k + 1) * width
        forcing = dynamics.on_decisions[equations][:, :acting].toarray()
        forcing[:, : acting - width] += block[:, previous] @ moved
        moved = -splu(block[:, states].tocsc()).solve(forcing)
        readers = by_state[:, done : done + len(states)].tocsr()
        touched = np.flatnonzero(np.diff(readers.indptr))
        out[touched, :acting] += readers[touched] @ moved
        previous, done = states, done + len(states)


@kernel
def _fold(
    lower: Floats,
    upper: Floats,
    offset: Floats,
    target: Ints,
    scale: Floats,
    tolerance: float,
    low: Floats,
    high: Floats,
) -> int:
    low[:] = -inf
    high[:] = inf
    for row in range(len(target)):
        a, b, slot = lower[row] - offset[row], upper[row] - offset[row], target[row]
        if slot < 0:
            if a > tolerance or b < -tolerance:
                return row
            continue
        if scale[row] < 0:
            a, b = b, a
        inverse = 1 / scale[row]
        low[slot] = max(low[slot], a * inverse)
        high[slot] = min(high[slot], b * inverse)
        if low[slot] > high[slot]:
            if (low[slot] - high[slot]) * abs(scale[row]) > tolerance:
                return row
            high[slot] = low[slot]
    return -1
