"""The reference trajectory: the paper's barrier law, applied move by move to the compiled model.

The law reads two things at each move: the watched frequencies, and the drift v of each protected
bus. Both are linear in the model's values, so the trajectory without input and the response to each
input give them all.
"""

from typing import NamedTuple

from pmpc.basics.arrays import Indices, IntegerMatrix, Matrix, Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import Sums, add_times, clip, row_sum, set_all
from pmpc.basics.structs import Struct
from pmpc.models.data import ABOVE, BELOW, BETWEEN


class LawBand(NamedTuple):
    """The law's settings at one protected bus."""

    column: int  # of its actuator
    low_hz: float  # the band
    high_hz: float
    threshold_low_hz: float
    threshold_high_hz: float
    low_gain: float  # γ
    high_gain: float
    least_pu: float  # the hard limits
    most_pu: float
    has_time_constant: bool  # whether the gains stand for a time constant T_c


class BarrierLaw(Struct):
    """What the law reads is listed move by move: the watched frequencies, and then the drifts.
    The frequencies at the end come last. Arrays that are by input have one entry for each move
    and band."""

    bands: Table[LawBand]
    read: Sums  # from the model's values
    responses: Vector  # of what it reads to the inputs, without their leading zeros
    first_moved: Indices  # by input: the first of the readings that it moves
    first_response: Indices  # and where its response is kept
    slope_at_once: Vector  # by input: how it moves its frequency at its own sample
    slope_when_felt: Vector  # and once it is felt
    inward: Indices  # by input and edge: the place of ι among the values, if the edges move
    caps: Indices  # by band: the place of its lower cap among the values, if there are caps


@kernel
def follow_barrier_law(
    law: BarrierLaw,
    values: Vector,
    thresholds: Matrix,
    is_limited: bool,
    seen: Vector,
    inputs: Matrix,
    pattern: IntegerMatrix,
) -> None:
    """Fill in the inputs and the pattern, from the model's `values` without input. Unless it
    `is_limited`, the law takes no notice of hard limits."""
    width, bands = inputs.shape[1], len(law.bands)
    read_free(law, values, seen, inputs)
    for k in range(len(inputs)):
        first = k * (width + bands)
        for band in range(bands):
            column = law.bands[band].column
            frequency = seen[first + column]
            if not thresholds[column, 0] <= frequency <= thresholds[column, 1]:
                row = first + width + band
                wanted = _input(law, values, k, band, frequency, row, seen[row])
                inputs[k, column] = (
                    within_limits(law, values, band, wanted) if is_limited else wanted
                )
        finish_move(law, thresholds, k, seen, inputs, pattern)


@kernel
def read_free(law: BarrierLaw, values: Vector, seen: Vector, inputs: Matrix) -> None:
    """Start without any input. A drift is seldom read, so it holds only what the inputs add."""
    width, bands = inputs.shape[1], len(law.bands)
    set_all(seen, 0.0)
    for k in range(len(inputs)):
        set_all(inputs[k], 0.0)
    for k in range(len(inputs) + 1):
        for row in range(k * (width + bands), k * (width + bands) + width):
            seen[row] = row_sum(law.read, row, values)


@kernel
def finish_move(
    law: BarrierLaw,
    thresholds: Matrix,
    k: int,
    seen: Vector,
    inputs: Matrix,
    pattern: IntegerMatrix,
) -> None:
    """Add what the inputs of a move do, and read its pattern."""
    width, bands = inputs.shape[1], len(law.bands)
    for band in range(bands):
        add_response(law, k * bands + band, inputs[k, law.bands[band].column], seen)
    for column in range(width):
        pattern[k, column] = side_of(seen[k * (width + bands) + column], thresholds[column])


@kernel
def side_of(frequency: float, thresholds: Vector) -> int:
    if frequency <= thresholds[0]:
        return BELOW
    return ABOVE if frequency >= thresholds[1] else BETWEEN


@kernel
def add_response(law: BarrierLaw, at: int, size: float, seen: Vector) -> None:
    """Add what one input does to all that the law reads."""
    if size != 0:
        moved = seen[law.first_moved[at] :]
        first = law.first_response[at]
        add_times(size, law.responses[first : first + len(moved)], moved)


@kernel
def within_limits(law: BarrierLaw, values: Vector, band: int, wanted: float) -> float:
    own = law.bands[band]
    wanted = clip(wanted, own.least_pu, own.most_pu)
    if len(law.caps) == 0:
        return wanted
    return clip(wanted, values[law.caps[band]], values[law.caps[band] + 1])


@kernel
def _input(
    law: BarrierLaw, values: Vector, k: int, band: int, frequency: float, row: int, added: float
) -> float:
    """The input of one move at a bus past its threshold. `added` is what the earlier inputs add to
    its drift, which the law reads in this `row`."""
    own, at = law.bands[band], k * len(law.bands) + band
    low_hz, high_hz = own.low_hz, own.high_hz
    if len(law.inward) > 0:
        low_hz += values[law.inward[2 * at]]
        high_hz -= values[law.inward[2 * at + 1]]
    if law.slope_at_once[at] > 0:  # without inertia, the least input that puts ω in the band
        return (clip(frequency, low_hz, high_hz) - frequency) / law.slope_at_once[at]
    if not law.slope_when_felt[at] > 0:
        return 0.0
    return _barrier_input(own, low_hz, high_hz, frequency, row_sum(law.read, row, values) + added)


@kernel
def _barrier_input(
    own: Record[LawBand], low_hz: float, high_hz: float, frequency: float, drift: float
) -> float:
    """The paper's u^a, for the band between these edges.

    Gains that stand for a time constant T_c shrink with the distance from threshold to edge, so
    that T_c stays the same when an edge moves.
    """
    below, above = own.threshold_low_hz, own.threshold_high_hz
    if frequency > above:
        scale = (high_hz - above) / (own.high_hz - above) if own.has_time_constant else 1.0
        return min(0.0, own.high_gain * scale * (high_hz - frequency) / (frequency - above) - drift)
    if frequency < below:
        scale = (low_hz - below) / (own.low_hz - below) if own.has_time_constant else 1.0
        return max(0.0, own.low_gain * scale * (low_hz - frequency) / (below - frequency) - drift)
    return 0.0
