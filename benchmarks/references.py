"""How does the step trade accuracy, the reference's validity and time, for both references?"""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from common import options, show
from convexification import instance, screened
from intervals import interval

import pmpc
from pmpc.control.plans import Plan
from pmpc.control.references import References
from pmpc.solvers.working_set import WorkingSet

REFERENCES = ("barrier", "discrete")
FIRST_SEED = 400_000
HORIZON_S = 0.15


def statuses(scenario: pmpc.Scenario) -> pd.Series:
    """Of the reference at each active step, by its time. This is far quicker than a gap study."""
    controller: Any = pmpc.make_controller(scenario)
    plant, found = pmpc.make_plant(scenario), {}
    for k in range(scenario.clock.steps):
        [case] = controller.cases(now := plant.measure())
        plant.advance(controller.step(now), scenario.control.step_s * (k + 1))
        if controller.active:
            reference = References(case.planner, case.parameters, case.choice).barrier
            is_valid = isinstance(case.planner.evaluate(*reference, WorkingSet), Plan)
            found[now.time_s] = "valid" if is_valid else "invalid"
    return pd.Series(found, dtype=str)


def losses(number: int) -> dict[str, pmpc.Scenario]:
    """ieee39-loss, and the same with a seeded step of load of either sign in place of its event."""
    base = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 4})
    cases = {"ieee39-loss": base}
    for seed in range(FIRST_SEED, FIRST_SEED + number - 1):
        random = np.random.default_rng(seed)
        step = {"bus": int(random.integers(1, 30)), "power_mw": random.uniform(600, 1000)}
        step["power_mw"] *= 1 if seed % 2 else -1
        cases[str(seed)] = base.replace({"disturbance": [{"kind": "step", "start_s": 1} | step]})
    return cases


def by_step(cases: dict[str, pmpc.Scenario], steps_s: list[float]) -> Iterator[dict[str, Any]]:
    """Means over the cases, with their 95% confidence intervals."""
    for step_s in steps_s:
        changes = {"control.step_s": step_s, "control.horizon_steps": round(HORIZON_S / step_s)}
        stepped = {name: each.replace(changes) for name, each in cases.items()}
        runs = pmpc.sweep(stepped, {"control.reference": REFERENCES}, jobs=1).sweep
        costs = runs.pivot(index="case", columns="control.reference", values="control_cost")
        for name, rows in runs.groupby("control.reference"):
            own = [each.replace({"control.reference": name}) for each in stepped.values()]
            steps = [screened(each) for each in own]
            seconds = pmpc.run(own[0], uncontrolled=False).summary["step_seconds"]["median"]
            yield {
                "step_ms": 1e3 * step_s,
                "reference": name,
                "valid_%": interval([100 * (s.reference_status == "valid").mean() for s in steps]),
                "worst_gap_%": interval([100 * each.gap.max() for each in steps]),
                "past_band_mhz": interval(1e3 * rows.max_violation_hz),
                "cost_above_barrier_%": interval(100 * (costs[name] / costs["barrier"] - 1)),
                "step_us": 1e6 * seconds,
            }


def hard_instances(number: int) -> Iterator[dict[str, Any]]:
    """The discrete reference, over the whole run of each instance that needs an input at once."""
    runs = (statuses(instance(seed).replace({"control.reference": "discrete"})) for seed in count())
    steps = pd.concat(islice((each for each in runs if 0 in each.index), number))
    yield {"samples": len(steps), "valid_%": 100 * (steps == "valid").mean()}


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    steps_s = [0.05] if chosen.quick else [0.005, 0.01, 0.025, 0.05]
    table = pd.DataFrame(by_step(losses(2 if chosen.quick else 10), steps_s))
    show(table, chosen.out, "references")
    show(pd.DataFrame(hard_instances(2 if chosen.quick else 200)), chosen.out, "hard_instances")
