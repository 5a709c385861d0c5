"""What the report of the margins says."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pmpc.basics.errors import listing
from pmpc.report.page import Page, Section, Table, Tone, assumptions, cautions
from pmpc.results.data import MarginsData

_MODE = {
    "case": ("case", ""),
    "stable": ("stable", ""),
    "growth_per_s": ("growth, 1/s", "+.3f"),
    "frequency_hz": ("at, Hz", ".2f"),
}
_ROOM = {
    "later_ms": ("later, ms", ".0f"),
    "sooner_ms": ("sooner, ms", ".0f"),
    "gain": ("gain", ".2f"),
}
_LOCAL = "This is a local check and no proof: it leaves out limits, dead bands and large swings."
_METHOD = (
    "The growth is that of the least damped mode, while every band binds. The devices may be later "
    "or sooner than they are by the times shown, or give the gain times their power, each alone. "
    "The search ends at 500 ms later, at no delay, and at a gain of 10."
)
_THEOREM = (
    "With exact meters and inputs that act at once, the loop needs no margins: its stability "
    "follows from the theorem of Zhang and Cortés, whose conditions the audit of `pmpc run` checks."
)
_SHARING = (
    "With exact meters and inputs that act at once, no margins are worked out. The theorem of "
    "Zhang and Cortés does not rule out that devices which share their work hunt; `pmpc run` "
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
        later_ms=1e3 * table.later_s.where(table.stable),
        sooner_ms=1e3 * table.sooner_s.where(table.stable),
    )
    listed = Table.of(shown, _MODE | _ROOM if closed else _MODE, "margins.csv")
    sections = [
        Section("Margins", _METHOD, table=listed) if closed else Section("Cases", table=listed),
        Section("Modes", figure="modes", in_terminal=False),
        *[Section("Delay and lag", _TIMING, figure="timing", in_terminal=False)] * closed,
        assumptions(summary),
    ]
    return Page(
        f"Margins: {summary['name']}", tone, [*verdict, _LOCAL], sections, cautions(summary)
    )


def _verdict(table: pd.DataFrame, closed: bool) -> tuple[Tone, list[str]]:
    what = "The loop" if closed else "Without control, the grid"
    worst: Any = table.loc[table.growth_per_s.idxmax()]
    if not table.stable.all():
        unstable = table.case[~table.stable]
        where = f"in {len(unstable)} of {len(table)} cases: {listing(unstable)}"
        return "bad", [
            f"{what} is unstable {where}." if len(table) > 1 else f"{what} is unstable.",
            f"A mode of {worst.frequency_hz:.2g} Hz grows by {worst.growth_per_s:.2g} /s.",
        ]
    every = {1: "", 2: " in both cases"}.get(len(table), f" in all {len(table)} cases")
    lines = [f"{what} is stable{every}."]
    if closed:
        lines.append(
            f"It bears devices {1e3 * table.later_s.min():.0f} ms later or "
            f"{1e3 * table.sooner_s.min():.0f} ms sooner than they are, or "
            f"{table.gain.min():.3g} times their power."
        )
    return "good", lines


def _on_lag(timing: pd.DataFrame, summary: Mapping[str, Any]) -> list[str]:
    """From the map, at the delay that is nearest to the devices' own."""
    apart_s = (timing.delay_s - summary["delay_s"]).abs()
    lags_s = timing.lag_s[(apart_s == apart_s.min()) & ~timing.stable]
    if lags_s.empty:
        return []
    nearest_s = lags_s[(lags_s - summary["lag_s"]).abs().idxmin()]
    return [
        f"It is unstable if their lag is {1e3 * nearest_s:.0f} ms, in place of "
        f"{1e3 * summary['lag_s']:.0f}."
    ]
