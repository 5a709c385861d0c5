"""Which equations of a model determine which of its variables, going by their structure."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from pmpc.basics.arrays import Ints, ints


def determining(equations: sparse.csr_array) -> tuple[Ints, Ints]:
    """The variables (columns) that the equations (rows) determine, and one equation for each.

    Where there are more equations than it takes, the earlier ones serve. So an added equation in
    variables that are already determined stays a constraint on the inputs.
    """
    rows = np.flatnonzero(np.diff(equations.indptr))
    variable_of = _matching(equations[rows])
    if (variable_of < 0).any():
        rank = int((variable_of >= 0).sum())
        rows = rows[_independent(equations[rows], (0, 0), (len(rows), rank))]
        variable_of = _matching(equations[rows])

    # A variable with no equation is free, and so is each whose equation holds a free one.
    count = equations.shape[1]
    free, entries = np.setdiff1d(np.arange(count), variable_of), equations[rows].tocoo()
    causes = np.concatenate([entries.col, np.full(len(free), count)])
    effects = np.concatenate([variable_of[entries.row], free])
    graph = sparse.csr_array((np.ones(len(causes)), (causes, effects)), shape=(count + 1,) * 2)
    determined = ~np.isin(variable_of, breadth_first_order(graph, count, return_predecessors=False))
    return ints(variable_of[determined]), ints(rows[determined])


def _matching(equations: sparse.csr_array) -> Ints:
    """A variable for as many equations as can be, and −1 for the rest. It is found as a flow, since
    scipy's `maximum_bipartite_matching` takes exponential time on some chains of steps."""
    (rows, columns), entries = equations.shape, equations.tocoo()
    source, sink = rows + columns, rows + columns + 1
    starts = [np.full(rows, source), entries.row, rows + np.arange(columns)]
    ends = [np.arange(rows), rows + entries.col, np.full(columns, sink)]
    edges = np.concatenate(starts, dtype=np.int32), np.concatenate(ends, dtype=np.int32)
    graph = sparse.csr_array((np.ones_like(edges[0]), edges), shape=(sink + 1,) * 2)
    used = (maximum_flow(graph, source, sink).flow[:rows, rows:source] > 0).tocoo()
    variable_of = np.full(rows, -1)
    variable_of[used.row] = used.col
    return ints(variable_of)


def _independent(
    equations: sparse.csr_array, start: tuple[int, int], stop: tuple[int, int]
) -> list[int]:
    """The rows that raise the structural rank of those before them. Each end of the range is a
    number of rows, and their rank."""
    gained = stop[1] - start[1]
    if gained in (0, stop[0] - start[0]):
        return list(range(start[0], start[0] + gained))
    half = (start[0] + stop[0]) // 2
    middle = half, int((_matching(equations[:half]) >= 0).sum())
    return _independent(equations, start, middle) + _independent(equations, middle, stop)
