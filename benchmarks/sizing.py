"""How much storage does each scheme need, and how long does it take to find out?"""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from common import machine_trip, options, show, timed

import pmpc

FAR = {"control.horizon_s": 1.5, "control.margin_hz": 0.002}


def step(bus: int, power_mw: float) -> dict[str, Any]:
    return {"disturbance": [{"kind": "step", "bus": bus, "power_mw": power_mw, "start_s": 1}]}


def cases(grids: str | None) -> dict[str, pmpc.Scenario]:
    loss, real = pmpc.load_scenario("ieee39-loss", FAR), pmpc.load_scenario("ieee39-real")
    others = {"control.protected": [33, 35], "control.controlled": [16, 19, 22, 33, 35]}
    found = {
        "ieee39-loss": loss,
        "buses 33 and 35": loss.replace(others | {"control.effort_weight": 1}),
        "step at bus 16": loss.replace(step(16, -1030)),
        "load lost at bus 20": loss.replace(step(20, 1030)),
        "trip, with governors": machine_trip(FAR),
        "trip, early threshold": machine_trip(FAR | {"control.threshold_hz": 0.05}),
        "ieee39-real": real,
        "ieee39-real, 1.5 s": real.replace({"control.horizon_s": 1.5}),
    }
    if grids:
        files = {"case": "kundur.raw", "dynamics": "kundur_full.dyr"}
        found["kundur"] = pmpc.Scenario(
            network={key: Path(grids, "psse", name) for key, name in files.items()},
            control={"protected": [1, 2, 3, 4], "safe_hz": 0.2},
            simulation={"duration_s": 10},
        ).replace(FAR | step(7, -300) | {"network.losses": True})
        equipped = {"device": real.device, "sensor": real.sensor, "control.margin_hz": 0.015}
        found["kundur, real devices"] = found["kundur"].replace(equipped)
    return found


def speed(quick: bool) -> pd.DataFrame:
    """The centralized scheme over all trips, against one run with its uncontrolled twin."""
    scenario = machine_trip(
        {"control.margin_hz": 0.002, "simulation.duration_s": 2 if quick else 8}
    )
    pmpc.run(scenario)  # loads the kernels
    before_s = timed(pmpc.run, scenario)[1]
    result, size_s = timed(pmpc.size, scenario, trips=True, schemes=["centralized"])
    run_s = (before_s + timed(pmpc.run, scenario)[1]) / 2
    found = result.size[["rating_mw", "event", "status"]]
    return found.assign(runs=len(result.trials), run_s=run_s, s=size_s, times=size_s / run_s)


if __name__ == "__main__":
    parser, scenarios = options(__doc__), cases(os.getenv("PMPC_GRIDS"))
    parser.add_argument("--case", choices=[*scenarios, "speed"], action="append")
    chosen, tables = parser.parse_args(), []
    names = chosen.case or [*list(scenarios)[: 1 if chosen.quick else None], "speed"]
    for name in (name for name in names if name in scenarios):
        short = {"simulation.duration_s": 2, "control.horizon_s": None} if chosen.quick else {}
        result = pmpc.size(scenarios[name].replace(short), out=chosen.out, progress=True)
        tables.append(result.size.assign(case=name))
    for column in ("rating_mw", "energy_mwh") if tables else ():
        wide = pd.concat(tables).pivot(index="case", columns="scheme", values=column)
        ordered = wide.loc[[table.case[0] for table in tables], tables[0].scheme]
        show(ordered.reset_index(), chosen.out, column)
    if "speed" in names:
        show(speed(chosen.quick), chosen.out, "speed")
