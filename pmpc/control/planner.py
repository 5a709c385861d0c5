"""Q_cvx at one sample after another, on the compiled problem, with every answer checked."""

from collections.abc import Callable
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import explanation
from pmpc.control.barrier_law import BarrierLaw
from pmpc.control.patterns import piece_bounds, set_pattern
from pmpc.control.plans import TOLERANCE, Check, Failure, Plan
from pmpc.control.prediction import Predictor
from pmpc.models import Parameters, Problem
from pmpc.models.data import Pattern
from pmpc.models.variables import fix_parameters, waiting_hz
from pmpc.solvers.compiler import Compiled, compile_problem
from pmpc.solvers.condensed import Condensed
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.extension import Extension, extend
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import INFEASIBLE, OPTIMAL, TIME_OUT, QpAnswer, QpSolver
from pmpc.solvers.working_set import WorkingSet

Solver = Callable[..., QpSolver]  # a QpFactory, or WorkingSet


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
        self.predictor, self.reference = Predictor(compiled), BarrierLaw(problem, compiled)
        self.thresholds = floats([each.threshold_hz for each in problem.actuators])
        self._stated = self.thresholds.copy()  # while no bus is waiting
        self._hysteresis = floats([each.hysteresis_hz for each in problem.actuators])
        self._may_wait, self._waiting = bool(self._hysteresis.any()), b""
        self.solver_seconds = 0.0
        self._lower, self._upper = self._bounds = floats([compiled.lower, compiled.upper])
        self._check = Check(problem, compiled, self.predictor, self._bounds)
        self._pieces = piece_bounds(problem, self.thresholds)
        self._free = np.zeros(len(compiled.lower))  # each row's value with no input
        self._rest = np.zeros(compiled.shape)
        self._nothing = np.zeros(len(compiled.gradient))
        self._rest_is_best = not compiled.gradient.any()

        self._at_this_sample: set[Solver] = set()  # the solvers already used at this sample
        self._switched = b""  # κ, and whether the bands yield
        self._opened = (False, False)  # whether any γ may be positive, and any μ
        self._forms: dict[tuple[bool, bool], Condensed] = {}
        self._solvers: dict[tuple[tuple[bool, bool], Solver], QpSolver] = {}

    def model(self, build: Callable[..., Any], parameters: Parameters, *arguments: Any) -> Any:
        """The Pyomo model that one of `models.problems` builds, with the extension."""
        model = extend(build(self.problem, None, *arguments), self.extension)
        fix_parameters(model, self.problem, parameters)
        return model

    def prepare(self, parameters: Parameters, solver: Solver) -> None:
        """Set the solver up and run each kernel once, so that the first sample is like the rest."""
        _, pattern = self.start(parameters)
        self.bounds(pattern)
        self._check(np.zeros_like(self.compiled.gradient), pattern, None)
        self._solver(solver)

    def start(self, parameters: Parameters) -> tuple[Floats, Pattern]:
        """Take a sample's data. Returns the inputs and the pattern of the reference trajectory."""
        self.predictor.load(parameters)
        self._at_this_sample.clear()
        if (
            switched := parameters.softened.tobytes() + bytes(parameters.yielding)
        ) != self._switched:
            _, rows, switches = self.compiled.switches.T
            self._upper[rows] = np.where(
                self.predictor.values[switches], self.compiled.upper[rows], 0
            )
            self._switched, self._opened = (
                switched,
                (bool(parameters.softened.any()), parameters.yielding),
            )
        if self._may_wait:
            self._wait(waiting_hz(self._hysteresis, parameters.previous_input))
        self._free[:] = self.predictor.respond(0.0)
        # Under a hard band the reference ignores the limits, so one that no plan reaches has no
        # effect. Under a soft one it keeps them, and so is itself a plan.
        return self.reference.follow(self.predictor.values, self.thresholds, any(self._opened))

    def _wait(self, waiting: Floats) -> None:
        if waiting.tobytes() != self._waiting:
            self._waiting = waiting.tobytes()
            self.thresholds = self._stated + np.outer(waiting, [-1, 1])
            self._pieces = piece_bounds(self.problem, self.thresholds)

    def limited_reference(self) -> Floats:
        """The inputs of the barrier law, within their hard limits."""
        self.predictor.respond(0.0)
        return self.reference.follow(self.predictor.values, self.thresholds, limited=True)[0]

    def foresee(self, decisions: Floats) -> Floats:
        """The watched frequencies at each move and at the end, under these first decisions."""
        padded = np.zeros_like(self.compiled.gradient)
        padded[: decisions.size] = decisions.ravel()
        return self.predictor.respond(padded)[self.reference.rows].reshape(-1, len(self.thresholds))

    @property
    def condensed(self) -> Condensed:
        """The condensed QP at this sample. A kind of slack that is zero everywhere is left out."""
        if self._opened not in self._forms:
            slacks, _, switches = self.compiled.switches.T
            is_miss = switches == self.compiled.parameters["yielding"].start
            closed = slacks[~np.where(is_miss, self._opened[1], self._opened[0])]
            columns = np.setdiff1d(np.arange(len(self.compiled.gradient)), closed)
            self._forms[self._opened] = Condensed(self.compiled, columns)
        return self._forms[self._opened]

    def solve(self, pattern: Pattern, solver: Solver, limit_s: float = inf) -> Plan | Failure:
        """The best point with this pattern. `limit_s` shortens the time that HiGHS or DAQP gets."""
        if set_pattern(pattern, self._pieces, self._bounds, self._free) and self._rest_is_best:
            rest, cost = self._rest, self.compiled.constant
            frequency = self._free[rest.size : 2 * rest.size].reshape(rest.shape).copy()
            return Plan(cost, rest, frequency, pattern, self._nothing, None)
        return self._optimize(pattern, solver, limit_s)

    def evaluate(self, inputs: Floats, pattern: Pattern, solver: Solver) -> Plan | Failure:
        """The best point with these very inputs."""
        set_pattern(pattern, self._pieces, self._bounds, self._free)
        self._lower[: inputs.size] = self._upper[: inputs.size] = inputs.ravel()
        found = self._optimize(pattern, solver)
        if isinstance(found, Plan):
            return found
        # A solver refuses inputs that miss the band by less than the tolerance of the check.
        decisions = np.zeros_like(self.compiled.gradient)
        decisions[: inputs.size] = inputs.ravel()
        return self._check(decisions, pattern, None)

    def bounds(self, pattern: Pattern) -> tuple[Floats, Floats] | None:
        """The bounds of the condensed QP with this pattern, or None if they contradict each
        other."""
        form = self.condensed
        set_pattern(pattern, self._pieces, self._bounds, self._free)
        row = form.set_bounds(self._lower, self._upper, self._free, TOLERANCE)
        return (form.lower, form.upper) if row < 0 else None

    def prices(self, plan: Plan) -> tuple[Floats, Floats]:
        """The multipliers of each input's bounds and of its frequency's, per unit row."""
        size, shape = self._rest.size, self._rest.shape
        if plan.multipliers is None:
            return self._rest, self._rest
        target, scale = self.condensed.target[: 2 * size], self.condensed.scale[: 2 * size]
        prices = np.where(target >= 0, plan.multipliers[target] * np.sign(scale), 0.0)
        return prices[:size].reshape(shape), prices[size:].reshape(shape)

    def _solver(self, kind: Solver) -> QpSolver:
        if (key := (self._opened, kind)) not in self._solvers:
            layout = (self.condensed.layout(),) if _is_working_set(kind) else ()
            self._solvers[key] = kind(self.condensed.qp, self.limit_s, *layout)
        return self._solvers[key]

    def _optimize(self, pattern: Pattern, factory: Solver, limit_s: float = inf) -> Plan | Failure:
        form = self.condensed
        row = form.set_bounds(self._lower, self._upper, self._free, TOLERANCE)
        if row >= 0:
            return Failure(
                f"infeasible: no input can meet {self._check.name(row)}", infeasible=True
            )
        try:
            solver = self._solver(factory)
        except Exception as error:  # whatever a solver does, the next one must get its turn
            return Failure(explanation(error))
        if isinstance(solver, Highs | Daqp):
            solver.limit_s = min(self.limit_s, limit_s)
        if not isinstance(solver, WorkingSet):
            return self._answer(form, pattern, solver)
        solver.sample_is_new = factory not in self._at_this_sample
        self._at_this_sample.add(factory)
        while True:
            found = self._answer(form, pattern, solver)
            if isinstance(found, Plan) or found.missed is None:
                return found
            if not solver.watch(form.target[found.missed]):
                return found

    def _answer(self, form: Condensed, pattern: Pattern, solver: QpSolver) -> Plan | Failure:
        started = perf_counter()
        try:
            answer = solver.solve(form.lower, form.upper)
        except Exception as error:
            answer = QpAnswer(explanation(error))
        seconds = perf_counter() - started
        self.solver_seconds += seconds
        if seconds > self.limit_s:
            return Failure(TIME_OUT, timed_out=True)
        if not isinstance(answer, QpAnswer):
            return Failure(f"it gave a {type(answer).__name__}, not a QpAnswer")
        if (status := answer.status) != OPTIMAL:
            return Failure(status, infeasible=status == INFEASIBLE, timed_out=status == TIME_OUT)
        if answer.solution is None or np.shape(answer.solution) != form.columns.shape:
            return Failure("no solution returned")
        decisions = np.zeros(len(self.compiled.gradient))
        decisions[form.columns] = answer.solution
        return self._check(decisions, pattern, answer.multipliers)


def _is_working_set(solver: Solver) -> bool:
    return isinstance(solver, type) and issubclass(solver, WorkingSet)
