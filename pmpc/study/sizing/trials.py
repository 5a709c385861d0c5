"""One trial of a sizing: whether a scenario keeps its band and limits, and with what energy."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.adapter.decision import Controller
from pmpc.assessment.verdict.criteria import Rocof, SafeBand
from pmpc.assessment.verdict.judge import Judge
from pmpc.assessment.verdict.outlook import WINDOW_S
from pmpc.basics.arrays import Bools, floats
from pmpc.basics.errors import InputError, PmpcError, listing
from pmpc.control.plans import Failure
from pmpc.results.data import LIMITS, ROCOF_CAUSES, ROUNDING_HZ
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario, with_simulation
from pmpc.scenario.schedule import SLACK_S
from pmpc.simulation.follow_up import ADVICE, PART_S, ResumableRun, for_good
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.foresight import foresight_of
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import SIZED, RatingShares
from pmpc.study.sizing.watch import TrialTimes, Watch

SEEDS, MOST_SEEDS = 8, 24  # the first few do where they are `_CLEAR` of the bounds
_CLEAR = 7.0  # standard deviations, as so few seeds may show only half of the true one
_AFTER_EVENTS_S = 10.0  # at which the power that the devices still give is taken, or later
SIGMAS = 3.5  # of the closest approach over those seeds, by which its mean is inside the band


class Asked(NamedTuple):
    """What a trial is to find out."""

    own: int  # the number of the scenario's own responses, which are not being sized
    sizes: list[float]  # of the devices
    bound: bool = False  # the least rating with foresight, and no run
    whole: bool = False  # a run that goes on outside the band
    for_good: bool = False  # a run that goes on until it settles, and on more seeds if it has noise


def trial_rows(scenario: Scenario, study: Row) -> list[Row]:
    """Run one trial, in a worker. `study` holds the fields of `Asked`."""
    asked = Asked(**study)
    try:
        if asked.bound:
            return [_bound(resolve(scenario))]
        if asked.for_good:
            return [_for_good(scenario, asked)]
        (run := _Run(resolve(scenario), asked)).go_on(scenario.simulation.duration_s)
        return [run.row() | run.delivered()]
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]


class _Run:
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

    def lasting_mw(self) -> float:
        """Go on for a moment, and give the mean power of the devices within it."""
        before_mwh, from_s = self.delivered()["energy_mwh"], self.loop.time_s
        self.go_on(from_s + WINDOW_S)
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
                at = f"bus {listing(buses[early])} runs {word}"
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


def _for_good(scenario: Scenario, asked: Asked) -> Row:
    duration_s, times = scenario.simulation.duration_s, TrialTimes.of(scenario)
    run = _Run(setup := resolve(with_simulation(scenario, duration_s=times.last_s)), asked)
    run.go_on(duration_s)
    delivered = run.delivered() | {"energy_s": duration_s}
    run.go_on(times.quiet_s + _AFTER_EVENTS_S - WINDOW_S)
    lasting_mw = run.lasting_mw()
    row = run.row() | delivered | {"lasting_mw": lasting_mw, "ends": times.ends}
    idle = scenario.control.scheme == "none" and not scenario.response
    if asked.whole:
        row |= _hopeless(run, setup)
    if not row["holds"]:
        return row
    if failure := _later_failure(run, times.last_s):
        return row | failure
    if has_noise(scenario) or (is_noisy(scenario) and not idle):
        return row | _on_other_seeds(setup, asked, run, row)
    return row


def _hopeless(run: _Run, setup: Setup) -> Row:
    """Mark an event that no rating can hold: it starts outside its bounds, or the grid is unstable.
    A device that acts only past a threshold cannot keep an unstable grid at rest."""
    unstable = setup.system.instabilities
    if run.watch.starts_outside:
        reason = "it starts outside its band or a limit; see simulation.initial_deviation_hz"
    elif run.judge.band.dead.any() or run.judge.lost_load.status == "broken":
        reason = "an island loses its supply, with a protected bus or more than limits.lost_mw"
    elif unstable and not any(
        u.kind == "droop" and not u.start_hz for u in setup.response_units.units
    ):
        reason = unstable[0][0].lower() + unstable[0][1:-1]
    else:
        return {"unstable": unstable}
    return {"holds": False, "hopeless": reason, "unstable": unstable}


def _later_failure(run: _Run, last_s: float) -> Row:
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


def _on_other_seeds(setup: Setup, asked: Asked, run: _Run, first: Row) -> Row:
    """Repeat a noisy trial on other seeds, and return the changes to the first seed's row. Each run
    goes past the time at which the first came closest to its bounds."""
    watch, pasts = run.watch, [_pasts(run.judge)]
    energy_mwh, own = first["energy_mwh"], setup.scenario.simulation.seed
    for seed in range(own + 1, own + MOST_SEEDS):
        if len(pasts) == SEEDS and (
            _too_close(pasts, SIGMAS).any() or not _too_close(pasts, _CLEAR).any()
        ):
            break
        if has_noise(scenario := with_simulation(setup.scenario, seed=seed)):
            run = _Run(resolve(scenario), asked)
        else:  # only the meters draw anew, and a random step stays as it is
            run = _Run(replace(setup, scenario=scenario), asked, run.loop.controller)
        run.go_on(first["energy_s"])
        energy_mwh = max(energy_mwh, run.delivered()["energy_mwh"])
        run.go_on(max(first["energy_s"], watch.closest_s) + PART_S)
        if not (row := run.row())["holds"]:
            return row | {"reason": f"with seed {seed}, {row['reason']}"}
        pasts.append(_pasts(run.judge))
    margins = zip(
        watch.judge.criteria, -np.transpose(pasts), _too_close(pasts, SIGMAS), strict=True
    )
    for criterion, rooms, is_too_close in margins:
        if is_too_close:
            _, unit = LIMITS.get(criterion.key, ("band", "Hz"))
            scale, unit = (1e3, f"m{unit}") if unit.startswith("Hz") else (1, unit)
            said = f"{scale * rooms.mean():.2g} ± {scale * rooms.std(ddof=1):.2g} {unit}"
            reason = f"over the seeds, its margin to the bound is only {said}"
            return {"holds": False, "reason": reason, "binding": criterion.key}
    return {"energy_mwh": energy_mwh}


def _too_close(pasts: list[list[float]], sigmas: float) -> Bools:
    """For each criterion, whether its mean margin is less than so many standard deviations."""
    rooms = -np.where(np.isfinite(pasts).all(axis=0), pasts, -1.0)
    return np.less(rooms.mean(axis=0), sigmas * rooms.std(axis=0, ddof=1) - ROUNDING_HZ)


def _pasts(judge: Judge) -> list[float]:
    return [each.past.max() for each in judge.criteria]


def _bound(setup: Setup) -> Row:
    """The least rating, and the energy of the cheapest plan within it."""
    network, foresight = setup.system.network, foresight_of(setup)
    shares, base_mva = RatingShares(setup.scenario, network).shares, network.base_mva
    if isinstance(foresight, Failure):
        return {"status": "skipped", "reason": foresight.reason}
    shares |= dict.fromkeys(setup.scenario.control.without_device, (0.0, 0.0))
    with threadpool_limits(1):
        found = foresight.least_rating(shares)
    if isinstance(found, Failure):
        return {
            "status": "no rating holds" if found.infeasible else "skipped",
            "reason": found.reason,
        }
    rating, energy = found
    figures = {"rating_mw": rating * base_mva, "energy_mwh": energy * base_mva / 3600}
    figures["energy_s"] = setup.scenario.simulation.duration_s
    binding = "" if foresight.rocof else "band"  # with both, it does not say which
    return {"status": "complete", "reason": foresight.method, "binding": binding, **figures}
