"""The points of a sweep: what each one is, what identifies it, and the rows that it gives."""

import hashlib
import inspect
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import cloudpickle

from pmpc.basics import limits
from pmpc.basics.errors import InputError, PmpcError, counted
from pmpc.basics.version import VERSION
from pmpc.grids.grid import Grid
from pmpc.grids.read import read_grid
from pmpc.network.build import take_stock
from pmpc.scenario.scenario import Scenario, describe, self_contained
from pmpc.scenario.trips import GeneratorTrip
from pmpc.simulation.run import run
from pmpc.solvers.inventory import versions
from pmpc.study.gap import gap

Row = dict[str, Any]


@dataclass(frozen=True)
class Point:
    values: Row  # of the varied keys
    scenario: Scenario | None = None  # None if these values make no valid scenario
    refusal: str = ""
    fingerprint: str = ""  # of everything that its rows depend on


def points_of(
    base: Scenario, vary: Mapping[str, Sequence[Any]], trips: bool, study: Row | None
) -> list[Point]:
    """Every combination of the values, the last key changing fastest."""
    axes = [[({key: value},) * 2 for value in _listed(key, vary[key])] for key in vary]
    axes += [list(_trips(base))] if trips else []
    if not axes:
        raise InputError("a sweep needs a key to vary, or trips")
    limits.require_at_most(prod(map(len, axes)), limits.SWEEP_POINTS, "sweep points", "vary less")

    points, solvers = [], versions()
    grids: dict[tuple[Any, Any], Grid] = {}
    for combination in product(*axes):
        values = {key: describe(value) for shown, _ in combination for key, value in shown.items()}
        changes = {key: value for _, made in reversed(combination) for key, value in made.items()}
        try:
            scenario = self_contained(base.replace(changes), grids)
            if trips:
                values["trip_mw"] *= scenario.network.loading / base.network.loading
            points.append(Point(values, scenario, "", _fingerprint(scenario, study, solvers)))
        except InputError as error:
            points.append(Point(values, refusal=str(error)))
    if all(point.scenario is None for point in points):
        raise InputError(points[0].refusal)
    return points


def rows_of(scenario: Scenario, study: Row | None) -> list[Row]:
    """Runs in a worker. Times are left out, so that a point gives the same rows anywhere."""
    try:
        if study is not None:
            table = gap(scenario, **study).gap
            return list(table.drop(columns=table.filter(like="seconds")).to_dict("records"))
        summary = run(scenario, uncontrolled=False).summary
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]
    figures = {key: value for key, value in summary.items() if type(value) in (int, float)}
    del figures["base_mva"], figures["nominal_hz"]
    return [{"status": summary["status"], "reason": summary["message"], **figures}]


def _listed(key: str, values: Sequence[Any]) -> Sequence[Any]:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{key}: give a list of one or more values to vary it over")
    limits.require_at_most(len(values), limits.SWEEP_POINTS, f"values of {key}", "vary less")
    return values.tolist() if hasattr(values, "tolist") else values


def trip_note(base: Scenario) -> str:
    others = sum(not isinstance(each, GeneratorTrip) for each in base.disturbance)
    beside = f", on top of the scenario's {counted(others, 'other disturbance')}" if others else ""
    return f"Each machine trips at {_trip_time_s(base):g} s{beside}."


def _trip_time_s(base: Scenario) -> float:
    own = (each.start_s for each in base.disturbance if isinstance(each, GeneratorTrip))
    return next(own, min(1.0, base.simulation.duration_s / 10))


def _trips(base: Scenario) -> Iterator[tuple[Row, Row]]:
    """The trip of each running machine, in place of the scenario's own generator trips."""
    own = [at for at, each in enumerate(base.disturbance) if isinstance(each, GeneratorTrip)]
    others = [each for at, each in enumerate(base.disturbance) if at not in own]
    place, start_s = own[0] if own else len(others), _trip_time_s(base)
    grid = read_grid(base.network.case, base.network.dynamics)
    for unit in take_stock(grid, base.network).machines.itertuples():
        trip = GeneratorTrip(bus=unit.bus, id=unit.id, start_s=start_s)
        shown = {"trip_bus": unit.bus, "trip_id": unit.id, "trip_mw": unit.generation_mw}
        yield shown, {"disturbance": [*others[:place], trip, *others[place:]]}


def _fingerprint(scenario: Scenario, study: Row | None, solvers: Row) -> str:
    content = [VERSION, solvers, study, describe(scenario) | {"name": ""}]
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    if scenario.simulation.plant == "andes":
        for file in (scenario.network.case, scenario.network.dynamics):
            digest.update(Path(file).read_bytes() if os.path.isfile(str(file)) else b"")
    for settings in (scenario.control, *scenario.disturbance):
        for function in (value for _, value in settings if callable(value)):
            digest.update(_code(function))
    return digest.hexdigest()[:24]


def _code(function: Any) -> bytes:
    """A function of a module is pickled as a name, which says nothing of what it does."""
    try:
        code = bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise InputError(f"{describe(function)} cannot be sent to a worker: {error}") from None
    module = inspect.getmodule(getattr(function, "func", function))
    if module is not None and module.__name__ != "__main__":
        with suppress(OSError, TypeError):
            code += inspect.getsource(module).encode()
    return code
