"""One closed-loop run, from scenario to result."""

import gc
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pmpc.control.controllers import Controller, Idle, controller_for
from pmpc.control.regional import Fallback
from pmpc.results.data import RunData
from pmpc.scenario.scenario import ScenarioSource, describe, load_scenario
from pmpc.scenario.setup import Setup, resolve
from pmpc.simulation.audit import BROKEN, audit
from pmpc.simulation.equipped import plant_for, responses_of
from pmpc.simulation.evidence import Evidence
from pmpc.simulation.loop import close_loop
from pmpc.simulation.plant import Plant
from pmpc.simulation.recorder import Recorder
from pmpc.solvers.inventory import versions

# With no input to hold, the uncontrolled run needs only as many samples as a plot does.
_BASELINE_STEPS = 500
_BASELINE_LONGEST_S = 0.05


def make_controller(scenario: ScenarioSource) -> Controller:
    """The scenario's controller, for a plant of your own. Call its `step` at every sample."""
    controller = controller_for(resolve(load_scenario(scenario)))
    gc.collect()  # left to itself, Python frees the Pyomo models in the middle of some step
    return controller


def make_plant(scenario: ScenarioSource) -> Plant:
    """The scenario's network under its disturbances, at t = 0, for a loop of your own."""
    return plant_for(resolve(load_scenario(scenario)))


def run(
    scenario: ScenarioSource,
    *,
    controller: Controller | None = None,
    plant: Plant | None = None,
    uncontrolled: bool = True,
    progress: bool = False,
) -> RunData:
    """Simulate the closed loop, with the scenario's controller and plant unless others are given.

    With `uncontrolled`, the scenario's plant is also run without control, for comparison. A run
    that ends early, by Ctrl-C too, returns what it has; summary["status"] says so.
    """
    started = perf_counter()
    setup = resolve(load_scenario(scenario))
    compare = uncontrolled and plant is None
    controller = controller or controller_for(setup)
    recorder, evidence = Recorder(setup, own_plant=plant is None), Evidence(setup)
    plant = plant or plant_for(setup)
    ready = perf_counter()
    label = setup.scenario.name if progress else None
    ending = close_loop(setup, controller, plant, (recorder.add, evidence.add), label)
    recorder.close(ending.truth)
    seconds = {"setup": ready - started, "loop": perf_counter() - ready}

    baseline, baseline_figures = pd.DataFrame({"time_s": np.empty(0)}), None
    if compare and ending.status != "partial" and not isinstance(controller, Idle):
        baseline, baseline_figures = _uncontrolled(setup, progress)
    fallbacks = _fallbacks(getattr(controller, "fallbacks", []))
    findings, buses, responses = (
        audit(setup, evidence),
        recorder.buses(),
        responses_of(plant, setup),
    )
    summary = {
        "name": setup.scenario.name,
        "status": ending.status,
        "partial": ending.status != "complete",
        "message": ending.message,
        "simulated_s": float(evidence.end_s),
        **recorder.figures(),
        "shed_mw": _shed_mw(responses),
        "fallback_steps": int(fallbacks.time_s.nunique()),
        "missing_readings": int(getattr(controller, "missing_readings", 0)),
        "guarantees_broken": int((findings.status == BROKEN).sum()),
        "controllers": {
            str(row.bus): {"peak_mw": row.peak_mw, "energy_mwh": row.energy_mwh}
            for row in buses.itertuples()
        },
        "audit": dict(zip(findings.check, findings.status, strict=True)),
        "uncontrolled": baseline_figures,
        "seconds": seconds,
        "step_seconds": recorder.step_seconds(),
        **provenance(setup),
        "assumptions": [*setup.assumptions, *getattr(plant, "notes", [])],
        "warnings": [
            *setup.warnings,
            *getattr(plant, "warnings", []),
            *getattr(controller, "warnings", []),
            *recorder.warnings(),
        ],
    }
    tables = (recorder.trajectory(), buses, findings, fallbacks, baseline, *_network(setup))
    return RunData(summary, *tables, responses)


def provenance(setup: Setup) -> dict[str, Any]:
    """What every summary says of where its figures come from."""
    return {
        "base_mva": setup.network.base_mva,
        "nominal_hz": setup.network.nominal_hz,
        "assumptions": list(setup.assumptions),
        "warnings": list(setup.warnings),
        "scenario": describe(setup.scenario),
        "solvers": versions(),
    }


def _uncontrolled(setup: Setup, progress: bool) -> tuple[pd.DataFrame, dict[str, Any]]:
    scenario = setup.scenario
    coarse_s = min(_BASELINE_LONGEST_S, scenario.simulation.duration_s / _BASELINE_STEPS)
    stride = max(1, int(coarse_s / scenario.control.step_s + 1e-9))
    changes = {
        "control.step_s": stride * scenario.control.step_s,
        "simulation.record_every": max(1, scenario.simulation.record_every // stride),
    }
    setup = replace(setup, scenario=scenario.replace(changes), rig=setup.rig.bare())
    plant = plant_for(setup)
    recorder, label = Recorder(setup), "uncontrolled" if progress else None
    ending = close_loop(setup, Idle(), plant, (recorder.add,), label)
    recorder.close(ending.truth)
    figures = recorder.figures()
    kept = ("nadir_hz", "zenith_hz", "max_violation_hz", "time_outside_s", "rocof_hz_per_s")
    trajectory = recorder.trajectory().filter(regex="^time_s$|deviation_hz|settled_hz")
    more = {"status": ending.status, "shed_mw": _shed_mw(responses_of(plant, setup))}
    return trajectory, more | {key: figures[key] for key in kept}


def _shed_mw(responses: pd.DataFrame) -> float:
    return float(responses.peak_mw[responses.kind == "shedding"].sum())


def _fallbacks(rows: list[Fallback]) -> pd.DataFrame:
    types = (float, str, str, str, "Int64", float, float)
    table = pd.DataFrame(rows, columns=list(Fallback._fields))
    return table.astype(dict(zip(Fallback._fields, types, strict=True)))


def _network(setup: Setup) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The network as the report draws it."""
    network = setup.network
    homes: dict[int, list[str]] = {}
    for region in setup.regions:
        for bus in region.buses:
            homes.setdefault(bus, []).append(region.name)
    regions = [" ".join(homes.get(bus, [])) for bus in network.buses.tolist()]
    buses = pd.DataFrame({"bus": network.buses, "inertia": network.inertia, "regions": regions})
    lines = pd.DataFrame(network.line_buses.T, columns=["from_bus", "to_bus"])
    return buses[: network.bus_count], lines
