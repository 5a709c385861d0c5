"""Sweeps: many runs or gap studies, on local processes or a Dask cluster, resumable."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError
from pmpc.basics.progress import progress_bar
from pmpc.results.data import SweepData
from pmpc.scenario.scenario import Scenario, ScenarioSource, describe, load_scenario
from pmpc.simulation.setup import resolve
from pmpc.solvers.inventory import versions
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import PointCache, work
from pmpc.study.gaps.study import PROOF_LIMIT_S, SAMPLES, listed_times, require_gap_options
from pmpc.study.outages import Outages
from pmpc.study.points import Factory, Point, Row, points_of, rows_of

_CURVES_OF_SNAPSHOTS = 100


def sweep(
    scenario: ScenarioSource | Mapping[str, ScenarioSource],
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
    snapshots: bool = False,
    largest: int | None = None,
    controllers: Mapping[str, Factory | None] | None = None,
) -> SweepData:
    """Run a scenario for every combination of settings, trips and snapshots.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario. Or a
            dict of several by name, which gives the column `case`.
        vary: Lists of values by dotted key. Each combination is one point of the sweep.
        trips: Whether to run each combination for the trip of each machine.
        gap: A dict of options for `pmpc.gap`, with any of `at`, `samples` and `proof_limit_s`.
            If it is given, each point is a gap study instead of a run.
        out: A folder that keeps each point as it finishes, so that a rerun does not repeat it.
        jobs: The number of local processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, to use instead of `jobs`.
        progress: Whether to show a progress bar.
        line_trips: Whether to run each combination for the trip of each line. This cannot be
            combined with `trips` or `infeeds`.
        infeeds: Whether to run each combination for the loss of each source that is not a machine.
        snapshots: Whether to run each combination for each snapshot of the grid's dispatch.
        largest: Include only this many of the largest losses, in each snapshot.
        controllers: Your own controllers by name, which gives the column `controller`. Each is a
            function that makes one from the scenario. None stands for the scenario's own.

    Returns:
        A `SweepResult`, whose table `sweep` has one row for each run, or for each row of a gap
        study. After Ctrl-C, it holds the points that are finished.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9"},
        ...     control={"protected": [2, 3], "margin_hz": 0.005},
        ...     disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 0.5}],
        ...     simulation={"duration_s": 4},
        ... )
        >>> table = pmpc.sweep(scenario, {"control.safe_hz": [0.1, 0.2]}, jobs=1).sweep
        >>> table.status.tolist()
        ['complete', 'complete']
    """
    cases, study = _cases(scenario), _study(gap)
    base = next(iter(cases.values()))
    if not isinstance(vary := {} if vary is None else vary, Mapping):
        raise InputError(
            f"vary is a {type(vary).__name__}; give a dict of lists by dotted key. For a list of "
            "changes, give the scenario as {name: scenario.replace(changes)}"
        )
    pool = pool_for(jobs, scheduler)
    outages = Outages(trips, infeeds, line_trips, snapshots, largest)
    points = points_of(cases, vary, _factories(controllers, study), outages, study)
    store = PointCache(None if out is None else Path(out, "points"))
    distinct = {point.fingerprint: point for point in points if point.scenario is not None}
    rows = {key: _packed(kept) for key in distinct if (kept := store.read(key)) is not None}
    notes = store.notes(len(rows)) + outages.notes(base)

    pending = [point for key, point in distinct.items() if key not in rows]
    with progress_bar(len(distinct), "sweep", "point", progress) as bar, ExitStack() as stack:
        bar.update(len(rows))
        calls = [(point, (rows_of, point.scenario, study, point.controller)) for point in pending]
        for point, found in work(calls, stack.enter_context(pool), store) if calls else ():
            rows[point.fingerprint] = _packed(found)
            bar.update()

    if len(cases) > 1:
        notes.append(
            f"The scenario and the assumptions shown are those of case {next(iter(cases))}."
        )
    partial = len(rows) < len(distinct)
    summary = {
        "name": base.name if len(cases) == 1 else f"{len(cases)} cases",
        "status": "partial" if partial else "complete",
        "partial": partial,
        "message": f"interrupted after {len(rows)} of {len(distinct)} points" if partial else "",
        "points": len(points),
        "varied": _varied(points),
        "gap": study,
        "notes": notes,
        **_caveats(points, outages.warnings(base, (point.scenario for point in points))),
        "scenario": describe(base),
        "solvers": versions(),
    }
    return SweepData(summary, _table(points, rows), _curves(points, rows, snapshots))


def _cases(given: Any) -> dict[str | None, Scenario]:
    if isinstance(given, list | tuple) or (isinstance(given, Mapping) and not given):
        raise InputError("give one scenario, or several as a dict: {name: scenario}")
    if not isinstance(given, Mapping):
        return {None: load_scenario(given)}
    cases: dict[str | None, Scenario] = {}
    for name, source in given.items():
        try:
            cases[str(name)] = load_scenario(source)
        except InputError as error:
            raise InputError(f"case {name}: {error}") from None
    return cases


def _factories(given: Any, study: Row | None) -> dict[str, Factory | None]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(f is None or callable(f) for f in given.values())):
        raise InputError("controllers: give a dict of functions that make one from the scenario")
    if study is not None:
        raise InputError("a gap study is of the scenario's own controller; leave controllers out")
    return {str(name): factory for name, factory in given.items()}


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
    for point in islice((each for each in points if each.scenario), 10):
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

    blank, first = dict.fromkeys(_varied(points), nan), {"status": "", "reason": ""}
    table = pd.DataFrame(
        [
            blank | point.values | first | row | {"weight_h": point.weight_h}
            for point in points
            for row in outcome(point)
        ]
    ).drop(columns=["curve", *["weight_h"] * ("snapshot" not in blank)], errors="ignore")
    for key in _varied(points):
        if table[key].dtype == object:  # lists, tables, or values of several types
            table[key] = [
                each if isinstance(each, str) or each != each else json.dumps(each)
                for each in table[key]
            ]
    if "trip_bus" in table and table.trip_bus.isna().any():
        table["trip_bus"] = table.trip_bus.astype("Int64")
    text = table.select_dtypes(exclude=["number", "bool"]).columns
    return table.fillna(dict.fromkeys(text, ""))


def _varied(points: list[Point]) -> list[str]:
    """The varied keys over all points, since a snapshot that cannot be run has no trip keys."""
    return list(dict.fromkeys(key for point in points for key in point.values))


def _packed(rows: list[Row]) -> list[Row]:
    """Turn a point's curves into arrays. As lists, a year of them would take most of the memory."""
    if curve := rows[0].get("curve"):
        rows[0]["curve"] = {name: floats(values) for name, values in curve.items()}
    return rows


def _curves(points: list[Point], rows: Mapping[str, list[Row]], few: bool) -> pd.DataFrame:
    """All curves in one table, where `point` is the run's row in the sweep's table. With `few`,
    only the runs with the largest frequency deviations are kept."""
    firsts = (rows.get(point.fingerprint, [{}])[0] for point in points)
    found = {at: row["curve"] for at, row in enumerate(firsts) if row.get("curve")}
    kept = sorted(found, key=lambda at: -np.nan_to_num(np.abs(found[at]["deviation_hz"])).max())
    kept = sorted(kept[: _CURVES_OF_SNAPSHOTS if few else None])
    parts = [pd.DataFrame({"point": at} | found[at]) for at in kept]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
