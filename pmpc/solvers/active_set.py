"""The built-in QP solver: a dual active-set method that keeps its factors from solve to solve.

With H = RᵀR and x = R z, the QP asks for the point x nearest to 0 that keeps some rows within their
bounds. The method holds a set of rows on their bounds, each with a weight λ ≥ 0, and x = −Σ λ a.
It adds the row that is missed most, and drops one whose weight would turn negative. If the last
active set still stands, one pass finds the point and confirms that it is optimal. The method is
that of Arnström, Bemporad and Axehill (IEEE Trans. Automatic Control 67, 2022).
"""

from math import inf

from pmpc.basics.arrays import Indices, Integers, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import add_times, dot, set_all
from pmpc.basics.structs import Struct

SOLVED, NO_SOLUTION, OUT_OF_ITERATIONS = range(3)

_TOLERANCE = 1e-10  # by which a row may be missed
_DEPENDENT = 4e-11  # a pivot below this, among rows of length 1, shows that they are dependent
_ZERO = 1e-12  # of a weight
_ENDLESS = 1e15  # a weight at which rounding leaves no digit of the point


class QpRows(Struct):
    """The rows in terms of x, each of length 1. The first ones are the decisions themselves.

    A row is stored as a few runs of adjacent columns.
    """

    first_runs: Indices  # of each row, and one past the last row's
    columns: Indices  # at which each run starts
    starts: Indices  # of each run among the values, and one past the last run's
    values: Vector
    lengths: Vector  # that the rows had
    cost_scale: float  # by which H has been divided


class ActiveSet(Struct):
    """The bounds of a QP, its solution, and all that one solve hands on to the next."""

    lower: Vector
    upper: Vector
    solution: Vector
    multipliers: Vector  # by row: positive on an upper bound
    sides: Vector  # by row: 1 if it is held on its upper bound, −1 on its lower one, or 0
    members: Integers  # the rows that are held
    weights: Vector
    direction: Vector  # in which the weights move
    factor: Vector  # L of the members' products L D Lᵀ, row after row without its diagonal
    pivots: Vector  # D
    point: Vector  # x
    spare: Vector
    count: int = 0  # of the members
    iterations: int = 0  # of the last solve


@kernel
def solve(rows: QpRows, own: ActiveSet, most_iterations: int) -> int:
    """Solve the QP with the bounds in `own`, starting from its last active set."""
    own.iterations = 0
    for place in range(own.count - 1, -1, -1):
        if not abs(_bound(rows, own, place)) < inf:
            _drop(own, place)
    while own.iterations < most_iterations:
        own.iterations += 1
        if own.count > 0 and own.pivots[own.count - 1] < _DEPENDENT:
            _find_null_direction(own)
            if not _drop_blocking(own, inf):
                _drop(own, own.count - 1)
                return NO_SOLUTION
            continue
        for place in range(own.count):
            own.direction[place] = -_bound(rows, own, place)
        _solve_with_factors(own)
        for place in range(own.count):
            own.direction[place] -= own.weights[place]
        if _drop_blocking(own, 1.0):
            continue
        _move_fully(rows, own)
        if _has_run_away(own):
            forget(own)
            return NO_SOLUTION
        if not _add_most_missed(rows, own):
            _conclude(rows, own)
            return SOLVED
    if own.count > 0 and own.pivots[own.count - 1] < _DEPENDENT:
        _drop(own, own.count - 1)
    return OUT_OF_ITERATIONS


@kernel
def forget(own: ActiveSet) -> None:
    """Start the next solve with no active row."""
    set_all(own.sides, 0.0)
    own.count = 0


@kernel
def _has_run_away(own: ActiveSet) -> bool:
    """Rounding can make dependent rows seem independent. If they contradict each other, the weights
    then grow without bound."""
    largest = 0.0
    for place in range(own.count):
        largest = max(largest, own.weights[place])
    return largest > _ENDLESS


@kernel
def _times(rows: QpRows, row: int, point: Vector) -> float:
    total = 0.0
    for run in range(rows.first_runs[row], rows.first_runs[row + 1]):
        values = rows.values[rows.starts[run] : rows.starts[run + 1]]
        total += dot(values, point[rows.columns[run] :])
    return total


@kernel
def _add_row(rows: QpRows, row: int, factor: float, point: Vector) -> None:
    for run in range(rows.first_runs[row], rows.first_runs[row + 1]):
        values = rows.values[rows.starts[run] : rows.starts[run + 1]]
        add_times(factor, values, point[rows.columns[run] :])


@kernel
def _bound(rows: QpRows, own: ActiveSet, place: int) -> float:
    """The b of a member, which is held at a x = b. Its a is its row times its side."""
    row = own.members[place]
    return (own.upper[row] if own.sides[row] > 0 else -own.lower[row]) / rows.lengths[row]


@kernel
def _factor_row(own: ActiveSet, place: int, column: int) -> int:
    """Where an entry of L lies."""
    return place * (place - 1) // 2 + column


@kernel
def _forward(own: ActiveSet, values: Vector) -> None:
    """Solve L y = `values` in place."""
    for place in range(own.count):
        first = _factor_row(own, place, 0)
        values[place] -= dot(own.factor[first : first + place], values)


@kernel
def _backward(own: ActiveSet) -> None:
    """Solve Lᵀ y = `direction` in place."""
    for place in range(own.count - 1, 0, -1):
        first = _factor_row(own, place, 0)
        add_times(-own.direction[place], own.factor[first : first + place], own.direction)


@kernel
def _solve_with_factors(own: ActiveSet) -> None:
    _forward(own, own.direction)
    for place in range(own.count):
        own.direction[place] /= own.pivots[place]
    _backward(own)


@kernel
def _find_null_direction(own: ActiveSet) -> None:
    """The change of the weights that raises the newest member's, and leaves the point."""
    set_all(own.direction, 0.0)
    own.direction[own.count - 1] = 1.0
    _backward(own)


@kernel
def _drop_blocking(own: ActiveSet, longest: float) -> bool:
    """Move the weights along `direction` until one is 0, and drop that member. Returns False, and
    leaves the weights, if none turns negative within the `longest` step."""
    blocking = -1
    step = longest
    for place in range(own.count):
        weight, change = own.weights[place], own.direction[place]
        turns_negative = (weight + change if longest < inf else change) < -_ZERO
        if turns_negative and weight < -change * step:
            blocking = place
            step = weight / -change
    if blocking < 0:
        return False
    for place in range(own.count):
        own.weights[place] = max(own.weights[place] + step * own.direction[place], 0.0)
    _drop(own, blocking)
    return True


@kernel
def _move_fully(rows: QpRows, own: ActiveSet) -> None:
    """Take the whole step of the weights, and find the point that they give."""
    set_all(own.point, 0.0)
    for place in range(own.count):
        row, weight = own.members[place], own.weights[place] + own.direction[place]
        own.weights[place] = max(weight, 0.0)
        _add_row(rows, row, -own.sides[row] * weight, own.point)


@kernel
def _add_most_missed(rows: QpRows, own: ActiveSet) -> bool:
    """Returns False if the point keeps every row."""
    worst = -1
    most = 0.0
    side = 0.0
    for row in range(len(own.sides)):
        if own.sides[row] != 0 or (own.lower[row] == -inf and own.upper[row] == inf):
            continue
        value = rows.lengths[row] * _times(rows, row, own.point)
        miss = max(value - own.upper[row], own.lower[row] - value)
        if miss > _TOLERANCE and miss > most * rows.lengths[row]:
            worst = row
            most = miss / rows.lengths[row]
            side = 1.0 if value > own.upper[row] else -1.0
    if worst >= 0:
        _add(rows, own, worst, side)
    return worst >= 0


@kernel
def _add(rows: QpRows, own: ActiveSet, row: int, side: float) -> None:
    """Make a row the newest member, with a new row of the factors."""
    count = own.count
    set_all(own.spare, 0.0)
    _add_row(rows, row, side, own.spare)
    new = own.factor[_factor_row(own, count, 0) :]
    for place in range(count):
        member = own.members[place]
        new[place] = own.sides[member] * _times(rows, member, own.spare)
    _forward(own, new)
    pivot = 1.0
    for place in range(count):
        new[place] /= own.pivots[place]
        pivot -= new[place] ** 2 * own.pivots[place]
    own.pivots[count] = pivot if pivot >= _DEPENDENT and count < len(own.point) else 0.0
    own.members[count] = row
    own.weights[count] = 0.0
    own.sides[row] = side
    own.count += 1


@kernel
def _drop(own: ActiveSet, place: int) -> None:
    """Take a member out. Its column of L goes into the later rows, by the update of rank one of
    Gill, Golub, Murray and Saunders (Mathematics of Computation 28, 1974)."""
    own.sides[own.members[place]] = 0.0
    own.count -= 1
    column, shares = own.spare, own.direction
    scale = own.pivots[place]
    for later in range(place, own.count):
        old = own.factor[_factor_row(own, later + 1, 0) :]
        new = own.factor[_factor_row(own, later, 0) :]
        left = old[place]
        for at in range(place):
            new[at] = old[at]
        for at in range(place, later):
            left -= column[at] * old[at + 1]
            new[at] = old[at + 1] + shares[at] * left
        pivot = own.pivots[later + 1] + scale * left**2
        column[later] = left
        shares[later] = scale * left / pivot
        scale *= own.pivots[later + 1] / pivot
        own.pivots[later] = pivot
        own.members[later] = own.members[later + 1]
        own.weights[later] = own.weights[later + 1]


@kernel
def _conclude(rows: QpRows, own: ActiveSet) -> None:
    """Correct the point once for the rounding in the factors, and write the answer."""
    for place in range(own.count):
        row = own.members[place]
        reached = own.sides[row] * _times(rows, row, own.point)
        own.direction[place] = reached - _bound(rows, own, place)
    _solve_with_factors(own)
    set_all(own.multipliers, 0.0)
    for place in range(own.count):
        row, side = own.members[place], own.sides[own.members[place]]
        _add_row(rows, row, -side * own.direction[place], own.point)
        weight = max(own.weights[place] + own.direction[place], 0.0)
        own.multipliers[row] = side * weight * rows.cost_scale / rows.lengths[row]
    for at in range(len(own.solution)):
        own.solution[at] = rows.lengths[at] * _times(rows, at, own.point)
