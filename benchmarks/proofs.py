"""Gap studies of whole runs: what screening takes, and how many hard rows are proved."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from beside_release import RELEASE, check_out, figures
from common import machine_trip, options, show, timed

import pmpc

LIMIT_S = 60

_DEMO = """
import json, time, pmpc
pmpc.gap("gap-none", samples=1)  # compiles the kernels
started = time.perf_counter()
found = pmpc.gap("paper-ieee39", samples=5)
costs = {"q_disc": found.gap.q_disc.sum(), "refined": found.summary["closed_loop_cost"]["refined"]}
print(json.dumps({"s": time.perf_counter() - started, "steps": len(found.steps)} | costs))
"""


def screening(quick: bool) -> pd.DataFrame:
    """Every active step of paper-ieee39 and one row in full, against its run."""
    scenario = pmpc.load_scenario("paper-ieee39", {"simulation.duration_s": 9} if quick else {})
    before_s = timed(pmpc.run, scenario, uncontrolled=False)[1]
    result, gap_s = timed(pmpc.gap, scenario, samples=1, proof_limit_s=0, closed_loop=False)
    run_s = (before_s + timed(pmpc.run, scenario, uncontrolled=False)[1]) / 2
    row = {"rows": len(result.steps), "worst_gap": result.summary["worst_gap_at_most"]}
    return pd.DataFrame([row | {"run_s": run_s, "s": gap_s, "times": gap_s / run_s}])


def demo() -> pd.DataFrame:
    """The gap study of `make demo`, by this checkout and by the earlier commit."""
    scenario = pmpc.load_scenario("paper-ieee39")
    with tempfile.TemporaryDirectory() as folder:
        check_out(RELEASE, Path(folder))
        now, then = (figures(scenario, source, _DEMO) for source in (None, Path(folder)))
    table = pd.DataFrame([{"commit": "this"} | now, {"commit": RELEASE} | then])
    return table.assign(times_faster=then["s"] / table.s)


def hard_rows(horizon_steps: int, reactance: bool, samples: int) -> pd.DataFrame:
    changes = {"control.horizon_steps": horizon_steps, "network.machine_reactance": reactance}
    times_s = np.linspace(1.5, 7.5, samples).round(2).tolist()  # while the controller acts
    rows = pmpc.gap(machine_trip(changes), at=times_s, proof_limit_s=LIMIT_S, progress=True).gap
    return rows.assign(N=horizon_steps, reactance=reactance, width=rows.gap_at_most - rows.gap)


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--part", choices=("screening", "rows", "demo"), action="append")
    chosen = parser.parse_args()
    if "screening" in (chosen.part or ["screening"]):
        show(screening(chosen.quick), chosen.out, "screening")
    if "demo" in (chosen.part or []):
        show(demo(), chosen.out, "demo")
    if "rows" in (chosen.part or ["rows"]):
        sizes = [(15, False)] if chosen.quick else [(50, False), (150, False), (150, True)]
        rows = pd.concat([hard_rows(*size, 2 if chosen.quick else 13) for size in sizes])
        shares = rows.groupby(["N", "reactance"], as_index=False).agg(
            rows=("status", "size"),
            proved=("status", lambda each: each.isin(["proved", "zero cost"]).sum()),
            within_1_percent=("width", lambda each: (each <= 0.01).sum()),
            widest=("width", "max"),
            by_duality=("bound_solver", lambda each: (each == "duality").sum()),
            with_ipopt=("q_disc_ipopt", "count"),
            most_s=("seconds", "max"),
        )
        show(shares, chosen.out, "proofs")
        rows.to_csv(chosen.out / "rows.csv", index=False)
