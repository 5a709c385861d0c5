"""Every simulation of Zhang and Cortés's paper, with our figures beside theirs."""

from collections.abc import Iterator
from math import nan
from typing import Any, NamedTuple

import pandas as pd

from pmpc.assessment.audit.checks import HELD
from pmpc.results.data import ROUNDING_HZ, PaperData, RunData
from pmpc.scenario.scenario import load_scenario
from pmpc.simulation.run import run
from pmpc.solvers.inventory import versions

_SPARSE = {"simulation.record_every": 10}
_LATE_S = 10
_RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "open loop": ("paper-ieee39", _SPARSE | {"control.scheme": "none"}),
    "0.2 Hz": ("paper-ieee39", _SPARSE),
    "0.1 Hz": ("paper-ieee39", _SPARSE | {"control.safe_hz": 0.1}),
    "0.05 Hz": ("paper-ieee39", _SPARSE | {"control.safe_hz": 0.05}),
    "late start": ("paper-ieee39", _SPARSE | {"control.start_s": _LATE_S}),
    "centralized": ("paper-ieee9", {}),
    "distributed": ("paper-ieee9", {"control.scheme": "distributed"}),
    "barrier": ("paper-ieee9", {"control.scheme": "barrier"}),
}
_INTEGRALS = {"0.2 Hz": 36.5, "0.1 Hz": 90.1, "0.05 Hz": 123.2}  # as the paper prints them
_INJECTION_INTEGRAL = -161.5

_UNSTATED = (
    "The paper gives no units. Its numbers come out with dλ/dt = Dω, M = 2H and b = 1/x, which are "
    "not physical.",
    "It does not say who covers the losses. Here the loads are scaled up to the generation.",
    "It gives no δ, the depth at which a soft band aims. Here it is 1% of the band's width.",
    "It gives no time for the return after the late start. Its e = 500 pulls only weakly; a larger "
    "control.violation_weight brings the frequency back sooner.",
    "It draws the 9-bus regions but does not list them. Here each reaches two lines out.",
    "It names neither its integrator nor its solver, which may account for differences of 1%.",
    "Its 39-bus captions say centralized where the text and the numbers say distributed.",
    "It fixes the first predicted frequency at every bus. Without inertia that would pin the "
    "input, so here it is fixed only where there is inertia.",
)


class _Row(NamedTuple):
    quantity: str
    paper: str
    pmpc: float
    difference: float  # relative; NaN where the paper makes a claim and gives no number
    agrees: bool


def paper(*, progress: bool = False) -> PaperData:
    """Reproduce all the simulations of Zhang and Cortés's paper, at their full size.

    Args:
        progress: Whether to show a progress bar.

    Returns:
        A `PaperResult`. Its table `comparison` sets each figure or claim of the paper beside
        pmpc's value, and `trajectories` holds all the runs.

    Example:
        >>> bool(pmpc.paper().comparison.agrees.all())
        True
    """
    runs = {}
    for label, (name, changes) in _RUNS.items():
        scenario = load_scenario(name, changes | {"name": f"{name}, {label}"})
        runs[label] = run(scenario, uncontrolled=False, progress=progress)
        if runs[label].summary["status"] == "partial":
            raise KeyboardInterrupt
    summary = {
        "name": "Zhang and Cortés's simulations",
        "status": "complete",
        "partial": False,
        "message": "",
        "assumptions": list(_UNSTATED),
        "runs": {label: result.summary for label, result in runs.items()},
        "solvers": versions(),
    }
    parts = {label: result.trajectory for label, result in runs.items()}
    trajectories = pd.concat(parts, names=["run"]).reset_index("run").reset_index(drop=True)
    return PaperData(summary, _comparison(runs), trajectories)


def _comparison(runs: dict[str, RunData]) -> pd.DataFrame:
    rows = [*_integrals(runs), *_claims_on_39_buses(runs), *_order_on_9_buses(runs)]
    return pd.DataFrame(rows).astype({"agrees": bool})


def _integrals(runs: dict[str, RunData]) -> Iterator[_Row]:
    def row(quantity: str, theirs: float, ours: float, within: float) -> _Row:
        difference = ours / theirs - 1
        return _Row(quantity, f"{theirs:g}", ours, difference, abs(difference) <= within)

    for band, theirs in _INTEGRALS.items():
        ours = runs[band].summary["control_integral"]
        yield row(f"39 buses, ∫u dt with a band of {band}", theirs, ours, within=0.015)
    ours = runs["open loop"].summary["injection_integral"]
    yield row("39 buses, ∫Δp dt", _INJECTION_INTEGRAL, ours, within=0.001)


def _claims_on_39_buses(runs: dict[str, RunData]) -> Iterator[_Row]:
    leaves_s = _outside(runs["open loop"]).min()
    yield _Row("open loop, leaves the band at (s)", "around 8", leaves_s, nan, 7 < leaves_s < 9)

    past = max(runs[band].summary["max_violation_hz"] for band in _INTEGRALS)
    yield _Row("under control, furthest past a band (Hz)", "0", past, nan, past <= ROUNDING_HZ)

    trajectory = runs["0.2 Hz"].trajectory
    ends_s = trajectory.time_s[trajectory.filter(like="control_pu").any(axis=1)].max()
    yield _Row("under control, last input at (s)", "before 20", ends_s, nan, ends_s < 20)

    back_s, audit = _outside(runs["late start"]).max(), runs["late start"].summary["audit"]
    stays = audit["return to the band"] == audit["band is invariant"] == HELD
    yield _Row("late start, back in the band for good at (s)", "returns, stays", back_s, nan, stays)


def _order_on_9_buses(runs: dict[str, RunData]) -> Iterator[_Row]:
    ranks = {"centralized": "least", "distributed": "between", "barrier": "most"}
    costs = {scheme: runs[scheme].summary["control_cost"] for scheme in ranks}
    for (scheme, rank), due in zip(ranks.items(), sorted(costs.values()), strict=True):
        cost = costs[scheme]
        yield _Row(f"9 buses, cost of {scheme} control", rank, cost, nan, cost == due)


def _outside(result: RunData) -> pd.Series:
    """The recorded times at which a protected bus is below its band."""
    protected, trajectory = result.controllers.dropna(subset="safe_low_hz"), result.trajectory
    frequency = trajectory[[f"deviation_hz_{bus}" for bus in protected.bus]].to_numpy()
    below = frequency < protected.safe_low_hz.to_numpy() - ROUNDING_HZ
    return trajectory.time_s[below.any(axis=1)]
