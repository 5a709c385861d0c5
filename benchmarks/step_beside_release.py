"""One control step in closed loop, by this checkout and by an earlier commit.

A machine's speed drifts within seconds. So each runs in a process of its own, and the two take
turns every few steps.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from beside_release import RELEASE, check_out, command, environment, stated, with_sharing
from common import options, public_scenarios, show

import pmpc

_TURN = 25  # steps
_WORKER = """
import json, sys, time, pmpc
scenario = pmpc.Scenario(**json.loads(input()))
controller, plant, k = pmpc.make_controller(scenario), pmpc.make_plant(scenario), 0
for steps in sys.stdin:
    seconds = []
    for k in range(k, k + int(steps)):
        now, started = plant.measure(), time.perf_counter()
        sent = controller.step(now)
        if sent.any():
            seconds.append(time.perf_counter() - started)
        plant.advance(sent, scenario.control.step_s * (k + 1))
    k += 1
    print(json.dumps(seconds), flush=True)
"""


def compare(scenario: pmpc.Scenario, earlier: Path) -> dict[str, Any]:
    """Compare the median time of a step, over the steps at which the controller acts."""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(command(_WORKER), env=environment(source), **pipes)
        for source in (None, earlier)
    ]
    seconds: list[list[float]] = [[], []]
    for turn in range(scenario.clock.steps // _TURN):
        for worker, own in zip(workers, seconds, strict=True):
            assert worker.stdin and worker.stdout
            if turn == 0:
                print(stated(scenario), file=worker.stdin)
            print(_TURN, file=worker.stdin, flush=True)
            own += json.loads(worker.stdout.readline())
    for worker in workers:
        worker.communicate()
    now, then = (1e3 * float(np.median(each)) for each in seconds)
    return {"case": scenario.name, "step_ms": now, "earlier_ms": then, "times_faster": then / now}


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--commit", default=RELEASE)
    chosen = parser.parse_args()
    paper = pmpc.load_scenario("paper-ieee39", {"simulation.duration_s": 15})
    scenarios = [
        public_scenarios(Path())["ieee39"],
        paper,
        paper.replace({"name": "centralized", "control.scheme": "centralized"}),
        *([with_sharing(Path(grids))] if (grids := os.getenv("PMPC_GRIDS")) else []),
    ]
    with tempfile.TemporaryDirectory() as folder:
        check_out(chosen.commit, Path(folder))
        rows = [compare(each, Path(folder)) for each in scenarios[: 1 if chosen.quick else None]]
    show(pd.DataFrame(rows), chosen.out, "step_beside_release")
