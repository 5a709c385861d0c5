"""Sweeps: many runs or gap studies, on local processes or a Dask cluster, resumable."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, PmpcError, counted
from pmpc.basics.interrupt import deferred_interrupt
from pmpc.basics.progress import progress_bar
from pmpc.files.output import FORMAT, prepare_folder, write_files
from pmpc.results.data import UNFINISHED, SweepData
from pmpc.scenario.scenario import ScenarioSource, describe, load_scenario
from pmpc.scenario.setup import resolve
from pmpc.solvers.inventory import versions
from pmpc.study.gap import PROOF_LIMIT_S, SAMPLES, listed_times, require_gap_options
from pmpc.study.points import Point, Row, points_of, rows_of, trip_note
from pmpc.study.pools import Pool, pool_for
from pmpc.study.workers import Crash, pack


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
) -> SweepData:
    """Run the scenario for every combination of the values of dotted keys.

    With `trips`, each combination is run for the trip of each machine. With `gap`, a dict of
    options for `pmpc.gap`, each point is a gap study. With `out`, finished points are kept in that
    folder as they come, and are not run again. Points go to `jobs` local processes, by default one
    for each core, or to the Dask `scheduler`. Ctrl-C returns the points that are finished.
    """
    base, study = load_scenario(scenario), _study(gap)
    pool = pool_for(jobs, scheduler)
    points = points_of(base, vary or {}, trips, study)
    store = _Store(None if out is None else Path(out, "points"))
    distinct = {point.fingerprint: point for point in points if point.scenario is not None}
    rows = {key: kept for key in distinct if (kept := store.read(key)) is not None}
    notes = store.notes(len(rows)) + ([trip_note(base)] if trips else [])

    pending = [point for key, point in distinct.items() if key not in rows]
    with progress_bar(len(distinct), "sweep", "point", progress) as bar:
        bar.update(len(rows))
        for point, found in _work(pending, study, pool):
            rows[point.fingerprint] = found
            # A failure may be the machine's fault, so a rerun tries that point again.
            if found[0]["status"] not in UNFINISHED:
                store.write(point.fingerprint, found)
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
        **_caveats(points),
        "scenario": describe(base),
        "solvers": versions(),
    }
    return SweepData(summary, _table(points, rows))


def _study(options: Mapping[str, Any] | None) -> Row | None:
    if options is None:
        return None
    study: Row = {"at": None, "samples": SAMPLES, "proof_limit_s": PROOF_LIMIT_S}
    if not isinstance(options, Mapping) or options.keys() - study.keys():
        raise InputError(f"gap is {options!r}; give a dict with any of {', '.join(study)}")
    study |= options
    require_gap_options(study["samples"], study["proof_limit_s"])
    return study | {"at": listed_times(study["at"]) or None}


def _work(
    points: list[Point], study: Row | None, pooling: AbstractContextManager[Pool]
) -> Iterator[tuple[Point, list[Row]]]:
    """Each point with its rows, as it finishes, until Ctrl-C."""
    if not points:
        return
    waiting, under_way = iter(points), dict[Future[list[Row]], Point]()
    with pooling as pool, suppress(KeyboardInterrupt), deferred_interrupt() as interrupt:
        while True:
            for point in islice(waiting, pool.room - len(under_way)):
                under_way[pool.submit(pack(rows_of, point.scenario, study))] = point
            if not under_way:
                return
            for future in wait(under_way, 0.2, FIRST_COMPLETED).done:
                yield under_way.pop(future), _outcome(future)
            interrupt.check()


def _outcome(future: Future[list[Row]]) -> list[Row]:
    try:
        return future.result()
    except Exception as error:
        # Any other error is the cluster's, such as a Dask worker that was lost.
        failed = isinstance(error, PmpcError) and not isinstance(error, Crash)
        return [{"status": "failed" if failed else "crashed", "reason": str(error) or repr(error)}]


class _Store:
    """One file for each finished point, named by its fingerprint. A changed scenario, grid file or
    option has other fingerprints, and so never reads an old point."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        if folder is not None:
            prepare_folder(folder)

    def read(self, fingerprint: str) -> list[Row] | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if self._folder is not None:
                return list(json.loads((self._folder / f"{fingerprint}.json").read_bytes())["rows"])
        return None

    def write(self, fingerprint: str, rows: list[Row]) -> None:
        if self._folder is not None:
            content = json.dumps({"format": FORMAT, "rows": rows})
            write_files(self._folder, {f"{fingerprint}.json": content})

    def notes(self, used: int) -> list[str]:
        stored = 0 if self._folder is None else len(list(self._folder.glob("*.json")))
        notes = [f"Took {counted(used, 'finished point')} from the folder."] if used else []
        if stored > used:
            notes.append(f"Left aside {counted(stored - used, 'stored point')} of other settings.")
        return notes


def _caveats(points: list[Point]) -> dict[str, list[str]]:
    """The assumptions and warnings of the first point that has a model."""
    for point in points[:10]:
        with suppress(InputError):
            if point.scenario is not None:
                setup = resolve(point.scenario)
                return {"assumptions": list(setup.assumptions), "warnings": list(setup.warnings)}
    return {"assumptions": [], "warnings": []}


def _table(points: list[Point], rows: Mapping[str, list[Row]]) -> pd.DataFrame:
    def outcome(point: Point) -> list[Row]:
        if point.scenario is None:
            return [{"status": "refused", "reason": point.refusal}]
        return rows.get(point.fingerprint, [{"status": "not run"}])

    first = {"status": "", "reason": ""}
    table = pd.DataFrame([point.values | first | row for point in points for row in outcome(point)])
    for key in points[0].values:
        if table[key].dtype == object:  # lists, tables, or values of several types
            table[key] = [
                each if isinstance(each, str) else json.dumps(each) for each in table[key]
            ]
    text = table.select_dtypes(exclude=["number", "bool"]).columns
    return table.fillna(dict.fromkeys(text, ""))
