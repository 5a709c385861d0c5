"""What the gap costs in closed loop."""

from math import nan

from threadpoolctl import threadpool_limits

from pmpc.control.plans import Failure
from pmpc.simulation.run import run
from pmpc.simulation.setup import Setup
from pmpc.study.foresight import foresight_of


def compare_loops(
    setup: Setup, known: dict[str, float], nonconvex: bool, progress: bool
) -> tuple[dict[str, float], list[str], str]:
    """The cost of the run by each method, some of which are `known`, and the least with foresight;
    notes; and why it was cut short, if it was."""
    costs, notes = dict(known), list[str]()
    try:
        for method in ("convex", "refined", *["nonconvex"] * nonconvex):
            if method not in costs:
                scenario = setup.scenario.replace({"control.method": method})
                summary = run(scenario, uncontrolled=False, progress=progress).summary
                if summary["status"] == "partial":
                    raise KeyboardInterrupt
                costs[method] = nan if summary["partial"] else summary["control_cost"]
                if summary["partial"]:
                    notes.append(
                        f"The run by the method {method} ends early: {summary['message']}."
                    )
        with threadpool_limits(1):
            foresight = foresight_of(setup)
            least = foresight if isinstance(foresight, Failure) else foresight.least_cost()
    except KeyboardInterrupt:
        return costs, notes, "interrupted in the closed-loop runs"
    costs["foresight"] = nan if isinstance(least, Failure) else least
    if isinstance(least, Failure):
        notes.append(f"There is no cost with foresight: {least.reason}.")
    elif not isinstance(foresight, Failure):
        notes.append(f"Foresight is on the linear model, with {foresight.method}.")
    return costs, notes, ""
