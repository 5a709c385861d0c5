"""The QP solvers, in the order of their turns."""

from pmpc.control.planner import Planner, Solver
from pmpc.control.plans import Plan
from pmpc.control.watchdog import watched
from pmpc.models.data import Pattern
from pmpc.scenario.control import Control
from pmpc.solvers.highs import Highs
from pmpc.solvers.working_set import WorkingSet

STALLS = 3  # in a row, after which a solver gets no more turns, so that the run ends


class SolverChain:
    def __init__(self, control: Control) -> None:
        self._solvers: dict[str, Solver] = {"DAQP": WorkingSet, "HiGHS": Highs}
        if callable(control.solver):
            self._solvers = {"control.solver": watched(control.solver)} | self._solvers
        elif control.solver == "highs":
            self._solvers = dict(reversed(self._solvers.items()))
        self.first = next(iter(self._solvers.values()))
        self.restart()

    def restart(self) -> None:
        self._stalls = dict.fromkeys(self._solvers, 0)

    def solve(
        self, planner: Planner, pattern: Pattern, may_be_infeasible: bool = False
    ) -> tuple[Plan | None, list[str]]:
        """The first plan that a solver finds, and why each before it found none. If the problem
        `may_be_infeasible`, a solver of ours that says so is believed."""
        reasons = []
        for name, solver in self._solvers.items():
            if self._stalls[name] >= STALLS:
                reasons.append(f"{name}: set aside after {STALLS} stalls in a row")
                continue
            found = planner.solve(pattern, solver)
            if isinstance(found, Plan):
                self._stalls[name] = 0
                return found, reasons
            if may_be_infeasible and found.infeasible and solver in (WorkingSet, Highs):
                break
            self._stalls[name] += found.timed_out
            reasons.append(f"{name}: {found.reason}")
        return None, reasons
