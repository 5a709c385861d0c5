"""Replay consecutive active steps of paper-ieee39 through pmpc and through other tools."""

import os
import warnings
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from common import alone, options, show
from peer_problem import Sample
from peers import PEERS, Unsolved
from threadpoolctl import threadpool_limits

import pmpc
from pmpc.models import Problem

SIZES: dict[str, dict[str, Any]] = {
    "region": {
        "control.protected": [30],
        "control.controlled": [3, 25, 30],
        "control.effort_weight": {"default": 1, "30": 2},
    },
    "centralized": {"control.scheme": "centralized"},
}
WINDOW_FROM_S = 12.0  # near the peak of the input
_REPLAYS = 3
_FAILURES = 3  # after which a peer is given up


def measurements(size: str) -> list[pmpc.Measurement]:
    """The paper's run, from just before its first input to just after its last."""
    scenario = pmpc.load_scenario("paper-ieee39", SIZES[size] if size == "centralized" else {})
    plant, controller, seen = pmpc.make_plant(scenario), pmpc.make_controller(scenario), []
    for step in range(18_000):
        seen.append(plant.measure())
        plant.advance(controller.step(seen[-1]), round((step + 1) * 1e-3, 9))
    return seen[8_000:]


def controller_of(size: str) -> Any:
    return pmpc.make_controller(pmpc.load_scenario("paper-ieee39", SIZES[size]))


def time_pmpc(size: str, states: list[pmpc.Measurement]) -> tuple[float, pd.DataFrame]:
    """The set-up time, and the time of each step that is not idle."""
    started = perf_counter()
    controller, rows = controller_of(size), []
    setup_s = perf_counter() - started
    with threadpool_limits(1):
        for now in states:
            started = perf_counter()
            controller.step(now)
            rows.append((now.time_s, perf_counter() - started, controller.active))
    steps = pd.DataFrame(rows, columns=["time_s", "seconds", "is_active"])
    return setup_s, steps[steps.is_active]


def samples_of(size: str, states: list[pmpc.Measurement]) -> tuple[Problem, list[Sample], Any]:
    """What the peers are given, and the u(0) that pmpc applies."""
    controller, samples, inputs = controller_of(size), [], []
    for now in states:
        [(planner, parameters)] = controller.open_loop(now)
        samples.append(Sample(parameters, planner.start(parameters)[1]))
        buses = now.network.positions(each.bus for each in planner.problem.actuators)
        inputs.append(controller.step(now)[buses])
    return planner.problem, samples, np.array(inputs)


def time_peer(name: str, problem: Problem, samples: list[Sample], inputs: Any) -> dict[str, Any]:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some print their whole problem
    warnings.simplefilter("ignore")
    started = perf_counter()
    solve = PEERS[name](problem)
    setup_s, seconds, errors, failures = perf_counter() - started, [], [], []
    with threadpool_limits(1):
        for sample, wanted in zip(samples, inputs, strict=True):
            started = perf_counter()
            try:
                first = solve(sample)
            except Unsolved as failure:
                failures.append(str(failure))
                if len(failures) == _FAILURES:
                    break
                continue
            seconds.append(perf_counter() - started)
            errors.append(np.abs(first - wanted).max())
    return figures(seconds, setup_s) | {
        "error_pu": max(errors, default=np.nan),
        "failures": f"{len(failures)}: {failures[0]}" if failures else "",
    }


def figures(seconds: Any, setup_s: float) -> dict[str, Any]:
    median, p99, worst = 1e3 * np.percentile(seconds if len(seconds) else [np.nan], [50, 99, 100])
    row = {"median_ms": median, "p99_ms": p99, "worst_ms": worst, "setup_s": setup_s}
    return {"steps": len(seconds)} | row


def compare(size: str, count: int, peers: list[str]) -> pd.DataFrame:
    states = measurements(size)
    window = [now for now in states if now.time_s >= WINDOW_FROM_S][:count]
    given, theirs = samples_of(size, window), {}

    def in_window(*passes: pd.DataFrame) -> pd.DataFrame:
        steps = pd.concat(passes)
        return steps[steps.time_s.between(window[0].time_s, window[-1].time_s)]

    # A machine's speed drifts, so each peer is set against pmpc just before and just after it.
    (setup_s, first), own_mb = alone(time_pmpc, size, states)
    ours = [first]
    for name in peers:
        row, peak_mb = alone(time_peer, name, *given)
        ours.append(alone(time_pmpc, size, states)[0][1])
        beside_ms = 1e3 * in_window(*ours[-2:]).seconds.median()
        theirs[name] = row | {"peak_mb": peak_mb, "times_pmpc": row["median_ms"] / beside_ms}
    ours += [alone(time_pmpc, size, states)[0][1] for _ in range(_REPLAYS - len(ours))]
    # The machine's own hiccups do not come twice at the same step.
    least = pd.concat(ours[:_REPLAYS]).groupby("time_s").seconds.min()
    same = in_window(*ours)
    rows = {
        "pmpc": figures(same.seconds, setup_s) | {"peak_mb": own_mb, "times_pmpc": 1},
        "pmpc, all active steps": figures(pd.concat(ours).seconds, np.nan),
        "pmpc, least of the replays": figures(least, np.nan),
        "pmpc, first active step": figures([each.seconds.iloc[0] for each in ours], np.nan),
    }
    return pd.DataFrame([{"tool": name} | row for name, row in (rows | theirs).items()])


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--size", choices=SIZES, action="append")
    parser.add_argument("--peer", choices=PEERS, action="append")
    chosen = parser.parse_args()
    for size in chosen.size or SIZES:
        table = compare(size, 3 if chosen.quick else 200, chosen.peer or list(PEERS))
        show(table, chosen.out, size)
