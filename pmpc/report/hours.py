"""The verdict that opens the report of a sweep over snapshots."""

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.basics.units import power_text
from pmpc.report.judged import JudgedFigures, leaves_band, still_moving
from pmpc.report.page import amount
from pmpc.results.data import COLLAPSED, LIMITS, UNFINISHED


def hours_verdict(table: pd.DataFrame, judged: JudgedFigures) -> list[str]:
    """The lines of the verdict on all snapshots. A snapshot breaks a limit if any of its runs
    does."""
    runs = table[~table.status.isin(UNFINISHED)]

    def hours(rows: pd.Series) -> int:
        return int(runs.snapshot[rows].nunique())

    counts = {("leaves", "leave", "the band"): hours(leaves_band(runs))}
    for key, (what, _) in LIMITS.items():
        broken = runs.limits_broken.str.contains(key, regex=False)
        counts["breaks", "break", f"the limit on the {what}"] = hours(broken)
    counts["ends", "end", "in a collapse"] = hours(runs.status.isin(COLLAPSED))
    counts["is", "are", "unsettled"] = hours(runs.unsettled != "")
    counts["has", "have", "a run with no result"] = table.snapshot.drop(runs.index).nunique()
    unsafe = table.snapshot[table.verdict != "safe"].nunique()
    total = table.snapshot.nunique()
    told = [f"{counted(n, one, many)} {what}" for (one, many, what), n in counts.items() if n]
    said = f"Of {counted(total, 'snapshot')}, {counted(total - unsafe, 'ends', 'end')} safe"
    lines = [f"{said}{'; ' * bool(told)}{', '.join(told)}.", *_by_weight(table)]

    deviation = judged.deviation(runs)
    severity = pd.DataFrame(
        {
            "lost": runs.status.isin(COLLAPSED),
            "unsafe": runs.verdict != "safe",
            "hz": deviation.abs(),
        }
    )
    worst = runs.loc[severity.sort_values(list(severity), na_position="first").index[-1]]
    outcome = f"frequency reaches {deviation[worst.name]:+.3g} Hz"
    if moving := still_moving(worst):
        outcome = f"frequency is at {deviation[worst.name]:+.3g} Hz as the run ends, and {moving}"
    if worst.status in COLLAPSED:
        outcome = f"the run ends {worst.status}"
    elif worst.unsettled:
        outcome += f". The run is unsettled: {worst.get('coming') or worst.unsettled}"
    headroom = f"{power_text(worst.headroom_mw)} of" if worst.headroom_mw < 1e15 else "unlimited"
    lines.append(
        f"The worst is {worst.snapshot}: {outcome}. It has {amount(worst.inertia_mws)} MW·s of "
        f"inertia and {headroom} headroom"
        + f" before it loses {power_text(worst.loss_mw)}" * bool(worst.loss_mw)
        + "."
    )
    if (rocof := judged.rocof(runs)).abs().max() > 0:
        at = rocof.abs().idxmax()
        limit = f", against a limit of {judged.rocof_limit:g}" if judged.rocof_limit else ""
        lines.append(
            f"RoCoF is steepest at {runs.snapshot[at]}, with {rocof[at]:+.3g} Hz/s at the "
            f"{judged.place}{limit}."
        )
    return lines


def _by_weight(table: pd.DataFrame) -> list[str]:
    if "weight_h" not in table or (table.weight_h == 1).all():
        return []
    weights_h = table.groupby("snapshot").weight_h.first()
    unsafe_h = weights_h[table.snapshot[table.verdict != "safe"].unique()].sum()
    return [f"By their weights, {unsafe_h:,.6g} of {weights_h.sum():,.6g} hours are not safe."]
