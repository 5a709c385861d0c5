"""The whole loop: against real time, against duration and horizon, and from a cold start."""

import subprocess
import sys
import tempfile
from statistics import median
from time import perf_counter
from typing import Any

import pandas as pd
from common import alone, options, show

import pmpc


def seconds(name: str, changes: dict[str, Any]) -> dict[str, float]:
    summary = pmpc.run(pmpc.load_scenario(name, changes), uncontrolled=False).summary
    return {
        "simulated_s": summary["simulated_s"],
        "setup_s": summary["seconds"]["setup"],
        "loop_s": summary["seconds"]["loop"],
    }


def growth(name: str, fixed: dict[str, Any], key: str, values: list[Any]) -> pd.DataFrame:
    runs = [alone(seconds, name, fixed | {key: value}) for value in values]
    table = pd.DataFrame(
        {key: value} | row | {"peak_mb": peak_mb}
        for value, (row, peak_mb) in zip(values, runs, strict=True)
    )
    total = table.setup_s + table.loop_s
    return table.assign(times_first=total / total[0], times_real_time=table.simulated_s / total)


def command_seconds(arguments: str, repeats: int) -> float:
    def once() -> float:
        with tempfile.TemporaryDirectory() as folder:
            started, command = perf_counter(), [sys.executable, "-m", "pmpc", *arguments.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            return perf_counter() - started

    return median(once() for _ in range(repeats))


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    duration, short = "simulation.duration_s", 0.05 if chosen.quick else 1
    seconds("paper-ieee39", {duration: 0.01})  # compiles the kernels, once for each install
    show(growth("paper-ieee39", {}, duration, [40 * short]), chosen.out, "paper")

    # A wave that never ends keeps the controller as busy late in a run as early.
    waves = {"disturbance.0.end_s": None}
    show(growth("paper-ieee9", waves, duration, [40 * short, 400 * short]), chosen.out, "duration")

    lean = {"simulation.record_every": 1000}  # which leaves the trajectory out of the memory
    show(growth("ieee39-pmu", lean, duration, [60 * short, 600 * short]), chosen.out, "memory")

    # The paper's forecast errs more the further it looks, which would change the problem too.
    for name, usual, until_s, forecast in (
        ("ieee39-loss", 15, 6, "hold"),
        ("paper-ieee39", 150, 9, "perfect"),
    ):
        horizons = [usual] if chosen.quick else [usual, 3 * usual, 10 * usual]
        fixed = {duration: until_s * short, "control.forecast": forecast}
        table = growth(name, fixed, "control.horizon_steps", horizons)
        show(table, chosen.out, f"horizon-{name}")

    commands = ["--help", f"run ieee39-loss --set {duration}=0.01 --no-report", "run ieee39-loss"]
    times = [command_seconds(each, 1 if chosen.quick else 5) for each in commands]
    show(pd.DataFrame({"pmpc": commands, "seconds": times}), chosen.out, "start")
