"""How much storage a grid needs, by each scheme."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from math import inf, nan
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, counted, listing, suggestion
from pmpc.basics.progress import progress_bar
from pmpc.results.data import UNFINISHED, SizeData
from pmpc.scenario.scenario import ScenarioSource, load_scenario
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import resolve
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import Store
from pmpc.study.outages import Outages
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import FORESIGHT, SCHEMES, UNITS, RatingShares, tunings
from pmpc.study.sizing.events import Event, event_mw, events_of
from pmpc.study.sizing.runner import Runner
from pmpc.study.sizing.search import Asking, Found, Search, Trial
from pmpc.study.sizing.trials import SEEDS, is_noisy

_CONDENSER_SCALE = 4  # MVA for each MW of the event, as it gives only what its inertia holds
_BOUND_EVENTS = 3  # the most severe; the largest of their bounds is a bound for all
_BLANK: Row = {
    **dict.fromkeys(("rating_mw", "total_mw", "energy_mwh"), nan),
    **dict.fromkeys(("event", "status", "reason", "settings"), ""),
    **dict.fromkeys(("energy_s", "lasting_mw", "lasting_at_s"), nan),
    "binding": "",
    "worst_rocof_hz_per_s": nan,
    "droop_pu": nan,
}


def size(
    scenario: ScenarioSource,
    *,
    trips: bool = False,
    vary: Mapping[str, Sequence[Any]] | None = None,
    schemes: Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    infeeds: bool = False,
) -> SizeData:
    """The least rating, and its energy, at which each of `schemes` keeps the band and the limits
    for good.

    That is for the scenario's event or, with `trips` and `infeeds`, for the loss of each machine
    and each other source, and for every combination of the values in `vary`. Runs go to `jobs`
    processes or to a Dask `scheduler`, and with `out` they are kept there and not run again. Ctrl-C
    returns the schemes that are finished.
    """
    chosen, base = _schemes(schemes), load_scenario(scenario)
    setup, pooling = resolve(base), pool_for(jobs, scheduler)
    outages, shares = Outages(trips, infeeds), RatingShares(base, setup.system.network)
    events = events_of(base, outages, vary or {})
    notes, rows = outages.notes(base), dict[str, Row]()
    store, warnings = Store(None if out is None else Path(out, "points")), list[str]()
    with pooling as pool, progress_bar(0, "size", "run", progress) as bar:
        runner = Runner(shares, events, pool, store, bar)
        with suppress(KeyboardInterrupt):
            alone = runner.without_storage()
            needy, (said, warnings) = _needing_input(alone), _remarks(events, alone)
            notes += said
            rows.update(_sized(runner, chosen, needy))

    table = pd.DataFrame(
        [{"scheme": each} | _BLANK | rows.get(each, {"status": "not run"}) for each in chosen]
    )
    table["total_mw"] = table.rating_mw * runner.devices.total
    for key in vary or {}:
        table[key] = [_cell(events[e].values[key]) if e else None for e in table.event]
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
        "warnings": list(dict.fromkeys([*warnings, *outages.warnings(base), *setup.warnings])),
    }
    return SizeData(summary, table, pd.DataFrame(runner.log))


def _schemes(given: Sequence[str] | None) -> list[str]:
    named = [given] if isinstance(given, str) else given or SCHEMES
    known = (*SCHEMES, *UNITS)
    for name in (name for name in named if name not in known):
        raise InputError(f"no scheme is called '{name}'; {suggestion(str(name), known)}")
    return [each for each in known if each in named]


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _sized(runner: Runner, chosen: list[str], needy: dict[str, Row]) -> Iterator[tuple[str, Row]]:
    """Each scheme's row, as it finishes."""
    if not needy:
        nothing = {"rating_mw": 0.0, "energy_mwh": 0.0, "status": "not needed"}
        yield from dict.fromkeys(chosen, nothing).items()
        return
    for event, reason in ((e, row["hopeless"]) for e, row in needy.items() if row.get("hopeless")):
        hopeless = {"event": event, "status": "no rating holds", "reason": reason}
        yield from dict.fromkeys(chosen, hopeless).items()
        return
    devices, events = runner.devices, list(needy)
    worst = runner.events[events[0]].scenario
    worst_bus = needy[events[0]].get("worst_bus", worst.control.protected[0])
    falls = {row.get("falls", True) for row in needy.values()}
    scale_mw = event_mw(worst) / devices.total

    def search(scheme: str) -> Asking[Row]:
        if scheme == "foresight":
            return _bound(events)
        candidates = (
            tunings([event.scenario for event in runner.events.values()])
            if scheme == "tuned"
            else devices.candidates(scheme, worst_bus, falls)
        )
        scale = _CONDENSER_SCALE if scheme == "condenser" else 1
        return _searched(Search(candidates, events, scale * scale_mw))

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


def _needing_input(alone: dict[str, Row]) -> dict[str, Row]:
    """The events that are not safe without storage, worst first."""
    if all(row["status"] == "refused" for row in alone.values()):
        raise InputError(next(iter(alone.values()))["reason"])
    needy = [(e, row) for e, row in alone.items() if row["status"] != "refused"]
    needy = [(event, row) for event, row in needy if not row.get("holds")]
    return dict(sorted(needy, key=lambda each: -each[1].get("max_violation_hz", 0)))


def _remarks(events: dict[str, Event], alone: dict[str, Row]) -> tuple[list[str], list[str]]:
    """Notes, and warnings of what the ratings do not cover."""
    refused = {event: row["reason"] for event, row in alone.items() if row["status"] == "refused"}
    notes = [f"Left out {event}: {reason}." for event, reason in refused.items()]
    warnings = []
    if refused:
        warnings.append(f"The ratings leave out {counted(len(refused), 'event')} that cannot run.")
    if calm := sum(bool(row.get("holds")) for row in alone.values()):
        valid = counted(len(alone) - len(refused), "event")
        notes.append(f"The grid holds {calm} of {valid} with no input.")
    if any(is_noisy(event.scenario) for event in events.values()):
        notes.append(f"With noise, a rating holds on {SEEDS} seeds, with room for others.")
    if not all(row.get("ends", True) for row in alone.values()):
        warnings.append("A disturbance does not end, so it counts for twice the run's duration.")
    warnings += dict.fromkeys(said for row in alone.values() for said in row.get("unstable", ()))
    for event, row in alone.items():
        if (lost := row.get("lost")) and not row.get("holds"):
            warnings.append(
                f"In {event}, the device at bus {listing(lost)} is lost, and the others must do "
                "without it. If it outlives the machine beside it, set control.devices_stay."
            )
            break
    return notes, warnings


def _searched(search: Search) -> Asking[Row]:
    found: Found = yield from search.run()
    if found.candidate is None:
        [closest] = found.runs
        if closest["status"] in UNFINISHED:
            return {"status": closest["status"], "reason": closest["reason"], "event": found.event}
        which = "with no limit at all" if found.rating_mw == inf else f"at {found.rating_mw:g} MW"
        reason = f"every rating and setting tried fails; {which}, {closest['reason']}"
        failure = {"event": found.event, "reason": reason, "binding": closest.get("binding", "")}
        return failure | {"status": "no rating holds"}
    hungriest = max(found.runs, key=lambda run: run["energy_mwh"])
    longest = max(found.runs, key=lambda run: run["lasting_mw"])
    fallbacks = sum(run["fallback_steps"] for run in found.runs)
    return {
        "rating_mw": found.rating_mw,
        "energy_mwh": hungriest["energy_mwh"],
        "energy_s": hungriest["energy_s"],
        "lasting_mw": round(longest["lasting_mw"], 6),
        "lasting_at_s": longest["followed_s"],
        "event": found.event,
        "status": "holds",
        "reason": f"it falls back at {counted(fallbacks, 'step')}" * bool(fallbacks),
        "settings": found.candidate.settings,
        "binding": found.binding,
        "droop_pu": found.candidate.unit.get("droop_pu", nan),
        "worst_rocof_hz_per_s": max((run["worst_rocof_hz_per_s"] for run in found.runs), key=abs),
    }


def _bound(events: list[str]) -> Asking[Row]:
    rows = yield [Trial(FORESIGHT, nan, event) for event in events[:_BOUND_EVENTS]]
    event, row = max(zip(events, rows, strict=False), key=lambda pair: pair[1].get("rating_mw", -1))
    if row["status"] != "complete":
        return {"event": event, "status": row["status"], "reason": row["reason"]}
    figures = {key: row[key] for key in ("rating_mw", "energy_mwh", "energy_s")}
    return figures | {
        "event": event,
        "status": "bound",
        "settings": row["reason"],
        "binding": row["binding"],
    }
