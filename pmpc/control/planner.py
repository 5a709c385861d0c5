"""Q_cvx at one sample after another, on the compiled problem, with every answer checked."""

from dataclasses import dataclass
from math import inf
from time import perf_counter

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, unsigned
from pmpc.basics.jit import kernel
from pmpc.control.prediction import Predictor
from pmpc.models import Actuator, Instant, Problem
from pmpc.models.data import BELOW, Pattern
from pmpc.models.stability import Piece, pieces
from pmpc.solvers.compiler import compile_problem
from pmpc.solvers.condensed import Condensed
from pmpc.solvers.extension import Extension
from pmpc.solvers.qp import QpAnswer, QpFactory, QpSolver

TOLERANCE = 1e-7  # by which a checked plan may miss a constraint, in Hz or pu

# Two more entries for a pattern, beside the pieces of Φ_disc.
ANYWHERE = 2  # drops the stability set at that bus and step
INSIDE = 3  # the part of BETWEEN that the other two pieces do not cover


@dataclass(frozen=True, eq=False)
class Plan:
    """A point that meets every constraint. Arrays are steps × actuators."""

    cost: float
    inputs: Floats
    frequency: Floats
    pattern: Pattern
    decisions: Floats
    multipliers: Floats | None  # of the condensed QP; None if no solve was needed


@dataclass(frozen=True)
class Failure:
    reason: str


class Planner:
    """One region's problem. Call `start` at each sample, then `solve` for any pattern."""

    def __init__(self, problem: Problem, extension: Extension | None, limit_s: float) -> None:
        self.problem, self.extension, self.limit_s = problem, extension, limit_s
        self.predictor = Predictor(problem)
        self.compiled = compiled = compile_problem(problem, extension)
        self.solver_seconds = 0.0
        self._forms: dict[bool, Condensed] = {}
        self._solvers: dict[tuple[bool, QpFactory], QpSolver] = {}

        rows = compiled.rows
        self._lower, self._upper = rows.lower.copy(), rows.upper.copy()
        self._on_signals, self._on_decisions = _arrays(rows.on_signals), _arrays(rows.on_decisions)
        self._hessian = _arrays(compiled.hessian)
        self._free = np.zeros(len(rows.lower))  # each row's value with no input
        self._shape = (problem.horizon_steps, len(problem.actuators))
        self._rest = np.zeros(self._shape)
        self._rest_bytes = self._rest.tobytes()  # the quickest way to tell if an array is all zero
        self._rest_is_best = not compiled.gradient.any()
        self._pieces = floats([_bounds_by_side(each) for each in problem.actuators])
        self._hard_limits = floats(
            [each.limit_pu if each.saturates else (-inf, inf) for each in problem.actuators]
        )
        self._softened = np.zeros(len(problem.bands), dtype=bool)
        self._soft = False
        self.soften(self._softened)

    def prepare(self, solver: QpFactory) -> None:
        """Set the solver up and run each kernel once, so that the first sample is like the rest."""
        saturates = {each.bus: each.saturates for each in self.problem.actuators}
        self.soften(np.array([saturates[band.bus] for band in self.problem.bands], dtype=bool))
        self.predictor.reference()
        self.predictor.respond(self._rest)
        _multiply(*self._on_signals, self.predictor.signals.values, self._free)
        pattern = self.predictor.pattern()
        self._set_pattern(pattern)
        self.condensed.set_bounds(self._lower, self._upper, self._free, TOLERANCE)
        columns = self.condensed.columns
        rest = _spread(np.zeros(len(columns)), columns, len(self.compiled.decisions))
        self._checked(rest, pattern, None)
        self._solver(solver)

    def start(self, instant: Instant) -> tuple[Floats, Pattern]:
        """Take a sample's data. Returns the inputs and the pattern of the reference trajectory."""
        predictor = self.predictor
        predictor.load(instant)
        if instant.softened.tobytes() != self._softened.tobytes():
            self.soften(instant.softened)
        inputs, pattern = predictor.reference(), predictor.pattern()
        if inputs.tobytes() != self._rest_bytes:
            predictor.respond(self._rest)
        _multiply(*self._on_signals, predictor.signals.values, self._free)
        return inputs, pattern

    def soften(self, softened: np.ndarray) -> None:
        """Set κ: γ may be positive only where it is 1."""
        _, rows, bands = self.compiled.violations.T
        self._upper[rows] = np.where(softened[bands], self.compiled.rows.upper[rows], 0.0)
        self._softened, self._soft = softened, bool(softened.any())

    @property
    def condensed(self) -> Condensed:
        """While no band is soft, a smaller QP without γ serves."""
        if self._soft not in self._forms:
            everything = np.arange(len(self.compiled.decisions))
            left_out = everything[:0] if self._soft else self.compiled.violations[:, 0]
            self._forms[self._soft] = Condensed(self.compiled, np.setdiff1d(everything, left_out))
        return self._forms[self._soft]

    @property
    def standing_rows(self) -> Ints:
        """The rows of the condensed QP that something other than the pattern bounds."""
        form = self.condensed
        slots = form.target[2 * self._rest.size :] - len(form.columns)
        return np.unique(slots[slots >= 0])

    def _solver(self, factory: QpFactory) -> QpSolver:
        key = (self._soft, factory)
        if key not in self._solvers:
            self._solvers[key] = factory(self.condensed.qp, self.limit_s)
        return self._solvers[key]

    def solve(self, pattern: Pattern, solver: QpFactory) -> Plan | Failure:
        """The best point with this pattern."""
        if self._set_pattern(pattern) and self._rest_is_best:
            frequency = self._free[self._rest.size : 2 * self._rest.size].reshape(self._shape)
            decisions = np.zeros(len(self.compiled.decisions))
            return Plan(
                self.compiled.constant, self._rest, frequency.copy(), pattern, decisions, None
            )
        return self._optimize(pattern, solver)

    def evaluate(self, inputs: Floats, pattern: Pattern, solver: QpFactory) -> Plan | Failure:
        """The best point with these very inputs."""
        self._set_pattern(pattern)
        self._lower[: inputs.size] = self._upper[: inputs.size] = inputs.ravel()
        found = self._optimize(pattern, solver)
        if isinstance(found, Plan):
            return found
        # A solver refuses inputs that miss the band by less than the tolerance of the check.
        decisions = np.zeros(len(self.compiled.decisions))
        decisions[: inputs.size] = inputs.ravel()
        return self._checked(decisions, pattern, None)

    def _optimize(self, pattern: Pattern, solver: QpFactory) -> Plan | Failure:
        form = self.condensed
        row = form.set_bounds(self._lower, self._upper, self._free, TOLERANCE)
        if row >= 0:
            return Failure(f"infeasible: no input can meet {self._name(row)}")
        started = perf_counter()
        try:
            answer = self._solver(solver).solve(form.lower, form.upper)
        except Exception as error:  # whatever a solver does, the next rung must get its turn
            answer = QpAnswer(f"{type(error).__name__}: {error}")
        seconds = perf_counter() - started
        self.solver_seconds += seconds
        if seconds > self.limit_s:
            return Failure("time limit reached")
        if not isinstance(answer, QpAnswer):
            return Failure(f"it gave a {type(answer).__name__}, not a QpAnswer")
        if answer.status != "optimal":
            return Failure(answer.status)
        if answer.solution is None or np.shape(answer.solution) != form.columns.shape:
            return Failure("no solution returned")
        decisions = _spread(floats(answer.solution), form.columns, len(self.compiled.decisions))
        return self._checked(decisions, pattern, answer.multipliers)

    def _set_pattern(self, pattern: Pattern) -> bool:
        return _set_pattern(pattern, self._pieces, self._free, self._lower, self._upper)

    def _checked(
        self, decisions: Floats, pattern: Pattern, multipliers: Floats | None
    ) -> Plan | Failure:
        """Simulate the answer afresh and test it against every row of the model."""
        size, compiled = self._rest.size, self.compiled
        inputs = decisions[:size].reshape(self._shape)
        _snap(inputs, self._lower, self._upper, self._hard_limits)
        cost = _cost(*self._hessian, compiled.gradient, decisions)
        if not abs(cost) < inf:
            return Failure("its answer is not finite")
        self.predictor.respond(inputs)
        values = np.empty_like(self._free)
        _multiply(*self._on_signals, self.predictor.signals.values, values)
        row, amount = _worst_row(*self._on_decisions, decisions, values, self._lower, self._upper)
        if amount > TOLERANCE:
            return Failure(f"its answer misses {self._name(row)} by {amount:.2g}")
        frequency = values[size : 2 * size].reshape(self._shape)
        return Plan(cost + compiled.constant, inputs, frequency, pattern, decisions, multipliers)

    def _name(self, row: int) -> str:
        name = str(self.compiled.sources[row])
        return f"stable_{name}" if row < 2 * self._rest.size else name

    def prices(self, plan: Plan) -> tuple[Floats, Floats]:
        """The multipliers of each input's bounds and of its frequency's, per unit row."""
        size = self._rest.size
        if plan.multipliers is None:
            return self._rest, self._rest
        form = self.condensed
        target, scale = form.target[: 2 * size], form.scale[: 2 * size]
        prices = np.where(target >= 0, plan.multipliers[target] * np.sign(scale), 0.0)
        return prices[:size].reshape(self._shape), prices[size:].reshape(self._shape)


def _bounds_by_side(actuator: Actuator) -> list[tuple[float, ...]]:
    """The bounds on u and then on ω, for each entry of a pattern from BELOW to INSIDE."""
    choices = pieces(actuator) | {
        ANYWHERE: Piece(input=(-inf, inf), frequency=(-inf, inf)),
        INSIDE: Piece(input=(0, 0), frequency=actuator.threshold_hz),
    }
    return [(*piece.input, *piece.frequency) for _, piece in sorted(choices.items())]


def _arrays(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    return unsigned(matrix.indptr), unsigned(matrix.indices), floats(matrix.data)


@kernel
def _multiply(starts: Ints, columns: Ints, values: Floats, vector: Floats, out: Floats) -> None:
    for row in range(len(out)):
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += values[at] * vector[columns[at]]
        out[row] = total


@kernel
def _spread(solution: Floats, columns: Ints, size: int) -> Floats:
    decisions = np.zeros(size)
    for at in range(len(columns)):
        decisions[columns[at]] = solution[at]
    return decisions


@kernel
def _set_pattern(
    pattern: Pattern, pieces: Floats, free: Floats, lower: Floats, upper: Floats
) -> bool:
    """Give the stability rows their bounds. Returns whether no input at all meets every row."""
    steps, width = pattern.shape
    for k in range(steps):
        for column in range(width):
            row, piece = k * width + column, pattern[k, column] - BELOW
            lower[row], upper[row] = pieces[column, piece, 0], pieces[column, piece, 1]
            row += pattern.size
            lower[row], upper[row] = pieces[column, piece, 2], pieces[column, piece, 3]
    for row in range(len(free)):  # noqa: SIM110, as numba compiles no generator
        if not lower[row] <= free[row] <= upper[row]:
            return False
    return True


@kernel
def _snap(inputs: Floats, lower: Floats, upper: Floats, hard_limits: Floats) -> None:
    """Put each input that misses its sign or its hard limit by a rounding error exactly on it."""
    steps, width = inputs.shape
    for k in range(steps):
        for column in range(width):
            low = max(lower[k * width + column], hard_limits[column, 0])
            high = min(upper[k * width + column], hard_limits[column, 1])
            nearest = min(max(inputs[k, column], low), high)
            if abs(nearest - inputs[k, column]) <= TOLERANCE:
                inputs[k, column] = nearest + 0.0  # which turns −0 into 0


@kernel
def _cost(
    starts: Ints, columns: Ints, hessian: Floats, gradient: Floats, decisions: Floats
) -> float:
    total = 0.0
    for row in range(len(decisions)):
        slope = gradient[row]
        for at in range(starts[row], starts[row + 1]):
            slope += hessian[at] * decisions[columns[at]] / 2
        total += slope * decisions[row]
    return total


@kernel
def _worst_row(
    starts: Ints,
    columns: Ints,
    coefficients: Floats,
    decisions: Floats,
    values: Floats,
    lower: Floats,
    upper: Floats,
) -> tuple[int, float]:
    """Add the decisions' part to the rows' values, and find the row that is missed by most."""
    worst, most = 0, 0.0
    for row in range(len(values)):
        for at in range(starts[row], starts[row + 1]):
            values[row] += coefficients[at] * decisions[columns[at]]
        amount = max(lower[row] - values[row], values[row] - upper[row])
        if not np.isfinite(values[row]):
            return row, inf
        if amount > most:
            worst, most = row, amount
    return worst, most
