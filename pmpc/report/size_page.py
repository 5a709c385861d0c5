"""What the report of a sizing says."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmpc.basics.errors import counted, listing
from pmpc.basics.units import energy_text, power_text
from pmpc.report.page import Page, PageTable, Section, Tone, amount, assumptions, cautions
from pmpc.report.requirement import labels, on_hours
from pmpc.results.data import LIMITS, NO_STORAGE, SizeData

_COLUMNS = {
    "site": ("site", "d"),
    "scheme": ("scheme", ""),
    "rating_mw": ("largest, MW", ",.4g"),
    "total_mw": ("all, MW", ",.4g"),
    "energy_mwh": ("MWh", ".4g"),
    "storage_mwh": ("storage of one, MWh", ".3g"),
    "lasting_mw": ("lasting, MW", ",.4g"),
    "lasting_at_s": ("at, s", ".3g"),
    "worst_rocof_hz_per_s": ("RoCoF, Hz/s", "+.3f"),
    "status": ("status", ""),
    "binding": ("set by", ""),
    "event": ("event that binds", ""),
}
_METHOD = (
    "At each rating frequency keeps its band and any limits, during the run and after it. At 5% "
    "less it does not, or comes too close for the noise. The energy is the most that the devices "
    "deliver in one event, until the run ends. The storage must hold more: for the power "
    "that still flows later, for its losses and for its reserve."
)
_OF_STORAGE = (
    " The storage is what the most heavily used device takes from it until secondary control has "
    "ended the input, with its losses."
)
# Results of earlier releases were not followed past the run's end.
_METHOD_OF_ONE_RUN = (
    "A run at each rating holds the band until it ends, and one at 5% less does not. The energy is "
    "the most that the devices deliver in one event."
)
_WORDS = {
    "droop": "droop",
    "relay": "fast frequency response",
    "tuned": "tuned centralized control",
    "grid-forming": "grid-forming inverters",
    "condenser": "condensers",
}
_USUAL_DROOP = 0.01


def size_page(result: SizeData) -> Page:
    summary, table = result.summary, result.size
    best = _at_best_site(table)
    tone, verdict = _verdict(best.set_index("scheme"), summary["devices"], _goal(summary))
    if "site" in table and (best.status == "holds").any():
        verdict.insert(0, _on_sites(table, best.site.iloc[0]))
    told = table.assign(
        scheme=labels(table), words=(table.settings + "; " + table.reason).str.strip("; ")
    )
    details = [f"{row.scheme}: {row.words}." for row in told.itertuples() if row.words]
    searched = f"The search took {counted(len(result.trials), 'trial')}; trials.csv lists them."
    method = _METHOD if "lasting_mw" in table else _METHOD_OF_ONE_RUN
    columns = {key: shown for key, shown in _COLUMNS.items() if key in table}
    if len(summary["events"]) == 1:
        del columns["event"]
    if "storage_mwh" in table and (table.storage_mwh > 0).any():
        method += _OF_STORAGE
    else:
        columns.pop("storage_mwh", None)
    hourly, sections_of_hours = on_hours(result.hours)
    sections = [
        Section("Power and energy by scheme", figure="size", in_terminal=False),
        Section("Ratings", method, table=PageTable.of(table, columns, "size.csv")),
        *sections_of_hours,
        Section("Settings and reasons", items=[*details, *summary["notes"], searched]),
        assumptions(summary),
    ]
    return Page(f"Sizing: {summary['name']}", tone, verdict + hourly, sections, cautions(summary))


def _at_best_site(table: pd.DataFrame) -> pd.DataFrame:
    if "site" not in table:
        return table
    order = table.assign(fails=table.status != "holds").sort_values(
        ["fails", "total_mw", "energy_mwh"]
    )
    return table[table.site == order.site.iloc[0]]


def _on_sites(table: pd.DataFrame, best: int) -> str:
    power_mw = table[table.status == "holds"].groupby("site").total_mw.min()
    names = dict(zip(table.site, table.get("site_name", [""] * len(table)), strict=True))
    called = {bus: f"{bus} ({name})" if name else str(bus) for bus, name in names.items()}
    tied = [called[bus] for bus in power_mw.index[power_mw == power_mw[best]]]
    of_all = f"Of {counted(len(names), 'site')}"
    if len(tied) == 1:
        return f"{of_all}, bus {called[best]} needs least."
    return f"{of_all}, buses {listing(tied)} need the same power, and bus {best} least energy."


def _goal(summary: Mapping[str, Any]) -> str:
    has_limits = any(map(summary["scenario"].get("limits", {}).get, LIMITS))
    return "band and limits" if has_limits else "band"


def _verdict(table: pd.DataFrame, devices: int, goal: str) -> tuple[Tone, list[str]]:
    if (table.status == "not needed").all():
        return "good", [f"The grid holds its {goal} without any storage."]
    holding = table[table.status == "holds"].sort_values(["total_mw", "energy_mwh"], kind="stable")
    if holding.empty:
        bound_mw, reasons = table.total_mw.get("foresight", 0), set(table.reason.fillna(""))
        if len(table) == 1 and bound_mw > 0:
            least = f"{power_text(bound_mw)}"
            return "mixed", [f"No controller could hold the band with less than {least}."]
        why = f": {reasons.pop()}" if len(reasons) == 1 and all(reasons) else ""
        return "bad", [f"No scheme was found to hold the {goal}{why}."]
    name, best = holding.index[0], holding.iloc[0]
    rating = f"{amount(best.total_mw)} MVA" if name == "condenser" else power_text(best.total_mw)
    bought = f"{rating} in {counted(devices, 'device')}"
    verdict = f"With {_WORDS.get(name, f'{name} control')}, {bought} hold the {goal}"
    rivals = ("tuned", "centralized") if name in _WORDS.keys() - {"tuned"} else ("droop",)
    for other in [each for each in rivals if each in table.index][:1]:
        words = _WORDS.get(other, f"{other} control")
        if other in holding.index:
            verdict += f"; {words} needs {power_text(holding.total_mw[other])}"
        elif table.status[other] == "no rating holds":
            verdict += f"; {words} holds it at no rating tried"
    span = f"in the run's {best.energy_s:g} s" if "energy_s" in best else "until the run ends"
    energy = f"The energy is {energy_text(best.energy_mwh)} {span}"
    if best.get("storage_mwh", 0) > 0:
        energy += (
            f". The input ends at about {best.ended_s:,.0f} s, and for that each device needs "
            f"{energy_text(best.storage_mwh)} of storage that starts {best.storage_charge:.0%} full"
        )
    elif best.get("lasting_mw", 0) > 1e-3 * best.total_mw:
        when = f"at {best.lasting_at_s:.3g} s" if "lasting_at_s" in best else "later"
        lasting = power_text(best.lasting_mw)
        energy += f". The storage must hold more: {when} the devices still give {lasting}"
    lines = [f"{verdict}.", f"{energy}."]
    if NO_STORAGE in str(best.reason):
        lines.append(f"No storage is given: {best.reason.partition(NO_STORAGE)[2]}.")
    if best.get("snapshot"):
        lines.insert(1, f"The hour that binds is {best.snapshot}.")
    if best.get("binding") in LIMITS:
        lines.append(f"The limit on the {LIMITS[best.binding][0]} sets that rating.")
    if best.get("worst_rocof_hz_per_s"):
        lines.append(f"The worst machine's RoCoF is then {best.worst_rocof_hz_per_s:+.3g} Hz/s.")
    if (droop := holding.get("droop_pu", pd.Series()).min()) < _USUAL_DROOP:
        lines.append(
            f"The grid-forming inverters' droop is {droop:.2%}, which is far stiffer than the "
            "usual 1 to 5%. Check that their maker allows it."
        )
    return "good", lines
