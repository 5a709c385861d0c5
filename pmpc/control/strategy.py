"""A region's plan where the kernels do not make it alone: with another solver, another reference or
another method than the default, or after the built-in solver has failed."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import nan
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.control.breaches import Breaches
from pmpc.control.fallback import Fallback
from pmpc.control.nonconvex import Nonconvex, proved
from pmpc.control.planner import Planner
from pmpc.control.planning import accept, begin_sample, keep_plan
from pmpc.control.plans import Failure, Plan
from pmpc.control.references import DISCRETE, YOURS, Case, ReferenceChoice, References
from pmpc.control.solver_chain import STALLS, SolverChain
from pmpc.models import Problem
from pmpc.solvers.built_in import BuiltIn
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.extension import Extension
from pmpc.solvers.working_set import WorkingSet


@dataclass
class StrategyMemory:
    stalls: Counter[str] = field(default_factory=Counter)  # time-outs in a row, by solver
    inputs: Floats | None = None  # of the last plan
    breaches: Breaches = field(default_factory=Breaches)


class _Solved(NamedTuple):
    plan: Plan | None
    reasons: list[str]  # why solvers gave none
    references: References
    is_stand_in: bool = False  # whether the barrier law has served for the chosen reference


@dataclass(frozen=True, eq=False)
class Strategy:
    """A region's compiled problem, and how the user wants it solved."""

    problem: Problem
    compiled: Compiled
    extension: Extension | None
    solvers: SolverChain
    limit_s: float
    method: str  # "convex", "refined" or "nonconvex"
    reference: str | Callable[[Any], Any]
    ipopt: str | None  # its executable

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_searches"}

    @cached_property
    def planner(self) -> Planner:
        planner = Planner(self.problem, self.extension, self.limit_s, self.compiled)
        planner.program.is_law_alone = not self.solvers.solvers
        planner.program.is_discrete = self.reference == DISCRETE
        return planner

    @cached_property
    def chain(self) -> SolverChain:
        """The solvers that suit this problem. The first of them is set up."""
        chain = self.solvers
        if chain.first is BuiltIn and not self.planner.prepare_built_in():
            chain = chain.without_first()
        if chain.first not in (None, BuiltIn):
            self.planner.prepare(chain.first)
        return chain

    def prepare(self) -> None:
        """Set the first solver up, so that the first sample is like the rest."""
        _ = self.chain

    @cached_property
    def is_default(self) -> bool:
        """Whether the kernels may try to plan by themselves."""
        is_solved_there = self.chain.first in (None, BuiltIn)
        return (
            is_solved_there and self.method == "convex" and self.reference in ("barrier", DISCRETE)
        )

    @cached_property
    def _searches(self) -> list[Nonconvex]:
        """The non-convex search, in a list that is empty until Ipopt is first needed."""
        return []

    @property
    def warning(self) -> str:
        return self._searches[0].warning if self._searches else ""

    def case(self, memory: StrategyMemory, time_s: float) -> Case:
        """The problem that `plan` solves for the data in the workspace, unless it falls back."""
        planner = self.planner
        if planner.program.is_limited and self._solve(memory, time_s, True).plan is None:
            planner.work.values[planner.program.places.yielding] = 1.0
        return Case(time_s, planner, planner.parameters(), self._references(memory, time_s).choice)

    def plan(self, memory: StrategyMemory, time_s: float) -> Fallback | None:
        """Leave the plan for the data in the workspace there. Returns the record of a fallback."""
        planner, source = self.planner, "other solver"
        program, work = planner.program, planner.work
        begin_sample(work)
        plan, reasons, references, is_stand_in = self._solve(memory, time_s, program.is_limited)
        if plan is None and accept(program, work, False):
            source = "soft band" if reasons else source
            plan, more, references, is_stand_in = self._solve(memory, time_s)
            reasons += more
            if plan is None:
                accept(program, work, False)
        if plan is None:
            source = "barrier law"
            memory.breaches.add(planner)
        else:
            plan = self._accepted(plan)
            if is_stand_in:
                source = source if reasons else "barrier reference"
                reasons.append("Q_cvx has no solution around control.reference")
            if failure := self._improve(memory, plan, references):
                source = source if reasons else "convex"
                reasons.append(f"Ipopt: {failure.reason}")
        memory.inputs = work.best.inputs.copy()
        return self._fallback(time_s, source, reasons) if reasons else None

    def _references(self, memory: StrategyMemory, time_s: float) -> References:
        chosen = self.reference if isinstance(self.reference, str) else YOURS
        references = References(self.planner, None, ReferenceChoice(chosen, memory.inputs))
        if callable(self.reference):
            references.ask(self.reference, time_s)
        return references

    def _solve(
        self, memory: StrategyMemory, time_s: float, may_be_infeasible: bool = False
    ) -> _Solved:
        references = self._references(memory, time_s)
        chosen = references.named(references.choice.chosen)
        if chosen is not None and chosen is not references.barrier:
            plan, reasons = self.chain.solve(self.planner, chosen.pattern, memory.stalls, True)
            if plan is not None:
                return _Solved(plan, reasons, references)
        pattern = references.barrier.pattern
        plan, reasons = self.chain.solve(self.planner, pattern, memory.stalls, may_be_infeasible)
        return _Solved(plan, reasons, references, chosen is not references.barrier)

    def _accepted(self, plan: Plan) -> Plan:
        """Hand a plan to the kernel `accept`, and solve again for as long as that asks."""
        planner = self.planner
        planner.offer(plan)
        while accept(planner.program, planner.work, True):
            trial = planner.solve(planner.work.pattern.copy(), WorkingSet)
            if isinstance(trial, Failure):
                break
            planner.offer(trial)
            plan = min(plan, trial, key=lambda each: each.cost)
        return plan

    def _improve(
        self, memory: StrategyMemory, plan: Plan, references: References
    ) -> Failure | None:
        """Replace the plan by a cheaper one, if the method looks for one and finds it."""
        if plan.multipliers is None or self.method == "convex":
            return None
        is_refined = self.method == "refined"
        better = references.refined(plan) if is_refined else self._search(memory, plan, references)
        if isinstance(better, Failure):
            return better
        if better.cost < plan.cost:
            self.planner.offer(better)
            keep_plan(self.planner.program, self.planner.work)
        return None

    def _search(self, memory: StrategyMemory, plan: Plan, references: References) -> Plan | Failure:
        polish = partial(self.planner.solve, solver=WorkingSet)
        bound = references.relaxed.cost if isinstance(references.relaxed, Plan) else nan
        if proved(plan.cost, bound):
            return plan  # Q_cvx has solved Q_disc
        if memory.stalls["Ipopt"] >= STALLS:
            return Failure(f"set aside after {STALLS} time-outs in a row")
        parameters = self.planner.parameters()
        if not self._searches:
            self._searches.append(Nonconvex(self.planner, parameters, self.ipopt))
        [nonconvex] = self._searches
        nonconvex.move_to(parameters)
        found = nonconvex.search([plan], polish, bound)
        memory.stalls["Ipopt"] = memory.stalls["Ipopt"] + 1 if nonconvex.timed_out else 0
        return found

    def _fallback(self, time_s: float, source: str, reasons: list[str]) -> Fallback:
        problem, planner, reason = self.problem, self.planner, "; ".join(dict.fromkeys(reasons))
        if not problem.bands:
            return Fallback(time_s, problem.region, source, reason, None, nan, nan)
        frequency = planner.foresee(planner.work.best.decisions)[:, planner.band_columns]
        bounds = floats([band.safe_hz for band in problem.bands])
        past = floats([bounds[:, 0] - frequency.min(0), frequency.max(0) - bounds[:, 1]])
        side, at = np.unravel_index(np.argmax(past), past.shape)
        bound, amount = float(bounds[at, side]), max(0.0, float(past[side, at]))
        return Fallback(
            time_s, problem.region, source, reason, problem.bands[at].bus, bound, amount
        )
