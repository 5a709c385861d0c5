"""What the report of a sweep says."""

from dataclasses import replace

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.basics.units import power_text
from pmpc.report.gap_page import GAP_COLUMNS, sweep_verdict
from pmpc.report.hours import hours_verdict
from pmpc.report.judged import JudgedFigures, leaves_band
from pmpc.report.page import (
    Page,
    PageTable,
    Section,
    Tone,
    assumptions,
    cautions,
    tally,
)
from pmpc.report.run_verdict import ONLY_SYNCHRONISM, UNSETTLED
from pmpc.results.data import COLLAPSED, LIMITS, ROUNDING_HZ, UNFINISHED, SweepData

_RUN_COLUMNS = {
    "status": ("status", ""),
    "nadir_hz": ("nadir, Hz", "+.4f"),
    "max_violation_between_hz": ("past band, Hz", ".4f"),
    "peak_mw": ("peak, MW", ",.1f"),
    "control_cost": ("cost", ".4g"),
    "fallback_steps": ("fallbacks", ",.0f"),
}
_VERDICT_COLUMNS = {
    "rocof": ("RoCoF, Hz/s", "+.3f"),
    "failures": ("also fails on", ""),
}


_HOUR_COLUMNS = {
    "inertia_mws": ("inertia, MW·s", ",.0f"),
    "headroom_mw": ("headroom, MW", ",.0f"),
    "loss_mw": ("loss, MW", ",.4g"),
    "furthest_hz": ("worst, Hz", "+.3f"),
    "rocof": ("RoCoF, Hz/s", "+.3f"),
    "peak_mw": ("peak, MW", ",.1f"),
    "verdict": ("verdict", ""),
}


def sweep_page(result: SweepData) -> Page:
    summary, table = result.summary, result.sweep
    varied = {
        key: (key, ".6g" if table[key].dtype.kind == "f" else "") for key in summary["varied"]
    }
    done, lost = table[~table.status.isin(UNFINISHED)], table[table.reason != ""]
    tone: Tone = "bad"
    verdict, warnings, sections = ["No point has a result."], list[str](), list[Section]()
    if len(done):
        has_band = "protected" in summary["scenario"]["control"]
        of_gaps = summary["gap"] is not None
        tone, verdict, warnings = (
            sweep_verdict(done, list(varied), summary["gap"]["at"] is None)
            if of_gaps
            else _runs_verdict(done, has_band)
        )
        columns = varied | (GAP_COLUMNS if of_gaps else _RUN_COLUMNS)
        if of_gaps and "worst_gap" in table and summary["gap"]["at"] is None:
            columns |= {"worst_gap": ("run's worst", ".3%")}
        judged, about = JudgedFigures.of(summary, table), ""
        if not of_gaps and "verdict" in table:
            table, about = table.assign(rocof=judged.rocof(table)), _about(judged)
            columns |= _VERDICT_COLUMNS
            table = table.assign(failures=_joined(table), unsafe=~table.verdict.isin(["safe", ""]))
            if (table.failures == "").all():
                del columns["failures"]
        if of_hours := "snapshot" in varied and not of_gaps:
            verdict = [*hours_verdict(table, judged), *_extent(done)]
            table = table.assign(furthest_hz=judged.deviation(table))
            columns = {key: shown for key, shown in varied.items() if key != "trip_mw"}
            columns |= _HOUR_COLUMNS
            if not done.peak_mw.any():
                del columns["peak_mw"]
        if not (of_gaps or has_band or any(map(summary["scenario"].get("limits", {}).get, LIMITS))):
            is_varied = any(key.startswith("limits") for key in varied)
            verdict[1:1] = [] if is_varied else [ONLY_SYNCHRONISM]
        worst = "gap" if of_gaps else ["max_violation_between_hz", "control_cost"]
        long = PageTable.of(table, columns, "sweep.csv").left_out
        if not of_gaps and varied.keys() & {"trip_bus", "trip_line", "snapshot"}:  # by severity
            table, long = table.assign(failed=table.status.isin(COLLAPSED)), "all"
            worst = ["failed", "max_violation_between_hz", "peak_mw", "deviation_hz"]
            table["deviation_hz"] = table[["nadir_hz", "zenith_hz"]].abs().max(axis=1)
            if of_hours:
                table["deviation_hz"] = table.furthest_hz.abs()
        if "unsafe" in table:
            worst = [*worst[:1], "unsafe", *worst[1:]] if "failed" in table else ["unsafe", *worst]
        ordered = table.sort_values(worst, ascending=False, kind="stable") if long else table
        sections = [
            Section("Overview", figure="sweep", in_terminal=False),
            *[Section("Over time", figure="curves", in_terminal=False)] * bool(len(result.curves)),
            Section(
                "Points, worst first" if long else "Points",
                about,
                table=PageTable.of(ordered, columns, "sweep.csv"),
            ),
        ]
    if len(lost):
        columns = varied | {"status": ("status", ""), "reason": ("reason", "")}
        sections.append(
            Section("Points that did not finish", table=PageTable.of(lost, columns, "sweep.csv"))
        )
        warnings.append(f"{counted(len(lost), 'point')} did not finish: {tally(lost.status)}.")
    warnings = cautions(summary) + warnings
    tone = "mixed" if tone == "good" and warnings else tone
    if summary["notes"]:
        sections.append(Section("Notes", items=summary["notes"]))
    sections.append(
        replace(assumptions(summary), text="These are the assumptions of the first point.")
    )
    return Page(f"Sweep: {summary['name']}", tone, verdict, sections, warnings)


def _about(judged: JudgedFigures) -> str:
    limit = f", and its limit is {judged.rocof_limit:g} Hz/s" if judged.rocof_limit else ""
    return f"RoCoF is that of the {judged.place}{limit}."


def _runs_verdict(runs: pd.DataFrame, has_band: bool) -> tuple[Tone, list[str], list[str]]:
    """The tone, the verdict and the warnings of a sweep of runs. Results of earlier releases have
    no `verdict` column."""
    past_hz, of_all = runs.max_violation_between_hz, counted(len(runs), "run")
    held = (runs.status == "complete") & ~leaves_band(runs)
    lines = []
    if "verdict" in runs:
        held &= runs.unsettled == ""
        lines = _failures(runs)
        if lines or not has_band:
            lines.insert(0, f"{(runs.verdict == 'safe').sum():,} of {of_all} end safe.")
    if has_band:
        lines.append(f"Frequency stays in the band in {held.sum():,} of {of_all}.")
    if past_hz.max() > ROUNDING_HZ:
        lines.append(f"At worst it passes the band by {past_hz.max():.3g} Hz.")
    if "verdict" in runs:
        held &= runs.verdict == "safe"
    lines += _extent(runs)
    warnings = [
        f"{what} in {counted(count, 'run')}."
        for what, column in (
            ("The controller fell back", "fallback_steps"),
            ("The audit found a guarantee broken", "guarantees_broken"),
        )
        if (count := (runs[column] > 0).sum())
    ]
    return "good" if held.all() else "mixed", lines, warnings


def _extent(runs: pd.DataFrame) -> list[str]:
    lines = []
    if "verdict" in runs:
        lines.append(f"The verdicts cover at most {runs.simulated_s.max():g} s.")
    if runs.peak_mw.any():
        lines.append(f"The controllers deliver up to {power_text(runs.peak_mw.max())} together.")
    return lines


def _joined(runs: pd.DataFrame) -> pd.Series:
    """For each run, the limits that it breaks other than the band, and what is unsettled."""
    return (runs.limits_broken + ";" + runs.unsettled).str.strip(";").str.replace(";", ", ")


def _failures(runs: pd.DataFrame) -> list[str]:
    def among(column: str, word: str) -> str:
        count = sum(word in each.split(";") for each in runs[column])
        return counted(count, "run") if count else ""

    lines = []
    for key, (what, _) in LIMITS.items():
        if broken := among("limits_broken", key):
            lines.append(f"The {what} passes its limit in {broken}.")
        if unreached := among("limits_not_reached", key):
            lines.append(f"The limit on the {what} is not judged in {unreached}, as too short.")
    for kind, words in UNSETTLED.items():
        if unsettled := among("unsettled", kind):
            lines.append(f"At the end of {unsettled}, {words}.")
    if lost := (runs.lost_mw > 0).sum():
        lines.append(f"Load is lost with an island in {counted(lost, 'run')}.")
    return lines
