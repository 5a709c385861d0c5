"""The reference trajectory: the barrier law, applied move by move to the compiled model."""

from math import inf

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints, unsigned
from pmpc.basics.jit import kernel
from pmpc.models import Problem
from pmpc.models.data import ABOVE, BELOW, BETWEEN, Pattern
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.reader import Label


class Reference:
    """The law reads two things at each move: the watched frequencies, and the drift v of each
    protected bus. Both are linear in the model's values, so the trajectory without input and the
    response to each input give them all."""

    def __init__(self, problem: Problem, compiled: Compiled) -> None:
        moves, width = self._shape = compiled.shape
        self.thresholds = floats([each.threshold_hz for each in problem.actuators])
        column = {each.bus: at for at, each in enumerate(problem.actuators)}
        self.columns = ints([column[band.bus] for band in problem.bands])
        self.rows = slice(moves * width, (2 * moves + 1) * width)  # of the watched frequencies
        own = (width * np.arange(moves)[:, None] + self.columns).ravel()
        watched, inputs = compiled.rows[self.rows], compiled.decisions.start + own
        response = compiled.dynamics.response(watched, inputs)

        # The first sample at which a bus feels its own input, and by how much.
        each = np.arange(len(own))
        slopes = response.reshape(moves + 1, width, len(own))[:, own % width, each]
        felt = (slopes > 0).argmax(axis=0)
        slope, then = slopes[felt, each], felt * width + own % width
        self._jumps = np.where(then == own, slope, 0.0).reshape(moves, len(self.columns))
        rise = sparse.diags_array(1 / np.where(slope > 0, slope, inf)) @ (
            watched[then] - watched[own]
        )
        power = _net_power(problem, compiled, inputs)
        drift = power + sparse.diags_array(1.0 * (np.diff(power.indptr) == 0)) @ rise
        self._acts = (slope > 0).reshape(self._jumps.shape)

        order = np.hstack(
            [
                np.arange(moves * width).reshape(moves, -1),
                each.reshape(self._jumps.shape) + len(response),
            ]
        ).ravel()
        read = sparse.vstack([watched, drift], "csr")[order]
        self._read = unsigned(read.indptr), unsigned(read.indices), floats(read.data)
        response = np.vstack([response, compiled.dynamics.response(drift, inputs)])[order]
        self._response = floats(response.T)

        laws = []
        for band in problem.bands:
            actuator = problem.actuators[column[band.bus]]
            limits = actuator.limit_pu if actuator.saturates else (-inf, inf)
            laws.append((*band.safe_hz, *actuator.threshold_hz, *band.barrier_gain, *limits))
        laws_of = self.columns, floats(laws).reshape(-1, 8), self.thresholds
        self._model = *self._read, self._response, self._acts, self._jumps, *laws_of

    def follow(self, free: Floats, limited: bool) -> tuple[Floats, Pattern]:
        """The inputs and the pattern, from the model's values without input. Unless `limited`, the
        law takes no notice of hard limits."""
        inputs, pattern = np.zeros(self._shape), np.empty(self._shape, dtype=np.int64)
        _follow(free, limited, *self._model, inputs, pattern)
        return inputs, pattern


def _net_power(problem: Problem, compiled: Compiled, inputs: Ints) -> sparse.csr_array:
    """The paper's v for each of `inputs`, or no entry: what is left of the swing equation in which
    it acts, with no input and with every state standing still.

    An input may act elsewhere, or for many steps. Its drift is then taken from the rise of the
    frequency, which under Euler's method is the same.
    """
    driven, places = compiled.driven, compiled.variables
    used = set(driven.indices.tolist())
    names = {place: label for label, place in places.items() if place in used}
    rows_with, steps = (
        driven.tocsc(),
        [(k, band.bus) for k in problem.moves for band in problem.bands],
    )
    power = sparse.dok_array((len(inputs), driven.shape[1]))
    for at, (source, (k, bus)) in enumerate(zip(inputs.tolist(), steps, strict=True)):
        rows = rows_with.indices[rows_with.indptr[source] : rows_with.indptr[source + 1]]
        if len(rows) != 1:
            continue
        entries = slice(driven.indptr[rows[0]], driven.indptr[rows[0] + 1])
        terms = dict(zip(driven.indices[entries].tolist(), driven.data[entries], strict=True))
        if places.get(Label("frequency", (bus, k + 1))) in terms:
            per_input = terms.pop(source)
            for place, weight in terms.items():
                name, key = names.get(place, ("", None))
                if isinstance(key, tuple) and key[-1] == k + 1:
                    place = places.get(Label(name, (*key[:-1], k)), place)
                power[at, place] += weight / per_input
    return power.tocsr()


@kernel
def _barrier_input(law: Floats, frequency: float, drift: float) -> float:
    """The paper's u^a."""
    safe_low, safe_high, low, high = law[0], law[1], law[2], law[3]
    if frequency > high:
        return min(0.0, law[5] * (safe_high - frequency) / (frequency - high) - drift)
    if frequency < low:
        return max(0.0, law[4] * (safe_low - frequency) / (low - frequency) - drift)
    return 0.0


@kernel
def _clipping_input(law: Floats, frequency: float, slope: float) -> float:
    """Where the input moves ω at once, the least that puts it in the band."""
    return (min(max(frequency, law[0]), law[1]) - frequency) / slope


@kernel
def _follow(
    free: Floats,
    limited: bool,
    starts: Ints,
    sources: Ints,
    weights: Floats,
    response: Floats,
    acts: Bools,
    jumps: Floats,
    columns: Ints,
    laws: Floats,
    thresholds: Floats,
    inputs: Floats,
    pattern: Pattern,
) -> None:
    seen = np.zeros(len(starts) - 1)  # move by move, the frequencies and then the drifts
    for row in range(len(seen)):
        for entry in range(starts[row], starts[row + 1]):
            seen[row] += weights[entry] * free[sources[entry]]
    moves, width = inputs.shape
    bands = len(columns)
    for k in range(moves):
        first = k * (width + bands)
        for band in range(bands):
            frequency = seen[first + columns[band]]
            between = laws[band, 2] <= frequency <= laws[band, 3]
            if between or not acts[k, band]:
                continue
            law = laws[band]
            if jumps[k, band]:
                wanted = _clipping_input(law, frequency, jumps[k, band])
            else:
                wanted = _barrier_input(law, frequency, seen[first + width + band])
            inputs[k, columns[band]] = min(max(wanted, law[6]), law[7]) if limited else wanted
        for band in range(bands):
            size = inputs[k, columns[band]]
            if size != 0:
                later, effect = seen[first:], response[k * bands + band, first:]
                for at in range(len(later)):
                    later[at] += size * effect[at]
        for column in range(width):
            value = seen[first + column]
            side = ABOVE if value >= thresholds[column, 1] else BETWEEN
            pattern[k, column] = BELOW if value <= thresholds[column, 0] else side
