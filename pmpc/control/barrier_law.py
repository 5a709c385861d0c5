"""The reference trajectory: the barrier law, applied move by move to the compiled model."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints, unsigned
from pmpc.basics.jit import kernel
from pmpc.control.drift import drift_rows
from pmpc.models import Problem
from pmpc.models.data import ABOVE, BELOW, BETWEEN, Pattern
from pmpc.solvers.compiler import Compiled

_LIMITS = slice(6, 8)  # in a row of `_Law.bands`


class _Law(NamedTuple):
    """The arrays that the kernel `_follow` needs, apart from a sample's data."""

    starts: Ints  # with the next two, the sparse rows that give the frequencies and the drifts
    sources: Ints
    weights: Floats
    responses: Floats  # with the next, as `_packed` gives them
    places: Ints
    slopes: Floats  # of each move and band: at once, and once the input is felt
    columns: Ints  # the actuator of each band
    bands: Floats  # for each: its band, thresholds, gains, limits and T_c
    inward: Ints  # the index of each ι, by move, band and edge; empty unless the edges move


class BarrierLaw:
    """The paper's barrier law, which gives the reference trajectory.

    The law reads two things at each move: the watched frequencies, and the drift v of each
    protected bus. Both are linear in the model's values, so the trajectory without input and the
    response to each input give them all.
    """

    def __init__(self, problem: Problem, compiled: Compiled) -> None:
        (moves, width), bands = compiled.shape, len(problem.bands)
        column = {each.bus: at for at, each in enumerate(problem.actuators)}
        self.columns = ints([column[band.bus] for band in problem.bands])
        self.rows = slice(moves * width, (2 * moves + 1) * width)  # of the watched frequencies
        own = (width * np.arange(moves)[:, None] + self.columns).ravel()
        watched, inputs = compiled.rows[self.rows], compiled.decisions.start + own
        response, each = compiled.dynamics.response(watched, inputs), np.arange(len(own))
        slopes = _slopes(problem, response.reshape(moves + 1, width, moves, bands), self.columns)
        drift, slope = drift_rows(problem, compiled, watched, own, slopes)

        by_move = np.arange(moves * width).reshape(moves, width), each.reshape(moves, bands)
        order = np.hstack([by_move[0], by_move[1] + len(response)]).ravel()
        read = sparse.vstack([watched, drift], "csr")[order]
        response = np.vstack([response, compiled.dynamics.response(drift, inputs)])[order]
        laws = []
        for band in problem.bands:
            actuator = problem.actuators[column[band.bus]]
            limits = actuator.limit_pu if actuator.saturates else (-inf, inf)
            laws.append(
                (
                    *band.safe_hz,
                    *actuator.threshold_hz,
                    *band.barrier_gain,
                    *limits,
                    band.approach_s,
                )
            )
        law = _Law(
            *(unsigned(read.indptr), unsigned(read.indices), floats(read.data)),
            *_packed(response.T, bands),
            floats([slopes[own // width, each], slope]),
            self.columns,
            floats(laws).reshape(-1, 9),
            _inward_places(problem, compiled),
        )
        self._law, self._shape = law, compiled.shape
        self._ratings, self._caps = law.bands[:, _LIMITS].copy(), compiled.parameters["caps"]

    def follow(self, free: Floats, thresholds: Floats, limited: bool) -> tuple[Floats, Pattern]:
        """The inputs and the pattern, from the model's values without input. Unless `limited`, the
        law takes no notice of hard limits."""
        inputs, pattern = np.zeros(self._shape), np.empty(self._shape, dtype=np.int64)
        if limited and (caps := free[self._caps]).size:
            caps = caps.reshape(-1, 2)[self.columns]
            self._law.bands[:, _LIMITS] = np.clip(self._ratings, caps[:, :1], caps[:, 1:])
        _follow(*self._law, free, thresholds, limited, inputs, pattern)
        return inputs, pattern


def _inward_places(problem: Problem, compiled: Compiled) -> Ints:
    """The index of ι among the model's values, by move, band and edge.

    It is the ι of the first sample that the move acts on.
    """
    given, steps = compiled.parameters["inward"], problem.horizon_steps
    places = np.arange(given.start, given.stop).reshape(-1, 2, steps + 1)
    wait = min((whole for whole, _ in problem.delays.values()), default=0)
    samples = np.minimum(ints(list(problem.moves)) + wait + 1, steps)
    return ints(places[:, :, samples].transpose(2, 0, 1))


def _slopes(problem: Problem, response: Floats, columns: Ints) -> Floats:
    """How each band's frequency at each sample (rows) moves with its input of each move (columns).

    Only a share of an input at a terminal reaches its own rotor, and the rest reaches the others.
    If each made up for that by itself, together they would overshoot and diverge. So a rotor's
    slope is the sum of its shares of them all.
    """
    shared = {each.bus for each in problem.actuators if each.reaches}
    shared |= {bus.number for bus in problem.buses if bus.terminal}
    behind = np.array([band.bus in shared for band in problem.bands], dtype=bool)
    together = np.outer(behind, behind) | np.eye(len(behind), dtype=bool)
    slopes = np.einsum("sbmc,bc->smb", response[:, columns], together)
    return slopes.reshape(len(response), -1)


def _packed(responses: Floats, period: int) -> tuple[Floats, Ints]:
    """The rows without their leading zeros, and for each where it begins and where it is kept.
    Most are an earlier row, only later. Keeping those once keeps them in the processor's cache."""
    kept, size, places, latest = [np.zeros(0)], 0, [], [(np.zeros(0), 0)] * period
    for at, row in enumerate(responses):
        begin = int((row != 0).argmax()) if row.any() else len(row)
        tail, (earlier, place) = row[begin:], latest[at % period]
        rounding = 1e-12 * np.abs(tail).max(initial=0)
        if len(earlier) < len(tail) or (np.abs(earlier[: len(tail)] - tail) > rounding).any():
            latest[at % period], place, size = (tail, size), size, size + len(tail)
            kept.append(tail)
        places.append((begin, place))
    return np.concatenate(kept), ints(places).reshape(-1, 2)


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
    """The least input that puts ω in the band, at a bus where the input moves ω at once."""
    return (min(max(frequency, law[0]), law[1]) - frequency) / slope


@kernel
def _with_edges_moved(law: Floats, low_by: float, high_by: float) -> Floats:
    """A copy of a band's law with its edges moved inward.

    Gains that stand for a time constant T_c shrink with the distance from threshold to edge, so
    that T_c stays the same.
    """
    moved = law.copy()
    moved[0] += low_by
    moved[1] -= high_by
    if law[8]:
        moved[4] *= (moved[0] - law[2]) / (law[0] - law[2])
        moved[5] *= (moved[1] - law[3]) / (law[1] - law[3])
    return moved


@kernel
def _follow(
    starts: Ints,
    sources: Ints,
    weights: Floats,
    responses: Floats,
    places: Ints,
    slopes: Floats,
    columns: Ints,
    laws: Floats,
    inward: Ints,
    free: Floats,
    thresholds: Floats,
    limited: bool,
    inputs: Floats,
    pattern: Pattern,
) -> None:
    """Apply the barrier law move by move, and fill in `inputs` and `pattern`.

    The first arguments are the fields of a `_Law`.
    """

    def without_input(row: int) -> float:
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += weights[entry] * free[sources[entry]]
        return total

    # Move by move, the frequencies and then the drifts. Those are seldom read, so they hold only
    # what the inputs add.
    seen = np.zeros(len(starts) - 1)
    moves, width = inputs.shape
    bands, low, high = len(columns), thresholds[:, 0], thresholds[:, 1]
    for column in range(width):
        for row in range(column, len(seen), width + bands):
            seen[row] = without_input(row)

    for k in range(moves):
        first = k * (width + bands)
        for band in range(bands):
            column, at = columns[band], k * bands + band
            frequency = seen[first + column]
            if low[column] <= frequency <= high[column]:
                continue
            law, wanted = laws[band], 0.0
            if inward.size:
                law = _with_edges_moved(law, free[inward[k, band, 0]], free[inward[k, band, 1]])
            if slopes[0, at] > 0:
                wanted = _clipping_input(law, frequency, slopes[0, at])
            elif slopes[1, at] > 0:
                row = first + width + band
                wanted = _barrier_input(law, frequency, without_input(row) + seen[row])
            inputs[k, column] = min(max(wanted, law[6]), law[7]) if limited else wanted
        for band in range(bands):
            size, at = inputs[k, columns[band]], k * bands + band
            if size != 0:
                begin, kept = np.uint64(places[at, 0]), np.uint64(places[at, 1])
                for entry in range(np.uint64(len(seen)) - begin):
                    seen[begin + entry] += size * responses[kept + entry]

    for k in range(moves):
        for column in range(width):
            value = seen[k * (width + bands) + column]
            side = ABOVE if value >= high[column] else BETWEEN
            pattern[k, column] = BELOW if value <= low[column] else side
