"""Q_cvx at one sample after another, with any pattern and by any solver."""

from collections.abc import Callable
from math import inf
from time import perf_counter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pmpc.basics.arrays import Floats, Ints, floats
from pmpc.basics.errors import explanation
from pmpc.control.barrier_law import BarrierLaw
from pmpc.control.planning import check, find_prices, pose, predict_rows, set_pattern
from pmpc.control.plans import TOLERANCE, Failure, Plan
from pmpc.control.program import FORMS, SOFTENED, YIELDING, Form, program_of, workspace_for
from pmpc.models import Parameters, Problem
from pmpc.models.data import Pattern
from pmpc.models.variables import fix_parameters
from pmpc.solvers.active_set import QpRows
from pmpc.solvers.built_in import BuiltIn, is_suited
from pmpc.solvers.compiler import Compiled, compile_problem, in_cost_units
from pmpc.solvers.condensed import Condensed
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.extension import Extension, extend
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import INFEASIBLE, OPTIMAL, TIME_OUT, QpAnswer, QpSolver
from pmpc.solvers.recurrence import Recurrence
from pmpc.solvers.working_set import WorkingSet

Solver = Callable[..., QpSolver]  # a QpFactory, or WorkingSet


class _Derived(NamedTuple):
    """What follows from a problem's matrices alone, and so serves for any limits."""

    hessian: Any
    law: BarrierLaw
    forms: dict[int, Condensed]
    rows: dict[int, QpRows]


_derived = WeakKeyDictionary[Recurrence, _Derived]()


class Planner:
    """One region's problem. Call `start` at each sample, then `solve` for any pattern."""

    def __init__(
        self,
        problem: Problem,
        extension: Extension | None,
        limit_s: float,
        compiled: Compiled | None = None,
    ) -> None:
        self.problem, self.extension, self.limit_s = problem, extension, limit_s
        self.compiled = compiled = compiled or compile_problem(problem, extension)
        known = _derived.get(compiled.dynamics)
        self.program = program_of(problem, compiled, known.law if known else None)
        if known is None or known.hessian is not compiled.hessian:
            known = _Derived(compiled.hessian, self.program.law, {}, {})
        self._derived = _derived[compiled.dynamics] = known
        self.work = workspace_for(self.program, compiled)
        self.solver_seconds = 0.0  # of the solvers that Python calls
        self._at_this_sample: set[Solver] = set()  # the solvers already used at this sample
        self._solvers: dict[tuple[int, Solver], QpSolver] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy sets the other solvers up again, and makes the same plans."""
        own = {key: each for key, each in self._solvers.items() if key[1] is BuiltIn}
        return vars(self) | {"_solvers": own}

    @property
    def thresholds(self) -> Floats:
        """At this sample: the lower and the upper one of each actuator."""
        return self.work.thresholds

    @property
    def band_columns(self) -> Ints:
        """The actuator of each band."""
        columns: Ints = self.program.law.bands["column"]
        return columns

    def model(self, build: Callable[..., Any], parameters: Parameters, *arguments: Any) -> Any:
        """The Pyomo model that one of `models.problems` builds, with the extension. Like that of
        every plan, its cost is in the problem's `cost_unit`."""
        model = extend(build(self.problem, None, *arguments), self.extension)
        in_cost_units(model, self.problem)
        fix_parameters(model, self.problem, parameters)
        return model

    def prepare_built_in(self) -> bool:
        """Set the built-in solver up for each form of the QP that a run can meet, so that the
        kernels can plan by themselves. Returns False if it cannot solve this problem."""
        is_soft = any(band.always_soft for band in self.problem.bands)
        forms = [
            form
            for form in range(FORMS)
            if (form & SOFTENED or not is_soft) and (self.program.can_yield or not form & YIELDING)
        ]
        if not all(form in self._derived.rows or is_suited(self._form(form).qp) for form in forms):
            return False
        solvers: list[Any] = [self._solver(BuiltIn, form) for form in forms]
        slots = (self._form(form).slots for form in forms)
        self.program.forms = tuple(map(Form, slots, (each.rows for each in solvers)))
        self.program.form_places = np.searchsorted(forms, np.arange(FORMS))
        self.program.most_iterations = sum(each.most_iterations for each in solvers)
        self.work.solvers = tuple(each.state for each in solvers)
        return True

    def prepare(self, solver: Solver) -> None:
        """Set a solver up for the usual form of the QP, so that the first sample need not."""
        self._solver(solver, SOFTENED * any(band.always_soft for band in self.problem.bands))

    def parameters(self) -> Parameters:
        """A copy of the data that the workspace holds."""
        own: dict[str, Any] = {
            name: self.work.values[place].copy() for name, place in self.compiled.parameters.items()
        }
        own["forecast"] = own["forecast"].reshape(self.problem.horizon_steps, -1)
        own["sent"] = own["sent"].reshape(-1, self.compiled.shape[1])
        own["room"] = own["room"].reshape(2, -1)
        own["softened"], own["yielding"] = own["softened"] != 0, bool(own["yielding"][0])
        return Parameters(**own)

    def start(self, parameters: Parameters | None = None) -> tuple[Floats, Pattern]:
        """Take a sample's data, or else those in the workspace. Returns the inputs and the pattern
        of the barrier law."""
        work = self.work
        for name, place in self.compiled.parameters.items() if parameters else ():
            if place.stop > place.start:
                work.values[place] = np.ravel(getattr(parameters, name))
        self._at_this_sample.clear()
        pose(self.program, work)
        return work.reference.copy(), work.pattern.copy()

    def values_under(self, decisions: Floats) -> Floats:
        """The model's values under these first decisions. They are valid until the next call."""
        self._set_decisions(decisions)
        predict_rows(self.program, self.work)
        return self.work.values

    def _set_decisions(self, decisions: Floats) -> None:
        own = self.work.values[self.compiled.decisions]
        own[: decisions.size], own[decisions.size :] = decisions.ravel(), 0.0

    def foresee(self, decisions: Floats) -> Floats:
        """The watched frequencies at each move and at the end, under these first decisions."""
        self.values_under(decisions)
        return self.work.rows[self.compiled.watched_rows].reshape(-1, self.compiled.shape[1])

    @property
    def condensed(self) -> Condensed:
        """The condensed QP at this sample. A kind of slack that is zero everywhere is left out."""
        return self._form(self.work.form)

    @property
    def constant(self) -> float:
        """What the model's cost has beyond that of the condensed QP."""
        return self.compiled.constant - self.condensed.surplus(self.work.values)

    def _form(self, form: int) -> Condensed:
        if form not in self._derived.forms:
            slacks, _, switches = self.compiled.switches.T
            is_miss = switches == self.compiled.parameters["yielding"].start
            closed = slacks[np.where(is_miss, form & YIELDING, form & SOFTENED) == 0]
            columns = np.setdiff1d(np.arange(len(self.compiled.gradient)), closed)
            self._derived.forms[form] = Condensed(self.compiled, columns)
        return self._derived.forms[form]

    def solve(self, pattern: Pattern, solver: Solver, limit_s: float = inf) -> Plan | Failure:
        """The best point with this pattern. `limit_s` shortens the time that HiGHS or DAQP gets."""
        if self._set_pattern(pattern):
            return self._plan(self.work.free, np.zeros_like(self.compiled.gradient), pattern, None)
        return self._optimize(pattern, solver, limit_s)

    def _set_pattern(self, pattern: Pattern) -> bool:
        self.work.pattern[:], self.work.cost = pattern, self.compiled.constant
        return set_pattern(self.program, self.work)

    def evaluate(self, inputs: Floats, pattern: Pattern, solver: Solver) -> Plan | Failure:
        """The best point with these very inputs."""
        self._set_pattern(pattern)
        self.work.lower[: inputs.size] = self.work.upper[: inputs.size] = inputs.ravel()
        found = self._optimize(pattern, solver)
        if isinstance(found, Plan):
            return found
        # A solver refuses inputs that miss the band by less than the tolerance of the check.
        return self._checked(inputs, pattern, None)

    def bounds(self, pattern: Pattern) -> tuple[Floats, Floats] | None:
        """The bounds of the condensed QP with this pattern, or None if they contradict each
        other."""
        self._set_pattern(pattern)
        row, lower, upper = self._folded()
        return (lower, upper) if row < 0 else None

    def _folded(self) -> tuple[int, Floats, Floats]:
        work = self.work
        return self.condensed.bounds(work.lower, work.upper, work.free, TOLERANCE)

    def prices(self, plan: Plan) -> Floats:
        """The multipliers of the inputs' bounds and then of their frequencies', per unit row."""
        prices = np.zeros_like(self.work.prices)
        if plan.multipliers is not None:
            find_prices(self.condensed.slots, floats(plan.multipliers), prices)
        return prices

    def offer(self, plan: Plan) -> None:
        """Put a plan in the workspace, as the built-in solver does with its answer."""
        self.values_under(plan.decisions)
        work = self.work
        work.pattern[:], work.prices[:], work.cost = plan.pattern, self.prices(plan), plan.cost

    def row_name(self, row: int) -> str:
        name = str(self.compiled.sources[row])
        return f"stable_{name}" if row < len(self.work.prices) else name

    def _solver(self, kind: Solver, form: int) -> QpSolver:
        if (form, kind) not in self._solvers:
            condensed = self._form(form)
            if kind is BuiltIn:
                solver = BuiltIn(condensed.qp, rows=self._derived.rows.get(form))
                self._solvers[form, kind], self._derived.rows[form] = solver, solver.rows
            else:
                layout = (condensed.layout(),) if _is_working_set(kind) else ()
                self._solvers[form, kind] = kind(condensed.qp, self.limit_s, *layout)
        return self._solvers[form, kind]

    def _optimize(self, pattern: Pattern, factory: Solver, limit_s: float = inf) -> Plan | Failure:
        row, lower, upper = self._folded()
        if row >= 0:
            return Failure(f"infeasible: no input can meet {self.row_name(row)}", infeasible=True)
        try:
            solver = self._solver(factory, self.work.form)
        except Exception as error:  # whatever a solver does, the next one must get its turn
            return Failure(explanation(error))
        if isinstance(solver, Highs | Daqp):
            solver.limit_s = min(self.limit_s, limit_s)
        if not isinstance(solver, WorkingSet):
            return self._answer(pattern, solver, lower, upper)
        solver.sample_is_new = factory not in self._at_this_sample
        self._at_this_sample.add(factory)
        while True:
            found = self._answer(pattern, solver, lower, upper)
            if isinstance(found, Plan) or found.missed is None:
                return found
            if not solver.watch(self.condensed.target[found.missed]):
                return found

    def _answer(
        self, pattern: Pattern, solver: QpSolver, lower: Floats, upper: Floats
    ) -> Plan | Failure:
        started, columns = perf_counter(), self.condensed.columns
        try:
            answer = solver.solve(lower, upper)
        except Exception as error:
            answer = QpAnswer(explanation(error))
        seconds = perf_counter() - started
        self.solver_seconds += seconds
        if seconds > self.limit_s and not isinstance(solver, BuiltIn):
            return Failure(TIME_OUT, timed_out=True)
        if not isinstance(answer, QpAnswer):
            return Failure(f"it gave a {type(answer).__name__}, not a QpAnswer")
        if (status := answer.status) != OPTIMAL:
            return Failure(status, infeasible=status == INFEASIBLE, timed_out=status == TIME_OUT)
        if answer.solution is None or np.shape(answer.solution) != columns.shape:
            return Failure("no solution returned")
        decisions = np.zeros(len(self.compiled.gradient))
        decisions[columns] = answer.solution
        multipliers = answer.multipliers
        if multipliers is None or np.shape(multipliers) != lower.shape:
            multipliers = np.zeros(len(lower))
        return self._checked(decisions, pattern, multipliers)

    def _checked(
        self, decisions: Floats, pattern: Pattern, multipliers: Floats | None
    ) -> Plan | Failure:
        work = self.work
        self._set_decisions(decisions)
        if check(self.program, work):
            snapped = work.values[self.compiled.decisions].copy()
            return self._plan(work.rows, snapped, pattern, multipliers)
        if not abs(work.cost) < inf:
            return Failure("its answer is not finite")
        past = np.maximum(work.lower - work.rows, work.rows - work.upper)
        past[~np.isfinite(work.rows)] = inf
        reason = f"its answer misses {self.row_name(int(past.argmax()))} by {past.max():.2g}"
        return Failure(reason, np.flatnonzero(past > TOLERANCE), work.cost, past.max())

    def _plan(
        self, rows: Floats, decisions: Floats, pattern: Pattern, multipliers: Floats | None
    ) -> Plan:
        inputs, frequency = rows[: 2 * pattern.size].reshape(2, *pattern.shape).copy()
        return Plan(float(self.work.cost), inputs, frequency, pattern, decisions, multipliers)


def _is_working_set(solver: Solver) -> bool:
    return isinstance(solver, type) and issubclass(solver, WorkingSet)
