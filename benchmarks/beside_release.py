"""Whole runs, by this checkout and by an earlier commit in turn, each in a process of its own."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from common import options, show
from scale import scenario_of

from pmpc.scenario.scenario import describe, load_scenario

ROOT = Path(__file__).parents[1]
RELEASE = "5e2e7fc"

_FINE = {"control.step_s": 0.002}
_LONG = _FINE | {"control.horizon_steps": 250}
_MANY = {
    "control.controlled": list(range(1, 40)),
    "control.protected": list(range(30, 40)),
    "control.effort_weight": 1,
    "control.horizon_steps": 30,
    "simulation.duration_s": 2,
}
# The scenario, its changes, and other changes where the earlier commit needs them.
CASES: dict[str, tuple[str, dict[str, Any], dict[str, Any] | None]] = {
    "many inputs": ("ieee39-loss", _MANY, None),
    "long horizon": ("ieee39-loss", _LONG | {"simulation.duration_s": 1.6}, None),
    "horizon_s": ("ieee39-loss", _FINE | {"control.horizon_s": 0.5}, _LONG),
    "paper-ieee39": ("paper-ieee39", {}, None),
}

_RUN = """
import json, re, sys, pmpc
scenario = pmpc.Scenario(**json.load(sys.stdin))
pmpc.run(pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 2}))  # loads the kernels
summary = pmpc.run(scenario, uncontrolled=False).summary
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps(summary["seconds"] | {"cost": summary["control_cost"], "kb": int(peak_kb)}))
"""


def check_out(commit: str, folder: Path) -> None:
    """Laid out as an install is."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for name in ("models", "cases"):
        (folder / name).rename(folder / "pmpc" / name)


def figures(scenario: Any, source: Path | None) -> dict[str, float]:
    stated = scenario.model_dump(exclude_defaults=True, warnings=False)
    stated["disturbance"] = describe(scenario.disturbance)
    done = subprocess.run(
        [sys.executable, "-P", "-c", _RUN],
        input=json.dumps(stated),
        env=os.environ | ({"PYTHONPATH": str(source)} if source else {}),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return dict(json.loads(done.stdout))


def compare(case: str, ours: Any, theirs: Any, earlier: Path, rounds: int) -> dict[str, Any]:
    """A machine's speed drifts, so the two take turns, and this checkout goes first and last."""
    new, old = [figures(ours, None)], []
    for _ in range(rounds):
        old.append(figures(theirs, earlier))
        new.append(figures(ours, None))
    now, then = pd.DataFrame(new).mean(), pd.DataFrame(old).mean()
    return {
        "case": case,
        "loop_s": now["loop"],
        "earlier_loop_s": then["loop"],
        "loop_times_faster": then["loop"] / now["loop"],
        "run_times_faster": (then["loop"] + then["setup"]) / (now["loop"] + now["setup"]),
        "cost_ratio": now["cost"] / then["cost"] if then["cost"] else 1.0,
        "memory_ratio": now["kb"] / then["kb"],
    }


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--rounds", type=int, default=1, help="runs of the earlier commit")
    parser.add_argument("--case", choices=[*CASES, "ACTIVSg10k"], action="append")
    chosen = parser.parse_args()
    quick = {"simulation.duration_s": 1.05} if chosen.quick else {}
    pairs = {
        case: [load_scenario(name, each | quick) for each in (changes, others or changes)]
        for case, (name, changes, others) in CASES.items()
    }
    if (grids := os.getenv("PMPC_GRIDS")) and "ACTIVSg10k" in (chosen.case or ["ACTIVSg10k"]):
        large = scenario_of(Path(grids, "matpower", "case_ACTIVSg10k.m"), "distributed", 100, 0.1)
        # The earlier commit's governors are all linear.
        large = large.replace(quick)
        pairs["ACTIVSg10k"] = [large.replace({"network.governors": "linear"}), large]
    with tempfile.TemporaryDirectory() as folder:
        check_out(chosen.commit, Path(folder))
        rows = [
            compare(case, pairs[case][0], pairs[case][1], Path(folder), chosen.rounds)
            for case in chosen.case or pairs
        ]
    show(pd.DataFrame(rows), chosen.out, "beside_release")
