"""The points of a sweep: what each one is, what identifies it, and the rows that it gives."""

import hashlib
import inspect
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, product
from math import nan, prod
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from pmpc.basics import limits
from pmpc.basics.errors import InputError, PmpcError, explanation
from pmpc.basics.version import VERSION
from pmpc.grids.grid import Grid
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.scenario import Scenario, describe, self_contained
from pmpc.simulation.finished import FinishedRun, simulate
from pmpc.solvers.inventory import ipopt_identity, versions
from pmpc.study.gaps.study import gap
from pmpc.study.outages import Outage, Outages

Row = dict[str, Any]
Factory = Callable[[Scenario], Any]

_OF_THE_GRID = ("network.case", "network.dynamics", "network.dispatch", "network.snapshot")
_CURVE_POINTS = 300
_OF_THE_RUN = ("worst_gap", "worst_gap_at_most", "worst_time_s", "only_q_disc_solved")
_LISTS = ("limits_broken", "limits_not_reached", "unsettled", "dead_buses")
_OF_FREQUENCY = re.compile(r"_hz|^worst_|^time_outside")


@dataclass(frozen=True)
class Point:
    values: Row  # of the varied keys
    scenario: Scenario | None = None  # None if these values make no valid scenario
    refusal: str = ""
    fingerprint: str = ""  # of everything that its rows depend on
    is_bad_hour: bool = False  # whether it is refused for its snapshot
    controller: Factory | None = None  # of the user's controller, in place of the scenario's
    weight_h: float = 1.0  # the hours that its snapshot stands for


def points_of(
    cases: Mapping[str | None, Scenario],
    vary: Mapping[str, Sequence[Any]],
    controllers: Mapping[str, Factory | None],
    outages: Outages,
    study: Row | None,
) -> list[Point]:
    """Every combination, with the case changing slowest and the controller fastest. A lone case
    has the name None."""
    if not (vary or controllers or outages.vary or None not in cases):
        raise InputError("a sweep needs a key to vary, or trips, or snapshots")
    points, printer = list[Point](), Fingerprinter()
    for name, base in cases.items():
        own = _of_case(base, vary, outages, study, printer)
        points += (
            own if name is None else [replace(p, values={"case": name} | p.values) for p in own]
        )
        count = len(points) * max(len(controllers), 1)
        limits.require_at_most(count, limits.SWEEP_POINTS, "sweep points", "vary less")
    if all(point.scenario is None for point in points):
        raise InputError(points[0].refusal)
    if not controllers:
        return points
    codes = {name: _code(each) if each else b"" for name, each in controllers.items()}
    return [
        replace(
            point,
            values=point.values | {"controller": name},
            controller=factory,
            fingerprint=hashlib.sha256(point.fingerprint.encode() + codes[name]).hexdigest()[:24],
        )
        for point in points
        for name, factory in controllers.items()
    ]


def _of_case(
    base: Scenario,
    vary: Mapping[str, Sequence[Any]],
    outages: Outages,
    study: Row | None,
    printer: "Fingerprinter",
) -> list[Point]:
    """Every combination of the values, the last key changing fastest."""
    for key in vary if outages.snapshots else ():
        if key.strip().lower() in ("network", *_OF_THE_GRID):
            raise InputError(f"{key} cannot be varied over the snapshots, which give the grid")
    axes = [
        [Outage({key: value}, {key: value}) for value in _listed(key, vary[key])] for key in vary
    ]
    if outages.vary:
        axes.append(list(islice(outages.each(base), limits.SWEEP_POINTS + 1)))
    limits.require_at_most(prod(map(len, axes)), limits.SWEEP_POINTS, "sweep points", "vary less")

    points = []
    grids: dict[tuple[Any, ...], Grid] = {}
    for combination in product(*axes):
        values = {key: describe(value) for each in combination for key, value in each.shown.items()}
        changes = {k: value for each in reversed(combination) for k, value in each.changes.items()}
        _, _, refusal, weight_h = combination[-1] if combination else Outage({}, {})
        try:
            if refusal:
                raise InputError(refusal)
            scenario = self_contained(base.replace(changes), grids)
            if "trip_mw" in values:
                values["trip_mw"] *= scenario.network.loading / base.network.loading
            points.append(Point(values, scenario, "", printer(scenario, study), weight_h=weight_h))
        except InputError as error:
            points.append(
                Point(values, refusal=str(error), is_bad_hour=bool(refusal), weight_h=weight_h)
            )
    return points


def rows_of(scenario: Scenario, study: Row | None, factory: Factory | None = None) -> list[Row]:
    """Compute the rows of one point, in a worker. Timings are left out, so that a point gives the
    same rows on any machine."""
    try:
        if study is not None:
            found = gap(scenario, **study, closed_loop=False)
            table = found.gap.assign(**{key: found.summary[key] for key in _OF_THE_RUN})
            return list(table.drop(columns=table.filter(like="seconds")).to_dict("records"))
        finished = simulate(scenario, _made(factory, scenario) if factory else None)
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]
    summary = finished.summary
    figures = {key: value for key, value in summary.items() if type(value) in (int, float)}
    if summary["status"] == "islanded" and not abs(summary["worst_machine_hz"]) > ROUNDING_HZ:
        # The split was the first event, so the run shows nothing of what frequency does.
        figures |= dict.fromkeys(filter(_OF_FREQUENCY.search, figures), nan)
    lists = {key: ";".join(map(str, summary[key])) for key in _LISTS}
    return [
        {
            "status": summary["status"],
            "reason": summary["message"],
            "verdict": _verdict(summary),
            **lists,
            **figures,
            "rocof_cause": summary["rocof_cause"],
            "coming": "; ".join(finished.verdict.unsettled),
            "largest_angle_line": summary["largest_angle_line"],
            "curve": _curve(finished),
        }
    ]


def _made(factory: Factory, scenario: Scenario) -> Any:
    try:
        controller = factory(scenario)
    except Exception as error:  # a user's function may raise anything
        raise PmpcError(f"the controller's factory fails: {explanation(error)}") from None
    if controller is None:
        raise InputError("the controller's factory returns None")
    return controller


def _verdict(summary: Mapping[str, Any]) -> str:
    if summary["safe"]:
        return "safe"
    if summary["limits_broken"] or summary["dead_buses"]:
        return "broken"
    if summary["max_violation_between_hz"] > ROUNDING_HZ:
        return "broken"
    return "unsettled" if summary["unsettled"] else "not judged"


def _curve(finished: FinishedRun) -> dict[str, list[float]]:
    """The protected bus that strays furthest, and the total input, at a few hundred times."""
    buses, trajectory = finished.recorder.buses(), finished.recorder.trajectory()
    if trajectory.empty:
        return {}
    column = "worst_machine_hz"
    if (protected := buses.safe_low_hz.notna().to_numpy()).any():
        furthest = np.nan_to_num(
            np.fmax(np.abs(buses.nadir_hz.array), np.abs(buses.zenith_hz.array))
        )
        at = np.where(protected, furthest, -1).argmax()
        column = f"{buses.frequency.iat[at]}_{buses.bus.iat[at]}"
    kept, names = trajectory.to_numpy()[:: -(-len(trajectory) // _CURVE_POINTS)], list(trajectory)
    inputs = [name.startswith("control_pu_") for name in names]
    total = kept[:, inputs].sum(axis=1) * finished.setup.system.network.base_mva
    columns = kept[:, 0], kept[:, names.index(column)], total
    return {
        name: column.tolist()
        for name, column in zip(("time_s", "deviation_hz", "input_mw"), columns, strict=True)
    }


def _listed(key: str, values: Sequence[Any]) -> Sequence[Any]:
    if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not len(values):
        raise InputError(f"{key}: give a list of one or more values to vary it over")
    limits.require_at_most(len(values), limits.SWEEP_POINTS, f"values of {key}", "vary less")
    return values.tolist() if hasattr(values, "tolist") else values


class Fingerprinter:
    """Hashes all that a point's rows depend on. It asks only once for the versions of the solvers
    and of each Ipopt executable."""

    def __init__(self) -> None:
        self._solvers, self._ipopt = versions(), cache(ipopt_identity)

    def __call__(self, scenario: Scenario, study: Row | None) -> str:
        ipopt = {"ipopt": self._ipopt(scenario.control.ipopt)}
        return _fingerprint(scenario, study, self._solvers | ipopt)


def _fingerprint(scenario: Scenario, study: Row | None, solvers: Row) -> str:
    content = [VERSION, solvers, study, describe(scenario) | {"name": ""}]
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    if scenario.simulation.plant == "andes":
        for file in map(str, (scenario.network.case, scenario.network.dynamics)):
            digest.update(Path(file).read_bytes() if os.path.isfile(file) else b"")
    for settings in (scenario.control, *scenario.disturbance):
        for function in (value for _, value in settings if callable(value)):
            digest.update(_code(function))
    return digest.hexdigest()[:24]


def _code(function: Any) -> bytes:
    """The bytes that identify a user's function, with the source of its module. A module's function
    is pickled as only a name, which says nothing of what it does."""
    try:
        code = bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise InputError(f"{describe(function)} cannot be sent to a worker: {error}") from None
    module = inspect.getmodule(getattr(function, "func", function))
    if module is not None and module.__name__ != "__main__":
        with suppress(OSError, TypeError):
            code += inspect.getsource(module).encode()
    return code
