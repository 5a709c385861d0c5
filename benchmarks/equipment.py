"""Real devices and meters: the time of a step, a large grid, and how much each scheme bears."""

import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import scale
from common import alone, options, show
from peer_problem import Sample
from realtime import figures, time_peer
from threadpoolctl import threadpool_limits

import pmpc

# do-mpc has no long moves, so it is compared on equal steps that look as far.
UNIFORM = {"control.horizon_steps": 45, "control.horizon_s": 0.45}
CENTRAL = {"control.scheme": "centralized"}
BLIND = {"belief.delay_s": 0, "belief.lag_s": 0, "control.move_weight": 0}
METERS: dict[str, dict[str, Any]] = {
    "power": {"sensor.power": True, "network.machine_reactance": True},
    "frequency": {},
    "frequency, blind to delay": BLIND,
}


def time_steps(
    name: str, changes: dict[str, Any], count: int
) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """pmpc's active steps, estimator included, and the first `count` of them for a peer."""
    scenario = pmpc.load_scenario(name, changes)
    plant, seconds, samples, inputs = pmpc.make_plant(scenario), [], list[Sample](), []
    timed: Any = pmpc.make_controller(scenario)
    shadow: Any = pmpc.make_controller(scenario)
    with threadpool_limits(1):
        for step in range(600):
            now, started = plant.measure(), perf_counter()
            command = timed.step(now)
            seconds += [perf_counter() - started] * bool(command.any())
            [(planner, instant), *_] = shadow.open_loop(now)
            if command.any() and len(samples) < count:
                samples.append(Sample(instant, planner.start(instant)[1]))
                inputs.append(command[now.network.positions(scenario.control.actuated)])
            shadow.step(now)
            plant.advance(command, round(0.01 * (step + 1), 9))
    return figures(seconds, np.nan), (planner.problem, samples, inputs)


def step_table(count: int) -> pd.DataFrame:
    (uniform, given), _ = alone(time_steps, "ieee39-real", UNIFORM, count)
    rows = {
        "pmpc, ieee39-full": alone(time_steps, "ieee39-full", {}, 0)[0][0],
        "pmpc, ieee39-full, centralized": alone(time_steps, "ieee39-full", CENTRAL, 0)[0][0],
        "pmpc": alone(time_steps, "ieee39-real", {}, 0)[0][0],
        "pmpc, equal steps": uniform,
    }
    rows["do-mpc, equal steps"] = alone(time_peer, "do-mpc", *given)[0]
    table = pd.DataFrame([{"tool": name} | row for name, row in rows.items()])
    return table.assign(
        of_sample_time=table.median_ms / 10, times_pmpc=table.median_ms / uniform["median_ms"]
    )


def large_table(grids: Path, duration_s: float) -> pd.DataFrame:
    ideal = scale.scenario_of(grids / "matpower" / "case_ACTIVSg2000.m", "distributed", 20, 0.2)
    changes = {"control.margin_hz": 0.015, "network.machine_reactance": True}
    ideal = ideal.replace(changes | {"simulation.duration_s": duration_s})
    example = pmpc.load_scenario("ieee39-full")
    real = ideal.replace({"device": example.device, "sensor": example.sensor})
    runs = {"ideal": alone(scale.row, ideal), "real": alone(scale.row, real)}
    table = pd.DataFrame({"equipment": k} | row | {"peak_mb": mb} for k, (row, mb) in runs.items())
    return table.assign(times_s=table.s / table.s[0], times_mb=table.peak_mb / table.peak_mb[0])


def worst_hz(case: tuple[str, str, float, float]) -> float:
    scheme, meters, delay_s, noise_hz = case
    changes = {"control.scheme": scheme, "device.delay_s": delay_s, "sensor.noise_hz": noise_hz}
    scenario = pmpc.load_scenario("ieee39-real", changes | METERS[meters])
    with threadpool_limits(1):
        summary = pmpc.run(scenario, uncontrolled=False).summary
    return float(max(-summary["nadir_hz"], summary["zenith_hz"]))


def bearing_table(quick: bool) -> pd.DataFrame:
    """The worst deviation in Hz, by delay at 2 mHz of noise and by noise at 60 ms of delay."""
    columns = {f"{ms} ms": (ms / 1e3, 0.002) for ms in (0, 60, 100, 200, 300)}
    columns |= {f"{mhz} mHz": (0.06, mhz / 1e3) for mhz in (5, 20)}
    columns = dict(list(columns.items())[:: 20 if quick else 1])
    rows = list(product(("centralized", "distributed", "barrier"), METERS))
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(worst_hz, [(*a, *b) for a, b in product(rows, columns.values())]))
    index = pd.MultiIndex.from_tuples(rows, names=["scheme", "meters"])
    return pd.DataFrame(np.reshape(found, (len(rows), -1)), index, list(columns)).reset_index()


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--part", choices=("step", "large", "bearing"), action="append")
    chosen, grids = parser.parse_args(), os.getenv("PMPC_GRIDS")
    parts = chosen.part or ["step", "bearing", *["large"] * bool(grids)]
    if "step" in parts:
        show(step_table(3 if chosen.quick else 60), chosen.out, "step")
    if "bearing" in parts:
        show(bearing_table(chosen.quick), chosen.out, "bearing")
    if "large" in parts:
        if not grids:
            parser.error("set PMPC_GRIDS to the folder with matpower/case_ACTIVSg2000.m")
        show(large_table(Path(grids), 1.1 if chosen.quick else 10), chosen.out, "large")
