"""How much storage a grid needs, by each scheme."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import inf, nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, counted, suggestion
from pmpc.basics.progress import progress_bar
from pmpc.results.data import UNFINISHED, SizeData
from pmpc.scenario.control import Control
from pmpc.scenario.scenario import Scenario, ScenarioSource, load_scenario, self_contained
from pmpc.scenario.system import system_of
from pmpc.scenario.trips import GeneratorTrip
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import resolve
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import Store
from pmpc.study.points import Row, each_trip, trip_note
from pmpc.study.sizing.candidates import FORESIGHT, NONE, SCHEMES, RatingShares
from pmpc.study.sizing.runner import Runner
from pmpc.study.sizing.search import Asking, Found, Search, Trial

_OWN_EVENT = "the scenario's event"
_BOUND_EVENTS = 3  # the most severe; the largest of their bounds is a bound for all
_BLANK = dict.fromkeys(("rating_mw", "total_mw", "energy_mwh"), nan) | dict.fromkeys(
    ("event", "status", "reason", "settings"), ""
)


def size(
    scenario: ScenarioSource,
    *,
    trips: bool = False,
    schemes: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> SizeData:
    """The least rating, and its energy, at which each of `schemes` holds the band.

    That is for the scenario's event or, with `trips`, for the loss of each machine. Runs go to
    `jobs` processes or to a Dask `scheduler`, and with `out` they are kept there and not run again.
    Ctrl-C returns the schemes that are finished.
    """
    chosen, base = _schemes(schemes), load_scenario(scenario)
    setup, pooling = resolve(base), pool_for(jobs, scheduler)
    events = {_OWN_EVENT: dict[str, Any]()}
    if trips:
        events = {
            f"trip of {shown['trip_bus']} id {shown['trip_id']}": made
            for shown, made in each_trip(base, GeneratorTrip)
        }
    notes, rows = [trip_note(base, GeneratorTrip)] * trips, dict[str, Row]()
    store = Store(None if out is None else Path(out, "points"))
    with pooling as pool, progress_bar(0, "size", "run", progress) as bar:
        shares = RatingShares(setup.scenario, setup.system.network)
        runner = Runner(self_contained(base, {}), shares, events, pool, store, bar)
        with suppress(KeyboardInterrupt):
            needy, said = _needing_input(runner)
            notes += said + _advice(setup.scenario.control, chosen) * bool(needy)
            rows.update(_sized(setup.scenario.control, runner, chosen, needy))

    table = pd.DataFrame(
        [{"scheme": each} | _BLANK | rows.get(each, {"status": "not run"}) for each in chosen]
    )
    table["total_mw"] = table.rating_mw * runner.devices.total
    partial = len(rows) < len(chosen)
    if runner.resumed:
        notes.append(f"Took {counted(runner.resumed, 'run')} from the folder.")
    summary = {
        "name": base.name,
        "status": "partial" if partial else "complete",
        "partial": partial,
        "message": f"interrupted after {len(rows)} of {len(chosen)} schemes" if partial else "",
        "devices": len(runner.devices.shares),
        "events": list(events),
        "notes": notes,
        **provenance(setup),
    }
    return SizeData(summary, table, pd.DataFrame(runner.log))


def _schemes(given: Sequence[str] | None) -> list[str]:
    named = [given] if isinstance(given, str) else given or SCHEMES
    for name in (name for name in named if name not in SCHEMES):
        raise InputError(f"no scheme is called '{name}'; {suggestion(str(name), SCHEMES)}")
    return [each for each in SCHEMES if each in named]


def _advice(control: Control, chosen: list[str]) -> list[str]:
    if control.horizon_s is not None or not {"centralized", "distributed"} & set(chosen):
        return []
    return [
        f"The controller looks {control.horizon_steps * control.step_s:g} s ahead. One that "
        "sees the nadir coming, as with control.horizon_s = 1.5, may need far less."
    ]


def _sized(
    control: Control, runner: Runner, chosen: list[str], needy: dict[str, Row]
) -> Iterator[tuple[str, Row]]:
    """Each scheme's row, as it finishes."""
    if not needy:
        nothing = {"rating_mw": 0.0, "energy_mwh": 0.0, "status": "not needed"}
        yield from dict.fromkeys(chosen, nothing).items()
        return
    devices, events = runner.devices, list(needy)
    worst_bus = needy[events[0]].get("worst_bus", control.protected[0])
    falls = {row.get("falls", True) for row in needy.values()}
    scale_mw = _event_mw(runner.scenario(Trial(NONE, 0, events[0]))) / devices.total

    def search(scheme: str) -> Asking[Row]:
        if scheme == "foresight":
            return _bound(events)
        return _searched(Search(devices.candidates(scheme, worst_bus, falls), events, scale_mw))

    searches = {scheme: search(scheme) for scheme in chosen}
    asked = {scheme: next(search) for scheme, search in searches.items()}
    while asked:
        answers = iter(runner.answer([trial for trials in asked.values() for trial in trials]))
        for scheme, trials in list(asked.items()):
            try:
                asked[scheme] = searches[scheme].send([next(answers) for _ in trials])
            except StopIteration as end:
                del asked[scheme]
                yield scheme, end.value


def _needing_input(runner: Runner) -> tuple[dict[str, Row], list[str]]:
    """The events that leave the band without storage, worst first, and notes."""
    runs = runner.answer([Trial(NONE, 0, event) for event in runner.events])
    alone = dict(zip(runner.events, runs, strict=True))
    if not (valid := {event: row for event, row in alone.items() if row["status"] != "refused"}):
        raise InputError(runs[0]["reason"])
    notes = [f"Left out the {e}: {row['reason']}." for e, row in alone.items() if e not in valid]
    needy = [(event, row) for event, row in valid.items() if not row.get("holds")]
    if calm := len(valid) - len(needy):
        notes.append(f"The grid holds {calm} of {counted(len(valid), 'event')} with no input.")
    return dict(sorted(needy, key=lambda each: -each[1].get("max_violation_hz", 0))), notes


def _event_mw(scenario: Scenario) -> float:
    """The most power that the event takes or adds, or else a hundredth of all."""
    system = system_of(scenario)
    first, times_s = system.network, np.linspace(0, scenario.simulation.duration_s, 200)
    lost = [
        abs(stage.network.injection_pu.sum() - first.injection_pu.sum()) for stage in system.stages
    ]
    power = np.abs(system.schedule.total(times_s)).max() + max(lost, default=0)
    return float(first.base_mva * (power or np.abs(first.injection_pu).sum() / 100 or 1))


def _searched(search: Search) -> Asking[Row]:
    found: Found = yield from search.run()
    if found.candidate is None:
        [closest] = found.runs
        if closest["status"] in UNFINISHED:
            return {"status": closest["status"], "reason": closest["reason"], "event": found.event}
        how = closest["reason"] or f"it passes the band by {closest['max_violation_hz']:.2g} Hz"
        which = "with no limit at all" if found.rating_mw == inf else f"at {found.rating_mw:g} MW"
        reason = f"every rating and setting tried fails; {which}, {how}"
        return {"status": "no rating holds", "event": found.event, "reason": reason}
    fallbacks = sum(run["fallback_steps"] for run in found.runs)
    return {
        "rating_mw": found.rating_mw,
        "energy_mwh": max(run["energy_mwh"] for run in found.runs),
        "event": found.event,
        "status": "holds",
        "reason": f"it falls back at {counted(fallbacks, 'step')}" * bool(fallbacks),
        "settings": found.candidate.settings,
    }


def _bound(events: list[str]) -> Asking[Row]:
    rows = yield [Trial(FORESIGHT, nan, event) for event in events[:_BOUND_EVENTS]]
    event, row = max(zip(events, rows, strict=False), key=lambda pair: pair[1].get("rating_mw", -1))
    if row["status"] != "complete":
        return {"event": event, "status": row["status"], "reason": row["reason"]}
    figures = {key: row[key] for key in ("rating_mw", "energy_mwh")}
    return figures | {"event": event, "status": "bound", "settings": row["reason"]}
