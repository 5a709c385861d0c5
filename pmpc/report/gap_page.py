"""What the report of a gap study says."""

from math import inf

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.report.page import Page, PageTable, Section, Tone, assumptions, cautions, number, tally
from pmpc.results.data import GapData

GAP_COLUMNS = {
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
    tone, verdict, warnings = gap_verdict(table, result.steps, _scope(table, result.steps))
    costs = summary.get("closed_loop_cost") or {}
    sources = {
        "time_s": GAP_COLUMNS["time_s"],
        "region": GAP_COLUMNS["region"],
        "q_cvx_solver": ("Q_cvx by", ""),
        "q_disc_solver": ("Q_disc by", ""),
        "bound_solver": ("bound by", ""),
        "ipopt_status": ("Ipopt", ""),
        "scip_status": ("SCIP", ""),
        "seconds": ("seconds", ".2f"),
    }
    sections = []
    if len(result.steps):
        sections.append(Section("The gap over the run", figure="steps", in_terminal=False))
    if len(result.plans):
        heading = "The plans at the worst state"
        sections.append(Section(heading, _PLANS_MEANING, figure="plans", in_terminal=False))
    if len(result.worst) and len(result.steps):
        worst = PageTable.of(result.worst, GAP_COLUMNS, "worst.csv")
        sections.append(Section("The worst state, in full", table=worst))
    if costs:
        facts = [(method, number(cost, ".4g")) for method, cost in costs.items()]
        sections.append(Section("Cost of the whole run, pu²·s", facts=facts))
    sections += [
        Section("Gaps and their bounds", figure="gaps", in_terminal=False),
        Section("Costs", _GAP_MEANING, table=PageTable.of(table, GAP_COLUMNS, "gap.csv")),
        Section("Solvers", table=PageTable.of(table, sources, "gap.csv"), in_terminal=False),
        *[Section("Notes", items=summary["notes"])] * bool(summary["notes"]),
        assumptions(summary),
    ]
    warnings = cautions(summary) + warnings
    return Page(f"Gap study: {summary['name']}", tone, verdict, sections, warnings)


def _scope(table: pd.DataFrame, steps: pd.DataFrame) -> str:
    if len(steps):
        return f"Over all {counted(steps.time_s.nunique(), 'active step')} of the run"
    return f"At the {counted(len(table.drop_duplicates(['time_s', 'region'])), 'state')} studied"


def sweep_verdict(
    rows: pd.DataFrame, varied: list[str], of_runs: bool
) -> tuple[Tone, list[str], list[str]]:
    """The tone, the verdict and the warnings of a sweep of gap studies.

    `of_runs` says that the whole run of each point was screened. Results of earlier releases lack
    the run's worst gap.
    """
    if not (of_runs and "worst_gap" in rows):
        return gap_verdict(rows, rows[:0], f"At the {counted(len(rows), 'state')} studied")
    points = rows.drop_duplicates(varied)
    worst = {"gap": "worst_gap", "gap_at_most": "worst_gap_at_most", "time_s": "worst_time_s"}
    covered = points.assign(q_cvx=0.0, **{new: points[old] for new, old in worst.items()})
    scope = f"Over all active steps of {counted(len(points), 'run')}"
    tone, lines, warnings = gap_verdict(rows, covered, scope)
    if len(points) > 1 and points.worst_gap.max() > 0:
        where = points.loc[points.worst_gap.idxmax()]
        lines.insert(1, f"That is with {', '.join(f'{key} = {where[key]}' for key in varied)}.")
    if lost := int(points.only_q_disc_solved.sum()):
        lines.append(f"At {counted(lost, 'state')}, Q_cvx has no solution and Q_disc has one.")
    return "mixed" if lost and tone == "good" else tone, lines, warnings


def gap_verdict(
    table: pd.DataFrame, steps: pd.DataFrame, scope: str
) -> tuple[Tone, list[str], list[str]]:
    covered = steps if len(steps) else table
    solved, lines = covered.dropna(subset="gap"), ["No gap could be found."]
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
        lines.append(f"At {counted(lost, 'state')}, Q_cvx has no solution and Q_disc has one.")
    if neither := (covered.q_cvx.isna() & covered.q_disc.isna()).sum():
        lines.append(f"At {counted(neither, 'state')}, no solution of either is known.")
    lines.append(f"Of {counted(len(table), 'row')} worked out in full: {tally(table.status)}.")
    warnings = []
    if invalid := (table.reference_status == "invalid").sum():
        warnings.append(
            f"The reference trajectory breaks a constraint in {counted(invalid, 'row')}."
        )
    if replaced := (table.reference_status == "replaced").sum():
        warnings.append(
            f"In {counted(replaced, 'row')}, Q_cvx has no solution around control.reference, and "
            "the barrier law serves."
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
