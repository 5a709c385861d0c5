"""How much storage a grid needs, by each scheme."""

import os
from collections.abc import Sequence
from contextlib import suppress
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmpc.basics.errors import InputError, PmpcError, counted, suggestion
from pmpc.basics.progress import progress_bar
from pmpc.results.data import UNFINISHED, SizeData
from pmpc.scenario.scenario import Scenario, ScenarioSource, load_scenario, self_contained
from pmpc.scenario.setup import Setup, resolve
from pmpc.scenario.trips import GeneratorTrip
from pmpc.simulation.run import provenance
from pmpc.study.candidates import SCHEMES, Candidate, Devices
from pmpc.study.engine import Store, work
from pmpc.study.points import Fingerprinter, Point, Row, each_trip, trip_note
from pmpc.study.pools import Pool, pool_for
from pmpc.study.search import Asking, Found, Search, Trial
from pmpc.study.trials import trial_rows

_OWN_EVENT = "the scenario's event"
_NONE, _FORESIGHT = Candidate("none"), Candidate("foresight")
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
        runner = _Runner(self_contained(base, {}), Devices(setup), events, pool, store, bar)
        with suppress(KeyboardInterrupt):
            _size(setup, runner, chosen, rows, notes)

    table = pd.DataFrame(
        [{"scheme": each} | _BLANK | rows.get(each, {"status": "not run"}) for each in chosen]
    )
    table["total_mw"] = table.rating_mw * runner.devices.total
    partial = len(rows) < len(chosen)
    summary = {
        "name": base.name,
        "status": "partial" if partial else "complete",
        "partial": partial,
        "message": f"interrupted after {len(rows)} of {len(chosen)} schemes" if partial else "",
        "devices": len(runner.devices.shares),
        "events": list(events),
        "notes": notes
        + [f"Took {counted(runner.resumed, 'run')} from the folder."] * bool(runner.resumed),
        **provenance(setup),
    }
    return SizeData(summary, table, pd.DataFrame(runner.log))


def _schemes(given: Sequence[str] | None) -> list[str]:
    named = [given] if isinstance(given, str) else given or SCHEMES
    for name in (name for name in named if name not in SCHEMES):
        raise InputError(f"no scheme is called '{name}'; {suggestion(str(name), SCHEMES)}")
    return [each for each in SCHEMES if each in named]


def _size(
    setup: Setup, runner: "_Runner", chosen: list[str], rows: dict[str, Row], notes: list[str]
) -> None:
    """Fills `rows` in as each scheme finishes. Adds to `notes`."""
    alone = dict(
        zip(runner.events, runner.answer([Trial(_NONE, 0, e) for e in runner.events]), strict=True)
    )
    if not (valid := {e: row for e, row in alone.items() if row["status"] != "refused"}):
        raise InputError(next(iter(alone.values()))["reason"])
    notes += [f"Left out the {e}: {row['reason']}." for e, row in alone.items() if e not in valid]
    needy = sorted(
        (e for e in valid if not valid[e].get("holds")),
        key=lambda e: -valid[e].get("max_violation_hz", 0),
    )
    if calm := len(valid) - len(needy):
        notes.append(f"The grid holds {calm} of {counted(len(valid), 'event')} with no input.")
    if not needy:
        rows |= {
            each: {"rating_mw": 0.0, "energy_mwh": 0.0, "status": "not needed"} for each in chosen
        }
        return

    devices, worst_bus = (
        runner.devices,
        valid[needy[0]].get("worst_bus", setup.scenario.control.protected[0]),
    )
    shares = [max(-low, high) for low, high in devices.shares.values()]
    scale_mw = _event_mw(resolve(runner.scenario(Trial(_NONE, 0, needy[0])))) / devices.total
    searches = {
        scheme: _bound(needy)
        if scheme == "foresight"
        else _searched(Search(devices.candidates(scheme, worst_bus), needy, scale_mw, shares))
        for scheme in chosen
    }
    asked = {scheme: next(search) for scheme, search in searches.items()}
    while asked:
        answers = iter(runner.answer([trial for trials in asked.values() for trial in trials]))
        for scheme, trials in list(asked.items()):
            try:
                asked[scheme] = searches[scheme].send([next(answers) for _ in trials])
            except StopIteration as end:
                rows[scheme] = end.value
                del asked[scheme]


def _event_mw(setup: Setup) -> float:
    """The most power that the event takes or adds, or else a hundredth of all."""
    first, times_s = setup.network, np.linspace(0, setup.scenario.simulation.duration_s, 200)
    lost = [
        abs(stage.network.injection_pu.sum() - first.injection_pu.sum()) for stage in setup.stages
    ]
    power = np.abs(setup.schedule.total(times_s)).max() + max(lost, default=0)
    return float(first.base_mva * (power or np.abs(first.injection_pu).sum() / 100 or 1))


def _searched(search: Search) -> Asking[Row]:
    found: Found = yield from search.run()
    if found.candidate is None:
        [closest] = found.runs
        if closest["status"] in UNFINISHED:
            return {"status": closest["status"], "reason": closest["reason"], "event": found.event}
        how = closest["reason"] or f"it passes the band by {closest['max_violation_hz']:.2g} Hz"
        return {
            "status": "no rating holds",
            "event": found.event,
            "reason": f"at every rating and setting tried; in one, {how}",
        }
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
    rows = yield [Trial(_FORESIGHT, nan, event) for event in events[:_BOUND_EVENTS]]
    event, row = max(zip(events, rows, strict=False), key=lambda pair: pair[1].get("rating_mw", -1))
    if row["status"] != "complete":
        return {"event": event, "status": row["status"], "reason": row["reason"]}
    figures = {key: row[key] for key in ("rating_mw", "energy_mwh")}
    return figures | {"event": event, "status": "bound", "settings": row["reason"]}


class _Runner:
    """Answers trials from the folder, from memory, or by a run."""

    def __init__(
        self,
        base: Scenario,
        devices: Devices,
        events: dict[str, Row],
        pool: Pool,
        store: Store,
        bar: Any,
    ) -> None:
        self._base, self.devices, self.events = base, devices, events
        self._pool, self._store, self._bar, self._printer = pool, store, bar, Fingerprinter()
        self._known: dict[str, Row] = {}
        self.log: list[Row] = []
        self.resumed = 0

    def scenario(self, trial: Trial) -> Scenario:
        own = (
            {}
            if trial.candidate is _FORESIGHT
            else self.devices.changes(trial.candidate, trial.rating_mw)
        )
        return self._base.replace(self.events[trial.event] | own)

    def answer(self, trials: list[Trial]) -> list[Row]:
        keys, pending, fresh = [], dict[str, Point](), dict[str, Trial]()
        for trial in trials:
            study = {
                "own": len(self._base.response),
                "whole": trial.candidate is _NONE,
                "bound": trial.candidate is _FORESIGHT,
            }
            scenario = self.scenario(trial)
            keys.append(key := self._printer(scenario, study))
            if key not in self._known and fresh.setdefault(key, trial) is trial:
                if (kept := self._store.read(key)) is None:
                    pending[key] = Point(study, scenario, "", key)
                else:
                    self._known[key], self.resumed = kept[0], self.resumed + 1
        self._bar.total = (self._bar.total or 0) + len(pending)
        calls = [(point, (trial_rows, point.scenario, point.values)) for point in pending.values()]
        for point, [row] in work(calls, self._pool, self._store):
            self._known[point.fingerprint] = row
            self._bar.update()
        if not pending.keys() <= self._known.keys():
            raise KeyboardInterrupt
        for key, (candidate, rating_mw, event) in fresh.items():
            row = self._known[key]
            if row["status"] == "crashed":
                raise PmpcError(f"a run has crashed, so the search cannot go on: {row['reason']}")
            if candidate is not _FORESIGHT:
                place = {
                    "scheme": candidate.scheme,
                    "settings": candidate.settings,
                    "rating_mw": float(rating_mw),
                    "event": event,
                }
                self.log.append(
                    place
                    | {
                        "holds": bool(row.get("holds")),
                        "status": row["status"],
                        "reason": row["reason"],
                    }
                )
        return [self._known[key] for key in keys]
