"""One closed loop, run to its end, judged and audited. A sweep needs no more of a run."""

from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from pmpc.adapter.decision import Controller, Deciding, Stepping, Timings, as_controller
from pmpc.assessment.audit.checks import BROKEN, audit
from pmpc.assessment.audit.evidence import Evidence
from pmpc.assessment.recorder import Recorder
from pmpc.assessment.steps import Ending
from pmpc.assessment.verdict.judge import Verdict
from pmpc.plant.plant import Plant, RecordingPlant, as_plant
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem
from pmpc.simulation.follow_up import (
    LONGEST_S,
    TIMES_AS_LONG,
    ResumableRun,
    can_be_followed,
    for_good,
)
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve


@dataclass(frozen=True, eq=False)
class FinishedRun:
    setup: Setup
    plant: RecordingPlant
    recorder: Recorder
    verdict: Verdict
    summary: dict[str, Any]  # how it ended, its verdict and its figures
    seconds: dict[str, float]
    findings: pd.DataFrame
    responses: pd.DataFrame
    islands: pd.DataFrame
    notes: list[str]  # of the plant
    warnings: list[str]  # of the controller
    timings: Timings  # which it has measured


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
    deciding = setup.controller() if controller is None else as_controller(controller)
    running = setup.plant() if plant is None else as_plant(plant, at.positions)
    recorder = setup.recorder(own_plant=plant is None)
    band, responds = recorder.judge.band, bool(setup.response_units.units)
    evidence = Evidence(at, setup.equipment.devices, band, responds)

    ready, records = perf_counter(), (recorder.add, evidence.add)
    ending = close_loop(setup.scenario.clock, at, deciding, running, records, label)
    seconds = {"setup": ready - started, "loop": perf_counter() - ready}

    findings = audit(evidence, at, setup.equipment, ending)
    responses, missing = running.responses(), int(deciding.missing_readings)
    notes, warnings = list(running.notes), list(deciding.warnings)
    timings = dict(deciding.measured_timing)
    is_ours = controller is None and plant is None
    verdict = concluded(setup, deciding, running, recorder, ending, is_ours)
    follows, complete = setup.scenario.simulation.islands == "follow", ending.status == "complete"
    islands = recorder.gauges.islands(setup.system, complete) if follows else pd.DataFrame()
    summary = {
        "status": ending.status,
        "partial": ending.status != "complete",
        "message": ending.message,
        "simulated_s": float(evidence.end_s),
        **verdict.summary,
        **recorder.figures(),
        **reserves(setup.system),
        "shed_mw": shed_mw(responses),
        "lost_mw": float(np.nan_to_num(recorder.judge.lost_load.highest[0])),
        "fallback_steps": len({each.time_s for each in recorder.fallbacks}),
        "missing_readings": missing,
        "guarantees_broken": findings.status.tolist().count(BROKEN),
    }
    said = notes, warnings, timings
    tables = findings, responses, islands
    return FinishedRun(setup, running, recorder, verdict, summary, seconds, *tables, *said)


def concluded(
    setup: Setup,
    controller: Controller,
    plant: RecordingPlant,
    recorder: Recorder,
    ending: Ending,
    is_ours: bool = True,
) -> Verdict:
    """Close the record, and say whether the run holds for good. A loop that `is_ours` may run on
    for that, so read the controller and the plant first."""
    scenario, follower = setup.scenario, recorder.judge.fork()
    recorder.close(ending.truth, plant.storage, plant.unit_storage)
    verdict = recorder.judge.verdict(plant.inner, ending.status == "complete")
    run = ResumableRun(
        setup, controller, plant, follower, [follower.add], scenario.clock.steps, ending.status
    )
    duration_s = scenario.simulation.duration_s
    last_s = min(TIMES_AS_LONG * duration_s, duration_s + LONGEST_S)
    try:
        return for_good(verdict, run, last_s if is_ours and can_be_followed(scenario) else 0.0)
    except KeyboardInterrupt:
        said = "it was interrupted before its outlook was known"
        return verdict.with_coming("drift", said)


def shed_mw(responses: pd.DataFrame) -> float:
    return float(responses.peak_mw.to_numpy()[responses.kind.to_numpy() == "shedding"].sum())


def reserves(system: PowerSystem) -> dict[str, float]:
    """The inertia and headroom before any event, and the power that the trips remove."""
    machines, first, last = system.running.machines, system.network, system.network_at(inf)
    return {
        "inertia_mws": float(machines.inertia_s @ machines.rating_mva),
        "headroom_mw": float(machines.headroom_mw.sum()),
        "loss_mw": float((first.injection_pu - last.injection_pu).sum() * first.base_mva),
    }
