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

import numpy as np
import pandas as pd
from common import drafted, options, public_scenarios, show

from pmpc.scenario.scenario import Scenario, describe, load_scenario

ROOT = Path(__file__).parents[1]
RELEASE = "0f829ae"
PARTS = ("paper", "sharing", "public", "large")

_RUN = """
import json, re, sys, pmpc
scenario = pmpc.Scenario(**json.load(sys.stdin))
pmpc.run(scenario.replace({"simulation.duration_s": 1.05}), uncontrolled=False)  # loads the kernels
summary = pmpc.run(scenario, uncontrolled=False).summary
peak_kb = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
more = {"cost": summary["control_cost"], "step": summary["step_seconds"]["median"]}
print(json.dumps(summary["seconds"] | more | {"kb": int(peak_kb)}))
"""


def check_out(commit: str, folder: Path) -> None:
    """Extract `commit` into `folder`, laid out as an installed package is."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    for name in ("models", "cases"):
        (folder / name).rename(folder / "pmpc" / name)


def stated(scenario: Scenario) -> str:
    """The scenario as JSON, without keys at their defaults, which an earlier commit may lack."""
    tables = scenario.model_dump(exclude_defaults=True, warnings=False)
    tables["disturbance"] = describe(scenario.disturbance)
    for table in (table for table in ("device", "sensor") if getattr(scenario, table)):
        tables.setdefault(table, {})
    return json.dumps(tables)


def command(code: str) -> list[str]:
    return [sys.executable, "-P", "-c", code]


def environment(source: Path | None) -> dict[str, str]:
    """The environment variables that import pmpc from `source`, or else from this checkout."""
    return os.environ | ({"PYTHONPATH": str(source)} if source else {})


def figures(scenario: Scenario, source: Path | None, code: str = _RUN) -> dict[str, float]:
    """Run `code` on the scenario in a new process, and return the figures that it prints."""
    done = subprocess.run(
        command(code),
        input=stated(scenario),
        env=environment(source),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return dict(json.loads(done.stdout))


def compare(case: str, scenario: Scenario, earlier: Path, rounds: int) -> dict[str, Any]:
    """Compare this checkout with the earlier commit on one case. The computer's speed drifts, so
    the two take turns, and this checkout goes first and last."""
    new, old = [figures(scenario, None)], []
    for _ in range(rounds):
        old.append(figures(scenario, earlier))
        new.append(figures(scenario, None))
    now, then = pd.DataFrame(new).mean(), pd.DataFrame(old).mean()
    return {
        "case": case,
        "loop_s": now["loop"],
        "earlier_loop_s": then["loop"],
        "loop_times_faster": then["loop"] / now["loop"],
        "run_times_faster": (then["loop"] + then["setup"]) / (now["loop"] + now["setup"]),
        "step_time_ratio": now["step"] / then["step"],
        "cost_ratio": now["cost"] / then["cost"] if then["cost"] else 1.0,
        "memory_ratio": now["kb"] / then["kb"],
    }


def with_sharing(grids: Path) -> Scenario:
    changes = {"control.sharing": True, "simulation.duration_s": 30}
    return public_scenarios(grids)["ieee14"].replace(changes)


def cases(part: str, grids: Path) -> dict[str, Scenario]:
    if part == "paper":
        return {"paper-ieee39": load_scenario("paper-ieee39")}
    if part == "sharing":
        return {"ieee14, sharing": with_sharing(grids)}
    if part == "large":
        large = drafted(grids / "matpower" / "case_ACTIVSg10k.m")
        return {"ACTIVSg10k": large.replace({"limits.angle_deg": None})}  # which RELEASE lacks
    idle = {"control.scheme": "none"}
    return {
        f"{name}, no control": each.replace(idle) for name, each in public_scenarios(grids).items()
    }


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--rounds", type=int, default=1, help="runs of the earlier commit")
    parser.add_argument("--part", choices=PARTS, action="append")
    chosen, grids = parser.parse_args(), os.getenv("PMPC_GRIDS")
    parts = chosen.part or PARTS[: None if grids else 1]
    if not grids and set(parts) - {"paper"}:
        parser.error("set PMPC_GRIDS to the folder of public grid files")
    quick = {"simulation.duration_s": 9 if parts == ["paper"] else 1.1} if chosen.quick else {}
    with tempfile.TemporaryDirectory() as folder:
        check_out(chosen.commit, Path(folder))
        table = pd.DataFrame(
            compare(case, scenario.replace(quick), Path(folder), chosen.rounds)
            for part in parts
            for case, scenario in cases(part, Path(grids or "")).items()
        )
    show(table, chosen.out, "beside_release")
    if len(idle := table.loop_times_faster[table.case.str.endswith("no control")]):
        print(f"Without control, the geometric mean is {np.exp(np.log(idle).mean()):.1f} times.")
