"""The linear rows and the quadratic cost of a Pyomo model, as numbers."""

from collections.abc import Iterable
from math import inf
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pmpc.basics.arrays import floats, ints
from pmpc.basics.errors import InputError

_UNREADABLE = ("SOSConstraint", "LogicalConstraint", "Disjunction", "Complementarity")


class Label(NamedTuple):
    """Names a variable or a constraint, in any model that is built the same way."""

    component: str
    key: Any

    def __str__(self) -> str:
        parts = self.key if isinstance(self.key, tuple) else (self.key,)
        return self.component + ("" if self.key is None else f"[{','.join(map(str, parts))}]")

    def on(self, model: Any) -> Any:
        return model.find_component(self.component)[self.key]


class Cost(NamedTuple):
    """½ xᵀ hessian x + gradientᵀ x + constant, by column."""

    hessian: list[tuple[int, int, float]]
    gradient: list[tuple[int, float]]
    constant: float
    source: Any


class Reader:
    """Gathers rows  lower ≤ coefficients · variables ≤ upper.  A variable gets its column when it
    is first seen, after the `first` ones, among which None leaves a column to no variable."""

    def __init__(self, model: Any, first: Iterable[Any]) -> None:
        for kind in model.collect_ctypes(active=True):
            if kind.__name__ in _UNREADABLE:
                raise refusal(next(model.component_objects(kind)), f"a {kind.__name__}")
        self._model, self.variables = model, list(first)
        self.columns = {id(each): at for at, each in enumerate(self.variables) if each is not None}
        self.sources: list[Any] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self._starts, self._indices, self._values = [0], list[int](), list[float]()

    def column(self, variable: Any) -> int:
        if (at := self.columns.get(id(variable))) is None:
            at = self.columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return at

    def add(
        self,
        source: Any,
        variables: Iterable[Any],
        coefficients: Iterable[float],
        bounds: tuple[float | None, float | None] = (None, None),
    ) -> int:
        """Returns the row's number."""
        self._indices += map(self.column, variables)
        self._values += coefficients
        self._starts.append(len(self._indices))
        self.sources.append(source)
        self.lower.append(-inf if bounds[0] is None else bounds[0])
        self.upper.append(inf if bounds[1] is None else bounds[1])
        return len(self.sources) - 1

    def add_constraints(self) -> None:
        for row in self._model.component_data_objects(pyo.Constraint, active=True):
            low, body, high = row.to_bounded_expression(evaluate_bounds=True)
            form = generate_standard_repn(body, quadratic=False)
            if not form.is_linear():
                raise refusal(row, "not linear")
            low = None if low is None else low - form.constant
            high = None if high is None else high - form.constant
            self.add(row, form.linear_vars, form.linear_coefs, (low, high))

    def cost(self) -> Cost:
        objectives = list(self._model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1 or not objectives[0].is_minimizing():
            raise InputError("control.extension must leave one active objective, to be minimized")
        form, column = generate_standard_repn(objectives[0].expr, quadratic=True), self.column
        if form.nonlinear_expr is not None:
            raise refusal(objectives[0], "not quadratic")
        entries = []
        for (a, b), weight in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
            entries += [(column(a), column(b), weight), (column(b), column(a), weight)]
        gradient = list(zip(map(column, form.linear_vars), form.linear_coefs, strict=True))
        return Cost(entries, gradient, float(form.constant), objectives[0])

    def matrix(self) -> sparse.csr_array:
        parts = floats(self._values), ints(self._indices), ints(self._starts)
        matrix = sparse.csr_array(parts, shape=(len(self.sources), len(self.variables)))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        for entry in np.flatnonzero(~np.isfinite(matrix.data))[:1]:
            raise refusal(self.sources[matrix.tocoo().row[entry]], "not finite")
        return matrix


def labels(members: Iterable[Any]) -> list[Label]:
    names: dict[int, str] = {}  # Pyomo is slow to work a name out
    found = []
    for member in members:
        component = member.parent_component()
        if id(component) not in names:
            names[id(component)] = component.name
        found.append(Label(names[id(component)], member.index()))
    return found


def refusal(component: Any, fault: str) -> InputError:
    return InputError(
        f"control.extension: '{component.name}' is {fault}; the loop takes continuous variables, "
        "linear constraints and a convex quadratic cost, and a fed parameter counts as a variable"
    )
