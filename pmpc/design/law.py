"""The linear law that a region's plan follows under a lasting deficit.

The lower edge of every band then binds at every step, and no other inequality does. So the plan is
the least of a quadratic cost on linear equations, and its first input is linear in the parameters.
All of that is read off the compiled problem.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, ints
from pmpc.control.strategy import Strategy

_FIELDS = (
    *("angle", "frequency", "forecast", "previous_input", "settled"),
    *("sent", "output", "inward"),
)

# For each field of `Parameters`, the derivatives of the first inputs (rows) by its values.
Law = dict[str, Floats]


_known = WeakKeyDictionary[Strategy, Law]()


def law_of(strategy: Strategy) -> Law:
    if strategy not in _known:
        _known[strategy] = _law_of(strategy)
    return _known[strategy]


def _law_of(strategy: Strategy) -> Law:
    problem, compiled = strategy.problem, strategy.compiled
    moves, width = compiled.shape
    on_edge = np.array([name == "band_floor" for name, _ in compiled.sources])
    binding = compiled.rows[np.flatnonzero(on_edge | (compiled.lower == compiled.upper))]

    slacks, _, switches = compiled.switches.T
    soft = compiled.parameters["softened"].start + np.flatnonzero(
        [b.always_soft for b in problem.bands]
    )
    idle = np.tile([not each.can_act for each in problem.actuators], moves)
    closed = np.append(slacks[~np.isin(switches, soft)], np.flatnonzero(idle))
    free = np.setdiff1d(np.arange(len(compiled.gradient)), closed)
    parameters = ints(
        [at for name in _FIELDS for at in range(*compiled.parameters[name].indices(2**62))]
    )

    rows = compiled.dynamics.response(binding, compiled.decisions.start + free)
    hessian = compiled.hessian[free][:, free].toarray()
    scale = 1 / np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0))
    rows = rows * scale
    sizes = np.linalg.norm(rows, axis=1)
    moved = sizes > 1e-12 * sizes.max(initial=0)
    rows = rows[moved] / sizes[moved, None]
    conditions = np.block(
        [[hessian * np.outer(scale, scale), rows.T], [rows, -1e-12 * np.eye(len(rows))]]
    )
    # The matrix is symmetric, so one solve for each first input gives its slope in every row.
    firsts = np.zeros((len(conditions), width))
    firsts[: len(free)] = (free[:, None] == np.arange(width)) * scale[:, None]
    by_row = -np.linalg.solve(conditions, firsts)[len(free) :].T / sizes[moved]
    slopes = compiled.dynamics.response(
        sparse.csr_array(by_row) @ binding[np.flatnonzero(moved)], parameters
    )
    ends = np.cumsum(
        [compiled.parameters[name].stop - compiled.parameters[name].start for name in _FIELDS]
    )
    return dict(zip(_FIELDS, np.hsplit(slopes, ends[:-1]), strict=True))
