"""What the report of the margins says."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmpc.basics.errors import listing
from pmpc.network.linear.modes import Mode
from pmpc.report.page import Page, PageTable, Section, Tone, assumptions, cautions
from pmpc.results.data import MarginsData

_MODE = {
    "case": ("case", ""),
    "stable": ("stable", ""),
    "growth_per_s": ("growth, 1/s", "+.3f"),
    "frequency_hz": ("frequency, Hz", ".2f"),
    "damping_ratio": ("damping ratio", ".1%"),
}
_ROOM = {
    "later_ms": ("delay margin, ms", ".0f"),
    "sooner_ms": ("less delay, ms", ".0f"),
    "gain": ("gain margin", ".2f"),
}
_LOCAL = (
    "This is a small-signal check and no proof: it leaves out limits, dead bands and large "
    "deviations."
)
_METHOD = (
    "Each row gives the least damped mode while every band is active. The loop stays stable if the "
    "devices' delay is longer by the delay margin, or shorter by the next column, or if their "
    "power is multiplied by the gain margin. The search stops at 500 ms more delay, at no delay, "
    "and at a gain of 10."
)
_THEOREM = (
    "With exact meters and inputs that act at once, the loop needs no margins: its stability "
    "follows from the theorem of Zhang and Cortés, whose conditions the audit of `pmpc run` checks."
)
_SHARING = (
    "With exact meters and inputs that act at once, no margins are worked out. The theorem of "
    "Zhang and Cortés does not rule out hunting between devices that share power; `pmpc run` "
    "shows that, given 15 s or more."
)
_TIMING = "With the controller as it is, and devices other than those that it was designed for."


def margins_page(result: MarginsData) -> Page:
    summary, table = result.summary, result.margins
    closed = summary["loop"] == "closed"
    tone, verdict = _verdict(table, closed)
    if closed:
        verdict += _on_lag(result.timing, summary) if table.stable.all() else []
    elif (control := summary["scenario"]["control"])["scheme"] != "none":
        verdict.append(_SHARING if control["sharing"] else _THEOREM)
    shown = table.assign(
        stable=table.stable.map({True: "yes", False: "no"}),
        damping_ratio=[_mode(row).damping_ratio for row in table.itertuples()],
        later_ms=1e3 * table.later_s.where(table.stable),
        sooner_ms=1e3 * table.sooner_s.where(table.stable),
    )
    listed = PageTable.of(shown, _MODE | _ROOM if closed else _MODE, "margins.csv")
    sections = [
        Section("Margins", _METHOD, table=listed) if closed else Section("Cases", table=listed),
        Section("Modes", figure="modes", in_terminal=False),
        *[Section("Delay and lag", _TIMING, figure="timing", in_terminal=False)] * closed,
        assumptions(summary),
    ]
    return Page(
        f"Margins: {summary['name']}", tone, [*verdict, _LOCAL], sections, cautions(summary)
    )


def _mode(row: Any) -> Mode:
    return Mode(row.growth_per_s, row.frequency_hz)


def _verdict(table: pd.DataFrame, closed: bool) -> tuple[Tone, list[str]]:
    what = "The loop" if closed else "Without control, the grid"
    worst: Any = table.loc[table.growth_per_s.idxmax()]
    if not table.stable.all():
        unstable = table.case[~table.stable]
        where = f"in {len(unstable)} of {len(table)} cases: {listing(unstable)}"
        return "bad", [
            f"{what} is unstable {where}." if len(table) > 1 else f"{what} is unstable.",
            f"In the worst case, {_mode(worst)}.",
        ]
    every = {1: "", 2: " in both cases"}.get(len(table), f" in all {len(table)} cases")
    lines = [f"{what} is stable{every}."]
    if closed:
        lines.append(
            f"Its delay margin is {1e3 * table.later_s.min():.0f} ms, and its gain margin is "
            f"{table.gain.min():.3g}. It also stays stable with "
            f"{1e3 * table.sooner_s.min():.0f} ms less delay."
        )
    return "good", lines


def _on_lag(timing: pd.DataFrame, summary: Mapping[str, Any]) -> list[str]:
    """A sentence on the nearest lag that makes the loop unstable, if there is one. It is read from
    the stability map `timing`, at the delay that is nearest to the devices' own."""
    apart_s = (timing.delay_s - summary["delay_s"]).abs()
    lags_s = timing.lag_s[(apart_s == apart_s.min()) & ~timing.stable]
    if lags_s.empty:
        return []
    nearest_s = lags_s[(lags_s - summary["lag_s"]).abs().idxmin()]
    return [
        f"It is unstable if the devices' lag is {1e3 * nearest_s:.0f} ms, in place of "
        f"{1e3 * summary['lag_s']:.0f}."
    ]
