"""Sweeps: many runs or gap studies, on local processes or a Dask cluster, resumable."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError
from pmpc.basics.progress import progress_bar
from pmpc.results.data import SweepData
from pmpc.scenario.scenario import ScenarioSource, describe, load_scenario
from pmpc.simulation.setup import resolve
from pmpc.solvers.inventory import versions
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import Store, work
from pmpc.study.gaps.study import PROOF_LIMIT_S, SAMPLES, listed_times, require_gap_options
from pmpc.study.outages import Outages
from pmpc.study.points import Point, Row, points_of, rows_of


def sweep(
    scenario: ScenarioSource,
    vary: Mapping[str, Sequence[Any]] | None = None,
    *,
    trips: bool = False,
    gap: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    line_trips: bool = False,
    infeeds: bool = False,
) -> SweepData:
    """Run the scenario for every combination of the values of dotted keys.

    With `trips`, each combination is run for the trip of each machine, with `infeeds` for that of
    each other source, and with `line_trips` for that of each line. With `gap`, a dict of
    options for `pmpc.gap`, each point is a gap study. With `out`, finished points are kept in that
    folder as they come, and are not run again. Points go to `jobs` local processes, by default one
    for each core, or to the Dask `scheduler`. Ctrl-C returns the points that are finished.
    """
    base, study = load_scenario(scenario), _study(gap)
    pool = pool_for(jobs, scheduler)
    outages = Outages(trips, infeeds, line_trips)
    points = points_of(base, vary or {}, outages, study)
    store = Store(None if out is None else Path(out, "points"))
    distinct = {point.fingerprint: point for point in points if point.scenario is not None}
    rows = {key: kept for key in distinct if (kept := store.read(key)) is not None}
    notes = store.notes(len(rows)) + outages.notes(base)

    pending = [point for key, point in distinct.items() if key not in rows]
    with progress_bar(len(distinct), "sweep", "point", progress) as bar, ExitStack() as stack:
        bar.update(len(rows))
        calls = [(point, (rows_of, point.scenario, study)) for point in pending]
        for point, found in work(calls, stack.enter_context(pool), store) if calls else ():
            rows[point.fingerprint] = found
            bar.update()

    partial = len(rows) < len(distinct)
    summary = {
        "name": base.name,
        "status": "partial" if partial else "complete",
        "partial": partial,
        "message": f"interrupted after {len(rows)} of {len(distinct)} points" if partial else "",
        "points": len(points),
        "varied": list(points[0].values),
        "gap": study,
        "notes": notes,
        **_caveats(points, outages.warnings(base)),
        "scenario": describe(base),
        "solvers": versions(),
    }
    return SweepData(summary, _table(points, rows), _curves(points, rows))


def _study(options: Mapping[str, Any] | None) -> Row | None:
    if options is None:
        return None
    study: Row = {"at": None, "samples": SAMPLES, "proof_limit_s": PROOF_LIMIT_S}
    if not isinstance(options, Mapping) or options.keys() - study.keys():
        raise InputError(f"gap is {options!r}; give a dict with any of {', '.join(study)}")
    study |= options
    require_gap_options(study["samples"], study["proof_limit_s"])
    return study | {"at": listed_times(study["at"]) or None}


def _caveats(points: list[Point], warnings: list[str]) -> dict[str, list[str]]:
    """The assumptions and warnings of the first point that has a model."""
    for point in points[:10]:
        with suppress(InputError):
            if point.scenario is not None:
                setup = resolve(point.scenario)
                return {
                    "assumptions": list(setup.assumptions),
                    "warnings": warnings + setup.warnings,
                }
    return {"assumptions": [], "warnings": warnings}


def _table(points: list[Point], rows: Mapping[str, list[Row]]) -> pd.DataFrame:
    def outcome(point: Point) -> list[Row]:
        if point.scenario is None:
            return [{"status": "refused", "reason": point.refusal}]
        return rows.get(point.fingerprint, [{"status": "not run"}])

    first = {"status": "", "reason": ""}
    table = pd.DataFrame(
        [point.values | first | row for point in points for row in outcome(point)]
    ).drop(columns="curve", errors="ignore")
    for key in points[0].values:
        if table[key].dtype == object:  # lists, tables, or values of several types
            table[key] = [
                each if isinstance(each, str) else json.dumps(each) for each in table[key]
            ]
    text = table.select_dtypes(exclude=["number", "bool"]).columns
    return table.fillna(dict.fromkeys(text, ""))


def _curves(points: list[Point], rows: Mapping[str, list[Row]]) -> pd.DataFrame:
    """`point` is the run's row in the sweep's table."""
    found = {
        at: rows.get(point.fingerprint, [{}])[0].get("curve") for at, point in enumerate(points)
    }
    parts = [pd.DataFrame({"point": at} | curve) for at, curve in found.items() if curve]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
