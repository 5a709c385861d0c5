"""The events that one rating must hold: each trip, with each combination of the varied values."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.errors import InputError
from pmpc.scenario.failures import DeviceTrip
from pmpc.scenario.scenario import Scenario, self_contained, with_simulation
from pmpc.scenario.system import system_of
from pmpc.study.outages import INFEED, Outages
from pmpc.study.points import Row, points_of
from pmpc.study.sizing.watch import TrialTimes

_OWN_EVENT = "the scenario's event"
_SIZED = {"scheme", "limit_mw", "limit_pu", "soft_limit", "controlled"}  # keys of [control]


class Event(NamedTuple):
    scenario: Scenario
    values: Row  # of the varied keys


def events_of(
    base: Scenario, outages: Outages, vary: Mapping[str, Sequence[Any]]
) -> tuple[dict[str, Event], dict[str, str]]:
    """The events by name, and the snapshots that cannot be run, each with its reason."""
    if outages == Outages() and not vary:
        return {_OWN_EVENT: Event(self_contained(base, {}), {})}, {}
    for key in vary:
        table, name, *_ = [*str(key).strip().lower().split("."), ""]
        if table == "control" and name in {*_SIZED, ""}:
            raise InputError(f"{key} cannot be varied in a sizing, which sets it for each row")
    events, bad_hours = {}, {}
    for point in points_of({None: base}, vary, {}, outages, None):
        values = {key: point.values[key] for key in vary}
        said = ", ".join(f"{key} = {json.dumps(value)}" for key, value in values.items())
        if point.scenario is None and point.is_bad_hour:
            bad_hours[point.values["snapshot"]] = point.refusal
            continue
        if point.scenario is None:  # to leave it out would give a rating that does not cover it
            raise InputError(f"with {said}: {point.refusal}")
        if point.scenario.control.actuated != base.control.actuated:
            raise InputError(f"with {said}, other buses are controlled; set control.controlled")
        name = _trip_name(point.values) if outages.trips else _OWN_EVENT
        if outages.snapshots:
            name += f" at {point.values['snapshot']}"
            values["snapshot"] = point.values["snapshot"]
        events[f"{name} with {said}" if said else name] = Event(point.scenario, values)
    return events, bad_hours


def with_device_trips(events: dict[str, Event], devices: Sequence[int]) -> dict[str, Event]:
    """Each event with each one of the devices out of service from the start, and then with all."""
    found = {}
    for name, (scenario, values) in events.items():
        for bus in devices:
            changed = scenario.replace(
                {"disturbance": [*scenario.disturbance, DeviceTrip(bus=bus)]}
            )
            found[f"{name}, without the device at {bus}"] = Event(changed, values)
    return found | events


def _trip_name(values: Row) -> str:
    if (name := values["trip_id"]).startswith(INFEED):
        return f"loss of {'the ' * (name == INFEED)}{name} at {values['trip_bus']}"
    return f"trip of {values['trip_bus']} id {values['trip_id']}"


def event_mw(scenario: Scenario) -> float:
    """The most power that the event removes or adds or, if none, 1% of all absolute injections."""
    quiet_s = TrialTimes.of(scenario).quiet_s
    system = system_of(
        with_simulation(scenario, duration_s=max(scenario.simulation.duration_s, quiet_s + 1))
    )
    first, times_s = system.network, np.linspace(0, scenario.simulation.duration_s, 200)
    times_s = np.union1d(times_s, system.events_s)
    lost = [
        abs(stage.network.injection_pu.sum() - first.injection_pu.sum()) for stage in system.stages
    ]
    power = np.abs(system.schedule.total(times_s)).max() + max(lost, default=0)
    return float(first.base_mva * (power or np.abs(first.injection_pu).sum() / 100 or 1))
