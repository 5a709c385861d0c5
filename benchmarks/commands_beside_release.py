"""Whole commands, start-up included, by this checkout and by an earlier commit in turn."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from beside_release import RELEASE, ROOT, check_out, environment
from common import options, show, timed
from hours import written

PARTS = ("start", "sizing", "hours")


def seconds(arguments: list[Any], source: Path | None, cache: Path, cores: int) -> float:
    """Of one command, with the kernels that are in `cache`."""
    some = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as out:
        return timed(
            subprocess.run,
            [sys.executable, "-P", "-m", "pmpc", *arguments, "--out", out],
            env=environment(source) | {"NUMBA_CACHE_DIR": str(cache)},
            preexec_fn=partial(os.sched_setaffinity, 0, some),
            capture_output=True,
            check=True,
        )[1]


def commands(parts: list[str], grids: Path, scratch: Path) -> Iterator[tuple[str, list[Any], int]]:
    """The name, the arguments and the number of cores. Those without a name compile kernels."""
    yield "the first run of ieee39-full", ["run", "ieee39-full"], 2
    yield "a later run", ["run", "ieee39-full"], 2
    island = ROOT / "tests" / "faults" / "loop" / "island.toml"
    if "sizing" in parts:
        yield "", ["run", island, "--no-report"], 2
        for scheme in ("droop", "distributed"):
            yield f"sizing {scheme}", ["size", island, "--scheme", scheme, "--no-report"], 1
    if "hours" in parts:
        rts = (grids / "hours" / "rts").resolve()
        hours = pd.read_csv(rts / "hours.csv")
        every = "--snapshots", "--trips", "--largest", "1", "--no-report"
        for name, some in (("", hours[:2]), ("336 hours", hours)):
            folder = written(rts, some, scratch / str(len(some)))
            yield name, ["sweep", folder / "hours.toml", *every], 1


if __name__ == "__main__":
    parser = options(__doc__, grids=True)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--part", choices=PARTS, action="append")
    chosen, rows = parser.parse_args(), []
    parts = chosen.part or list(PARTS[: 1 if chosen.quick else None])
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        check_out(chosen.commit, scratch / "earlier")
        for name, arguments, cores in commands(parts, chosen.grids, scratch):
            now_s = seconds(arguments, None, scratch / "kernels", cores)
            then_s = seconds(arguments, scratch / "earlier", scratch / "earlier-kernels", cores)
            row = {"command": name, "s": now_s, "earlier_s": then_s, "times_faster": then_s / now_s}
            rows += [row] * bool(name)
    show(pd.DataFrame(rows), chosen.out, "commands_beside_release")
