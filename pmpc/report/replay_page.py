"""What the report of a replay says."""

from pmpc.basics.errors import counted
from pmpc.basics.units import power_text
from pmpc.report.page import Page, PageTable, Section, Tone, assumptions, cautions
from pmpc.results.data import ReplayData

_DEVICES = {
    "bus": ("bus", "d"),
    "first_s": ("first command, s", ".2f"),
    "peak_mw": ("peak, MW", ",.4g"),
    "energy_mwh": ("energy, MWh", ",.3g"),
    "nadir_hz": ("lowest estimate, Hz", "+.3f"),
    "zenith_hz": ("highest, Hz", "+.3f"),
    "measured_delay_s": ("measured delay, s", ".3f"),
}
_OPEN_LOOP = (
    "The recorded grid does not respond to these commands, so they do not show whether the band "
    "would have held."
)


def replay_page(result: ReplayData) -> Page:
    summary, devices = result.summary, result.controllers
    span = f"{summary['simulated_s']:g} s of the recording"
    verdict = [f"Over {span}, the controller gives no command."]
    if summary["peak_mw"]:
        peak, first_s = power_text(summary["peak_mw"]), devices.first_s.min()
        verdict = [
            f"Over {span}, the controller acts from {first_s:g} s, with up to {peak} in all."
        ]
    if summary["missing_readings"]:
        verdict.append(f"It skips {counted(summary['missing_readings'], 'reading')}.")
    if summary["fallback_steps"]:
        steps = counted(summary["fallback_steps"], "step")
        verdict.append(f"It falls back at {steps}; see fallbacks.csv.")
    tone: Tone = "mixed" if summary["fallback_steps"] or summary["warnings"] else "good"
    table = PageTable.of(devices, _DEVICES, "controllers.csv")
    sections = [Section("Commands", figure="replay", table=table), assumptions(summary)]
    title = f"Replay: {summary['name']}"
    return Page(title, tone, [*verdict, _OPEN_LOOP], sections, cautions(summary))
