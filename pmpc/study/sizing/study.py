"""How much storage a grid needs, by each scheme."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

from pmpc.basics.errors import InputError, counted, listing, suggestion
from pmpc.basics.progress import progress_bar
from pmpc.results.data import SizeData
from pmpc.scenario.scenario import Scenario, ScenarioSource, describe, load_scenario
from pmpc.simulation.run import provenance
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.engine.pools import pool_for
from pmpc.study.engine.work import PointCache
from pmpc.study.outages import Outages
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import SCHEMES, UNITS, RatingShares
from pmpc.study.sizing.events import events_of, with_device_trips
from pmpc.study.sizing.hours import RESERVES
from pmpc.study.sizing.runner import Runner
from pmpc.study.sizing.schemes import Schemes
from pmpc.study.sizing.search import side_by_side
from pmpc.study.sizing.trial_run import has_noise, is_noisy
from pmpc.study.sizing.trials import SEEDS

_BLANK: Row = {
    **dict.fromkeys(("rating_mw", "total_mw", "energy_mwh"), nan),
    **dict.fromkeys(("event", "status", "reason", "settings"), ""),
    **dict.fromkeys(("energy_s", "lasting_mw", "lasting_at_s"), nan),
    "binding": "",
    "worst_rocof_hz_per_s": nan,
    **dict.fromkeys(("droop_pu", "storage_mwh", "storage_charge", "ended_s"), nan),
}
_OF_AN_HOUR = (
    *("rating_mw", "total_mw", "energy_mwh", "binding", "event"),
    *(*RESERVES, "status", "reason", "weight_h"),
)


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
    device_trips: bool = False,
    each: bool = False,
) -> SizeData:
    """Find the least power rating of storage, and its energy, that each control scheme needs.

    A rating must keep frequency within the safe band and the limits, also after the scenario's
    duration ends. By default, it is sized for the scenario's own event. If the scenario has
    secondary control, each event is also followed to its end, which gives `storage_mwh`.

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
        device_trips: Whether the rating must also hold with any one device out of service.
        each: With `snapshots`, whether to also find the rating of each snapshot by itself.

    Returns:
        A `SizeResult`. Its table `size` has one row for each scheme and site, and `trials` one for
        each run of the search. With `each`, `hours` has one for each snapshot and scheme. After
        Ctrl-C, it holds the rows that are finished.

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
    if each and not snapshots:
        raise InputError("each sizes every snapshot by itself, so give --snapshots too")
    studies = [
        _Sizing(own, outages, vary or {}, chosen, device_trips, each)
        for own in _at_sites(base, sites)
    ]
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
    hours = joined([study.hours() for study in studies]) if each else pd.DataFrame()
    message = f"interrupted after {done} of {len(table)} schemes" * (done < len(table))
    if each and (left := int((hours.status == "not run").sum())):
        message = message or f"interrupted with {left} of {len(hours)} hourly ratings to go"
    notes = [note for study in studies for note in study.notes]
    warnings = [said for study in studies for said in study.warnings]
    summary = {
        "name": base.name,
        "status": "partial" if message else "complete",
        "partial": bool(message),
        "message": message,
        "devices": len(first.shares.shares),
        "events": list(first.events),
        "notes": list(dict.fromkeys(notes)),
        **provenance(first.setup),
        "warnings": list(dict.fromkeys([*warnings, *first.setup.warnings])),
    }
    if snapshots:  # and not that of the first hour
        summary["scenario"]["network"] = describe(base.network)
    trials = joined([pd.DataFrame(study.log) for study in studies])
    return SizeData(summary, table, trials, hours)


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
        device_trips: bool,
        each_hour: bool,
    ) -> None:
        self.base, self._schemes = base, schemes
        self._shown = [*vary, *["snapshot"] * outages.snapshots]
        self.events, self._refused = events_of(base, outages, vary)
        scenarios = [event.scenario for event in self.events.values()]
        self.setup = _first_sound(scenarios if outages.snapshots else [base], schemes)
        self.shares = RatingShares(base, self.setup.system.network)
        self.notes, self.warnings = outages.notes(base), outages.warnings(base, scenarios)
        if device_trips:
            self.events = with_device_trips(self.events, base.control.with_device)
            self.notes.append("The rating also holds with any one device out of service from 0 s.")
        self.rows, self.log = dict[str, Row](), list[Row]()
        self._hourly = {scheme: dict[str, Row]() for scheme in schemes if each_hour}

    def run(self, runner: Runner) -> None:
        self.log = runner.log
        try:
            alone = runner.without_storage()
            bad = {
                f"snapshot {hour}": {"status": "refused", "reason": reason}
                for hour, reason in self._refused.items()
            }
            if all(row["status"] == "refused" for row in alone.values()):
                raise InputError(next(iter(alone.values()))["reason"])
            self._refused |= {
                str(self.events[event].values.get("snapshot")): row["reason"]
                for event, row in alone.items()
                if row["status"] == "refused"
            }
            notes, warnings = _remarks(alone | bad)
            if self._draws_noise():
                notes.append(
                    f"With noise, a rating holds on at least {SEEDS} seeds, with room for others."
                )
            if self.base.has_secondary_control and "grid-forming" in self._schemes:
                notes.append(
                    "The droop of the grid-forming units counts in the grid's response, so "
                    "secondary control relieves them sooner than it does the other schemes."
                )
            self.notes, self.warnings = self.notes + notes, warnings + self.warnings
            schemes = Schemes(self.shares, self.events, alone)
            runner.carry_out(side_by_side({s: schemes.row(s) for s in self._schemes}, self.rows))
            hourly = {s: schemes.hours(s, rows) for s, rows in self._hourly.items()}
            try:
                runner.carry_out(side_by_side(hourly, {}))
            finally:
                for search in hourly.values():  # which enters the hours that are finished
                    search.close()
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

    def hours(self) -> pd.DataFrame:
        """An hour with any event that cannot run has no rating."""
        refused = {hour: {"status": "refused", "reason": r} for hour, r in self._refused.items()}
        snapshots = self.base.network.snapshots()
        rows = [
            _BLANK
            | dict.fromkeys(RESERVES, nan)
            | {"snapshot": hour, "scheme": scheme, "weight_h": weight_h}
            | (refused.get(hour) or found.get(hour, {"status": "not run"}))
            for hour, weight_h in zip(snapshots.names, snapshots.weights_h, strict=True)
            for scheme, found in self._hourly.items()
        ]
        table = pd.DataFrame(rows)[["snapshot", "scheme", *_OF_AN_HOUR]]
        return table.assign(total_mw=table.rating_mw * self.shares.total)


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
