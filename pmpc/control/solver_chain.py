"""The QP solvers, in the order of their turns."""

from collections import Counter
from typing import NamedTuple

from pmpc.control.planner import Planner, Solver
from pmpc.control.plans import Plan
from pmpc.models.data import Pattern
from pmpc.solvers.built_in import BuiltIn
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet

STALLS = 3  # after this many time-outs in a row a solver gets no more turns, so that the run ends


class SolverChain(NamedTuple):
    solvers: dict[str, Solver]  # by name. With none, the reference trajectory is what is applied

    @property
    def first(self) -> Solver | None:
        return next(iter(self.solvers.values()), None)

    def without_first(self) -> "SolverChain":
        return SolverChain(dict(list(self.solvers.items())[1:]))

    def solve(
        self,
        planner: Planner,
        pattern: Pattern,
        stalls: Counter[str],
        may_be_infeasible: bool = False,
    ) -> tuple[Plan | None, list[str]]:
        """The first plan that a solver finds, and why each before it found none. If the problem
        `may_be_infeasible`, a solver of ours that says so is believed."""
        reasons = []
        for name, solver in self.solvers.items():
            if stalls[name] >= STALLS:
                reasons.append(f"{name}: set aside after {STALLS} stalls in a row")
                continue
            found = planner.solve(pattern, solver)
            if isinstance(found, Plan):
                stalls[name] = 0
                return found, reasons
            if may_be_infeasible and found.infeasible and solver in (BuiltIn, WorkingSet, Highs):
                break
            stalls[name] += found.timed_out
            reasons.append(f"{name}: {found.reason}")
        return None, reasons
