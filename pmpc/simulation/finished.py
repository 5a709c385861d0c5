"""One closed loop, run to its end, judged and audited. A sweep needs no more of a run."""

import gc
from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import pandas as pd

from pmpc.adapter.decision import Controller, Deciding, Stepping, as_controller
from pmpc.assessment.audit.checks import BROKEN, audit
from pmpc.assessment.audit.evidence import Evidence
from pmpc.assessment.recorder import Recorder
from pmpc.assessment.verdict.judge import Verdict
from pmpc.plant.plant import Plant, RecordingPlant, as_plant
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve


@dataclass(frozen=True, eq=False)
class FinishedRun:
    setup: Setup
    controller: Controller
    plant: RecordingPlant
    recorder: Recorder
    verdict: Verdict
    summary: dict[str, Any]  # how it ended, its verdict and its figures
    seconds: dict[str, float]
    findings: pd.DataFrame
    responses: pd.DataFrame
    islands: pd.DataFrame


def simulate(
    scenario: Scenario,
    controller: Deciding | Stepping | None = None,
    plant: Plant | None = None,
    progress: bool = False,
) -> FinishedRun:
    """Run, judge and audit a scenario, with its own controller and plant by default."""
    started = perf_counter()
    setup = resolve(scenario, check=controller is None)
    at, label = setup.buses, setup.scenario.name if progress else None
    deciding = ready_controller(setup) if controller is None else as_controller(controller)
    running = setup.plant() if plant is None else as_plant(plant, at.positions)
    recorder = setup.recorder(own_plant=plant is None)
    band, responds = recorder.judge.band, bool(setup.response_units.units)
    evidence = Evidence(at, setup.equipment.devices, band, responds)

    ready, records = perf_counter(), (recorder.add, evidence.add)
    ending = close_loop(setup.scenario.clock, at, deciding, running, records, label)
    recorder.close(ending.truth, running.storage)
    seconds = {"setup": ready - started, "loop": perf_counter() - ready}

    findings = audit(evidence, at, setup.equipment, ending)
    verdict = recorder.judge.verdict(ending.status == "complete")
    responses = running.responses()
    follows = setup.scenario.simulation.islands == "follow"
    islands = recorder.gauges.islands(setup.system) if follows else pd.DataFrame()
    summary = {
        "status": ending.status,
        "partial": ending.status != "complete",
        "message": ending.message,
        "simulated_s": float(evidence.end_s),
        **verdict.summary,
        **recorder.figures(),
        **_reserves(setup.system),
        "shed_mw": shed_mw(responses),
        "lost_mw": float(islands.load_mw[islands.verdict == "lost"].sum()) if follows else 0.0,
        "fallback_steps": len({each.time_s for each in recorder.fallbacks}),
        "missing_readings": int(deciding.missing_readings),
        "guarantees_broken": findings.status.tolist().count(BROKEN),
    }
    return FinishedRun(
        setup, deciding, running, recorder, verdict, summary, seconds, findings, responses, islands
    )


def ready_controller(setup: Setup) -> Controller:
    controller = setup.controller()
    if setup.scenario.control.scheme != "none":
        gc.collect()  # left to itself, Python frees the Pyomo models in the middle of some step
    return controller


def shed_mw(responses: pd.DataFrame) -> float:
    return float(responses.peak_mw.to_numpy()[responses.kind.to_numpy() == "shedding"].sum())


def _reserves(system: PowerSystem) -> dict[str, float]:
    """The inertia and headroom before any event, and the power that the trips remove."""
    machines, first, last = system.running.machines, system.network, system.network_at(inf)
    return {
        "inertia_mws": float(machines.inertia_s @ machines.rating_mva),
        "headroom_mw": float(machines.headroom_mw.sum()),
        "loss_mw": float((first.injection_pu - last.injection_pu).sum() * first.base_mva),
    }
