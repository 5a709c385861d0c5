"""What the gap costs in closed loop."""

from concurrent.futures import wait
from math import nan

from threadpoolctl import threadpool_limits

from pmpc.basics.errors import explanation
from pmpc.control.plans import Failure
from pmpc.simulation.run import run
from pmpc.simulation.setup import Setup
from pmpc.study.engine.pools import Pool
from pmpc.study.engine.workers import pack
from pmpc.study.foresight import foresight_of

_WORTH_A_WORKER = 50_000  # variables; fewer are compiled before a process has started


class Loops:
    """Compares the closed-loop costs of the methods. The least cost with foresight needs no run, so
    another core starts on it at once."""

    def __init__(self, setup: Setup, pool: Pool | None) -> None:
        self._setup, self._foresight, self._started = setup, foresight_of(setup), None
        found = self._foresight
        if pool and not isinstance(found, Failure) and found.variables >= _WORTH_A_WORKER:
            self._started = pool.submit(pack(found.least_cost))

    def compare(
        self, known: dict[str, float], nonconvex: bool, progress: bool
    ) -> tuple[dict[str, float], list[str], str]:
        """Run each method whose cost is not yet `known`. Returns the costs, with the least cost
        under foresight; notes; and why the comparison was cut short, if it was."""
        costs, notes = dict(known), list[str]()
        try:
            for method in ("convex", "refined", *["nonconvex"] * nonconvex):
                if method not in costs:
                    costs[method], said = self._cost_by(method, progress)
                    notes += said
            least = self._least()
        except KeyboardInterrupt:
            return costs, notes, "interrupted in the closed-loop runs"
        costs["foresight"] = nan if isinstance(least, Failure) else least
        if isinstance(least, Failure):
            notes.append(f"There is no cost with foresight: {least.reason}.")
        elif not isinstance(self._foresight, Failure):
            notes.append(f"Foresight is on the linear model, with {self._foresight.method}.")
        return costs, notes, ""

    def _cost_by(self, method: str, progress: bool) -> tuple[float, list[str]]:
        scenario = self._setup.scenario.replace({"control.method": method})
        summary = run(scenario, uncontrolled=False, progress=progress).summary
        if summary["status"] == "partial":
            raise KeyboardInterrupt
        if summary["partial"]:
            return nan, [f"The run by the method {method} ends early: {summary['message']}."]
        return summary["control_cost"], []

    def _least(self) -> float | Failure:
        if isinstance(self._foresight, Failure):
            return self._foresight
        if self._started is None:
            with threadpool_limits(1):
                return self._foresight.least_cost()
        while not wait([self._started], 0.2).done:  # which lets Ctrl-C through, also on Windows
            pass
        error = self._started.exception()
        return Failure(explanation(error)) if error else self._started.result()
