"""How much storage does each scheme need until secondary control has relieved it?"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import on_pmus, options, public_scenarios, show

import pmpc

TIME_CONSTANT_S = 100.0
IDEAL = {"device": None, "sensor": None}
LATE_DROOP = {"kind": "droop", "dead_band_hz": 0.15, "full_hz": 0.2}
_MORE_POWER = (1, 1.05, 1.1, 1.25, 1.5, 2, 3)
_FOLLOWED_S = 30 * TIME_CONSTANT_S

Row = dict[str, Any]


def with_secondary(scenario: pmpc.Scenario) -> pmpc.Scenario:
    """On every generating machine but the one that trips."""
    machines, trip = scenario.network.grid().machines, vars(scenario.disturbance[0])
    generating = machines[(machines.in_service > 0) & (machines.generation_mw > 0)]
    buses = sorted(set(generating.bus[generating.inertia_s != 0].tolist()) - {trip["bus"]})
    control = {"kind": "secondary", "buses": buses, "time_constant_s": TIME_CONSTANT_S}
    return scenario.replace({"response": [control]})


def rows_of(real: pmpc.Scenario, out: Path, jobs: int | None, quick: bool) -> Iterator[Row]:
    def sized(scenario: pmpc.Scenario, scheme: str) -> Row:
        table = pmpc.size(scenario, schemes=[scheme], out=out, jobs=jobs).size
        return dict(table.iloc[0][["rating_mw", "storage_mwh", "ended_s", "settings", "reason"]])

    ideal = real.replace(IDEAL)
    yield {"scheme": "ours, ideal"} | sized(ideal, "distributed")
    if not quick:
        yield {"scheme": "ours, real"} | sized(real, "distributed")
    yield {"scheme": "droop"} | (droop := sized(ideal, "droop"))
    yield {"scheme": "late droop"} | late_droop(ideal, droop["rating_mw"])
    yield {"scheme": "grid-forming"} | sized(ideal, "grid-forming")


def late_droop(scenario: pmpc.Scenario, least_mw: float) -> Row:
    """The droop that is most sparing of energy: it acts only in the last quarter of the band."""
    for share in _MORE_POWER:
        droop = LATE_DROOP | {"buses": scenario.control.actuated, "power_mw": share * least_mw}
        changes = {"control.scheme": "none", "response": [*scenario.response, droop]}
        if pmpc.run(equipped := scenario.replace(changes)).summary["safe"]:
            longer = {"simulation.duration_s": _FOLLOWED_S, "simulation.record_every": 100}
            result = pmpc.run(equipped.replace(longer))
            own, rows = result.responses.query("response == 1"), result.trajectory
            ended_s = rows.time_s[rows.response_pu_1 != 0].max()
            figures = {"storage_mwh": own.energy_mwh.max(), "ended_s": ended_s}
            return {"rating_mw": share * least_mw} | figures
    return {"rating_mw": np.nan, "reason": "no rating tried holds"}


if __name__ == "__main__":
    parser = options(__doc__, grids=True)
    parser.add_argument("--grid", action="append", help="only this public grid")
    parser.add_argument("--jobs", type=int)
    chosen, rows = parser.parse_args(), list[Row]()
    scenarios = public_scenarios(chosen.grids)
    for name in chosen.grid or (["ieee14"] if chosen.quick else scenarios):
        scenario = with_secondary(on_pmus(scenarios[name]))
        found = rows_of(scenario, chosen.out, chosen.jobs, chosen.quick)
        rows += ({"grid": name} | row for row in found)
        show(pd.DataFrame(rows), chosen.out, "storage")
