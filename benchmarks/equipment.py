"""Real devices and meters: step time, a large grid, and each scheme's tolerance of delay and
noise."""

import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import scale
from common import alone, options, public_scenarios, show
from peer_problem import Sample
from realtime import figures, time_peer
from threadpoolctl import threadpool_limits

import pmpc

# do-mpc has no long moves, so it is compared on equal steps over the same horizon.
UNIFORM = {"control.horizon_steps": 45, "control.horizon_s": 0.45}
CENTRAL = {"control.scheme": "centralized"}
BLIND = {"belief.delay_s": 0, "belief.lag_s": 0, "belief.adapt": False, "control.move_weight": 0}
METERS: dict[str, dict[str, Any]] = {
    "power": {"sensor.power": True, "network.machine_reactance": True},
    "frequency": {},
    "frequency, blind to delay": BLIND,
}
PARTS = ("step", "bearing", "check", "large", "timing")  # the last two need the public files
DELAYS_S, LAGS_S = (0.04, 0.1, 0.15, 0.2), (0, 0.02, 0.1)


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
            [(planner, parameters), *_] = shadow.open_loop(now)
            if command.any() and len(samples) < count:
                samples.append(Sample(parameters, planner.start(parameters)[1]))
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


def large_scenarios(grids: Path, duration_s: float) -> tuple[pmpc.Scenario, pmpc.Scenario]:
    """The 2,000-bus scenario with ideal equipment, and with real equipment."""
    ideal = scale.scenario_of(grids / "matpower" / "case_ACTIVSg2000.m", "distributed", 20, 0.2)
    changes = {"control.margin_hz": 0.015, "network.machine_reactance": True}
    ideal = ideal.replace(changes | {"simulation.duration_s": duration_s})
    example = pmpc.load_scenario("ieee39-full")
    return ideal, ideal.replace({"device": example.device, "sensor": example.sensor})


def large_table(grids: Path, duration_s: float) -> pd.DataFrame:
    ideal, real = large_scenarios(grids, duration_s)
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


def timing_row(scenario: pmpc.Scenario, delay_s: float, lag_s: float) -> dict[str, Any]:
    """Run the scenario with this delay and lag. The ripple is that of the inputs in the last 2 s of
    20, as a share of the power lost."""
    changes = {"device.delay_s": delay_s, "device.lag_s": lag_s, "simulation.duration_s": 20}
    result = pmpc.run(scenario.replace(changes), uncontrolled=False)
    summary, bus = result.summary, vars(scenario.disturbance[0])["bus"]
    machines = pmpc.read_grid(scenario.network.case, scenario.network.dynamics).machines
    last = result.trajectory.query("time_s > 18").filter(like="control_pu_").to_numpy()
    ripple_mw = np.ptp(last, axis=0).max() * summary["base_mva"] if len(last) else np.nan
    return {
        "grid": scenario.name,
        "delay_s": delay_s,
        "lag_s": lag_s,
        "status": summary["status"],
        "worst_hz": max(-summary["nadir_hz"], summary["zenith_hz"]),
        "ripple": ripple_mw / machines.generation_mw[machines.bus == bus].iloc[0],
        "guard": (result.fallbacks.rung == "cut back").any(),
    }


def timing_table(grids: Path, quick: bool) -> pd.DataFrame:
    cases = list(product(public_scenarios(grids).values(), DELAYS_S, LAGS_S))
    with ProcessPoolExecutor() as pool:
        return pd.DataFrame(pool.map(timing_row, *zip(*cases[: 1 if quick else None], strict=True)))


def check_seconds(scenario: pmpc.Scenario) -> dict[str, float]:
    """Time a run with the check and without it. The second run reuses the first one's check."""
    pmpc.run(scenario.replace({"device.lag_s": 0.04, "simulation.duration_s": 1.1}))
    seconds = []
    for _ in range(2):
        started = perf_counter()
        pmpc.run(scenario)
        seconds.append(perf_counter() - started)
    return {"with_check_s": seconds[0], "without_s": seconds[1], "ratio": seconds[0] / seconds[1]}


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--part", choices=PARTS, action="append")
    chosen, grids = parser.parse_args(), os.getenv("PMPC_GRIDS")
    parts = chosen.part or PARTS[: None if grids else 3]
    if not grids and set(parts) & set(PARTS[3:]):
        parser.error("set PMPC_GRIDS to the folder with the public grid files")
    if "step" in parts:
        show(step_table(3 if chosen.quick else 60), chosen.out, "step")
    if "bearing" in parts:
        show(bearing_table(chosen.quick), chosen.out, "bearing")
    if "check" in parts:
        scenarios = [pmpc.load_scenario("ieee39-full")]
        scenarios += large_scenarios(Path(grids), 10)[1:] if grids and not chosen.quick else ()
        rows = [{"scenario": each.name} | alone(check_seconds, each)[0] for each in scenarios]
        show(pd.DataFrame(rows), chosen.out, "check")
    if grids and "large" in parts:
        show(large_table(Path(grids), 1.1 if chosen.quick else 10), chosen.out, "large")
    if grids and "timing" in parts:
        show(timing_table(Path(grids), chosen.quick), chosen.out, "timing")
