"""The discrete reference: the barrier condition, solved on the compiled dynamics.

At each move, the protected buses that are past their thresholds get the least inputs that keep a
part of each one's distance to its edge at the next move. Each input also moves the other buses, so
this is a small complementarity problem, which projected Gauss-Seidel sweeps solve.
"""

from pmpc.basics.arrays import IntegerMatrix, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.control.barrier_law import BarrierLaw, finish_move, read_free, within_limits

KEPT_DISTANCE = 0.7
_MOST_SWEEPS = 200
_SETTLED_HZ = 1e-12


@kernel
def follow_discrete_law(
    law: BarrierLaw,
    values: Vector,
    thresholds: Matrix,
    is_limited: bool,
    seen: Vector,
    inputs: Matrix,
    pattern: IntegerMatrix,
) -> None:
    """As `follow_barrier_law`."""
    read_free(law, values, seen, inputs)
    for k in range(len(inputs)):
        for _ in range(_MOST_SWEEPS):
            moved_hz = 0.0
            for band in range(len(law.bands)):
                moved_hz += _adjust(law, values, thresholds, is_limited, seen, inputs[k], k, band)
            if moved_hz < _SETTLED_HZ:
                break
        finish_move(law, thresholds, k, seen, inputs, pattern)


@kernel
def _adjust(
    law: BarrierLaw,
    values: Vector,
    thresholds: Matrix,
    is_limited: bool,
    seen: Vector,
    inputs: Vector,
    k: int,
    band: int,
) -> float:
    """Give one bus its least input, with those of the others as they are. Returns by how much that
    moves its frequency."""
    own, bands = law.bands[band], len(law.bands)
    at, row = k * bands + band, k * (len(inputs) + bands) + own.column
    frequency = seen[row]
    if thresholds[own.column, 0] <= frequency <= thresholds[own.column, 1]:
        return 0.0
    is_below = frequency < thresholds[own.column, 0]
    aim_hz = own.low_hz if is_below else own.high_hz
    if len(law.inward) > 0:
        aim_hz += values[law.inward[2 * at]] if is_below else -values[law.inward[2 * at + 1]]
    if not law.slope_at_once[at] > 0:  # without inertia, the input must put ω in the band at once
        is_inside = (frequency > aim_hz) == is_below  # from outside, it aims at the edge itself
        aim_hz += KEPT_DISTANCE * (frequency - aim_hz) if is_inside else 0.0
        row += len(inputs) + bands
    slope, reached_hz = _response(law, at, row), seen[row]
    if not slope > 0:
        return 0.0
    for other in range(bands):
        reached_hz += _response(law, k * bands + other, row) * inputs[law.bands[other].column]
    before = inputs[own.column]
    wanted = before + (aim_hz - reached_hz) / slope
    wanted = max(wanted, 0.0) if is_below else min(wanted, 0.0)
    inputs[own.column] = within_limits(law, values, band, wanted) if is_limited else wanted
    return slope * abs(inputs[own.column] - before)


@kernel
def _response(law: BarrierLaw, at: int, row: int) -> float:
    """How an input moves one of the law's readings."""
    if row < law.first_moved[at]:
        return 0.0
    return law.responses[law.first_response[at] + row - law.first_moved[at]]
