"""How far can the share of inverters go on IEEE 39, under each remedy?"""

from typing import Any

import pandas as pd
from common import options, show

import pmpc

SITES = [30, 32, 35, 38]
RATING_MW = 300  # at each site
LIMITS = {"deviation_hz": 0.5, "rocof_hz_per_s": 1.0, "at": "centre"}
SEED = 300

ALONE = {"control.scheme": "none"}


def units(kind: str, rating_mva: float, **keys: float) -> dict[str, Any]:
    unit = {"kind": kind, "rating_mva": rating_mva} | keys
    return ALONE | {"unit": [unit | {"bus": bus} for bus in SITES]}


DROOP = {"kind": "droop", "buses": SITES, "power_mw": RATING_MW, "device": True}
REMEDIES = {
    "none": ALONE,
    "condensers": units("condenser", RATING_MW, inertia_s=5),
    "droop": ALONE | {"response": [DROOP | {"dead_band_hz": 0.015, "full_hz": 0.5}]},
    "our controller": {"control.limit_mw": RATING_MW},
    "grid-forming batteries": units("grid-forming", RATING_MW),
    "stiff grid-forming batteries": units("grid-forming", RATING_MW, inertia_s=10, droop_pu=0.002),
    "30% of the inverters form": ALONE | {"network.forming_share": 0.3},
    "all inverters form": ALONE | {"network.forming_share": 1},
}


def safe_shares(scenario: pmpc.Scenario, shares: list[float]) -> dict[str, Any]:
    """The inverter shares at which the run is safe, and what fails at the largest unsafe share."""
    runs = pmpc.sweep(scenario, {"network.inverter_share": shares}).sweep
    safe = runs.verdict == "safe"
    row = {"safe_at": " ".join(f"{s:g}" for s in runs["network.inverter_share"][safe]), "else": ""}
    for failing in runs[~safe & (runs.status != "refused")].tail(1).itertuples():
        band = "band" * (failing.max_violation_between_hz > 1e-6)
        causes = failing.reason, failing.limits_broken, failing.unsettled, band
        row["else"] = ", ".join(filter(None, causes))
    return row


if __name__ == "__main__":
    chosen = options(__doc__).parse_args()
    base = pmpc.load_scenario(
        "ieee39-inverters",
        {
            "network.forming_share": 0,
            "control.safe_hz": 0.5,
            "control.margin_hz": 0.04,
            "limits": LIMITS,
            "simulation.duration_s": 2 if chosen.quick else 30,
            "simulation.seed": SEED,
        },
    )
    steps = [0, 0.5] if chosen.quick else [step / 10 for step in range(11)]
    remedies = list(REMEDIES.items())[:: 4 if chosen.quick else 1]
    rows = [{"remedy": name} | safe_shares(base.replace(keys), steps) for name, keys in remedies]
    show(pd.DataFrame(rows), chosen.out, "inverters")
