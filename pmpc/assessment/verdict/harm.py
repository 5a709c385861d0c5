"""What a controller makes worse than no control at all."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmpc.results.data import LIMITS, ROUNDING_HZ

_WORSE_HZ = 0.005  # more than the coarser samples of the run without control can hide
_WORSE_SHARE = 0.05  # the same, of a limit that is not in Hz


def harm_of(
    ours: Mapping[str, Any], limits: pd.DataFrame, alone: Mapping[str, Any] | None
) -> list[str]:
    """Sentences, the gravest first. `ours` is the summary of the run, and `alone` that of the same
    scenario without control."""
    if alone is None or alone["status"] != "complete":
        return []
    found = []
    if ours["status"] == "out of step":
        found.append(
            f"The controller pulls line {ours['largest_angle_line']} out of step at "
            f"{ours['simulated_s']:.3g} s. Without control, the grid stays in step."
        )
    for row in limits[limits.limit.isin(LIMITS) & (limits.status == "broken")].itertuples():
        (what, unit), theirs = LIMITS[row.limit], alone["worst"].get(row.limit, 0.0)
        slack = _WORSE_HZ if unit == "Hz" else _WORSE_SHARE * abs(theirs)
        if row.limit not in alone["limits_broken"] or abs(row.worst) > abs(theirs) + slack:
            found.append(
                f"Control makes it worse: the {what} reaches {row.worst:+.3g} {unit}, past its "
                f"limit, against {theirs:+.3g} {unit} without control."
            )
    past_hz, theirs = ours["max_violation_hz"], alone["max_violation_hz"]
    furthest_hz, alone_hz = (max(-each["nadir_hz"], each["zenith_hz"]) for each in (ours, alone))
    if past_hz > theirs + _WORSE_HZ:
        found.append(
            f"Control makes it worse: frequency passes the band by {past_hz:.3g} Hz, against "
            f"{theirs:.3g} Hz without control."
        )
    elif past_hz <= ROUNDING_HZ >= theirs and furthest_hz > alone_hz + _WORSE_HZ:
        found.append(
            f"Control makes it worse: frequency deviates by {furthest_hz:.3g} Hz, against "
            f"{alone_hz:.3g} Hz without control."
        )
    return found
