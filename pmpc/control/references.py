"""The reference trajectories that Q_cvx may be built around. Each is some inputs and a pattern.

Every pattern is a convex part of the stability set, so no reference can take a plan out of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError
from pmpc.control.nonconvex import proved
from pmpc.control.patterns import ANYWHERE, pattern_near, pattern_of
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.control.refinement import refine
from pmpc.models import Parameters
from pmpc.models.data import Pattern
from pmpc.solvers.working_set import WorkingSet

YOURS, DISCRETE = "yours", "discrete"


class _Relaxing(WorkingSet):
    """A solver of its own keeps the relaxation's active set from step to step."""


class _AroundRelaxed(WorkingSet):
    """A separate solver, which keeps the active set of Q_cvx around the "relaxed" reference."""


class _Refining(WorkingSet):
    """A separate solver, which keeps the refinement's active set from step to step.

    Where the refinement ends is where the next step's "previous" reference starts.
    """


_SOLVERS = {"barrier": WorkingSet, "relaxed": _AroundRelaxed, "previous": _Refining}


class ReferenceTrajectory(NamedTuple):
    inputs: Floats
    pattern: Pattern


class ReferenceChoice(NamedTuple):
    """What the references need beside a sample's data."""

    chosen: str = "barrier"
    previous: Floats | None = None  # the inputs of the last plan
    yours: Floats | None = None  # what the user's function has returned


class Case(NamedTuple):
    """One region's problem at one sample."""

    time_s: float
    planner: Planner
    parameters: Parameters
    choice: ReferenceChoice = ReferenceChoice()


@dataclass(frozen=True, eq=False)
class ReferenceRequest:
    """What a user's reference gets. Arrays are moves × buses."""

    time_s: float
    region: str
    buses: list[int]
    input_pu: Floats  # the barrier law's
    _planner: Planner

    def foresee(self, input_pu: Any) -> Floats:
        """The frequencies under these inputs, at the times when each starts to act."""
        return self._planner.foresee(self.checked(input_pu, "foresee got"))[:-1].copy()

    def checked(self, given: Any, what: str) -> Floats:
        shape = self._planner.compiled.shape
        try:
            inputs = floats(given)
        except (TypeError, ValueError):
            raise InputError(f"control.reference: {what} a {type(given).__name__}") from None
        if inputs.shape != shape:
            found = "None" if given is None else f"the shape {inputs.shape}"
            raise InputError(f"control.reference: {what} {found}, not moves × buses, {shape}")
        if not np.isfinite(inputs).all():
            raise InputError(f"control.reference: {what} NaN or infinity at {self.time_s:g} s")
        return inputs


class References:
    """The reference trajectories of one sample. Creating it starts the planner on that sample."""

    def __init__(
        self, planner: Planner, parameters: Parameters | None, choice: ReferenceChoice
    ) -> None:
        """Without `parameters`, the sample is the one in the planner's workspace."""
        self.planner, self.choice = planner, choice
        planner.program.is_discrete = choice.chosen == DISCRETE  # which then is the barrier law
        self.barrier = ReferenceTrajectory(*planner.start(parameters))

    def ask(self, function: Callable[[ReferenceRequest], Any], time_s: float) -> None:
        problem = self.planner.problem
        buses, inputs = [each.bus for each in problem.actuators], self.barrier.inputs.copy()
        request = ReferenceRequest(time_s, problem.region, buses, inputs, self.planner)
        self.choice = self.choice._replace(yours=request.checked(function(request), "it returned"))

    @cached_property
    def relaxed(self) -> Plan | Failure:
        """The solution of the relaxation, which is the problem without the stability set."""
        return self.planner.solve(np.full_like(self.barrier.pattern, ANYWHERE), _Relaxing)

    def named(self, name: str) -> ReferenceTrajectory | None:
        """The reference trajectory with this name, or None if there is none at this sample.

        Without a last plan, the "previous" reference is the barrier law's.
        """
        planner, choice = self.planner, self.choice
        if name == YOURS and choice.yours is not None:
            return self._along(choice.yours)
        if name == "relaxed":
            return self._along(self.relaxed.inputs) if isinstance(self.relaxed, Plan) else None
        if name == "previous" and choice.previous is not None:
            return self._near(choice.previous[planner.problem.next_moves])
        return self.barrier

    def refined(self, plan: Plan | Failure) -> Plan | Failure:
        """Refine the best of this plan and the plans that the built-in references give."""
        if isinstance(relaxed := self.relaxed, Failure):
            return plan if isinstance(plan, Failure) else refine(self.planner, plan, _Refining)
        tried = {plan.pattern.tobytes()} if isinstance(plan, Plan) else set()
        for name, solver in _SOLVERS.items():
            if isinstance(plan, Plan) and proved(plan.cost, relaxed.cost):
                return plan
            if (trajectory := self.named(name)) and trajectory.pattern.tobytes() not in tried:
                tried.add(trajectory.pattern.tobytes())
                found = self.planner.solve(trajectory.pattern, solver)
                if isinstance(found, Plan) and (
                    isinstance(plan, Failure) or found.cost < plan.cost
                ):
                    plan = found
        if isinstance(plan, Failure) or proved(plan.cost, relaxed.cost):
            return plan
        return refine(self.planner, plan, _Refining)

    def _course(self, inputs: Floats) -> Floats:
        return self.planner.foresee(inputs)[:-1]

    def _along(self, inputs: Floats) -> ReferenceTrajectory:
        """The reference trajectory of inputs that need not lie in the stability set.

        Their frequencies alone decide the pattern.
        """
        return ReferenceTrajectory(
            inputs, pattern_of(self._course(inputs), self.planner.thresholds)
        )

    def _near(self, inputs: Floats) -> ReferenceTrajectory:
        """The reference trajectory of inputs that come from an earlier plan.

        A plan often holds frequency right on a threshold, where its input tells the side.
        """
        return ReferenceTrajectory(
            inputs, pattern_near(inputs, self._course(inputs), self.planner.thresholds)
        )
