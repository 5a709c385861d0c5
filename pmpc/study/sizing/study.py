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
from pmpc.scenario.scenario import Scenario, ScenarioSource, describe, load_scenario
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import PointCache
from pmpc.study.outages import Outages
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import FORESIGHT, SCHEMES, UNITS, RatingShares, tunings
from pmpc.study.sizing.events import event_mw, events_of
from pmpc.study.sizing.runner import Runner
from pmpc.study.sizing.search import Asking, Found, Trial, covering
from pmpc.study.sizing.trials import SEEDS, has_noise, is_noisy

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
    snapshots: bool = False,
    largest: int | None = None,
    sites: Sequence[int | str] | None = None,
) -> SizeData:
    """Find the least power rating of storage, and its energy, that each control scheme needs.

    A rating must keep frequency within the safe band and the limits, also after the scenario's
    duration ends. By default, it is sized for the scenario's own event.

    Args:
        scenario: A `Scenario`, the path of a TOML file, or the name of a bundled scenario.
        trips: Whether to size for the loss of each machine.
        vary: Lists of values by dotted key. The rating must cover every combination.
        schemes: The schemes to size. The default is "centralized", "distributed", "barrier",
            "droop", "relay" (fast frequency response), "foresight" (a lower bound) and "tuned".
            "grid-forming" and "condenser" are sized only if listed.
        out: A folder that keeps finished runs, so that a rerun does not repeat them.
        jobs: The number of local processes; by default, one for each core.
        scheduler: The address of a Dask scheduler, to use instead of `jobs`.
        progress: Whether to show a progress bar.
        infeeds: Whether to size for the loss of each source that is not a machine.
        snapshots: Whether the rating must cover each snapshot of the grid's dispatch.
        largest: Include only this many of the largest losses, in each snapshot.
        sites: Buses, by number or name. A single device is sized at each of them in turn.

    Returns:
        A `SizeResult`. Its table `size` has one row for each scheme and site, and `trials` one for
        each run of the search. After Ctrl-C, it holds the schemes that are finished.

    Example:
        >>> scenario = pmpc.Scenario(
        ...     network={"case": "ieee9"},
        ...     control={"protected": [2, 3], "margin_hz": 0.005},
        ...     disturbance=[{"kind": "step", "bus": 5, "power_mw": -60, "start_s": 0.5}],
        ...     simulation={"duration_s": 4},
        ... )
        >>> row = pmpc.size(scenario, schemes=["foresight"], jobs=1).size.iloc[0]
        >>> row.status, bool(0 < row.rating_mw < 60)
        ('bound', True)
    """
    chosen, base, pooling = _schemes(schemes), load_scenario(scenario), pool_for(jobs, scheduler)
    outages = Outages(trips, infeeds, snapshots=snapshots, largest=largest)
    studies = [_Sizing(each, outages, vary or {}, chosen) for each in _at_sites(base, sites)]
    store = PointCache(None if out is None else Path(out, "points"))
    with (
        pooling as pool,
        progress_bar(0, "size", "run", progress) as bar,
        suppress(KeyboardInterrupt),
    ):
        for study in studies:
            study.run(Runner(study.shares, study.events, pool, store, bar))

    def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
        for study, table in zip(studies, tables, strict=True) if sites is not None else ():
            table.insert(0, "site", site := study.base.control.with_device[0])
            if names := study.setup.system.sites.names:
                table["site_name"] = names.get(site, "")
        return pd.concat(tables, ignore_index=True)

    first, table = studies[0], joined([study.table() for study in studies])
    done = sum(len(study.rows) for study in studies)
    notes = [note for study in studies for note in study.notes]
    warnings = [said for study in studies for said in study.warnings]
    summary = {
        "name": base.name,
        "status": "partial" if done < len(table) else "complete",
        "partial": done < len(table),
        "message": f"interrupted after {done} of {len(table)} schemes" * (done < len(table)),
        "devices": len(first.shares.shares),
        "events": list(first.events),
        "notes": list(dict.fromkeys(notes)),
        **provenance(first.setup),
        "warnings": list(dict.fromkeys([*warnings, *first.setup.warnings])),
    }
    if snapshots:  # and not that of the first hour
        summary["scenario"]["network"] = describe(base.network)
    return SizeData(summary, table, joined([pd.DataFrame(study.log) for study in studies]))


def _at_sites(base: Scenario, sites: Sequence[int | str] | None) -> list[Scenario]:
    if sites is None:
        return [base]
    if isinstance(sites, str) or not hasattr(sites, "__len__") or not len(sites):
        raise InputError("sites: give a list of one or more buses")
    unset = dict.fromkeys(("control.limit_mw", "control.limit_pu", "control.soft_limit"))
    try:
        found = [base.replace(unset | {"control.controlled": [site]}) for site in sites]
    except InputError as error:
        raise InputError(f"sites: {error}") from None
    return list({each.control.with_device: each for each in found}.values())


class _Sizing:
    """The sizing of the devices at one set of buses."""

    def __init__(
        self,
        base: Scenario,
        outages: Outages,
        vary: Mapping[str, Sequence[Any]],
        schemes: list[str],
    ) -> None:
        self.base, self._schemes = base, schemes
        self._shown = [*vary, *["snapshot"] * outages.snapshots]
        self.events, self._bad_hours = events_of(base, outages, vary)
        scenarios = [event.scenario for event in self.events.values()]
        self.setup = _first_sound(scenarios if outages.snapshots else [base], schemes)
        self.shares = RatingShares(base, self.setup.system.network)
        self.notes, self.warnings = outages.notes(base), outages.warnings(base, scenarios)
        self.rows, self.log = dict[str, Row](), list[Row]()

    def run(self, runner: Runner) -> None:
        self.log = runner.log
        try:
            alone = runner.without_storage()
            unsafe = _needing_input(alone)
            bad = {hour: {"status": "refused", "reason": r} for hour, r in self._bad_hours.items()}
            notes, warnings = _remarks(alone | bad)
            if self._draws_noise():
                notes.append(
                    f"With noise, a rating holds on at least {SEEDS} seeds, with room for others."
                )
            self.notes, self.warnings = self.notes + notes, warnings + self.warnings
            # Other machines run in each hour, beside which a scheme may do harm.
            safe_alone = [
                e for e, row in alone.items() if row.get("holds") and "snapshot" in self._shown
            ]
            self.rows.update(_sized(runner, self._schemes, unsafe, safe_alone))
        finally:
            if runner.resumed:
                self.notes.append(f"Took {counted(runner.resumed, 'run')} from the folder.")

    def _draws_noise(self) -> bool:
        """Whether any run has noise. Meter noise does not count for units, which read no meter."""
        noisy = has_noise if set(self._schemes) <= set(UNITS) else is_noisy
        return any(noisy(event.scenario) for event in self.events.values())

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(
            {"scheme": each} | _BLANK | self.rows.get(each, {"status": "not run"})
            for each in self._schemes
        )
        table["total_mw"] = table.rating_mw * self.shares.total
        for key in self._shown:
            table[key] = [_cell(self.events[e].values[key]) if e else None for e in table.event]
        return table


def _first_sound(scenarios: list[Scenario], schemes: list[str]) -> Setup:
    """The setup that the result describes. A scenario's own scheme, with its regions, need not
    be valid unless that scheme is being sized."""
    if scenarios[0].control.scheme not in schemes:
        scenarios = [*scenarios, scenarios[0].replace({"control.scheme": "none"})]
    for scenario in scenarios[:-1]:
        with suppress(InputError):
            return resolve(scenario)
    return resolve(scenarios[-1])


def _schemes(given: Sequence[str] | None) -> list[str]:
    named = [given] if isinstance(given, str) else given or SCHEMES
    known = (*SCHEMES, *UNITS)
    for name in (name for name in named if name not in known):
        raise InputError(f"no scheme is called '{name}'; {suggestion(str(name), known)}")
    return [each for each in known if each in named]


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _sized(
    runner: Runner, chosen: list[str], unsafe: dict[str, Row], safe_alone: list[str]
) -> Iterator[tuple[str, Row]]:
    """Each scheme's row, as it finishes. The `safe_alone` events need no storage, and come last."""
    if not unsafe:
        nothing = {"rating_mw": 0.0, "energy_mwh": 0.0, "status": "not needed"}
        yield from dict.fromkeys(chosen, nothing).items()
        return
    for event, reason in ((e, row["hopeless"]) for e, row in unsafe.items() if row.get("hopeless")):
        hopeless = {"event": event, "status": "no rating holds", "reason": reason}
        yield from dict.fromkeys(chosen, hopeless).items()
        return
    devices, events = runner.devices, list(unsafe)
    worst = runner.events[events[0]].scenario
    worst_bus = unsafe[events[0]].get("worst_bus", worst.control.protected[0])
    falls = {row.get("falls", True) for row in unsafe.values()}
    scale_mw = event_mw(worst) / devices.total

    scenarios = (event.scenario for event in runner.events.values())
    unlike = {str(describe([e.control, e.device, e.sensor])): e for e in scenarios}

    def search(scheme: str) -> Asking[Row]:
        if scheme == "foresight":
            return _bound(events)
        candidates = (
            tunings(list(unlike.values()))
            if scheme == "tuned"
            else devices.candidates(scheme, worst_bus, falls)
        )
        scale = _CONDENSER_SCALE if scheme == "condenser" else 1
        return _searched(covering(candidates, [*events, *safe_alone], scale * scale_mw))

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
    unsafe = [(e, row) for e, row in alone.items() if row["status"] != "refused"]
    unsafe = [(event, row) for event, row in unsafe if not row.get("holds")]
    return dict(sorted(unsafe, key=lambda each: -each[1].get("max_violation_hz", 0)))


def _remarks(alone: dict[str, Row]) -> tuple[list[str], list[str]]:
    """Notes, and warnings of what the ratings do not cover."""
    refused = {event: row["reason"] for event, row in alone.items() if row["status"] == "refused"}
    notes = [f"Left out {event}: {reason}." for event, reason in refused.items()]
    warnings = []
    if refused:
        warnings.append(f"The ratings leave out {counted(len(refused), 'event')} that cannot run.")
    if safe_alone := sum(bool(row.get("holds")) for row in alone.values()):
        valid = counted(len(alone) - len(refused), "event")
        notes.append(f"The grid holds {safe_alone} of {valid} with no input.")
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


def _searched(search: Asking[Found]) -> Asking[Row]:
    found = yield from search
    if found.candidate is None:
        [closest] = found.runs
        if closest["status"] in UNFINISHED:
            return {"status": closest["status"], "reason": closest["reason"], "event": found.event}
        which = "with no limit at all" if found.rating_mw == inf else f"at {found.rating_mw:g} MW"
        reason = f"every rating and setting tried fails; {which}, {closest['reason']}"
        failure = {"event": found.event, "reason": reason, "binding": closest.get("binding", "")}
        return failure | {"status": "no rating holds"}
    most_energy = max(found.runs, key=lambda run: run["energy_mwh"])
    longest = max(found.runs, key=lambda run: run["lasting_mw"])
    fallbacks = sum(run["fallback_steps"] for run in found.runs)
    return {
        "rating_mw": found.rating_mw,
        "energy_mwh": most_energy["energy_mwh"],
        "energy_s": most_energy["energy_s"],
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
