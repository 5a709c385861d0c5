"""How well do PMUs serve, against power meters, and at machines against substations?

Eight public grids lose their largest unit, with distributed control and power sharing.
"""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd
from common import at_substations, on_pmus, options, public_scenarios, show

import pmpc


def variants(scenario: pmpc.Scenario) -> dict[str, pmpc.Scenario]:
    elsewhere = at_substations(on_pmus(scenario))
    machines = scenario.network.grid().machines.query("in_service > 0").bus.tolist()
    everywhere = sorted({*machines, *elsewhere.control.protected})
    return {
        "power meters": scenario.replace({"control.sharing": True}),
        "PMUs": on_pmus(scenario),
        "substations": elsewhere,
        "substations, PMUs at machines too": elsewhere.replace({"sensor.buses": everywhere}),
    }


def row(variant: str, scenario: pmpc.Scenario) -> dict[str, Any]:
    summary = pmpc.run(scenario, uncontrolled=False).summary
    keys = "status", "nadir_hz", "coi_nadir_hz", "fallback_steps", "unsettled"
    return {"grid": scenario.name, "variant": variant} | {key: summary[key] for key in keys}


if __name__ == "__main__":
    chosen = options(__doc__, grids=True).parse_args()
    scenarios = public_scenarios(chosen.grids)
    cases = [
        (variant, each.replace({"simulation.duration_s": 2 if chosen.quick else 20}))
        for name in (["ieee14"] if chosen.quick else scenarios)
        for variant, each in variants(scenarios[name]).items()
    ]
    with ProcessPoolExecutor() as pool:
        show(pd.DataFrame(pool.map(row, *zip(*cases, strict=True))), chosen.out, "pmus")
