"""Reading a Pyomo model, once, into sparse matrices."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.models import Problem
from pmpc.models.problems import shared_model
from pmpc.solvers.extension import DYNAMICS, INITIAL, Extension, extend
from pmpc.solvers.signals import GIVENS, STATES, Signals

_UNREADABLE = (pyo.SOSConstraint, pyo.LogicalConstraint)


class Label(NamedTuple):
    """Names a variable or a constraint, in any model that is built the same way."""

    component: str
    key: Any

    def __str__(self) -> str:
        parts = self.key if isinstance(self.key, tuple) else (self.key,)
        return self.component + ("" if self.key is None else f"[{','.join(map(str, parts))}]")

    def on(self, model: Any) -> Any:
        return model.find_component(self.component)[self.key]


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ on_decisions · z + on_signals · s ≤ upper."""

    on_decisions: sparse.csr_array
    on_signals: sparse.csr_array
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Compiled:
    """Minimize ½ zᵀ hessian z + gradientᵀ z + constant over the decisions z, subject to `rows`,
    where the states among the signals s follow from `dynamics`.

    The decisions start with the inputs, step by step. The rows start with those inputs and then
    the frequencies that go with them, all unbounded: the stability set supplies their bounds.
    """

    decisions: list[Label]
    input_count: int
    hessian: sparse.csr_array
    gradient: Floats
    constant: float
    rows: Rows
    sources: list[Label]  # the constraint or variable behind each row
    violations: Ints  # for each γ: its decision, the row of its bounds, and its band
    dynamics: Rows
    stages: list[tuple[Ints, Ints]]  # each step's rows of `dynamics`, and the states they fix


def compile_problem(problem: Problem, extension: Extension | None = None) -> Compiled:
    """Q_cvx with its givens and its pattern left open."""
    with PauseGC():
        model = extend(shared_model("Q_cvx", problem), extension)
        return _Reader(model, problem).compiled()


class _Reader:
    def __init__(self, model: Any, problem: Problem) -> None:
        self.model = model
        self.signals = Signals(problem)
        self.signal = {id(v): at for v, at in self.signals.variables(model, *STATES, *GIVENS)}
        self.pairs = [(i, k) for k in model.steps for i in model.controlled]
        self.decisions = [model.input[pair] for pair in self.pairs]
        self.decision = {id(variable): at for at, variable in enumerate(self.decisions)}
        self.variables = list(model.component_data_objects(pyo.Var, active=True))
        # A variable of ours that is fixed becomes a row, so that it still reaches the dynamics.
        self.fixed = {id(v): v.value for v in self.variables if v.fixed}
        for variable in self.variables:
            if id(variable) in self.signal or variable.parent_component() is model.input:
                variable.unfix()

    def compiled(self) -> Compiled:
        model = self.model
        for kind in model.collect_ctypes(active=True):
            if kind in _UNREADABLE or kind.__name__ in ("Disjunction", "Complementarity"):
                raise _refusal(next(model.component_objects(kind)), f"a {kind.__name__}")
        hessian, gradient, constant, copies = self._objective()
        core = {id(model.component(name)) for name in DYNAMICS + INITIAL}
        rows = [self._of_variable(model.input[pair], free=True) for pair in self.pairs]
        rows += [self._of_variable(model.frequency[pair], free=True) for pair in self.pairs]
        first_violation = len(rows)
        rows += [self._of_variable(variable) for variable in model.violation.values()]
        rows += copies
        for component in model.component_objects(pyo.Constraint, active=True):
            if id(component) not in core:
                rows += [self._of_constraint(each) for each in component.values() if each.active]
        for variable in self.variables:
            bounded = variable.bounds != (None, None) or id(variable) in self.fixed
            used = id(variable) in self.signal or id(variable) in self.decision
            if bounded and used and variable.parent_component() is not model.violation:
                rows.append(self._of_variable(variable))

        band = {bus: at for at, bus in enumerate(model.protected)}
        violations = [
            (self._column(variable), row, band[index[0]])
            for row, (index, variable) in enumerate(model.violation.items(), first_violation)
        ]
        dynamics, stages = self._dynamics()
        size = len(self.decisions)
        return Compiled(
            decisions=_labels(self.decisions),
            input_count=len(self.pairs),
            hessian=_matrix(hessian, (size, size)),
            gradient=floats([gradient.get(at, 0.0) for at in range(size)]),
            constant=constant,
            rows=self._rows(rows),
            sources=_labels(row.source for row in rows),
            violations=ints(violations).reshape(-1, 3),
            dynamics=dynamics,
            stages=stages,
        )

    def _column(self, variable: Any) -> int:
        if id(variable) not in self.decision:
            self.decision[id(variable)] = len(self.decisions)
            self.decisions.append(variable)
        return self.decision[id(variable)]

    def _of_variable(self, variable: Any, free: bool = False) -> "_Row":
        low, high = (None, None) if free else variable.bounds
        if id(variable) in self.fixed and not free:
            low = high = self.fixed[id(variable)]
        return self._row(variable, [variable], [1.0], low, high)

    def _of_constraint(self, constraint: Any) -> "_Row":
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        form = generate_standard_repn(body, quadratic=False)
        if not form.is_linear():
            raise _refusal(constraint, "not linear")
        low, high = (None if bound is None else bound - form.constant for bound in (low, high))
        return self._row(constraint, form.linear_vars, form.linear_coefs, low, high)

    def _row(
        self,
        source: Any,
        variables: Iterable[Any],
        coefficients: Iterable[float],
        low: float | None,
        high: float | None,
    ) -> "_Row":
        row = _Row(source, {}, {}, -inf if low is None else low, inf if high is None else high)
        for variable, coefficient in zip(variables, coefficients, strict=True):
            if not variable.is_continuous():
                raise _refusal(variable, "not continuous")
            if (at := self.signal.get(id(variable))) is None:
                row.on_decisions[self._column(variable)] = coefficient
            else:
                row.on_signals[at] = row.on_signals.get(at, 0.0) + coefficient
        return row

    def _objective(self) -> tuple["_Entries", dict[int, float], float, list["_Row"]]:
        """A signal in the cost gets a decision of its own and a row that ties the two. The
        Hessian and the gradient then never change."""
        objectives = list(self.model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or not objectives[0].is_minimizing():
            raise InputError("control.extension must leave one active objective, to be minimized")
        form = generate_standard_repn(objectives[0].expr, quadratic=True)
        if form.nonlinear_expr is not None:
            raise _refusal(objectives[0], "not quadratic")
        copies = []

        def column(variable: Any) -> int:
            if not variable.is_continuous():
                raise _refusal(variable, "not continuous")
            if id(variable) in self.signal and id(variable) not in self.decision:
                tie = {self._column(variable): 1.0}, {self.signal[id(variable)]: -1.0}
                copies.append(_Row(variable, *tie, 0.0, 0.0))
            return self._column(variable)

        entries: _Entries = []
        for (a, b), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            entries += [(column(a), column(b), weight), (column(b), column(a), weight)]
        gradient = dict(zip(map(column, form.linear_vars), form.linear_coefs, strict=True))
        if not _convex(_matrix(entries, (len(self.decisions),) * 2)):
            raise _refusal(objectives[0], "not convex")
        return entries, gradient, float(form.constant), copies

    def _dynamics(self) -> tuple[Rows, list[tuple[Ints, Ints]]]:
        model = self.model
        rows: list[_Row] = []
        stages: list[tuple[list[int], list[int]]] = [([], []) for _ in model.steps]
        # Each equation, the state it determines, and how many samples ahead that state is.
        for name, state, ahead in zip(
            DYNAMICS,
            ("angle", "frequency", "frequency", "end_frequency"),
            (1, 1, 0, 0),
            strict=True,
        ):
            states = model.component(state)
            for (key, k), equation in model.component(name).items():
                stages[k][0].append(len(rows))
                stages[k][1].append(self.signal[id(states[key, k + ahead])])
                rows.append(self._of_constraint(equation))
        return self._rows(rows), [(ints(own), ints(states)) for own, states in stages]

    def _rows(self, rows: list["_Row"]) -> Rows:
        def matrix(part: str, width: int) -> sparse.csr_array:
            entries = [
                (at, column, value)
                for at, row in enumerate(rows)
                for column, value in getattr(row, part).items()
            ]
            return _matrix(entries, (len(rows), width))

        return Rows(
            matrix("on_decisions", len(self.decisions)),
            matrix("on_signals", len(self.signals.values)),
            floats([row.lower for row in rows]),
            floats([row.upper for row in rows]),
        )


@dataclass(slots=True)
class _Row:
    source: Any
    on_decisions: dict[int, float]
    on_signals: dict[int, float]
    lower: float
    upper: float


_Entries = list[tuple[int, int, float]]


def _labels(members: Iterable[Any]) -> list[Label]:
    names: dict[int, str] = {}  # Pyomo is slow to work a name out
    labels = []
    for member in members:
        component = member.parent_component()
        if id(component) not in names:
            names[id(component)] = component.name
        labels.append(Label(names[id(component)], member.index()))
    return labels


def _matrix(entries: _Entries, shape: tuple[int, ...]) -> sparse.csr_array:
    rows, columns, values = floats(entries).reshape(-1, 3).T
    matrix = sparse.csr_array((values, (ints(rows), ints(columns))), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _convex(hessian: sparse.csr_array) -> bool:
    if (2 * hessian.diagonal() >= abs(hessian).sum(axis=1)).all():
        return True
    eigenvalues = np.linalg.eigvalsh(hessian.toarray())
    return bool(eigenvalues[0] >= -1e-10 * abs(eigenvalues[-1]))


def _refusal(component: Any, fault: str) -> InputError:
    return InputError(
        f"control.extension: '{component.name}' is {fault}; the loop takes continuous variables, "
        "linear constraints and a convex quadratic cost"
    )
