"""Does a second core pay? For the points of a sweep, and for the regions of one control step."""

from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import pandas as pd
from common import options, show

import pmpc


def sweep_seconds(jobs: int, points: int) -> float:
    """The time of a sweep, including the start of its workers."""
    amplitudes = [1 + point / points for point in range(points)]
    started = perf_counter()
    pmpc.sweep("paper-ieee9", {"disturbance.0.amplitude": amplitudes}, jobs=jobs)
    return perf_counter() - started


def region_seconds(threads: int, steps: int) -> float:
    """The two regions of paper-ieee39 as two controllers, at one state at which both act."""
    scenario = pmpc.load_scenario("paper-ieee39", {"simulation.initial_deviation_hz": -0.1999})
    scenario = scenario.replace({"control.effort_weight": 1, "disturbance.0.amplitude": 20})
    now, regions = pmpc.make_plant(scenario).measure(), {30: [3, 25, 30], 31: [7, 31]}
    first, second = (
        pmpc.make_controller(
            scenario.replace({"control.protected": bus, "control.controlled": own})
        )
        for bus, own in regions.items()
    )
    with ThreadPoolExecutor(1) as other:
        started = perf_counter()
        for _ in range(steps):
            pending = other.submit(first.step, now) if threads > 1 else None
            second.step(now)
            _ = first.step(now) if pending is None else pending.result()
        return perf_counter() - started


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    points, steps = (2, 10) if chosen.quick else (40, 20_000)
    rows = [
        (f"sweep of {points} runs", sweep_seconds(1, points), sweep_seconds(2, points)),
        (f"{steps} steps of 2 regions", region_seconds(1, steps), region_seconds(2, steps)),
    ]
    table = pd.DataFrame(rows, columns=["work", "one_core_s", "two_cores_s"])
    show(table.assign(throughput=table.one_core_s / table.two_cores_s), chosen.out, "parallel")
