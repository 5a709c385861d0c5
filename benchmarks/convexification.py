"""What does convexification lose? Proved gaps over seeded variations of gap-wide."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np
import pandas as pd
from common import options, panels, save, show
from tqdm import tqdm

import pmpc
from pmpc.control.patterns import ANYWHERE
from pmpc.control.plans import Plan
from pmpc.solvers.daqp import Daqp
from pmpc.study.gaps.duality import dual_bound

LIMIT_S = 10
_ORDER = ["lower_bound", "q_disc", "q_refined", "q_cvx", "reference_cost"]


def instance(seed: int) -> pmpc.Scenario:
    """A step of 6 to 14 pu at any bus, down for even seeds and up for odd ones, and new weights."""
    random = np.random.default_rng(seed)
    changes = {
        "disturbance.0.bus": int(random.integers(1, 10)),
        "disturbance.0.power_pu": random.uniform(6, 14) * (1 if seed % 2 else -1),
        "control.effort_weight": {str(bus): random.choice([1, 2, 10]) for bus in (1, 2, 3, 5, 8)},
    }
    return pmpc.load_scenario("gap-wide", changes)


def bound_by_duality(scenario: pmpc.Scenario, best: float) -> float:
    """Also where a study has no need of it, because branching is quicker."""
    controller: Any = pmpc.make_controller(scenario)
    [(planner, instant)] = controller.open_loop(pmpc.make_plant(scenario).measure())
    relaxed = planner.solve(np.full_like(planner.start(instant)[1], ANYWHERE), Daqp)
    if not isinstance(relaxed, Plan):
        return np.nan
    return dual_bound(planner, relaxed, best, np.inf).bound


def rows() -> Iterator[dict[str, Any]]:
    """Those of the seeds at which some input is needed."""
    for seed in count():
        [row] = pmpc.gap(instance(seed), at=0, proof_limit_s=LIMIT_S).gap.to_dict("records")
        if row["status"] != "zero cost":
            dual = bound_by_duality(instance(seed), row["q_disc"])
            yield {"seed": seed} | row | {"duality_gap": 1 - dual / row["q_disc"]}


def findings(table: pd.DataFrame) -> pd.DataFrame:
    proved, wide = table[table.status == "proved"], table[table.gap > 0.01]
    steps = table[_ORDER].ffill(axis=1).diff(axis=1).div(table.q_cvx, axis=0)
    closed = (wide.q_cvx - wide.q_refined) / (wide.q_cvx - wide.q_disc)
    figures = {
        "instances": len(table),
        "of them over-frequency": (table.seed % 2).sum(),
        f"proved within {LIMIT_S} s, %": 100 * (proved.seconds <= LIMIT_S).sum() / len(table),
        **{f"bound by {name}": n for name, n in table.bound_solver.value_counts().items()},
        "duality alone proves, %": 100 * (table.duality_gap <= 1e-5).mean(),
        "duality alone is within 1%, %": 100 * (table.duality_gap <= 0.01).mean(),
        "largest duality gap, %": 100 * table.duality_gap.max(),
        "least duality gap, %": 100 * table.duality_gap.min(),
        "median seconds": table.seconds.median(),
        "costs out of order": (steps < -1e-7).any(axis=1).sum(),
        "invalid references": (table.reference_status == "invalid").sum(),
        "gap over 1%, % of instances": 100 * len(wide) / len(table),
        "median gap, %": 100 * table.gap.median(),
        "mean gap, %": 100 * table.gap.mean(),
        "largest gap, %": 100 * table.gap.max(),
        "Ipopt finds the proved optimum, %": 100
        * (proved.q_disc_ipopt <= proved.q_disc * (1 + 1e-5)).mean(),
        "the same where the gap is over 1%, %": 100
        * (proved.q_disc_ipopt <= proved.q_disc * (1 + 1e-5))[proved.gap > 0.01].mean(),
        "refinement closes of such gaps, mean %": 100 * closed.mean(),
        "its time over Ipopt's there": wide.refinement_seconds.sum() / wide.ipopt_seconds.sum(),
    }
    return pd.DataFrame(figures.items(), columns=["figure", "value"])


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    total = 4 if chosen.quick else 200
    table = pd.DataFrame(tqdm(islice(rows(), total), total=total, disable=None))
    show(findings(table), chosen.out, "convexification")
    table.to_csv(chosen.out / "instances.csv", index=False)

    figure, [losses, times] = panels("cost above Q_disc, %", "seconds for the whole row")
    share = 100 * (np.arange(total) + 0.5) / total
    for column, label in {
        "q_cvx": "Q_cvx",
        "q_disc_ipopt": "Ipopt",
        "q_refined": "refined",
    }.items():
        losses.plot(share, np.sort(100 * (table[column] / table.q_disc - 1)), label=label)
    losses.set_yscale("symlog", linthresh=1)
    losses.yaxis.set_major_formatter("{x:g}")
    losses.legend(frameon=False)
    times.plot(share, np.sort(table.seconds))
    for axes in (losses, times):
        axes.set_xlabel("instances in rising order, %")
    save(figure, chosen.out, "convexification")
