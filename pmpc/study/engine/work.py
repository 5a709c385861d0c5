"""Working out points on a pool, and keeping each as it finishes, so that a rerun resumes."""

import json
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

from pmpc.basics.errors import PmpcError, counted
from pmpc.files.output import FORMAT, prepare_folder, write_files
from pmpc.results.data import UNFINISHED
from pmpc.study.engine.pools import Pool, finished
from pmpc.study.engine.workers import Crash, pack
from pmpc.study.points import Point, Row


def work(
    calls: Iterable[tuple[Point, tuple[Any, ...]]], pool: Pool, store: "PointCache"
) -> Iterator[tuple[Point, list[Row]]]:
    """Each point with the rows that its call gives, as it finishes, until Ctrl-C. A call is a
    function and its arguments."""
    for point, future in finished(pool, ((point, pack(*call)) for point, call in calls)):
        rows = _outcome(future)
        # A failure may be the machine's fault, so a rerun tries that point again.
        if rows[0]["status"] not in UNFINISHED:
            store.write(point.fingerprint, rows)
        yield point, rows


def _outcome(future: Future[list[Row]]) -> list[Row]:
    try:
        return future.result()
    except Exception as error:
        # Any other error is the cluster's, such as a Dask worker that was lost.
        failed = isinstance(error, PmpcError) and not isinstance(error, Crash)
        return [{"status": "failed" if failed else "crashed", "reason": str(error) or repr(error)}]


class PointCache:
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
            # A damaged point is only run again.
            write_files(self._folder, {f"{fingerprint}.json": content}, sync=False)

    def notes(self, used: int) -> list[str]:
        stored = 0 if self._folder is None else len(list(self._folder.glob("*.json")))
        notes = [f"Took {counted(used, 'finished point')} from the folder."] if used else []
        if stored > used:
            notes.append(f"Left aside {counted(stored - used, 'stored point')} of other settings.")
        return notes
