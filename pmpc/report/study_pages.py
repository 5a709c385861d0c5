"""What the reports of a gap study, a sweep and the paper's simulations say."""

from dataclasses import replace
from math import inf

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.report.page import Page, Section, Table, Tone, amount, assumptions, cautions, number
from pmpc.results.data import ROUNDING_HZ, UNFINISHED, GapData, PaperData, SweepData

_GAP_COLUMNS = {
    "time_s": ("time, s", ".6g"),
    "region": ("region", ""),
    "reference_cost": ("reference", ".6g"),
    "q_cvx": ("Q_cvx", ".6g"),
    "q_refined": ("refined", ".6g"),
    "q_disc": ("Q_disc", ".6g"),
    "lower_bound": ("bound", ".6g"),
    "gap": ("gap", ".3%"),
    "gap_at_most": ("at most", ".3%"),
    "status": ("status", ""),
}
_RUN_COLUMNS = {
    "status": ("status", ""),
    "nadir_hz": ("nadir, Hz", "+.4f"),
    "max_violation_between_hz": ("past band, Hz", ".4f"),
    "peak_mw": ("peak, MW", ",.1f"),
    "control_cost": ("cost", ".4g"),
    "fallback_steps": ("fallbacks", ",.0f"),
}
_GAP_MEANING = (
    "The gap is (Q_cvx − Q_disc) / Q_disc, where Q_disc is the best verified point. It is proved "
    "where a lower bound meets that point, and otherwise lies between the two columns."
)
_PLANS_MEANING = (
    "Q_cvx may use an input only where the reference is past that bus's threshold, and must keep "
    "the frequency past it there. Q_disc is free of the reference."
)


def gap_page(result: GapData) -> Page:
    summary, table = result.summary, result.gap
    tone, verdict, warnings = _gap_verdict(table, result.steps)
    costs = summary.get("closed_loop_cost") or {}
    sources = {
        "time_s": _GAP_COLUMNS["time_s"],
        "region": _GAP_COLUMNS["region"],
        "q_cvx_solver": ("Q_cvx by", ""),
        "q_disc_solver": ("Q_disc by", ""),
        "bound_solver": ("bound by", ""),
        "ipopt_status": ("Ipopt", ""),
        "scip_status": ("SCIP", ""),
        "seconds": ("seconds", ".2f"),
    }
    sections = [
        *[Section("The gap over the run", figure="steps", in_terminal=False)]
        * bool(len(result.steps)),
        *[
            Section(
                "The plans at the worst state", _PLANS_MEANING, figure="plans", in_terminal=False
            )
        ]
        * bool(len(result.plans)),
        *[
            Section(
                "Cost of the whole run, pu²·s",
                facts=[(k, number(v, ".4g")) for k, v in costs.items()],
            )
        ]
        * bool(costs),
        Section("Gaps and their bounds", figure="gaps", in_terminal=False),
        Section("Costs", _GAP_MEANING, table=Table.of(table, _GAP_COLUMNS, "gap.csv")),
        Section("Solvers", table=Table.of(table, sources, "gap.csv"), in_terminal=False),
        *[Section("Notes", items=summary["notes"])] * bool(summary["notes"]),
        assumptions(summary),
    ]
    warnings = cautions(summary) + warnings
    return Page(f"Gap study: {summary['name']}", tone, verdict, sections, warnings)


def _gap_verdict(table: pd.DataFrame, steps: pd.DataFrame) -> tuple[Tone, list[str], list[str]]:
    covered = steps if len(steps) else table
    solved, lines = covered.dropna(subset="gap"), ["No gap could be found."]
    scope = f"At the {counted(len(table.drop_duplicates(['time_s', 'region'])), 'state')} studied"
    if len(steps):
        scope = f"Over all {counted(steps.time_s.nunique(), 'active step')} of the run"
    if len(solved):
        worst = solved.loc[solved.gap.idxmax()]
        least, most = f"{worst.gap:z.3%}", f"{solved.gap_at_most.fillna(inf).max():z.3%}"
        lines = [f"{scope}, Q_cvx costs at worst {least} more than Q_disc, at {worst.time_s:g} s."]
        if least != most:
            lines = [
                f"{scope}, Q_cvx costs at worst between {least} "
                f"(at {worst.time_s:g} s) and {most} more than Q_disc."
            ]
        elif float(most[:-1]) == 0:
            lines = [f"{scope}, Q_cvx loses nothing against Q_disc."]
    if lost := (covered.q_cvx.isna() & covered.q_disc.notna()).sum():
        lines.append(
            f"At {counted(lost, 'further state')}, Q_cvx has no solution and Q_disc has one."
        )
    lines.append(f"Of {counted(len(table), 'row')} worked out in full: {_tally(table.status)}.")
    warnings = []
    if invalid := (table.reference_status == "invalid").sum():
        warnings.append(
            f"The reference trajectory breaks a constraint in {counted(invalid, 'row')}."
        )
    if unsolved := table.q_cvx.isna().sum():
        warnings.append(f"Q_cvx has no solution in {counted(unsolved, 'row')}; see q_cvx_status.")
    if lost := table.q_disc_ipopt.isna().sum():
        warnings.append(f"Ipopt found no point in {counted(lost, 'row')}; see ipopt_status.")
    settled = table.status.isin(["proved", "zero cost"]).all()
    settled &= (
        bool((solved.gap_at_most <= solved.gap.max() + 1e-4).all())
        and not covered.q_cvx.isna().any()
    )
    return "bad" if solved.empty else "good" if settled else "mixed", lines, warnings


def sweep_page(result: SweepData) -> Page:
    summary, table = result.summary, result.sweep
    varied = {
        key: (key, ".6g" if table[key].dtype.kind == "f" else "") for key in summary["varied"]
    }
    done, lost = table[~table.status.isin(UNFINISHED)], table[table.reason != ""]
    tone: Tone = "bad"
    verdict, warnings, sections = ["No point has a result."], list[str](), list[Section]()
    if len(done):
        of_gaps = summary["gap"] is not None
        tone, verdict, warnings = _gap_verdict(done, done[:0]) if of_gaps else _runs_verdict(done)
        columns = varied | (_GAP_COLUMNS if of_gaps else _RUN_COLUMNS)
        worst = "gap" if of_gaps else ["max_violation_between_hz", "control_cost"]
        long = Table.of(table, columns, "sweep.csv").left_out
        if not of_gaps and varied.keys() & {"trip_bus", "trip_line"}:  # by severity
            table, long = table.assign(failed=table.status.isin(["islanded", "out of step"])), "all"
            worst = ["failed", "max_violation_between_hz", "peak_mw", "deviation_hz"]
            table["deviation_hz"] = table[["nadir_hz", "zenith_hz"]].abs().max(axis=1)
        ordered = table.sort_values(worst, ascending=False, kind="stable") if long else table
        sections = [
            Section("Overview", figure="sweep", in_terminal=False),
            *[Section("Frequency and input", figure="curves", in_terminal=False)]
            * bool(len(result.curves)),
            Section(
                "Points, worst first" if long else "Points",
                table=Table.of(ordered, columns, "sweep.csv"),
            ),
        ]
    if len(lost):
        columns = varied | {"status": ("status", ""), "reason": ("reason", "")}
        sections.append(
            Section("Points that did not finish", table=Table.of(lost, columns, "sweep.csv"))
        )
        warnings.append(f"{counted(len(lost), 'point')} did not finish: {_tally(lost.status)}.")
    warnings = cautions(summary) + warnings
    tone = "mixed" if tone == "good" and warnings else tone
    if summary["notes"]:
        sections.append(Section("Notes", items=summary["notes"]))
    sections.append(replace(assumptions(summary), text="Those of the first point."))
    return Page(f"Sweep: {summary['name']}", tone, verdict, sections, warnings)


def _runs_verdict(runs: pd.DataFrame) -> tuple[Tone, list[str], list[str]]:
    past_hz = runs.max_violation_between_hz
    held = (runs.status == "complete") & (past_hz <= ROUNDING_HZ)
    lines = [f"Frequency stays in the band in {held.sum():,} of {counted(len(runs), 'run')}."]
    if past_hz.max() > ROUNDING_HZ:
        lines.append(f"At worst it passes the band by {past_hz.max():.3g} Hz.")
    lines.append(f"The controllers deliver up to {amount(runs.peak_mw.max())} MW together.")
    warnings = [
        f"{what} in {counted(count, 'run')}."
        for what, column in (
            ("The controller fell back", "fallback_steps"),
            ("The audit found a guarantee broken", "guarantees_broken"),
        )
        if (count := (runs[column] > 0).sum())
    ]
    return "good" if held.all() else "mixed", lines, warnings


def paper_page(result: PaperData) -> Page:
    table = result.comparison
    columns = {
        "quantity": ("quantity", ""),
        "paper": ("paper", ""),
        "pmpc": ("pmpc", ".5g"),
        "difference": ("difference", "+.2%"),
        "agrees": ("agrees", ""),
    }
    shown = table.assign(agrees=table.agrees.map({True: "yes", False: "no"}))
    meaning = "A control integral agrees within 1.5%, and the injection integral within 0.1%."
    sections = [
        Section("Our figures beside the paper's", meaning, table=Table.of(shown, columns, "")),
        Section("39 buses, without and with control", figure="regions", in_terminal=False),
        Section("Three bands", figure="bands", in_terminal=False),
        Section("Control from 10 s on", figure="late-start", in_terminal=False),
        Section("Three controllers on 9 buses", figure="controllers", in_terminal=False),
        Section("What the paper leaves unstated", items=result.summary["assumptions"]),
    ]
    verdict = [f"{table.agrees.sum()} of the paper's {len(table)} figures and claims come out."]
    warnings = [
        f"The run '{label}' fell back at {counted(run['fallback_steps'], 'step')}."
        for label, run in result.summary["runs"].items()
        if run["fallback_steps"]
    ]
    tone: Tone = "good" if table.agrees.all() else "bad"
    return Page(result.summary["name"], tone, verdict, sections, warnings)


def _tally(statuses: pd.Series) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in statuses.value_counts().items())
