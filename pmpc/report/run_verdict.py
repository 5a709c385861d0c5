"""The first lines of a run's report: what is broken, where and when, and the time covered."""

from itertools import product
from typing import Any

import pandas as pd

from pmpc.basics.errors import counted, listing
from pmpc.basics.units import energy_text, power_text
from pmpc.report.buses import called
from pmpc.report.page import Tone
from pmpc.results.data import (
    COLLAPSED,
    LIMITS,
    ROCOF_CAUSES,
    ROUNDING_HZ,
    UNSETTLED_AT_END,
    RunData,
)

_SLIP = 0.02  # a violation below this fraction of a band's half-width is put down to sampling

_UNEVEN = 1.25  # a device that carries more than this multiple of its share is reported
UNSETTLED = {
    "swing": "an oscillation does not die away",
    "angle": "a line angle is diverging",
    "drift": "frequency may yet leave its band or pass a limit",
    "storage": "storage will run out while it is still needed",
}
ONLY_SYNCHRONISM = "No bus is protected and no limit is set, so only synchronism is judged."


def run_verdict(result: RunData) -> tuple[Tone, list[str]]:
    """The tone and the lines of a run's verdict. Results of earlier releases lack the table of
    limits and the summary's `unsettled`."""
    summary = result.summary
    controlled = summary["scenario"]["control"]["scheme"] != "none"
    controlled |= bool(summary.get("controller"))
    tone, band = _band(result, controlled)
    broken, kept = _limits(result)
    lines = [*broken, *band, *kept]
    if summary["status"] in COLLAPSED:
        lines.insert(0, f"The grid collapses, with {summary['message']}.")
    if unsettled := summary.get("unsettled"):
        lines[:0] = [f"The run is unsettled, and not safe: {said}" for said in _unsettled(summary)]
    lines[:0] = harm = summary.get("worse_than_none", [])
    lost = _islands(result)
    lines += [
        *lost,
        *_span(summary, bool(len(result.limits))),
        *_machines(result, tone == "good"),
        *_inputs(result, controlled),
        *_uneven(result),
        *_units(result),
    ]
    storage = _storage(result)
    lines += storage
    if shed_mw := summary.get("shed_mw"):
        lines.append(f"{power_text(shed_mw)} of load is shed.")
    lines += _uncontrolled(summary["uncontrolled"])

    collapsed = summary["status"] in COLLAPSED
    if collapsed or harm or broken or unsettled or shed_mw or summary.get("lost_mw"):
        tone = "bad"
    elif tone == "good" and storage:
        tone = "mixed"
    return tone, lines


def _unsettled(summary: dict[str, Any]) -> list[str]:
    """The details stand among the warnings."""
    told = (each for each in summary["warnings"] if each.startswith(UNSETTLED_AT_END))
    return [each.removeprefix(UNSETTLED_AT_END) for each in told] or [
        f"{_joined(summary['unsettled'])}."
    ]


def is_headline(warning: str, summary: dict[str, Any]) -> bool:
    """Whether the first lines of the verdict already give this warning."""
    return warning.startswith(UNSETTLED_AT_END) or warning in summary.get("worse_than_none", ())


def _joined(unsettled: list[str]) -> str:
    return ", and ".join(UNSETTLED[kind] for kind in unsettled)


def _band(result: RunData, controlled: bool) -> tuple[Tone, list[str]]:
    protected = result.controllers.dropna(subset="safe_low_hz")
    if protected.empty:
        return "good", [] if len(result.limits) else [ONLY_SYNCHRONISM]
    if dead := result.summary.get("dead_buses"):
        where = listing(called(result, bus) for bus in dead)
        return "bad", [f"The band is not kept: the supply is lost at protected {where}."]
    if not protected.violation_between_hz.max() > ROUNDING_HZ:
        if result.summary["status"] in COLLAPSED:
            return "bad", ["Until then, no protected bus has left its band."]
        if result.summary.get("unsettled") or result.summary["status"] != "complete":
            return "bad", ["So far, no protected bus has left its band."]
        return "good", ["Frequency stays in the band at every protected bus."]
    worst = protected.loc[protected.violation_between_hz.idxmax()]
    sampled_hz, between_hz = worst.violation_hz, worst.violation_between_hz
    size = _hertz(between_hz)
    if sampled_hz <= ROUNDING_HZ:
        size += " between samples"
    elif between_hz > 1.05 * sampled_hz:
        size = f"{_hertz(sampled_hz)} ({size} between samples)"
    where = f"the band by {size} at {called(result, worst.bus)}."
    for row in result.limits.head(1).itertuples():
        where += f" It is first outside at {row.first_s:.4g} s, and furthest at {row.time_s:.4g} s."
    if controlled and between_hz < _SLIP * (worst.safe_high_hz - worst.safe_low_hz) / 2:
        return "mixed", [f"Frequency slips past {where}"]
    return "bad", [f"Frequency leaves {where}"]


def _hertz(value: float) -> str:
    return f"{value:.3g} Hz" if value >= 0.01 else f"{1e3 * value:.2g} mHz"


def _limits(result: RunData) -> tuple[list[str], list[str]]:
    """The verdict's sentences on the limits that are broken, and on the limits that are kept."""
    broken, kept = [], []
    for row in (row for row in result.limits.itertuples() if row.limit in LIMITS):
        what, unit = LIMITS[row.limit]
        if row.status == "broken" and row.limit == "lost_mw":
            broken.append(
                f"{power_text(row.worst)} of load is lost with an island, from {row.first_s:.4g} "
                f"s. That is more than limits.lost_mw = {row.high:g} allows."
            )
        elif row.status == "broken":
            bound = row.low if row.worst < 0 else row.high
            broken.append(
                f"The {what} passes its limit of {abs(bound):g} {unit} at {row.first_s:.4g} s. It "
                f"reaches {row.worst:+.3g} {unit} at {place(result, row)}, at {row.time_s:.4g} s."
            )
            if row.limit == "rocof_hz_per_s" and (cause := result.summary.get("rocof_cause")):
                broken[-1] += f" The cause: {ROCOF_CAUSES[cause]}."
        elif row.status == "kept":
            kept.append(f"{what} ({row.worst:+z.3g} {unit} at worst)")
    so_far = "" if result.summary.get("safe") else " in this run"
    return broken, [f"Within its limit{so_far}: {', '.join(kept)}."] if kept else []


def place(result: RunData, row: Any) -> str:
    """Name the bus or the centre of inertia to which a row of the table of limits refers."""
    if row.at == "grid":
        return "the whole grid"
    if row.at == "lines":
        return f"line {row.line}"
    if not pd.isna(row.bus):
        return called(result, row.bus)
    return f"the centre of island {row.island}" if len(result.islands) > 1 else "the centre"


def _islands(result: RunData) -> list[str]:
    if len(islands := result.islands) < 2:
        return []
    told = (
        f"{row.island} is lost with {power_text(row.load_mw)} of load"
        if row.verdict == "lost"
        else f"{row.island} ends at {row.final_hz:+.3f} Hz"
        for row in islands.itertuples()
    )
    return [f"The grid splits into {counted(len(islands), 'island')}: {listing(told)}."]


def _span(summary: dict[str, Any], is_judged: bool) -> list[str]:
    if "unsettled" not in summary:
        return []
    said = f"This verdict covers {summary['simulated_s']:g} s"
    if summary["status"] == "complete" and not summary["unsettled"]:
        said += ", at whose end no oscillation or line angle is growing"
        if summary.get("safe") and "heading_hz" in summary and is_judged:
            said += ", and no later breach is in sight"
    return [f"{said}."]


def _machines(result: RunData, in_band: bool) -> list[str]:
    summary, buses = result.summary, result.controllers
    if not summary.get("worst_machine_hz"):
        return []
    centre_hz = max(summary["coi_nadir_hz"], summary["coi_zenith_hz"], key=abs)
    worst_hz, where = summary["worst_machine_hz"], called(result, summary["worst_machine_bus"])
    said = (
        f"The centre of inertia reaches {centre_hz:+.3f} Hz, and the worst machine "
        f"{worst_hz:+.3f} Hz, at {where}."
    )
    beyond_hz = max(buses.safe_low_hz.min() - worst_hz, worst_hz - buses.safe_high_hz.max())
    if in_band and beyond_hz > ROUNDING_HZ:
        is_protected = summary["worst_machine_bus"] in set(buses.dropna(subset="safe_low_hz").bus)
        why = "it is an inverter's own" if is_protected else "the bus is not protected"
        said += f" That is outside the band, but {why}."
    return [said]


def _inputs(result: RunData, controlled: bool) -> list[str]:
    lines = []
    for who, prefix in (("controllers", ""), ("responses", "response_")):
        if peak_mw := result.summary.get(f"{prefix}peak_mw"):
            energy = energy_text(result.summary[f"{prefix}energy_mwh"])
            lines.append(
                f"The {who} deliver up to {power_text(peak_mw)} together, and {energy} in all."
            )
    if controlled and not result.summary["peak_mw"]:
        lines.insert(0, "The controllers never act.")
    return lines


def _uneven(result: RunData) -> list[str]:
    summary, buses = result.summary, result.controllers
    if not (ratio := summary.get("busiest_share") or 0.0) > _UNEVEN:
        return []
    busiest = buses.bus[(buses.final_mw / buses.share_mw).idxmax()]
    said = f"At the end, {called(result, busiest)} carries {ratio:.1f} times its share by cost"
    is_off = not (summary["scenario"]["control"]["sharing"] or summary["controller"])
    return [f"{said}{'; control.sharing = true evens that out' * is_off}."]


def _units(result: RunData) -> list[str]:
    if (units := result.units).empty or not units.peak_mw.max() > 1e-6:
        return []
    said = (
        f"{counted(len(units), 'grid-forming unit')} {'gives' if len(units) == 1 else 'give'} up "
        f"to {power_text(units.peak_mw.max())}{' each' * (len(units) > 1)} beside the dispatch"
    )
    if len(limited := units[units.limited_s > 0]):
        where = listing(called(result, bus) for bus in limited.bus.unique())
        said += f", and at {where} a limit binds for up to {limited.limited_s.max():.3g} s"
    return [f"{said}."]


def _storage(result: RunData) -> list[str]:
    states, lines = (("emptied_s", "runs empty"), ("filled_s", "is full")), []
    for buses, (column, state) in product((result.controllers, result.units), states):
        if column in buses and len(stopped := buses.dropna(subset=column).sort_values(column)):
            times = zip(stopped.bus, stopped[column], strict=True)
            told = (f"{called(result, bus)} at {time_s:.3g} s" for bus, time_s in times)
            lines.append(f"The storage {state} at {listing(told)}.")
    return lines


def _uncontrolled(alone: dict[str, Any] | None) -> list[str]:
    if not alone:
        return []
    outcome = "stays in the band"
    if (past_hz := alone["max_violation_hz"] or 0.0) > ROUNDING_HZ:
        outcome = f"leaves the band by {_hertz(past_hz)}"
    elif alone.get("dead_buses"):
        outcome = "is lost at a protected bus"
    elif alone.get("unsettled") or alone["status"] != "complete":
        outcome = "has not yet left the band"
    if broken := alone.get("limits_broken"):
        outcome += f", and breaks the limit on {' and '.join(LIMITS[key][0] for key in broken)}"
    if alone.get("shed_mw"):
        outcome += f", and {power_text(alone['shed_mw'])} of load is shed"
    if alone["status"] != "complete":
        outcome += f" (that run ends {alone['status']})"
    elif alone.get("unsettled"):
        outcome += f" ({_joined(alone['unsettled'])})"
    return [f"Without control, frequency {outcome}."]
