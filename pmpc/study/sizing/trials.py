"""One trial of a sizing: whether a scenario keeps its band and limits, and with what energy."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.assessment.verdict.judge import Judge
from pmpc.assessment.verdict.outlook import WINDOW_S
from pmpc.basics.arrays import Bools
from pmpc.basics.errors import InputError, PmpcError
from pmpc.control.plans import Failure
from pmpc.results.data import LIMITS, ROUNDING_HZ
from pmpc.scenario.scenario import Scenario, with_simulation
from pmpc.simulation.finished import reserves
from pmpc.simulation.follow_up import PART_S
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.foresight import foresight_of
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import RatingShares
from pmpc.study.sizing.trial_run import Asked, TrialRun, has_noise, is_noisy, later_failure
from pmpc.study.sizing.watch import TrialTimes
from pmpc.study.sizing.whole_event import whole_event

SEEDS, MOST_SEEDS = 8, 24  # the first few do where they are `_CLEAR` of the bounds
_CLEAR = 7.0  # standard deviations, as so few seeds may show only half of the true one
_AFTER_EVENTS_S = 10.0  # at which the power that the devices still give is taken, or later
SIGMAS = 3.5  # of the closest approach over those seeds, by which its mean is inside the band


def trial_rows(scenario: Scenario, study: Row) -> list[Row]:
    """Run one trial, in a worker. `study` holds the fields of `Asked`."""
    asked = Asked(**study)
    try:
        if asked.bound:
            return [_bound(resolve(scenario))]
        if asked.for_good or asked.to_its_end:
            row = _for_good(scenario, asked) if asked.for_good else {"holds": True}
            return [
                row | whole_event(scenario, asked) if row["holds"] and asked.to_its_end else row
            ]
        (run := TrialRun(resolve(scenario), asked)).go_on(scenario.simulation.duration_s)
        return [run.row() | run.delivered()]
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]


def _for_good(scenario: Scenario, asked: Asked) -> Row:
    duration_s, times = scenario.simulation.duration_s, TrialTimes.of(scenario)
    run = TrialRun(setup := resolve(with_simulation(scenario, duration_s=times.last_s)), asked)
    run.go_on(duration_s)
    delivered = run.delivered() | {"energy_s": duration_s}
    run.go_on(times.quiet_s + _AFTER_EVENTS_S - WINDOW_S)
    lasting_mw = run.mean_mw(WINDOW_S)
    row = run.row() | delivered | {"lasting_mw": lasting_mw, "ends": times.ends}
    idle = scenario.control.scheme == "none" and not scenario.response
    if asked.whole:
        row |= _hopeless(run, setup) | reserves(setup.system)
    if not row["holds"]:
        return row
    if failure := later_failure(run, times.last_s):
        return row | failure
    if has_noise(scenario) or (is_noisy(scenario) and not idle):
        return row | _on_other_seeds(setup, asked, run, row)
    return row


def _hopeless(run: TrialRun, setup: Setup) -> Row:
    """Mark an event that no rating can hold: it starts outside its bounds, or the grid is unstable.
    A device that acts only past a threshold cannot keep an unstable grid at rest."""
    unstable = setup.instabilities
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


def _on_other_seeds(setup: Setup, asked: Asked, run: TrialRun, first: Row) -> Row:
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
            run = TrialRun(resolve(scenario), asked)
        else:  # only the meters draw anew, and a random step stays as it is
            run = TrialRun(replace(setup, scenario=scenario), asked, run.loop.controller)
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
