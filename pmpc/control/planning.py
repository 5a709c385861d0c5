"""A region's plan at one sample: pose Q_cvx, solve it, and accept the answer or fall back.

Every answer is simulated afresh and checked against each row of the model. If there is none, the
bands are softened. If there is still none, the barrier law acts. Each of these keeps the stability
condition.
"""

from math import inf

from pmpc.basics.arrays import IntegerMatrix, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, copy, is_zero, row_sum, set_all
from pmpc.control.barrier_law import follow_barrier_law
from pmpc.control.discrete_law import follow_discrete_law
from pmpc.control.plans import LEAST_GAIN, TOLERANCE
from pmpc.control.program import SOFTENED, YIELDING, Program, Workspace
from pmpc.models.data import ABOVE, BELOW, BETWEEN
from pmpc.models.variables import IDLE_PU
from pmpc.solvers.active_set import NO_SOLUTION, OUT_OF_ITERATIONS, SOLVED, forget, solve
from pmpc.solvers.condensed import Slots, fold
from pmpc.solvers.recurrence import fill

_REJECTED = OUT_OF_ITERATIONS + 1  # an answer that fails the check


@kernel
def plan(program: Program, work: Workspace, stands_alone: bool) -> bool:
    """Find the plan for the data in the workspace, with the built-in solver.

    If it `stands_alone`, it falls back where a solve fails. Otherwise it then returns False, so
    that other solvers get their turns.
    """
    begin_sample(work)
    pose(program, work)
    while True:
        outcome = NO_SOLUTION if program.is_law_alone else _solve_pattern(program, work)
        may_yield = outcome == NO_SOLUTION and program.is_limited and not work.has_softened
        is_expected = outcome == SOLVED or may_yield or work.best.exists or program.is_law_alone
        if not (is_expected or stands_alone):
            return False
        if not accept(program, work, outcome == SOLVED):
            return True


@kernel
def begin_sample(work: Workspace) -> None:
    work.best.exists = False
    work.has_softened = False
    work.iterations = 0


@kernel
def pose(program: Program, work: Workspace) -> None:
    """From the parameters among the values, find the bounds of the slacks, the thresholds, the
    trajectory without input, and the reference trajectory with its pattern."""
    places, values = program.places, work.values
    for at in range(len(program.switches)):
        row = program.switched_rows[at]
        work.upper[row] = program.upper[row] if values[program.switches[at]] != 0 else 0.0
    work.form = 0 if is_zero(values[places.softened : places.yielding]) else SOFTENED
    work.form += YIELDING if values[places.yielding] != 0 else 0
    for column in range(len(program.actuators)):
        own = program.actuators[column]
        waiting_hz = own.hysteresis_hz if _is_idle(program, work, column) else 0.0
        work.thresholds[column, 0] = own.threshold_low_hz - waiting_hz
        work.thresholds[column, 1] = own.threshold_high_hz + waiting_hz
    # Under a hard band the reference ignores the limits, so one that no plan reaches has no effect.
    # Under a soft one it keeps them, and so is itself a plan.
    _follow_reference(program, work, work.form != 0)
    copy(work.rows, work.free)


@kernel
def _is_idle(program: Program, work: Workspace, column: int) -> bool:
    return abs(work.values[program.places.previous_input + column]) < IDLE_PU


@kernel
def _follow_reference(program: Program, work: Workspace, is_limited: bool) -> None:
    first = program.places.decisions
    set_all(work.values[first : first + len(program.gradient)], 0.0)
    predict_rows(program, work)
    law, values, thresholds, inputs = program.law, work.values, work.thresholds, work.reference
    if program.is_discrete:
        follow_discrete_law(law, values, thresholds, is_limited, work.seen, inputs, work.pattern)
    else:
        follow_barrier_law(law, values, thresholds, is_limited, work.seen, inputs, work.pattern)


@kernel
def predict_rows(program: Program, work: Workspace) -> None:
    """Simulate the model under the decisions among its values, and evaluate each of its rows."""
    fill(program.dynamics, work.values)
    for row in range(len(work.rows)):
        work.rows[row] = row_sum(program.rows, row, work.values)


@kernel
def set_pattern(program: Program, work: Workspace) -> bool:
    """Give the stability rows the bounds of the pattern. Returns whether no input is needed."""
    moves, width = len(work.pattern), work.pattern.shape[1]
    for column in range(width):
        actuator = column + width if _is_idle(program, work, column) else column
        for k in range(moves):
            row, piece = k * width + column, work.pattern[k, column] - BELOW
            work.lower[row] = program.pieces[actuator, piece, 0]
            work.upper[row] = program.pieces[actuator, piece, 1]
            work.lower[row + moves * width] = program.pieces[actuator, piece, 2]
            work.upper[row + moves * width] = program.pieces[actuator, piece, 3]
    return _is_within(work, work.free, 0.0) and is_zero(program.gradient)


@kernel
def _is_within(work: Workspace, rows: Vector, tolerance: float) -> bool:
    count = 0
    for row in range(len(rows)):
        count += min(rows[row] - work.lower[row], work.upper[row] - rows[row]) >= -tolerance
    return count == len(rows)


@kernel
def _solve_pattern(program: Program, work: Workspace) -> int:
    """Solve Q_cvx with the workspace's pattern, and leave the answer among its values."""
    first = program.places.decisions
    decisions = work.values[first : first + len(program.gradient)]
    set_all(decisions, 0.0)
    work.iterations += 1
    if set_pattern(program, work):
        copy(work.free, work.rows)
        set_all(work.prices, 0.0)
        work.cost = program.constant
        return SOLVED
    if len(program.forms) == 0:
        return _REJECTED
    place = program.form_places[work.form]
    form, solver = program.forms[place], work.solvers[place]
    if (
        fold(form.slots, work.lower, work.upper, work.free, TOLERANCE, solver.lower, solver.upper)
        >= 0
    ):
        return NO_SOLUTION
    while True:
        is_warm = solver.count > 0
        outcome = solve(form.rows, solver, program.most_iterations - work.iterations)
        work.iterations += solver.iterations
        if outcome != SOLVED:
            return outcome
        for at in range(len(solver.solution)):
            decisions[form.slots.columns[at]] = solver.solution[at]
        if check(program, work):
            find_prices(form.slots, solver.multipliers, work.prices)
            return SOLVED
        forget(solver)  # its factors may have gathered rounding errors
        if not is_warm:
            return _REJECTED


@kernel
def check(program: Program, work: Workspace) -> bool:
    """Whether the decisions among the values keep every row. Also works out their cost.

    An input that misses its sign or its hard limit by a rounding error is put exactly on it.
    """
    first, width = program.places.decisions, len(program.actuators)
    decisions = work.values[first : first + len(program.gradient)]
    for at in range(len(work.pattern) * width):
        own = program.actuators[at % width]
        low, high = max(work.lower[at], own.least_pu), min(work.upper[at], own.most_pu)
        nearest = clip(decisions[at], low, high)
        if abs(nearest - decisions[at]) <= TOLERANCE:
            decisions[at] = nearest + 0.0  # which turns −0 into 0
    work.cost = program.constant
    for at in range(len(decisions)):
        slope = program.gradient[at] + row_sum(program.hessian, at, decisions) / 2
        work.cost += slope * decisions[at]
    predict_rows(program, work)
    return abs(work.cost) < inf and _is_within(work, work.rows, TOLERANCE)


@kernel
def find_prices(slots: Slots, multipliers: Vector, prices: Vector) -> None:
    """The multiplier of each stability row, from those of the QP's slots."""
    for row in range(len(prices)):
        slot = slots.target[row]
        price = multipliers[slot] if slot >= 0 else 0.0
        prices[row] = price if slots.scale[row] > 0 else -price


@kernel
def accept(program: Program, work: Workspace, is_solved: bool) -> bool:
    """Take in the outcome of a solve. Returns whether the problem has changed, for another."""
    best = work.best
    if is_solved and (not best.exists or work.cost < best.cost - LEAST_GAIN * abs(best.cost)):
        keep_plan(program, work)
        best.exists = True
        if work.form < YIELDING or work.iterations >= program.most_iterations > 0:
            return False
        # The reference's pattern keeps ω past its threshold, even if that loses the band.
        return move_pattern(best.inputs, best.frequency, work.prices, work.thresholds, work.pattern)
    if best.exists:
        return False
    if not (work.has_softened or program.is_law_alone) and _soften(program, work):
        pose(program, work)
        return True
    _follow_reference(program, work, True)
    for k in range(len(work.reference)):
        copy(
            work.reference[k], work.values[program.places.decisions + k * len(program.actuators) :]
        )
    predict_rows(program, work)
    keep_plan(program, work)
    return False


@kernel
def keep_plan(program: Program, work: Workspace) -> None:
    """Make the decisions among the values the best plan."""
    best, first = work.best, program.places.decisions
    moves, width = len(best.inputs), best.inputs.shape[1]
    copy(work.values[first : first + len(best.decisions)], best.decisions)
    for k in range(moves):
        for column in range(width):
            best.inputs[k, column] = work.rows[k * width + column]
            best.frequency[k, column] = work.rows[(moves + k) * width + column]
    best.cost = work.cost


@kernel
def _soften(program: Program, work: Workspace) -> bool:
    """Let the bands yield, or else set every κ to 1. Returns whether that changes the problem."""
    places = program.places
    if program.can_yield:
        work.values[places.yielding] = 1.0
        work.has_softened = True
    for at in range(places.softened, places.yielding):
        if not program.can_yield and work.values[at] == 0:
            work.values[at] = 1.0
            work.has_softened = True
    return work.has_softened


@kernel
def move_pattern(
    inputs: Matrix, frequency: Matrix, prices: Vector, thresholds: Matrix, pattern: IntegerMatrix
) -> bool:
    """Change a plan's pattern where the plan lies in two pieces, and the other one would cost less.
    Returns whether there is any such place."""
    moves, width = len(pattern), pattern.shape[1]
    has_moved = False
    for k in range(moves):
        for column in range(width):
            side = pattern[k, column]
            above_low = frequency[k, column] - thresholds[column, 0]
            below_high = thresholds[column, 1] - frequency[k, column]
            if side == BETWEEN:  # an input that is held at 0 would pay on the side of its price
                price = prices[k * width + column]
                if abs(price) > TOLERANCE and (above_low if price > 0 else below_high) <= TOLERANCE:
                    pattern[k, column] = BELOW if price > 0 else ABOVE
            elif abs(above_low if side == BELOW else below_high) <= TOLERANCE:
                pays_to_cross = prices[(moves + k) * width + column] * side < -TOLERANCE
                if pays_to_cross and abs(inputs[k, column]) <= TOLERANCE:
                    pattern[k, column] = BETWEEN
            has_moved = has_moved or pattern[k, column] != side
    return has_moved
