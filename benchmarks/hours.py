"""How long do a year's hours take, against a loop over `pmpc.run` at an earlier commit?"""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
from beside_release import RELEASE, check_out, command, environment
from common import options, show

import pmpc

PARTS = ("speed", "year", "size", "each")
YEAR = 8760
SITES = [113, 213, 313]
LARGEST: dict[str, Any] = {"trips": True, "largest": 1}

_SCENARIO = """
[network]
case = "{grid}"
dispatch = "{hours}"
machine_reactance = true
[control]
scheme = "none"
protected = [101]
safe_hz = 0.8
step_s = 0.02
[simulation]
duration_s = 20
"""

# What a planner had to write.
_LOOP = """
import sys, pandas as pd, pmpc
grid, hours, nadirs = pmpc.read_grid(sys.argv[1]), pd.read_csv(sys.argv[2]), []
units, buses = grid.machines, grid.buses
for _, hour in hours.iterrows():
    def column(names):
        return hour.reindex(names).astype(float).to_numpy()
    names = "generation_mw_" + units.bus.astype(str) + "_" + units.id
    output = pd.Series(column(names), units.index)
    machines = units.assign(generation_mw=output.fillna(0), in_service=output.notna() * 1)
    powers = {k: column(k + "_" + buses.bus.astype(str)) for k in ("load_mw", "generation_mw")}
    unit = machines.loc[machines.generation_mw.idxmax()]
    scenario = pmpc.Scenario(
        network={"case": pmpc.Grid(buses.assign(**powers), grid.lines, machines),
                 "machine_reactance": True},
        control={"scheme": "none", "protected": [101], "safe_hz": 0.8, "step_s": 0.02},
        disturbance=[{"kind": "generator-trip", "bus": int(unit.bus), "id": unit.id, "start_s": 1}],
        simulation={"duration_s": 20},
    )
    nadirs.append(pmpc.run(scenario).summary["nadir_hz"])
pd.Series(nadirs, name="nadir_hz").to_csv(sys.argv[3])
"""

_SWEEP = """
import re, sys, pmpc
result = pmpc.sweep(sys.argv[1], snapshots=True, trips=True, largest=1, jobs=1, out=sys.argv[2])
result.save(sys.argv[2], report=len(sys.argv) > 3)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def timed(script: str, source: Path | None, *arguments: object) -> tuple[float, str]:
    """Time a script in a new process, start-up included. Returns the seconds and its output."""
    started, line = time.perf_counter(), [*command(script), *map(str, arguments)]
    done = subprocess.run(line, env=environment(source), stdout=subprocess.PIPE, check=True)
    return time.perf_counter() - started, done.stdout.decode()


def written(grid: Path, hours: pd.DataFrame, folder: Path) -> Path:
    folder.mkdir()
    hours.to_csv(folder / "hours.csv", index=False)
    text = _SCENARIO.format(grid=grid.as_posix(), hours="hours.csv")
    (folder / "hours.toml").write_text(text, "utf-8")
    return folder


def speed(grid: Path, hours: pd.DataFrame, scratch: Path) -> pd.DataFrame:
    check_out(RELEASE, earlier := scratch / "earlier")
    for name, some in (("warm", hours[:2]), ("all", hours)):  # the first compiles the kernels
        folder = written(grid, some, scratch / name)
        then_s, _ = timed(_LOOP, earlier, grid, folder / "hours.csv", folder / "loop.csv")
        now_s, _ = timed(_SWEEP, None, folder / "hours.toml", folder / "out")
    apart = (
        pd.read_csv(folder / "loop.csv").nadir_hz - pmpc.load_result(folder / "out").sweep.nadir_hz
    )
    row = {"hours": len(hours), "loop_s": then_s, "sweep_s": now_s, "time_ratio": now_s / then_s}
    return pd.DataFrame([row | {"apart_mhz": 1e3 * apart.abs().max()}])


def year(grid: Path, hours: pd.DataFrame, count: int, scratch: Path) -> pd.DataFrame:
    """Measure time and memory for `count` hours, made by repeating the table.

    Each repeat has a millionth more power, or it would not be run. The memory is that of the main
    process; its worker holds one hour at a time.
    """
    turns = pd.RangeIndex(count)
    long = hours.drop(columns="snapshot").iloc[turns % len(hours)].set_axis(turns)
    long = long.mul(1 + 1e-6 * (turns // len(hours)), axis=0).copy()
    long.insert(0, "snapshot", pd.date_range("2020-01-01", periods=count, freq="h"))
    rows = []
    for some in (long[: len(hours)], long):
        folder = written(grid, some, scratch / str(len(some)))
        seconds, kilobytes = timed(_SWEEP, None, folder / "hours.toml", folder / "out", "report")
        report_mb = (folder / "out" / "report.html").stat().st_size / 1e6
        row = {"hours": len(some), "ms_an_hour": 1e3 * seconds / len(some)}
        rows.append(row | {"memory_mb": int(kilobytes) / 1e3, "report_mb": report_mb})
    return pd.DataFrame(rows)


def controlled(grid: Path, hours: pd.DataFrame, folder: Path) -> pmpc.Scenario:
    """With distributed control and ideal equipment."""
    control = {"scheme": "distributed", "protected": SITES, "devices_stay": True}
    changes = {f"control.{key}": value for key, value in (control | {"margin_hz": 0.04}).items()}
    return pmpc.load_scenario(written(grid, hours, folder) / "hours.toml", changes)


def each(scenario: pmpc.Scenario, out: Path, count: int) -> pd.DataFrame:
    """The rating of each hour, against some hours that are drawn at random and sized alone."""
    together = pmpc.size(scenario, schemes=["distributed"], snapshots=True, out=out, **LARGEST)
    result = pmpc.size(
        scenario, schemes=["distributed"], snapshots=True, each=True, out=out, **LARGEST
    )
    result.save(out)
    needing, apart = result.hours[result.hours.rating_mw > 0], []
    for hour in needing.sample(min(count, len(needing)), random_state=0).itertuples():
        own = scenario.replace({"network.snapshot": hour.snapshot})
        alone = pmpc.size(own, schemes=["distributed"], **LARGEST).size.rating_mw[0]
        apart.append(abs(hour.rating_mw / alone - 1))
    row = {"hours": len(result.hours), "needing": len(needing), "most_apart": max(apart)}
    row["more_runs_each"] = (len(result.trials) - len(together.trials)) / len(needing)
    row["all_runs_each"] = len(result.trials) / len(needing)
    return pd.DataFrame([row | dict(result.hours.total_mw.agg(["mean", "max"]).add_suffix("_mw"))])


def size(scenario: pmpc.Scenario) -> pd.DataFrame:
    """One rating for all hours, against one sweep at that rating."""
    every: dict[str, Any] = LARGEST | {"snapshots": True}
    started = time.perf_counter()
    found = pmpc.size(scenario, schemes=["distributed"], **every).size.iloc[0]
    size_s, started = time.perf_counter() - started, time.perf_counter()
    runs = pmpc.sweep(scenario.replace({"control.limit_mw": found.rating_mw}), **every).sweep
    row = {key: found[key] for key in ("rating_mw", "snapshot")}
    row |= {"safe": (runs.verdict == "safe").mean(), "size_s": size_s}
    return pd.DataFrame([row | {"time_ratio": size_s / (time.perf_counter() - started)}])


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # one core, also for every process that it starts
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    parser = options(__doc__, grids=True)
    parser.add_argument("--part", choices=PARTS, action="append")
    chosen = parser.parse_args()
    rts = (Path(chosen.grids) / "hours" / "rts").resolve()
    table = pd.read_csv(rts / "hours.csv")[:: 84 if chosen.quick else 1]
    parts = chosen.part or (["year"] if chosen.quick else PARTS)
    with tempfile.TemporaryDirectory() as temporary:
        if "speed" in parts:
            show(speed(rts, table, Path(temporary)), chosen.out, "speed")
        if "year" in parts:
            show(
                year(rts, table, 12 if chosen.quick else YEAR, Path(temporary)), chosen.out, "year"
            )
        scenario = controlled(rts, table, Path(temporary, "size"))
        if "size" in parts:
            show(size(scenario), chosen.out, "size")
        if "each" in parts:
            found = each(scenario, chosen.out / "each", 1 if chosen.quick else 20)
            show(found, chosen.out, "each")
