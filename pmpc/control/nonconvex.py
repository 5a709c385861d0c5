"""Q_disc itself: a local search with Ipopt, and a check that trusts no solver."""

from collections.abc import Callable, Iterable
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.control.patterns import pattern_near
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.models import Parameters, q_disc
from pmpc.models.data import Pattern
from pmpc.models.variables import fix_parameters, meeting
from pmpc.solvers.ipopt import Ipopt, ipopt_for
from pmpc.solvers.nl import load_values
from pmpc.solvers.qp import OPTIMAL, TIME_OUT

# ε, in units of the largest input times the threshold. One solve at ε = 0 stays near its start.
RELAXATIONS = (1e-1, 1e-2, 1e-3, 1e-5, 1e-7)
_SET_UP = 4  # how many times longer Ipopt takes to read a model than Pyomo does to build it
_SLACK_S = 1.0
_CHECK = 1e-6  # by which a verified point may miss a constraint, in Hz or pu

PROVED_WITHIN = 1e-5  # relative distance between a cost and its lower bound
ZERO_COST = 1e-12


def proved(cost: float, bound: float) -> bool:
    """Whether a lower bound shows that a cost is the least. A bound of NaN shows nothing."""
    return cost - bound <= PROVED_WITHIN * abs(cost) + ZERO_COST


class Nonconvex:
    """The Pyomo model of a planner's Q_disc, kept from one sample to the next."""

    def __init__(self, planner: Planner, parameters: Parameters, executable: str | None) -> None:
        self._planner, self._executable = planner, executable
        started = perf_counter()
        self._model = planner.model(q_disc, parameters)
        self._set_up_s = _SET_UP * (perf_counter() - started)
        self._ipopt: Ipopt | None = None
        self.timed_out = False  # in the last search
        self._variables = [label.on(self._model) for label in planner.compiled.variables]

    @property
    def warning(self) -> str:
        return self._ipopt.warning if self._ipopt else ""

    @property
    def solver_name(self) -> str:
        return self._ipopt.name if self._ipopt else "Ipopt"

    def move_to(self, parameters: Parameters) -> None:
        """Fix the model's parameters to those of the sample that the planner has been started
        on."""
        fix_parameters(self._model, self._planner.problem, parameters)

    def search(
        self,
        starts: Iterable[Plan],
        polish: Callable[[Pattern], Plan | Failure],
        bound: float,
        until: float = inf,
    ) -> Plan | Failure:
        """The best point that Ipopt leads to, stopping at one that meets the lower `bound`,
        or at a time of `perf_counter`.

        Ipopt's own answers may miss Φ_disc by its tolerance and so cost less than the optimum.
        Only their patterns are kept, and `polish` solves each as a QP.
        """
        best: Plan | Failure = Failure("no start")
        thresholds = self._planner.thresholds
        if self._ipopt is None and perf_counter() + self._set_up_s > until + _SLACK_S:
            return Failure(f"{TIME_OUT}: it would not be set up in time")
        self._ipopt = self._ipopt or ipopt_for(self._model, self._executable)
        for start in starts:
            self._load(start)
            size = float(np.abs(start.inputs).max()) or 1.0
            for relaxation in RELAXATIONS:
                self._model.relaxation.fix(relaxation * size * float(np.abs(thresholds).min()))
                status = self._ipopt.solve(min(self._planner.limit_s, until - perf_counter()))
                self.timed_out = status == TIME_OUT
                if status != OPTIMAL:
                    best = best if isinstance(best, Plan) else Failure(status)
                    break
                plan = polish(pattern_near(*trajectory(self._model), thresholds))
                if isinstance(best, Failure) or (isinstance(plan, Plan) and plan.cost < best.cost):
                    best = plan
                if isinstance(best, Plan) and proved(best.cost, bound):
                    return best
        return best

    def verified(self, plan: Plan | Failure) -> Plan | Failure:
        """The plan, if Pyomo finds that it meets Q_disc as written, at the cost that it claims."""
        if isinstance(plan, Failure):
            return plan
        model = self._model
        self._load(plan)
        model.relaxation.fix(0)
        smooth = (model.raise_only_below, model.lower_only_above)
        for row in model.component_data_objects(pyo.Constraint, active=True):
            if not any(row.parent_component() is each for each in smooth) and row.slack() < -_CHECK:
                return Failure(f"its point misses {row.name} by {-row.slack():.2g}")
        for variable in self._variables:
            past = (variable.has_lb() and variable.value < variable.lb - _CHECK) or (
                variable.has_ub() and variable.value > variable.ub + _CHECK
            )
            if past:
                return Failure(f"its point misses a bound of {variable.name}")
        inputs, frequency = trajectory(model)
        low, high = self._planner.thresholds.T
        if (
            self._planner.problem.has_stability_set
            and (
                (inputs > 0) & (frequency > low + _CHECK)
                | (inputs < 0) & (frequency < high - _CHECK)
            ).any()
        ):
            return Failure("its point is not in the stability set")
        cost = pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        if abs(cost - plan.cost) > _CHECK * max(1.0, abs(cost)):
            return Failure(f"its point costs {cost:.8g}, not {plan.cost:.8g}")
        return plan

    def _load(self, plan: Plan) -> None:
        load_plan(self._planner, plan, self._model, self._variables)


def load_plan(planner: Planner, plan: Plan, model: Any, variables: list[Any]) -> None:
    """Give a model the values of a plan. `variables` are its own of `compiled.variables`."""
    values = planner.values_under(plan.decisions)
    load_values(variables, values[ints(list(planner.compiled.variables.values()))].tolist())
    for index in getattr(model, "raising", ()):
        model.raising[index].set_value(max(model.input[index].value, 0.0))
        model.lowering[index].set_value(max(-model.input[index].value, 0.0))


def trajectory(model: Any) -> tuple[Floats, Floats]:
    """The inputs that a model holds and the frequencies that go with them, moves × actuators."""
    inputs = [[model.input[i, k].value for i in model.controlled] for k in model.move_steps]
    frequency = [[meeting(model, i, k).value for i in model.controlled] for k in model.move_steps]
    return floats(inputs), floats(frequency)
