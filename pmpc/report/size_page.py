"""What the report of a sizing says."""

import pandas as pd

from pmpc.basics.errors import counted
from pmpc.report.page import Page, Section, Table, Tone, amount, assumptions, cautions
from pmpc.results.data import SizeData

_COLUMNS = {
    "scheme": ("scheme", ""),
    "rating_mw": ("largest, MW", ",.1f"),
    "total_mw": ("all, MW", ",.1f"),
    "energy_mwh": ("MWh", ".4g"),
    "status": ("status", ""),
    "event": ("event that binds", ""),
}
_METHOD = (
    "A run at each rating holds the band, and one at 5% less does not. The energy is the most that "
    "the devices deliver in one event, until the run ends. A store needs more, for its losses and "
    "its reserve."
)


def size_page(result: SizeData) -> Page:
    summary, table = result.summary, result.size
    tone, verdict = _verdict(table.set_index("scheme"), summary["devices"])
    told = table.assign(words=(table.settings + "; " + table.reason).str.strip("; "))
    details = [f"{row.scheme}: {row.words}." for row in told.itertuples() if row.words]
    searched = f"The search took {counted(len(result.trials), 'run')}; trials.csv lists them."
    sections = [
        Section("Power and energy by scheme", figure="size", in_terminal=False),
        Section("Ratings", _METHOD, table=Table.of(table, _COLUMNS, "size.csv")),
        Section("Settings and reasons", items=[*details, *summary["notes"], searched]),
        assumptions(summary),
    ]
    return Page(f"Sizing: {summary['name']}", tone, [verdict], sections, cautions(summary))


def _verdict(table: pd.DataFrame, devices: int) -> tuple[Tone, str]:
    if (table.status == "not needed").all():
        return "good", "The grid holds its band without any storage."
    holding = table[table.status == "holds"].sort_values("total_mw", kind="stable")
    if holding.empty:
        bound = table.total_mw.get("foresight", float("nan"))
        if len(table) == 1 and bound > 0:
            return "mixed", f"No controller could hold the band with less than {amount(bound)} MW."
        return "bad", "No scheme was found to hold the band."
    name, best = holding.index[0], holding.iloc[0]
    words = f"{name} control" if name not in ("droop", "relay") else name
    bought = f"{amount(best.total_mw)} MW and {amount(best.energy_mwh)} MWh"
    verdict = f"With {words}, {bought} in {counted(devices, 'device')} hold the band"
    other = "centralized" if name in ("droop", "relay") else "droop"
    if other in holding.index:
        verdict += f"; {other} needs {amount(holding.total_mw[other])} MW"
    elif table.status.get(other) == "no rating holds":
        verdict += f"; {other} holds it at no rating tried"
    return "good", verdict + "."
