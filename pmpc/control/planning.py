"""A region's plan at one sample, and its fallbacks. Each of them keeps the stability condition."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from itertools import compress
from math import nan
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints
from pmpc.basics.jit import kernel
from pmpc.control.fallback import Fallback
from pmpc.control.nonconvex import Nonconvex, proved
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.control.references import YOURS, ReferenceChoice, References
from pmpc.control.refinement import refine
from pmpc.control.solver_chain import STALLS, SolverChain
from pmpc.models import Parameters, Problem
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.extension import Extension
from pmpc.solvers.reader import Label
from pmpc.solvers.working_set import WorkingSet


class Answer(NamedTuple):
    """A region's plan at a sample. Its arrays are moves × actuators."""

    problem: Problem
    inputs: Floats
    frequency: Floats  # at the time when each input starts to act
    fallbacks: tuple[Fallback, ...]
    active: bool  # whether it plans an input, now or later, or falls back


@dataclass
class PlanMemory:
    # The plant slips past a band that the model holds exactly. Softening the band for that would
    # let go of it, so a band that was hard at one sample is held hard at the next.
    held: Bools
    carried: Floats  # the states that an extension carries from sample to sample
    stalls: Counter[str] = field(default_factory=Counter)  # time-outs in a row, by solver
    inputs: Floats | None = None  # of the last plan


class _Solved(NamedTuple):
    plan: Plan | None
    reasons: list[str]  # why solvers gave none
    references: References
    is_stand_in: bool = False  # whether the barrier law has served for the chosen reference


@dataclass(frozen=True, eq=False)
class Planning:
    """Makes a region's plan at each sample, and falls back if a solve fails.

    Its cached properties are only workspace. A copy builds them again, and makes the same plans.
    """

    problem: Problem
    compiled: Compiled
    extension: Extension | None
    chain: SolverChain
    limit_s: float
    method: str  # "convex", "refined" or "nonconvex"
    reference: str | Callable[[Any], Any]
    ipopt: str | None  # its executable
    outside_hz: Floats  # for each band (rows), the frequencies past which it is softened

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def planner(self) -> Planner:
        return Planner(self.problem, self.extension, self.limit_s, self.compiled)

    @cached_property
    def _searches(self) -> list[Nonconvex]:
        """The non-convex search, in a list that is empty until Ipopt is first needed."""
        return []

    @cached_property
    def settling(self) -> Ints:
        """The actuators that watch a settled frequency."""
        return ints([at for at, each in enumerate(self.problem.actuators) if each.follows])

    @cached_property
    def steps_back(self) -> int:
        """How many past commands the problem holds."""
        sent = self.compiled.parameters["sent"]
        return int(sent.stop - sent.start) // len(self.problem.actuators)

    @cached_property
    def _always_soft(self) -> Bools:
        return np.array([band.always_soft for band in self.problem.bands], dtype=bool)

    @cached_property
    def _yields(self) -> bool:
        return any(band.miss_weight for band in self.problem.bands)

    @cached_property
    def _limited(self) -> bool:
        """Whether the bands may yield and some input has a hard limit.

        Where limits may bind, a band that yields is normal operation, and not a fallback.
        """
        saturates = any(each.saturates for each in self.problem.actuators)
        return self._yields and (saturates or self.problem.moving_limits)

    @property
    def warning(self) -> str:
        return self._searches[0].warning if self._searches else ""

    def start(self) -> PlanMemory:
        held = np.zeros(len(self.problem.bands), dtype=bool)
        return PlanMemory(held, self.compiled.carrying.start)

    def taken_over(self, before: "Planning", memory: PlanMemory) -> PlanMemory:
        """Convert the memory that the same region had before a trip to this problem."""
        held = {band.bus for band in compress(before.problem.bands, memory.held)}
        names, carrying = before.compiled.carrying.names, self.compiled.carrying
        known: dict[Label, float] = dict(zip(names, memory.carried, strict=True))
        return PlanMemory(
            held=np.array([band.bus in held for band in self.problem.bands], dtype=bool),
            carried=floats([*map(known.get, carrying.names, carrying.start)]),
            stalls=memory.stalls,
        )

    def prepare(self, parameters: Parameters) -> None:
        """Set the first solver up and load the kernels, so that the first sample need not."""
        self.planner.prepare(parameters, next(iter(self.chain.solvers.values()), WorkingSet))

    def softened(self, memory: PlanMemory, watched_hz: Floats) -> Bools:
        """The paper's κ, except that it stays 0 for a band that is being held."""
        softened, columns = self._always_soft.copy(), self.planner.reference.columns
        _soften(watched_hz, columns, self.outside_hz, memory.held, softened)
        return softened

    def posed(
        self, memory: PlanMemory, time_s: float, parameters: Parameters
    ) -> tuple[Parameters, ReferenceChoice]:
        """The data of the problem that `answer` solves, unless it falls back."""
        if self._limited and self._solve(memory, time_s, parameters, True).plan is None:
            parameters = parameters._replace(yielding=True)
        return parameters, self._references(memory, time_s, parameters).choice

    def answer(self, memory: PlanMemory, time_s: float, parameters: Parameters) -> Answer:
        planner = self.planner
        plan, source, reasons = self._plan(memory, time_s, parameters)
        if plan is not None:
            inputs, decisions, frequency = plan.inputs, plan.decisions, plan.frequency
        else:
            inputs = decisions = planner.limited_reference()
            frequency = planner.foresee(inputs)[:-1].copy()
        fallbacks = (self._fallback(time_s, source, reasons, inputs),) if reasons else ()
        memory.inputs = inputs
        if len(memory.carried):
            planner.foresee(decisions)
            memory.carried = planner.predictor.values[self.compiled.carrying.following]
        active = plan is None or plan.cost != 0 or bool(reasons)
        return Answer(self.problem, inputs, frequency, fallbacks, active)

    def _references(self, memory: PlanMemory, time_s: float, parameters: Parameters) -> References:
        chosen = self.reference if isinstance(self.reference, str) else YOURS
        references = References(self.planner, parameters, ReferenceChoice(chosen, memory.inputs))
        if callable(self.reference):
            references.ask(self.reference, time_s)
        return references

    def _solve(
        self,
        memory: PlanMemory,
        time_s: float,
        parameters: Parameters,
        may_be_infeasible: bool = False,
    ) -> _Solved:
        references = self._references(memory, time_s, parameters)
        chosen = references.named(references.choice.chosen)
        if chosen is not None and chosen is not references.barrier:
            plan, reasons = self.chain.solve(self.planner, chosen.pattern, memory.stalls, True)
            if plan is not None:
                return _Solved(plan, reasons, references)
        pattern = references.barrier.pattern
        plan, reasons = self.chain.solve(self.planner, pattern, memory.stalls, may_be_infeasible)
        return _Solved(plan, reasons, references, chosen is not references.barrier)

    def _plan(
        self, memory: PlanMemory, time_s: float, parameters: Parameters
    ) -> tuple[Plan | None, str, list[str]]:
        """The plan and, if it is a fallback, what it comes from and why."""
        source = "other solver"
        plan, reasons, references, is_stand_in = self._solve(
            memory, time_s, parameters, self._limited
        )
        if plan is None and self.chain.solvers and (self._yields or not parameters.softened.all()):
            source = "soft band" if reasons else source
            parameters = self._with_soft_bands(parameters)
            plan, more, references, is_stand_in = self._solve(memory, time_s, parameters)
            reasons += more
            if plan is not None and parameters.yielding:
                # The reference's pattern keeps ω past its threshold, even if that loses the band.
                plan = refine(self.planner, plan, WorkingSet, trials=0)
        memory.held = ~parameters.softened
        if plan is None:
            return None, "barrier law", reasons
        if is_stand_in:
            source = source if reasons else "barrier reference"
            reasons.append("Q_cvx has no solution around control.reference")
        if plan.multipliers is not None and self.method != "convex":
            better = self._improve(memory, plan, parameters, references)
            if isinstance(better, Failure):
                source = source if reasons else "convex"
                reasons.append(f"Ipopt: {better.reason}")
            elif better.cost < plan.cost:
                plan = better
        return plan, source, reasons

    def _with_soft_bands(self, parameters: Parameters) -> Parameters:
        if self._yields:
            return parameters._replace(yielding=True)
        return parameters._replace(softened=np.ones_like(parameters.softened))

    def _improve(
        self, memory: PlanMemory, plan: Plan, parameters: Parameters, references: References
    ) -> Plan | Failure:
        if self.method == "refined":
            return references.refined(plan)
        polish = partial(self.planner.solve, solver=WorkingSet)
        bound = references.relaxed.cost if isinstance(references.relaxed, Plan) else nan
        if proved(plan.cost, bound):
            return plan  # Q_cvx has solved Q_disc
        if memory.stalls["Ipopt"] >= STALLS:
            return Failure(f"set aside after {STALLS} time-outs in a row")
        if not self._searches:
            self._searches.append(Nonconvex(self.planner, parameters, self.ipopt))
        [nonconvex] = self._searches
        nonconvex.move_to(parameters)
        found = nonconvex.search([plan], polish, bound)
        memory.stalls["Ipopt"] = memory.stalls["Ipopt"] + 1 if nonconvex.timed_out else 0
        return found

    def _fallback(self, time_s: float, source: str, reasons: list[str], inputs: Floats) -> Fallback:
        problem, reason = self.problem, "; ".join(dict.fromkeys(reasons))
        if not problem.bands:
            return Fallback(time_s, problem.region, source, reason, None, nan, nan)
        frequency = self.planner.foresee(inputs)[:, self.planner.reference.columns]
        bounds = floats([band.safe_hz for band in problem.bands])
        past = floats([bounds[:, 0] - frequency.min(0), frequency.max(0) - bounds[:, 1]])
        side, at = np.unravel_index(np.argmax(past), past.shape)
        bound, amount = float(bounds[at, side]), max(0.0, float(past[side, at]))
        return Fallback(
            time_s, problem.region, source, reason, problem.bands[at].bus, bound, amount
        )


@kernel
def _soften(watched: Floats, columns: Ints, outside: Floats, held: Bools, softened: Bools) -> None:
    for at, column in enumerate(columns):
        if not held[at] and (watched[column] < outside[at, 0] or watched[column] > outside[at, 1]):
            softened[at] = True
