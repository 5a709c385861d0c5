"""What the report of the paper's simulations says."""

from pmpc.basics.errors import counted
from pmpc.report.page import Page, PageTable, Section, Tone
from pmpc.results.data import PaperData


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
        Section("Our figures beside the paper's", meaning, table=PageTable.of(shown, columns, "")),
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
