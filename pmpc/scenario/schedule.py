"""The change of the injection over time, as a sum of fixed directions with moving weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil, inf

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats

# An event this close to a sample counts as at it, although 3 × 0.1 is not 0.3 in floating point.
SLACK_S = 1e-10

_DENSE_ENTRIES = 100_000  # up to which a dense product beats a sparse one


@dataclass(frozen=True, eq=False)
class Signal:
    """Δp(t) = weights(t) · directions, continuous from the right."""

    directions: sparse.csr_array  # one row of bus injections for each weight
    weights: Callable[[Floats], Floats]  # times → times × weights
    breaks_s: Sequence[float] | Floats  # where it jumps or has a corner
    constant_from_s: float
    longest_s: float = inf  # over which a parabola follows it closely
    from_the_start: bool = False  # whether it may act before its first break
    notes: tuple[str, ...] = ()

    @property
    def start_s(self) -> float:
        return 0.0 if self.from_the_start else float(self.breaks_s[0])


class Schedule:
    """All the signals of a scenario."""

    def __init__(self, signals: Sequence[Signal], bus_count: int) -> None:
        self.signals = tuple(signals)
        self._weights = [signal.weights for signal in signals]
        none = sparse.csr_array((0, bus_count))
        self.directions = sparse.vstack([none, *(each.directions for each in signals)]).tocsc()
        small = self.directions.shape[0] * bus_count <= _DENSE_ENTRIES
        self._directions = self.directions.toarray() if small else self.directions
        self.breaks_s = np.unique(np.concatenate([[], *(signal.breaks_s for signal in signals)]))
        self.start_s = min((signal.start_s for signal in signals), default=inf)
        self.constant_from_s = max((signal.constant_from_s for signal in signals), default=0.0)
        self.longest_s = min((signal.longest_s for signal in signals), default=inf)

    def weights(self, times: Floats) -> Floats:
        """The weight at each time (rows) of each of `directions` (columns)."""
        if len(self._weights) == 1:
            return self._weights[0](times).reshape(len(times), -1)
        parts = [weights(times).reshape(len(times), -1) for weights in self._weights]
        return np.hstack([np.empty((len(times), 0)), *parts])

    def change(self, times: Floats) -> Floats:
        """Δp at each time (rows) and bus (columns)."""
        return np.ascontiguousarray(self.weights(times) @ self._directions)

    def total(self, times: Floats) -> Floats:
        """Σ Δp over the buses, at each time."""
        return self.weights(times) @ self.directions.sum(axis=1)

    def integral(self, samples_s: Floats) -> float:
        """Integrate Σ Δp from the first sample time to the last, by piecewise Gauss quadrature."""
        inside = self.breaks_s[(self.breaks_s > samples_s[0]) & (self.breaks_s < samples_s[-1])]
        edges = np.union1d(samples_s, inside)
        spans = np.diff(edges)
        parts = max(1, ceil(spans.max(initial=0) / self.longest_s - 1e-9))
        nodes = (np.arange(parts)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5).ravel() / parts
        return float(sum(spans @ self.total(edges[:-1] + spans * at) for at in nodes) / len(nodes))
