"""The figures by which the runs of a sweep are judged, and where they are taken."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import pandas as pd

from pmpc.results.data import ROUNDING_HZ

PLACES = {
    "machines": "worst machine",
    "centre": "centre of inertia",
    "protected": "worst bus",
    "lines": "worst line",
}
_MOVING_HZ = 0.005  # by which frequency must be heading further than it has been


class JudgedFigures(NamedTuple):
    """It also reads the results of releases that lack the columns `judged_…`."""

    at: str
    rocof_limit: float | None
    deviation_limit: float | None  # None also if it differs by bus or by side
    has_band: bool

    @classmethod
    def of(cls, summary: Mapping[str, Any], runs: pd.DataFrame) -> Self:
        stated = summary["scenario"].get("limits", {})
        varied = set(summary["varied"])
        fixed = {key: v for key, v in stated.items() if not varied & {f"limits.{key}", "case"}}
        deviation = fixed.get("deviation_hz")
        return cls(
            stated.get("at", "machines") if "judged_rocof_hz_per_s" in runs else "machines",
            fixed.get("rocof_hz_per_s"),
            deviation if isinstance(deviation, float) else None,
            "protected" in summary["scenario"]["control"],
        )

    @property
    def place(self) -> str:
        return PLACES[self.at]

    @property
    def deviation_place(self) -> str:
        return "worst protected bus" if self.has_band else self.place

    def rocof(self, runs: pd.DataFrame) -> pd.Series:
        return runs.get("judged_rocof_hz_per_s", runs.worst_rocof_hz_per_s)

    def deviation(self, runs: pd.DataFrame) -> pd.Series:
        """The furthest, with its sign: at the protected buses if there are any."""
        judged = runs.get("judged_deviation_hz", runs.worst_machine_hz)
        furthest = runs.nadir_hz.where(runs.nadir_hz.abs() >= runs.zenith_hz.abs(), runs.zenith_hz)
        return furthest.fillna(judged) if self.has_band else judged


def still_moving(run: Any) -> str:
    """A clause, if the centre of inertia is heading further than it has been in this run."""
    heading_hz = run.get("heading_hz", float("nan"))
    if not abs(heading_hz) > max(-run.coi_nadir_hz, run.coi_zenith_hz) + _MOVING_HZ:
        return ""
    return (
        f"is still {'falling' if heading_hz < 0 else 'rising'}, towards about {heading_hz:+.2f} Hz"
    )


def leaves_band(runs: pd.DataFrame) -> pd.Series:
    """A protected bus that loses its supply has left its band too."""
    return (runs.max_violation_between_hz > ROUNDING_HZ) | (runs.get("dead_buses", "") != "")
