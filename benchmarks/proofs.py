"""Gap studies of whole runs: what screening takes, and how many hard rows are proved."""

import numpy as np
import pandas as pd
from common import machine_trip, options, show, timed

import pmpc

LIMIT_S = 60


def screening(quick: bool) -> pd.DataFrame:
    """Every active step of paper-ieee39 and one row in full, against its run."""
    scenario = pmpc.load_scenario("paper-ieee39", {"simulation.duration_s": 9} if quick else {})
    before_s = timed(pmpc.run, scenario, uncontrolled=False)[1]
    result, gap_s = timed(pmpc.gap, scenario, samples=1, proof_limit_s=0, closed_loop=False)
    run_s = (before_s + timed(pmpc.run, scenario, uncontrolled=False)[1]) / 2
    row = {"rows": len(result.steps), "worst_gap": result.summary["worst_gap_at_most"]}
    return pd.DataFrame([row | {"run_s": run_s, "s": gap_s, "times": gap_s / run_s}])


def hard_rows(horizon_steps: int, reactance: bool, samples: int) -> pd.DataFrame:
    changes = {"control.horizon_steps": horizon_steps, "network.machine_reactance": reactance}
    times_s = np.linspace(1.5, 7.5, samples).round(2).tolist()  # while the controller acts
    rows = pmpc.gap(machine_trip(changes), at=times_s, proof_limit_s=LIMIT_S, progress=True).gap
    return rows.assign(N=horizon_steps, reactance=reactance, width=rows.gap_at_most - rows.gap)


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--part", choices=("screening", "rows"), action="append")
    chosen = parser.parse_args()
    if "screening" in (chosen.part or ["screening"]):
        show(screening(chosen.quick), chosen.out, "screening")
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
