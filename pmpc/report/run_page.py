"""What the report of a run says."""

from collections.abc import Mapping
from math import nan
from typing import Any

import pandas as pd

from pmpc.basics.errors import counted, listing
from pmpc.basics.units import power_text
from pmpc.report.buses import called
from pmpc.report.disturbances import disturbances
from pmpc.report.page import Page, PageTable, Section, amount, assumptions, cautions, number
from pmpc.report.run_verdict import is_headline, place, run_verdict
from pmpc.results.data import LIMITS, RunData

_TERMINAL_BUSES = 12

# Each plot's heading, and the prefixes of the trajectory columns that the plot needs.
EQUIPMENT_PLOTS = {
    "commands": ("Command and delivered power", "command_pu_"),
    "estimates": ("True and estimated frequency", "estimate_hz_"),
    "charge": ("State of charge", ("charge_", "unit_charge_")),
    "units": ("Grid-forming units", "unit_mw_"),
}


def run_page(result: RunData) -> Page:
    summary = result.summary
    warnings = [each for each in cautions(summary) if not is_headline(each, summary)]
    if steps := summary["fallback_steps"]:
        sources = result.fallbacks.rung.value_counts()
        used = ", ".join(f"{rung} {count:,}" for rung, count in sources.items())
        warnings.append(f"The controller fell back at {counted(steps, 'step')} ({used}).")
    if missing := summary.get("missing_readings"):
        warnings.append(f"The estimator skipped {counted(missing, 'missing reading')}.")
    broken = result.audit.check[result.audit.status == "broken"]
    if len(broken):
        warnings.append(f"Broken in the audit: {'; '.join(broken)}.")

    tone, verdict = run_verdict(result)
    if warnings and tone == "good":
        tone = "mixed"
    sections = [
        Section("Figures", facts=[*disturbances(result), *_facts(result)]),
        Section("Frequency", figure="frequency", in_terminal=False),
        *_limits(result),
        *_islands(result.islands),
        *([Section("Inputs", figure="inputs", in_terminal=False)] if has_inputs(result) else []),
        *(
            Section(heading, figure=name, in_terminal=False)
            for name, (heading, prefix) in EQUIPMENT_PLOTS.items()
            if result.trajectory.columns.str.startswith(prefix).any()
        ),
        *_controlled(result),
        *([_responses(result.responses)] if len(result.responses) else []),
        Section("Network", figure="network", in_terminal=False),
        *_audit(result.audit),
        *([_fallbacks(result.fallbacks)] if steps else []),
        assumptions(summary),
    ]
    return Page(f"Run: {summary['name']}", tone, verdict, sections, warnings)


def _facts(result: RunData) -> list[tuple[str, str]]:
    summary = result.summary

    def hertz(key: str) -> str:
        return f"{number(summary[key], '+.4f')} Hz"

    control, seconds = summary["scenario"]["control"], summary["seconds"]
    scheme = f"your own ({own})" if (own := summary.get("controller")) else control["scheme"]
    window = f"{summary['rocof_window_s']:g} s"
    where = ", at the protected buses" if "protected" in control else ""
    return [
        ("Scheme", f"{scheme}, every {1e3 * control['step_s']:g} ms"),
        ("Simulated", f"{summary['simulated_s']:g} s, in {sum(seconds.values()):.1f} s"),
        ("Nadir", f"{hertz('nadir_hz')} from {summary['nominal_hz']:g} Hz{where}"),
        ("Zenith", hertz("zenith_hz")),
        ("Time outside the band", f"{summary['time_outside_s']:.4g} s"),
        (
            "RoCoF, centre of inertia",
            f"{_rocof(summary)} over {window}",
        ),
        *_worst_places(result),
        ("Control integral", f"{amount(summary['control_integral'])} pu·s"),
        ("Control cost", f"{amount(summary['control_cost'])} pu²·s"),
        ("Regulation mileage", f"{power_text(summary.get('travel_mw', nan))}"),
        ("Fallback steps", f"{summary['fallback_steps']:,}"),
        *_timing(summary.get("step_seconds") or {}, control["step_s"]),
    ]


def _worst_places(result: RunData) -> list[tuple[str, str]]:
    summary, facts = result.summary, []
    if summary.get("worst_rocof_hz_per_s"):
        where = called(result, summary["worst_rocof_bus"])
        facts.append(
            ("RoCoF, worst machine", f"{summary['worst_rocof_hz_per_s']:+z.3f} Hz/s at {where}")
        )
    if line := summary.get("largest_angle_line"):
        facts.append(("Largest angle", f"{summary['largest_angle_deg']:.1f}° across {line}"))
    return facts


def _limits(result: RunData) -> list[Section]:
    if not len(result.limits) or not result.limits.limit.isin(LIMITS).any():
        return []
    figure = "limits" if result.trajectory.columns.str.startswith("judged_").any() else ""
    table = result.limits.assign(place=[place(result, row) for row in result.limits.itertuples()])
    columns = {
        "limit": ("limit", ""),
        "low": ("from", "+g"),
        "high": ("to", "+g"),
        "worst": ("worst", "+.4f"),
        "time_s": ("at, s", ".4g"),
        "status": ("status", ""),
        "place": ("where", ""),
    }
    return [Section("Limits", figure=figure, table=PageTable.of(table, columns, "limits.csv"))]


def _islands(islands: pd.DataFrame) -> list[Section]:
    columns = {
        "island": ("island", "d"),
        "buses": ("buses", ",d"),
        "load_mw": ("load, MW", ",.4g"),
        "inertia_mws": ("MW·s", ",.4g"),
        "nadir_hz": ("nadir, Hz", "+.3f"),
        "zenith_hz": ("zenith, Hz", "+.3f"),
        "rocof_hz_per_s": ("Hz/s", "+.3f"),
        "final_hz": ("final, Hz", "+.3f"),
        "verdict": ("verdict", ""),
    }
    if len(islands) < 2:
        return []
    text = "The figures are those of each island's centre of inertia."
    return [Section("Islands", text, table=PageTable.of(islands, columns, "islands.csv"))]


def _rocof(summary: Mapping[str, Any]) -> str:
    if "rocof_fall_hz_per_s" not in summary:
        return f"{number(summary['rocof_hz_per_s'], '+.3f')} Hz/s"
    fall, rise = (number(summary[f"rocof_{way}_hz_per_s"], "+.3f") for way in ("fall", "rise"))
    return f"{fall} Hz/s falling and {rise} rising,"


def _timing(seconds: Mapping[str, float | None], step_s: float) -> list[tuple[str, str]]:
    median, worst = seconds.get("median"), seconds.get("worst")
    if not (median and worst and median > 0):
        return []
    shares = f"{median / step_s:.0%} and {worst / step_s:.0%} of the sample time"
    return [
        ("Time for a step", f"median {1e3 * median:.2g} ms, worst {1e3 * worst:.3g} ms: {shares}")
    ]


def has_inputs(result: RunData) -> bool:
    return bool(len(result.controllers) or len(result.responses))


def _controlled(result: RunData) -> list[Section]:
    if (buses := result.controllers).empty:
        return []
    few = len(buses) <= _TERMINAL_BUSES
    return [Section("Controlled buses", _jumps(result), table=_buses(buses), in_terminal=few)]


def _jumps(result: RunData) -> str:
    network, buses = result.network_buses, result.controllers
    light = buses.bus.isin(network.bus[network.inertia == 0])
    if not light.any():
        return ""
    settled = buses.get("frequency", pd.Series("", buses.index)) == "settled_hz"
    text = "Without inertia, frequency jumps for an instant at each change of power."
    if settled.any():
        text += f" The figures of bus {listing(buses.bus[settled])} are of what is left after that."
    if (light & ~settled).any():
        jumping = listing(buses.bus[light & ~settled])
        text += f" The nadir and zenith of bus {jumping} are of the jumps, and not of any machine."
    return text


def _buses(buses: pd.DataFrame) -> PageTable:
    bands = [
        "–" if pd.isna(low) else f"{low:+g} to {high:+g}"
        for low, high in zip(buses.safe_low_hz, buses.safe_high_hz, strict=True)
    ]
    columns = {
        "bus": ("bus", "d"),
        **({"bus_name": ("name", "")} if "bus_name" in buses else {}),
        "band": ("band, Hz", ""),
        "nadir_hz": ("nadir, Hz", "+.4f"),
        "zenith_hz": ("zenith, Hz", "+.4f"),
        "time_outside_s": ("outside, s", ".4g"),
        "peak_mw": ("peak, MW", ",.1f"),
        "energy_mwh": ("energy, MWh", ",.4g"),
    }
    if "share_mw" in buses and buses.share_mw.count() > 1:
        columns |= {"final_mw": ("final, MW", ",.1f"), "share_mw": ("share, MW", ",.1f")}
    if "limit_used" in buses and buses.limit_used.notna().any():
        columns["limit_used"] = ("of limit", ".0%")
    ordered = buses.assign(band=bands).sort_values("peak_mw", ascending=False, kind="stable")
    return PageTable.of(ordered, columns, "controllers.csv")


def _responses(responses: pd.DataFrame) -> Section:
    groups = responses.groupby(["response", "kind"], as_index=False).agg(
        buses=("bus", lambda buses: listing(buses, 4)),
        fired_s=("fired_s", "min"),
        peak_mw=("peak_mw", "sum"),
        energy_mwh=("energy_mwh", "sum"),
    )
    columns = {
        "response": ("response", "d"),
        "kind": ("kind", ""),
        "buses": ("bus", ""),
        "fired_s": ("first fired, s", ".2f"),
        "peak_mw": ("peak, MW", ",.1f"),
        "energy_mwh": ("energy, MWh", ",.4g"),
    }
    return Section("Responses", table=PageTable.of(groups, columns, "responses.csv"))


def _audit(audit: pd.DataFrame) -> list[Section]:
    """The sections on the audit: the guarantees that were checked and, in the HTML report only,
    those that do not apply."""
    columns = {"check": ("guarantee", ""), "status": ("status", ""), "detail": ("detail", "")}
    applies = audit.status != "not applicable"
    checked = PageTable.of(audit[applies], columns, "audit.csv") if applies.any() else None
    text = "None of the paper's guarantees applies to this run." * (checked is None)
    sections = [Section("Audit of the paper's guarantees", text, table=checked)]
    if not applies.all():
        reasons = {"check": ("guarantee", ""), "detail": ("why not", "")}
        table = PageTable.of(audit[~applies], reasons, "audit.csv")
        sections.append(Section("Guarantees that do not apply", table=table, in_terminal=False))
    return sections


def _fallbacks(fallbacks: pd.DataFrame) -> Section:
    groups = fallbacks.groupby(["region", "rung"], as_index=False).agg(
        steps=("time_s", "size"),
        first_s=("time_s", "min"),
        amount_hz=("amount_hz", "max"),
        reason=("reason", "first"),
    )
    columns = {
        "region": ("region", ""),
        "rung": ("fell back on", ""),
        "steps": ("steps", ",d"),
        "first_s": ("from, s", ".4g"),
        "amount_hz": ("past band, Hz", ".2g"),
        "reason": ("first reason", ""),
    }
    return Section("Fallbacks", table=PageTable.of(groups, columns, "fallbacks.csv"))
