"""Gap studies, and the open-loop models that they compare."""

from collections.abc import Sequence
from math import inf, nan
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, listing
from pmpc.basics.progress import progress_bar
from pmpc.control.refinement import LEAST_GAIN
from pmpc.models import q_cvx, q_disc
from pmpc.results.data import GapData
from pmpc.scenario.control import Control
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers import scip
from pmpc.solvers.ipopt import require_working
from pmpc.study.engine.pools import Pool, spare_cores
from pmpc.study.gaps.loops import Loops
from pmpc.study.gaps.rows import Outcome, outcomes
from pmpc.study.gaps.screening import GapWatch
from pmpc.study.gaps.states import Case, State, follow, states_at, studied_controller

SAMPLES = 20
PROOF_LIMIT_S = 20.0


def gap(
    scenario: ScenarioSource,
    *,
    at: float | Sequence[float] | None = None,
    samples: int = SAMPLES,
    proof_limit_s: float = PROOF_LIMIT_S,
    progress: bool = False,
    closed_loop: bool = True,
    nonconvex: bool = False,
    jobs: int | None = None,
) -> GapData:
    """Set Q_cvx against Q_disc, in each region, at states of the scenario's closed-loop run.

    With `at`, the states are those at these times. Otherwise every active step is screened,
    `samples` states spread over them become rows, and those that could be the worst get a proof.
    Then, with `closed_loop`, the cost of the run is set against that with the refinement, with
    foresight and, with `nonconvex`, with Ipopt. Duality, branching, Ipopt and SCIP share
    `proof_limit_s` on each row, and rows go to `jobs` processes. Ctrl-C returns what is finished.
    """
    require_gap_options(samples, proof_limit_s)
    setup, notes = resolve(load_scenario(scenario)), list[str]()
    control, screen, costs = setup.scenario.control, None, dict[str, float]()
    require_working(control.ipopt)
    times_s = listed_times(at)
    with spare_cores(jobs) as pool:
        loops = Loops(setup, pool) if closed_loop and not times_s else None
        if times_s:
            states = states_at(setup, times_s, progress)
        else:
            screen = GapWatch(studied_controller(setup), samples)
            states, costs[control.method], notes = _screened(setup, screen, samples, progress)
        shown = [Case(state.time_s, *region) for state in states for region in state.regions]
        further = _further(screen, shown, proof_limit_s)
        done, message = _rows(shown, further, control, proof_limit_s, pool, progress)
        table = pd.DataFrame([done[place].row for place in sorted(done) if place < len(shown)])
        if table.empty:
            raise KeyboardInterrupt
        every = pd.DataFrame([outcome.row for outcome in done.values()])
        steps = pd.DataFrame() if screen is None else _with_proofs(screen.table(), every)
        if proof_limit_s and (every.status == "bracketed").any() and not scip.available():
            notes.append(f"SCIP might prove the gaps that are only bracketed: {scip.INSTALL}.")
        if screen and loops and not message:
            if control.method == "convex" and (screen.table().gap_at_most <= LEAST_GAIN).all():
                costs["refined"] = costs["convex"]  # it can gain at no step, so its run is the same
            costs, said, message = loops.compare(costs, nonconvex, progress)
            notes += said
    worst = max(done.values(), key=lambda outcome: np.nan_to_num(outcome.row["gap"], nan=-1))
    summary = {
        "name": setup.scenario.name,
        "status": "partial" if message else "complete",
        "partial": bool(message),
        "message": message,
        "proof_limit_s": proof_limit_s,
        **_headline(steps if len(steps) else table),
        "closed_loop_cost": costs if loops else None,
        "notes": notes,
        **provenance(setup),
    }
    summary["warnings"] += sorted({outcome.warning for outcome in done.values()} - {""})
    return GapData(summary, table, steps, worst.plans)


def _screened(
    setup: Setup, screen: GapWatch, samples: int, progress: bool
) -> tuple[list[State], float, list[str]]:
    """Run the loop. Returns states spread over its active steps, its cost, and notes."""
    recorder, notes = setup.recorder(), []
    ending = follow(setup, setup.scenario.clock, screen, progress, recorder.add)
    states, cost = screen.spread.states(), recorder.figures()["control_cost"]
    if ending.status != "complete":
        notes.append(f"States are from the first part of the run only: {ending.message}.")
        cost = nan
    if not states:
        notes.append("The controller never acts, so the only state is the last one.")
        return [State(ending.state.time_s, screen.controller.open_loop(ending.state))], cost, notes
    if len(states) < samples:
        notes.append(f"The controller acts at only {len(states)} samples; all are taken.")
    return states, cost, notes


def _rows(
    shown: list[Case],
    further: list[Case],
    control: Control,
    limit_s: float,
    pool: Pool | None,
    progress: bool,
) -> tuple[dict[int, Outcome], str]:
    """By place, with those `shown` first; and a message if Ctrl-C cut them short. Together, the
    `further` ones get `limit_s` for each state that is shown."""
    cases = [(case, True) for case in shown] + [(case, False) for case in further]
    done, left_s = dict[int, Outcome](), len({case.time_s for case in shown}) * limit_s or inf
    with threadpool_limits(1), progress_bar(len(cases), "gaps", "row", progress) as bar:
        for place, outcome in outcomes(cases, control, limit_s, pool):
            done[place] = outcome
            bar.update()
            left_s -= outcome.row["seconds"] * (place >= len(shown))
            if left_s < 0 and done.keys() >= set(range(len(shown))):
                return done, ""
    return done, f"interrupted after {len(done)} of {len(cases)} rows" * (len(done) < len(cases))


def _further(screen: GapWatch | None, shown: list[Case], proof_limit_s: float) -> list[Case]:
    """The worst state so far and, if proofs are allowed, those that could be worse."""
    if screen is None:
        return []
    wanted = filter(None, [screen.worst[1], *(screen.candidates() if proof_limit_s else [])])
    known = {(case.time_s, case.planner) for case in shown}
    places = {(case.time_s, case.planner): case for case in wanted}
    return [case for place, case in places.items() if place not in known]


def _with_proofs(steps: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """The screened steps, narrowed by the rows that were worked out in full."""
    found = steps[["time_s", "region"]].merge(rows, how="left", on=["time_s", "region"])
    gap = np.fmax(steps.gap, found.gap)
    return steps.assign(
        gap=gap,
        gap_at_most=np.maximum(np.fmin(steps.gap_at_most, found.gap_at_most), gap),
        q_disc=np.fmin(steps.q_refined, found.q_disc),
    )


def _headline(table: pd.DataFrame) -> dict[str, Any]:
    solved = table.dropna(subset="gap")
    return {
        "worst_gap": float(solved.gap.max()),
        "worst_gap_at_most": float(solved.gap_at_most.fillna(inf).max()),
        "worst_time_s": float(solved.time_s[solved.gap.idxmax()]) if len(solved) else nan,
        "only_q_disc_solved": int((table.q_cvx.isna() & table.q_disc.notna()).sum()),
    }


def listed_times(at: Any) -> list[float]:
    try:
        return [] if at is None else floats(at).ravel().tolist()
    except (TypeError, ValueError):
        raise InputError(f"at is {at!r}; give a time in seconds, or a list of them") from None


def require_gap_options(samples: int, proof_limit_s: float) -> None:
    if not (isinstance(samples, Integral) and 1 <= samples <= 10_000):
        raise InputError(f"samples is {samples}; give a whole number from 1 to 10,000")
    if not (isinstance(proof_limit_s, Real) and 0 <= proof_limit_s < 1e6):
        raise InputError(
            f"the proof's time limit is {proof_limit_s}; give seconds, or 0 to skip it"
        )


def open_loop_model(
    scenario: ScenarioSource,
    problem: Literal["q_cvx", "q_disc"] = "q_cvx",
    *,
    at: float = 0.0,
    region: str | int | None = None,
) -> Any:
    """An ordinary Pyomo model of the problem that a region faces `at` a time of the run."""
    if problem not in ("q_cvx", "q_disc"):
        raise InputError(f"problem is {problem!r}; choose from q_cvx, q_disc")
    [state] = states_at(resolve(load_scenario(scenario)), [at], progress=False)
    regions = {planner.problem.region: (planner, instant) for planner, instant in state.regions}
    name = next(iter(regions)) if region is None and len(regions) == 1 else str(region)
    if name not in regions:
        raise InputError(f"region is {region!r}; choose from {listing(regions)}")
    planner, instant = regions[name]
    if problem == "q_disc":
        return planner.model(q_disc, instant)
    _, pattern = planner.start(instant)
    return planner.model(q_cvx, instant, pattern)
