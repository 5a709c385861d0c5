"""Gap studies, and the open-loop models that they compare."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal

import pandas as pd
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, listing
from pmpc.basics.progress import progress_bar
from pmpc.control.nonconvex import Nonconvex
from pmpc.control.planner import Planner
from pmpc.models import q_cvx, q_disc
from pmpc.results.data import GapData
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.scenario.setup import resolve
from pmpc.simulation.run import provenance
from pmpc.solvers import scip
from pmpc.solvers.ipopt import find_executable
from pmpc.study.bracket import Bracket
from pmpc.study.states import active_states, states_at

SAMPLES = 20
PROOF_LIMIT_S = 20.0


def gap(
    scenario: ScenarioSource,
    *,
    at: float | Sequence[float] | None = None,
    samples: int = SAMPLES,
    proof_limit_s: float = PROOF_LIMIT_S,
    progress: bool = False,
) -> GapData:
    """Set Q_cvx against Q_disc, in each region, at states of the scenario's closed-loop run.

    The states are those `at` given times, or else `samples` of those at which the controller acts.
    A gap that the relaxation leaves open gets `proof_limit_s` for branching and then SCIP.
    Ctrl-C returns the rows that are finished.
    """
    require_gap_options(samples, proof_limit_s)
    setup, notes = resolve(load_scenario(scenario)), list[str]()
    find_executable(setup.scenario.control.ipopt)
    if times_s := listed_times(at):
        states = states_at(setup, times_s, progress)
    else:
        states = active_states(setup, samples, progress, notes)

    cases = [(state.time_s, *region) for state in states for region in state.regions]
    rows: list[dict[str, Any]] = []
    models: dict[Planner, Nonconvex] = {}
    with threadpool_limits(1), progress_bar(len(cases), "gaps", "row", progress) as bar:
        try:
            for time_s, planner, instant in cases:
                if planner not in models:
                    models[planner] = Nonconvex(planner, instant, setup.scenario.control.ipopt)
                row = Bracket(planner, models[planner], instant).row(proof_limit_s)
                rows.append({"time_s": time_s, "region": planner.problem.region} | row)
                bar.update()
        except KeyboardInterrupt:
            if not rows:
                raise

    table, partial = pd.DataFrame(rows), len(rows) < len(cases)
    if (table.scip_status == "not installed").any():
        notes.append(f"SCIP might prove the gaps that are only bracketed: {scip.INSTALL}.")
    summary = {
        "name": setup.scenario.name,
        "status": "partial" if partial else "complete",
        "partial": partial,
        "message": f"interrupted after {len(rows)} of {len(cases)} rows" if partial else "",
        "proof_limit_s": proof_limit_s,
        "notes": notes,
        **provenance(setup),
    }
    return GapData(summary, table)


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
