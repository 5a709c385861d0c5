"""Compiling a Pyomo model, once, into what the loop needs: its dynamics, its rows and its cost."""

import gc
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.basics.errors import InputError
from pmpc.models import Problem
from pmpc.models.feeding import Feed, unfed_parameters
from pmpc.models.problems import shared_model
from pmpc.models.variables import bindings, meeting, states, switches, watched
from pmpc.solvers.equations import determining
from pmpc.solvers.extension import Extension, extend
from pmpc.solvers.reader import Cost, Label, Reader, labels, refusal
from pmpc.solvers.recurrence import Recurrence, Singular, solving


class Carrying(NamedTuple):
    """The states that nothing measures: their names, their first values, and their places among
    the values one step on."""

    names: list[Label]
    start: Floats
    following: Ints


@dataclass(frozen=True, eq=False)
class Compiled:
    """Minimize ½ zᵀ hessian z + gradientᵀ z + constant subject to lower ≤ rows · v ≤ upper.

    The values v are a 1, the parameters, the decisions z, and the states, which `dynamics` works
    out from the others. The decisions start with the inputs, move by move. The rows start with
    those inputs and the watched frequencies, at each move and at the end, all unbounded: the
    stability set supplies their bounds.
    """

    shape: tuple[int, int]  # moves × actuators
    parameters: dict[str, slice]  # where each field of `Parameters` goes
    decisions: slice
    dynamics: Recurrence
    hessian: sparse.csr_array
    gradient: Floats
    constant: float
    rows: sparse.csr_array
    lower: Floats
    upper: Floats
    sources: list[Label]  # the constraint or variable behind each row
    switches: Ints  # for each slack of the band: its decision, bounds' row and parameter
    variables: dict[Label, int]  # the place of each decision and state among the values
    carrying: Carrying
    driven: sparse.csr_array  # the equations of the dynamics that hold an input, as driven · v = 0
    feeds: list[Feed]
    unfed: list[str]  # the extension's mutable parameters that nothing feeds
    extension_rows: Ints
    pinned: Ints  # for each value of a user's that is in the cost: its decision, and its own place

    @property
    def watched_rows(self) -> slice:
        """The rows of the watched frequencies, at each move and at the end."""
        moves, width = self.shape
        return slice(moves * width, (2 * moves + 1) * width)


def compile_problem(problem: Problem, extension: Extension | None = None) -> Compiled:
    """Compile Q_cvx with its parameters and its pattern left open."""
    with PauseGC():
        model = shared_model("Q_cvx", problem)
        ours = {each.name for each in model.component_objects(pyo.Constraint)}
        compiled = _Compiler(in_cost_units(extend(model, extension), problem)).compiled(ours)
        del model
        gc.collect(0)  # left to itself, Python would free the model in the middle of some step
    return compiled


def in_cost_units(model: Any, problem: Problem) -> Any:
    """The model, with its cost in the problem's `cost_unit`."""
    if problem.cost_unit != 1:
        for objective in model.component_data_objects(pyo.Objective, active=True):
            objective.expr = objective.expr / problem.cost_unit
    return model


class _Compiler:
    def __init__(self, model: Any) -> None:
        self.model, self.parameters, first = model, {}, [None]
        for name, variables in bindings(model).items():
            self.parameters[name] = slice(len(first), len(first) + len(variables))
            first += variables
        self.inputs = [model.input[i, k] for k in model.move_steps for i in model.controlled]
        self.first_decision, self.first_unknown = len(first), len(first) + len(self.inputs)
        self.reader = reader = Reader(model, first + self.inputs)
        for (i, k), variable in model.input.items():
            if k not in model.move_steps:  # one column serves a whole move
                reader.columns[id(variable)] = reader.column(model.input[i, k - 1])
        self.states = list(states(model))
        # A variable of ours that is fixed becomes a row, so that it still reaches the dynamics.
        ours: list[Any] = [each for each in first if each is not None]
        ours += [*model.input.values(), *self.states]
        self.fixed = {id(each): (each.value,) * 2 for each in ours if each.fixed}
        for variable in ours:
            variable.fixed = False
        self.used = [v for v in model.component_data_objects(pyo.Var, active=True) if not v.fixed]

    def compiled(self, ours: set[str]) -> Compiled:
        """`ours` names the constraints that no extension has added."""
        model, reader = self.model, self.reader
        self._add_stability_rows()
        slacks = [(slack, on) for slack, on in switches(model) if not slack.fixed]
        slack_rows = [reader.add(slack, [slack], [1.0], slack.bounds) for slack, _ in slacks]
        first_constraint = len(reader.sources)
        reader.add_constraints()
        constraints, cost = np.arange(first_constraint, len(reader.sources)), reader.cost()
        marked = ints([reader.column(each) for each in self.states])
        self._add_bounds(but={id(slack) for slack, _ in slacks})

        matrix, lower, upper = reader.matrix(), floats(reader.lower), floats(reader.upper)
        equal = constraints[lower[constraints] == upper[constraints]]
        solved, by = determining(matrix[equal][:, self.first_unknown :])
        solved, by = solved + self.first_unknown, equal[by]
        for column in marked[~np.isin(marked, solved)][:1]:
            raise self._open(column)

        # A parameter or a state in the cost gets its own decision and a row that ties the two.
        # The Hessian and the gradient then never change.
        plain = np.setdiff1d(np.arange(len(reader.variables)), solved)
        costed = ints([entry[0] for entry in (*cost.hessian, *cost.gradient)])
        copied = np.setdiff1d(costed, plain[self.first_decision :])
        known = len(plain) + len(copied)
        equations = sparse.hstack([sparse.csr_array(-lower[by, None]), matrix[by][:, 1:]], "csr")
        dynamics, place = self._dynamics(equations, plain, solved, known)
        driven = np.diff(equations[:, self.first_decision : self.first_unknown].indptr) > 0
        width = dynamics.sums.shape[1]
        decision = place - self.first_decision
        decision[copied] = np.arange(len(plain), known) - self.first_decision
        ties = sparse.eye_array(len(copied), width, k=len(plain)) - picking(place[copied], width)

        holds = np.diff(matrix.indptr) > 0
        holds[:first_constraint] = True
        kept = np.setdiff1d(np.flatnonzero(holds | (lower > 0) | (upper < 0)), by)
        sources = labels(
            [*(reader.sources[r] for r in kept), *(reader.variables[c] for c in copied)]
        )
        ours = ours | {"excess", "violation", "band_miss"}
        added = [r for r in range(first_constraint, len(kept)) if sources[r].component not in ours]
        users = range(self.parameters["fed"].start, self.parameters["policy"].stop)
        unknown = [each for each in self.used if self._place(each) >= self.first_decision]
        return Compiled(
            (len(model.move_steps), len(model.controlled)),
            self.parameters,
            slice(self.first_decision, known),
            dynamics,
            *_cost(cost, decision, known - self.first_decision),
            rows=sparse.vstack([matrix[kept] @ picking(place, width), ties], "csr"),
            lower=np.append(lower[kept], np.zeros(len(copied))),
            upper=np.append(upper[kept], np.zeros(len(copied))),
            sources=sources,
            switches=ints(
                [
                    (decision[self._place(slack)], row, self._place(on))
                    for (slack, on), row in zip(slacks, slack_rows, strict=True)
                ]
            ).reshape(-1, 3),
            variables=dict(
                zip(
                    labels(unknown), place[ints([*map(self._place, unknown)])].tolist(), strict=True
                )
            ),
            carrying=Carrying(
                labels(each.following for each in model.carried_states),
                floats([each.start for each in model.carried_states]),
                place[ints([self._place(each.following) for each in model.carried_states])],
            ),
            driven=equations[driven] @ picking(place, width),
            feeds=model.feeds,
            unfed=unfed_parameters(model),
            extension_rows=ints(added),
            pinned=ints([(decision[at], at) for at in copied if at in users]).reshape(-1, 2),
        )

    def _place(self, variable: Any) -> int:
        return self.reader.columns.get(id(variable), -1)

    def _add_stability_rows(self) -> None:
        model, end = self.model, len(self.model.steps)
        frequencies = [meeting(model, i, k) for k in model.move_steps for i in model.controlled]
        for i in model.controlled:
            jumps = i in model.inertialess and i not in model.settling_buses  # and has no ω(N)
            frequencies.append(watched(model, i, end - jumps))
        for variable in self.inputs + frequencies:
            self.reader.add(variable, [variable], [1.0])

    def _add_bounds(self, but: set[int]) -> None:
        for variable in self.used:
            if self._place(variable) < 0:
                continue
            if not variable.is_continuous():
                raise refusal(variable, "not continuous")
            bounds = self.fixed.get(id(variable), variable.bounds)
            if bounds != (None, None) and id(variable) not in but:
                self.reader.add(variable, [variable], [1.0], bounds)

    def _dynamics(
        self, equations: sparse.csr_array, plain: Ints, solved: Ints, known: int
    ) -> tuple[Recurrence, Ints]:
        """The recurrence that gives the states, and the place of each of the reader's columns among
        the values."""
        on_known = equations[:, plain]
        on_known.resize((len(solved), known))
        try:
            dynamics, places = solving(on_known, equations[:, solved])
        except Singular as singular:
            raise self._open(solved[singular.unknown]) from None
        place = np.empty(len(plain) + len(solved), dtype=np.int64)
        place[plain], place[solved] = np.arange(len(plain)), places
        return dynamics, place

    def _open(self, column: int) -> InputError:
        return InputError(
            f"control.extension leaves '{self.reader.variables[column].name}' with no unique "
            "value; the equations must give every state from the measurement and the inputs"
        )


def picking(columns: Ints, width: int) -> sparse.csr_array:
    """The matrix whose row j picks entry columns[j] of a vector."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def _cost(cost: Cost, decision: Ints, size: int) -> tuple[sparse.csr_array, Floats, float]:
    rows, columns, weights = floats(cost.hessian).reshape(-1, 3).T
    places = decision[ints(rows)], decision[ints(columns)]
    hessian = sparse.csr_array((weights, places), shape=(size, size))
    hessian.eliminate_zeros()
    if not (2 * hessian.diagonal() >= abs(hessian).sum(axis=1)).all():
        eigenvalues = np.linalg.eigvalsh(hessian.toarray())
        if eigenvalues[0] < -1e-10 * abs(eigenvalues[-1]):
            raise refusal(cost.source, "not convex")
    columns, slopes = floats(cost.gradient).reshape(-1, 2).T
    return hessian, floats(np.bincount(decision[ints(columns)], slopes, size)), cost.constant
