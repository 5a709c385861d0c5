"""The run of one trial, and what a sizing reads off it."""

from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.adapter.decision import Controller
from pmpc.assessment.verdict.criteria import Rocof, SafeBand
from pmpc.assessment.verdict.judge import Judge
from pmpc.assessment.verdict.outlook import WINDOW_S
from pmpc.basics.arrays import floats
from pmpc.basics.errors import listing
from pmpc.results.data import ROCOF_CAUSES
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.simulation.follow_up import ADVICE, PART_S, ResumableRun, for_good
from pmpc.simulation.setup import Setup
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import SIZED
from pmpc.study.sizing.watch import Watch


class Asked(NamedTuple):
    """What a trial is to find out."""

    own: int  # the number of the scenario's own responses, which are not being sized
    sizes: list[float]  # of the devices
    bound: bool = False  # the least rating with foresight, and no run
    whole: bool = False  # a run that goes on outside the band
    for_good: bool = False  # a run that goes on until it settles, and on more seeds if it has noise
    to_its_end: bool = False  # a run that goes on until the devices' input has ended


class TrialRun:
    """The run of a trial, with what the sizing measures in it."""

    def __init__(self, setup: Setup, asked: Asked, controller: Controller | None = None) -> None:
        self._setup, self._asked = setup, asked
        self.loop = ResumableRun.start(setup, controller)
        self.plant, self.judge = self.loop.plant, self.loop.judge
        self.watch = Watch(setup.buses, self.judge)
        self.loop.records = [self.watch.add]

    def go_on(self, until_s: float) -> None:
        self.loop.go_on(until_s, whatever_breaks=self._asked.whole)

    @property
    def is_over(self) -> bool:
        return self.loop.status != "complete" or bool(self.judge.broken and not self._asked.whole)

    def mean_mw(self, span_s: float) -> float:
        """Go on for this long, and give the mean power of the devices within that time."""
        before_mwh, from_s = self.delivered()["energy_mwh"], self.loop.time_s
        self.go_on(from_s + span_s)
        span_h = (self.loop.time_s - from_s) / 3600
        return float((self.delivered()["energy_mwh"] - before_mwh) / span_h) if span_h else 0.0

    def row(self) -> Row:
        setup, band, broken = self._setup, self.judge.band, self.judge.broken
        status, reason = self.loop.status, self.loop.message
        holds = status == "complete" and not broken
        if broken and not reason:
            reason = _breach(self.judge)
            if not self._asked.whole:
                status = "left the band" if broken[0] is band else "broke a limit"
        buses = np.array(setup.scenario.control.actuated)
        first_s = broken[0].first_s.min() if broken else inf
        for times_s, word in zip(self.loop.storage[1:], ("empty", "full"), strict=True):
            # A plan spares storage that is nearly empty or full, so it lets go a little sooner.
            if not holds and (early := times_s <= first_s + PART_S).any():
                at = f"bus {listing(np.array(self.loop.storage_buses)[early])} runs {word}"
                reason = f"the storage at {at} at {times_s[early].min():.3g} s, and {reason}"
        binding = broken[0].key if broken else ""
        if binding == "band" and self.loop.controller.capped_s <= first_s:
            binding, reason = "angle_deg", f"{reason}, as its input gives way to limits.angle_deg"
        worst = broken[0] if broken and band not in broken else band
        rocof = self.watch.rocof
        return {
            "status": status,
            "reason": reason,
            "holds": holds,
            "binding": binding,
            "max_violation_hz": max(float(band.past.max()), 0.0),
            "worst_bus": self.judge.places.buses("protected")[band.past.argmax()],
            "falls": not worst.worst[worst.past.argmax()] > 0,
            "worst_rocof_hz_per_s": float(np.nan_to_num(rocof.worst[rocof.past.argmax()])),
            "lost": sorted(setup.system.lost(setup.system.network_at(inf), buses.tolist())),
            "fallback_steps": self.watch.fallback_steps,
            "followed_s": self.plant.truth.time_s,
        }

    def delivered(self) -> Row:
        """The energy delivered and the rating used so far by the devices that are being sized."""
        base_mva, sizes = self._setup.system.network.base_mva, floats(self._asked.sizes)
        responses = self.plant.responses()
        used_pu = self.watch.peak_pu[sizes > 0] / sizes[sizes > 0]
        added = float(responses.energy_mwh[responses.response >= self._asked.own].sum())
        if len(units := self.watch.units.table()):
            added += float(units.energy_mwh[units.id == SIZED].sum())
        return {
            "energy_mwh": self.watch.energy_pu_s * base_mva / 3600 + added,
            "rating_used_mw": float(used_pu.max() * base_mva),
        }


def _breach(judge: Judge) -> str:
    criterion = judge.broken[0]
    what = (
        "leaves the band" if isinstance(criterion, SafeBand) else f"breaks limits.{criterion.key}"
    )
    said = f"it {what} at {criterion.first_s.min():g} s"
    if isinstance(criterion, Rocof) and judge.rocof_cause:
        return f"{said}, as {ROCOF_CAUSES[judge.rocof_cause]}"
    return said


def later_failure(run: TrialRun, last_s: float) -> Row:
    """Why a run that has broken nothing so far does not hold, if it does not. An oscillation gets
    until `last_s` to die away."""
    verdict = run.judge.verdict(run.plant.inner)
    while verdict.unsettled and run.loop.time_s < last_s - SLACK_S and not run.is_over:
        run.go_on(min(run.loop.time_s + WINDOW_S, last_s))
        verdict = run.judge.verdict(run.plant.inner)
    verdict = for_good(verdict, run.loop, last_s)
    if not (row := run.row())["holds"]:
        return row
    if not verdict.unsettled:
        return {}
    said = "; ".join(each.partition(ADVICE)[0] for each in verdict.unsettled)
    reason = f"it is unsettled after {run.loop.time_s:.3g} s: {said}"
    return row | {"holds": False, "reason": reason, "binding": verdict.threatened or "unsettled"}


def is_noisy(scenario: Scenario) -> bool:
    sensor = scenario.sensor
    metered = sensor and (sensor.noise_hz or (sensor.power and sensor.noise_mw != 0))
    if sensor and sensor.kind == "pmu":
        metered = sensor.noise_deg != 0
    return bool(metered) or has_noise(scenario)


def has_noise(scenario: Scenario) -> bool:
    return any(isinstance(each, Noise) and each.seed is None for each in scenario.disturbance)
