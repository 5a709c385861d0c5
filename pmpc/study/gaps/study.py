"""Gap studies, and the open-loop models that they compare."""

from collections.abc import Sequence
from math import inf, nan
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, counted
from pmpc.basics.progress import progress_bar
from pmpc.control.plans import LEAST_GAIN
from pmpc.control.references import Case
from pmpc.network.measurement import Measurement
from pmpc.results.data import GapData
from pmpc.scenario.control import Control
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers import scip
from pmpc.solvers.ipopt import require_working
from pmpc.study.engine.pools import Pool, spare_cores
from pmpc.study.gaps.duality import MOST_DECISIONS
from pmpc.study.gaps.loops import Loops
from pmpc.study.gaps.rows import Effort, Outcome, outcomes
from pmpc.study.gaps.screening import GapWatch
from pmpc.study.gaps.states import State, follow, listed_states, states_of, studied_controller

SAMPLES = 20
PROOF_LIMIT_S = 20.0


def gap(
    scenario: ScenarioSource,
    *,
    at: float | Measurement | Sequence[float | Measurement] | None = None,
    samples: int = SAMPLES,
    proof_limit_s: float = PROOF_LIMIT_S,
    progress: bool = False,
    closed_loop: bool = True,
    nonconvex: bool = False,
    jobs: int | None = None,
    certificates: bool = False,
) -> GapData:
    """Measure how much more the convex problem Q_cvx costs than the nonconvex problem Q_disc.

    The two are compared in each region, at states of the scenario's closed-loop run. Without
    `at`, every step at which the controller is active is screened, and the states that could
    have the largest gap also get a proof.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        at: The states to study: a time of the run in seconds, a `Measurement`, or a list of them.
        samples: Without `at`, how many states become rows. They are spread over the active steps.
        proof_limit_s: The time that duality, branching, Ipopt and SCIP share on each row.
            0 skips the proof.
        progress: Whether to show a progress bar.
        closed_loop: Without `at`, whether to also compare the cost of the whole run with its cost
            under the refined method and with perfect foresight.
        nonconvex: Whether that comparison also includes a run that solves Q_disc with Ipopt.
        jobs: The number of processes that solve rows; by default, one for each core.
        certificates: Whether the result holds a file for each row, which `pmpc verify` checks.

    Returns:
        A `GapResult`, whose table `gap` has one row for each state and region. After Ctrl-C, it
        holds what is finished.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9"},
        ...     control={"protected": [2, 3], "margin_hz": 0.005},
        ...     disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 0.5}],
        ...     simulation={"duration_s": 4},
        ... )
        >>> row = pmpc.gap(scenario, at=2.0, proof_limit_s=1, jobs=1).gap.iloc[0]
        >>> bool(row.q_disc <= row.q_cvx)
        True
    """
    require_gap_options(samples, proof_limit_s)
    setup, notes = resolve(load_scenario(scenario)), list[str]()
    control, screen, costs = setup.scenario.control, None, dict[str, float]()
    require_working(control.ipopt)
    wanted, effort = listed_states(at), Effort(proof_limit_s, certificate=certificates)
    with spare_cores(jobs) as pool:
        loops = Loops(setup, pool) if closed_loop and not wanted else None
        if wanted:
            states = states_of(setup, wanted, progress)
        else:
            screen = GapWatch(studied_controller(setup), samples)
            states, costs[control.method], notes = _screened(setup, screen, samples, progress)
        shown = [case for state in states for case in state]
        further = _further(screen, shown, proof_limit_s)
        done, message = _rows(shown, further, control, effort, pool, progress)
        rows = [done[place] for place in sorted(done) if place < len(shown)]
        if not rows:
            raise KeyboardInterrupt
        at_worst = max(sorted(done), key=lambda at: np.nan_to_num(done[at].row["gap"], nan=-1))
        if at_worst >= len(shown) and not message:  # Ipopt has not tried it yet
            case = further[at_worst - len(shown)]
            done[at_worst] = _in_full(case, done[at_worst], control, proof_limit_s)
        every = pd.DataFrame([outcome.row for outcome in done.values()])
        steps = pd.DataFrame() if screen is None else _with_proofs(screen.table(), every)
        if proof_limit_s and (every.status == "bracketed").any() and not scip.available():
            notes.append(f"SCIP might prove the gaps that are only bracketed: {scip.INSTALL}.")
        if screen and loops and not message:
            if control.method == "convex" and (screen.table().gap_at_most <= LEAST_GAIN).all():
                costs["refined"] = costs["convex"]  # it can gain at no step, so its run is the same
            costs, said, message = loops.compare(costs, nonconvex, progress)
            notes += said
    table, worst = pd.DataFrame([each.row for each in rows]), done[at_worst]
    files = {at: each.certificate for at, each in enumerate(rows) if each.certificate}
    if certificates and (lacking := len(rows) - len(files)):
        notes.append(
            f"{counted(lacking, 'row')} got no certificate: past {MOST_DECISIONS:,} decisions, or "
            "with a constraint that no input moves and that is missed."
        )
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
    plans = pd.concat(
        [each.plans.assign(row=at) for at, each in enumerate(rows)], ignore_index=True
    )
    return GapData(summary, table, steps, worst.plans, pd.DataFrame([worst.row]), plans, files)


def _in_full(case: Case, before: Outcome, control: Control, limit_s: float) -> Outcome:
    """Compute a row again, with Ipopt. Keep `before` if that is interrupted or gets less far."""
    with threadpool_limits(1):
        for _, outcome in outcomes([(case, Effort(limit_s))], control, None):
            if not outcome.row["gap"] < before.row["gap"] - LEAST_GAIN:
                return outcome
    return before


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
        return [screen.controller.cases(ending.state)], cost, notes
    if len(states) < samples:
        notes.append(f"The controller acts at only {len(states)} samples; all are taken.")
    return states, cost, notes


def _rows(
    shown: list[Case],
    further: list[Case],
    control: Control,
    effort: Effort,
    pool: Pool | None,
    progress: bool,
) -> tuple[dict[int, Outcome], str]:
    """Compute the rows, by index with the `shown` cases first, and a message if Ctrl-C cut them
    short. The `further` cases share a budget of one time limit for each state that is shown."""
    limit_s = effort.limit_s
    cases = [(case, effort) for case in shown]
    cases += [(case, Effort(limit_s, ipopt=False)) for case in further]
    done, left_s = dict[int, Outcome](), len({case.time_s for case in shown}) * limit_s or inf
    with threadpool_limits(1), progress_bar(len(cases), "gaps", "row", progress) as bar:
        for place, outcome in outcomes(cases, control, pool):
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
    if any(isinstance(each, Measurement) for each in listed_states(at)):
        raise InputError("at: each point of a sweep has its own states; give times in seconds")
    return [] if at is None else floats(at).ravel().tolist()


def require_gap_options(samples: int, proof_limit_s: float) -> None:
    if not (isinstance(samples, Integral) and 1 <= samples <= 10_000):
        raise InputError(f"samples is {samples}; give a whole number from 1 to 10,000")
    if not (isinstance(proof_limit_s, Real) and 0 <= proof_limit_s < 1e6):
        raise InputError(
            f"the proof's time limit is {proof_limit_s}; give seconds, or 0 to skip it"
        )
