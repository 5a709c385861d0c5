"""Where to draw each bus. Grid files have no coordinates, so lines set the distances."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from pmpc.basics.arrays import Floats, Ints

_PIVOTS = 60
_RELAXED_UP_TO = 400  # buses; relaxing the layout takes the distances of all pairs
_RELAXATIONS = 200


def layout(count: int, ends: Ints) -> Floats:
    """Coordinates for `count` buses, by pivot multidimensional scaling (Brandes and Pich, 2006) of
    their distances, counted in lines. Stress majorization then refines small networks."""
    if count < 3:
        return np.column_stack([np.arange(count, dtype=float), np.zeros(count)])
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))

    def hops(sources: Any) -> Floats:
        return shortest_path(graph, directed=False, unweighted=True, indices=sources)

    rows = [hops(0)]
    for _ in range(min(count, _PIVOTS) - 1):
        rows.append(hops(int(np.min(rows, axis=0).argmax())))
    squares = np.square(rows).T
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    points = left[:, :2] * np.sqrt(values[:2])
    # Buses at the same distance from every pivot would lie on top of each other.
    points += np.random.default_rng(0).normal(scale=0.004 * np.ptp(points), size=points.shape)
    return _relaxed(points, hops(None)) if count <= _RELAXED_UP_TO else points


def _relaxed(points: Floats, distance: Floats) -> Floats:
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(_RELAXATIONS):
        pull = weight * distance / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
