"""What does convexification lose? Proved gaps over seeded variations of gap-wide, and each
reference beside the others: at one state, in closed loop, and with real equipment."""

from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import options, panels, public_scenarios, save, show
from tqdm import tqdm

import pmpc
from pmpc.control.patterns import ANYWHERE
from pmpc.control.plans import Plan
from pmpc.control.references import References
from pmpc.simulation.setup import resolve
from pmpc.solvers.daqp import Daqp
from pmpc.study.gaps.duality import dual_bound
from pmpc.study.gaps.screening import GapWatch
from pmpc.study.gaps.states import follow, studied_controller

LIMIT_S = 10
REFERENCES = ("barrier", "previous", "relaxed")
WAYS: dict[str, dict[str, Any]] = {name: {"control.reference": name} for name in REFERENCES}
WAYS["refined"] = {"control.method": "refined"}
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
    """The dual lower bound on Q_disc. It is computed even where a gap study would skip it because
    branching is quicker."""
    controller: Any = pmpc.make_controller(scenario)
    [(planner, parameters)] = controller.open_loop(pmpc.make_plant(scenario).measure())
    relaxed = planner.solve(np.full_like(planner.start(parameters)[1], ANYWHERE), Daqp)
    if not isinstance(relaxed, Plan):
        return np.nan
    return dual_bound(planner, relaxed, best, np.inf).bound


def first_step(scenario: pmpc.Scenario, best: float) -> Iterator[tuple[str, float]]:
    """The gap around each reference trajectory at the first step, or NaN if it gives no plan. No
    previous plan exists yet."""
    controller: Any = pmpc.make_controller(scenario)
    [(_, planner, parameters, choice)] = controller.cases(pmpc.make_plant(scenario).measure())
    references = References(planner, parameters, choice)
    for name in ("barrier", "relaxed"):
        trajectory = references.named(name)
        plan = trajectory and planner.solve(trajectory.pattern, Daqp)
        yield f"gap_{name}", plan.cost / best - 1 if isinstance(plan, Plan) else np.nan


def rows() -> Iterator[dict[str, Any]]:
    """Yield the gap study's row for each seed at which some input is needed."""
    for seed in count():
        [row] = pmpc.gap(instance(seed), at=0, proof_limit_s=LIMIT_S).gap.to_dict("records")
        if row["status"] != "zero cost":
            dual = bound_by_duality(instance(seed), row["q_disc"])
            row |= {"duality_gap": 1 - dual / row["q_disc"]}
            row |= {"gap_refined": row["q_refined"] / row["q_disc"] - 1}
            yield {"seed": seed} | row | dict(first_step(instance(seed), row["q_disc"]))


def at_one_state(table: pd.DataFrame) -> pd.DataFrame:
    """Compare the reference trajectories at one state. Where a reference gives no plan, the plan
    around the barrier law is used."""
    found = []
    for name in ("barrier", "relaxed", "refined"):
        own = table[f"gap_{name}"]
        gaps = 100 * own.fillna(table.gap)
        figures = {"median_%": gaps.median(), "mean_%": gaps.mean(), "largest_%": gaps.max()}
        found.append(
            {"way": name, **figures, "over_1%": (gaps > 1).sum(), "no_plan": own.isna().sum()}
        )
    return pd.DataFrame(found)


def screened(scenario: pmpc.Scenario) -> pd.DataFrame:
    """The table `steps` of a gap study, without any proof."""
    setup = resolve(scenario)
    follow(setup, scenario.clock, watch := GapWatch(studied_controller(setup), 1), False)
    return watch.table()


def closed_loops(scenarios: list[pmpc.Scenario]) -> pd.DataFrame:
    """Compare the reference trajectories in closed loop. Cost and time are relative to the barrier
    law's. The gap is the worst that the quick check of each step finds, and so a lower bound."""
    found = []
    for at, scenario in enumerate(tqdm(scenarios, disable=None)):
        for way, changes in WAYS.items():
            summary = pmpc.run(changed := scenario.replace(changes), uncontrolled=False).summary
            row = {"case": at, "name": scenario.name, "way": way, "cost": summary["control_cost"]}
            row |= {
                "step": summary["step_seconds"]["median"],
                "stand_ins": summary["fallback_steps"],
            }
            row |= {"past_band_mhz": 1e3 * summary["max_violation_hz"]}
            if way in REFERENCES:
                row["worst_gap_%"] = 100 * screened(changed).gap.max()
            found.append(row)
    table = pd.DataFrame(found)
    shares = ["cost", "step"]
    table[shares] /= table.groupby("case")[shares].transform("first")
    return table


def overview(loops: pd.DataFrame) -> pd.DataFrame:
    return loops.groupby("way", sort=False, as_index=False).agg(
        mean_cost=("cost", lambda shares: np.exp(np.log(shares).mean())),
        least_cost=("cost", "min"),
        most_cost=("cost", "max"),
        median_step=("step", "median"),
        median_worst_gap=("worst_gap_%", "median"),
        largest_gap=("worst_gap_%", "max"),
        stand_ins=("stand_ins", "mean"),
        past_band_mhz=("past_band_mhz", "max"),
    )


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
    parser = options(__doc__)
    parser.add_argument(
        "--grids", type=Path, help="the public grids, for the table with real equipment"
    )
    chosen = parser.parse_args()
    total = 4 if chosen.quick else 200
    table = pd.DataFrame(tqdm(islice(rows(), total), total=total, disable=None))
    show(findings(table), chosen.out, "convexification")
    table.to_csv(chosen.out / "instances.csv", index=False)

    show(at_one_state(table), chosen.out, "references")
    loops = closed_loops([instance(seed) for seed in table.seed[: 1 if chosen.quick else 20]])
    loops.to_csv(chosen.out / "loops.csv", index=False)
    show(overview(loops), chosen.out, "closed_loop")
    if chosen.grids:
        loops = closed_loops(list(public_scenarios(chosen.grids).values()))
        loops.to_csv(chosen.out / "real_loops.csv", index=False)
        show(overview(loops), chosen.out, "real_equipment")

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
