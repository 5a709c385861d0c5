"""One trial of a sizing: whether a scenario keeps its band and limits, and with what energy."""

from dataclasses import replace
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.assessment.verdict.criteria import Rocof, SafeBand
from pmpc.assessment.verdict.judge import Judge
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, PmpcError, listing
from pmpc.basics.units import power_text
from pmpc.control.plans import Failure
from pmpc.devices.bank import Device
from pmpc.results.data import ROCOF_CAUSES, ROUNDING_HZ
from pmpc.scenario.clock import Clock
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.values import at_bus
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers.reuse import compile_or_reuse
from pmpc.study.foresight import foresight_of
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import SIZED, RatingShares
from pmpc.study.sizing.watch import WINDOW_S, Patience, Watch, creeps, lasting, with_simulation

SEEDS = 8
SIGMAS = 3.5  # of the closest approach over those seeds, by which its mean is inside the band
_LEAST_USED = 1e-6  # share of a storage device's energy capacity
_LOOK_S = 0.5  # between two checks of whether frequency has left the band


class Asked(NamedTuple):
    """What a trial is to find out."""

    own: int  # the number of the scenario's own responses, which are not being sized
    sizes: list[float]  # of the devices
    bound: bool = False  # the least rating with foresight, and no run
    whole: bool = False  # a run that goes on outside the band
    for_good: bool = False  # a run that goes on until it settles, and on more seeds if it has noise
    lasts: bool = False  # whether the grid alone would settle outside its band
    shortened: bool = False  # whether the storage was made smaller, to see it run out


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
    """A run that can be paused."""

    def __init__(self, setup: Setup, asked: Asked) -> None:
        self._setup, self._asked = setup, asked
        self._controller, self.plant = setup.controller(compile_or_reuse), setup.plant()
        self.judge = setup.judge()
        self.watch = Watch(setup.buses, self.judge)
        self._step = 0
        self.status, self.reason = "complete", ""

    @property
    def over(self) -> bool:
        return self.status != "complete"

    def go_on(self, until_s: float) -> None:
        setup, clock = self._setup, self._setup.scenario.clock
        last = min(Clock(clock.step_s, until_s).steps, clock.steps)
        while self._step < last and not self.over:
            first, self._step = self._step, min(self._step + ceil(_LOOK_S / clock.step_s), last)
            part = Clock(clock.step_s, clock.time_s(self._step), first)
            ending = close_loop(part, setup.buses, self._controller, self.plant, (self.watch.add,))
            if ending.status == "partial":
                raise KeyboardInterrupt
            self.status, self.reason = ending.status, ending.message
            if (broken := self.judge.broken) and not (self.over or self._asked.whole):
                self.status = "left the band" if broken[0] is self.judge.band else "broke a limit"
                self.reason = _breach(self.judge)

    def settle(self, patience: Patience) -> tuple[bool, float, Floats]:
        """Continue the run until it has settled. Returns whether it did, the MW that the devices
        still deliver, and the last change in each device's state of charge."""
        lasting_mw, moved = 0.0, np.zeros(len(self._asked.sizes))
        while not self.over:
            # Storage that runs empty or full is one more disturbance.
            ended_s = np.fmax.reduce(self.storage[1:], axis=None, initial=0)
            waiting = patience._replace(quiet_s=max(patience.quiet_s, ended_s))
            last_s = max(patience.last_s, waiting.quiet_s + patience.settling_s)
            from_s = self.plant.truth.time_s
            if from_s >= min(last_s, self._setup.scenario.simulation.duration_s) - SLACK_S:
                break
            before_mwh, charge = self.delivered()["energy_mwh"], self.storage[0]
            self.go_on(from_s + WINDOW_S / 2)
            if self.over:
                break
            span_h = (self.plant.truth.time_s - from_s) / 3600
            lasting_mw = (self.delivered()["energy_mwh"] - before_mwh) / span_h
            moved = np.nan_to_num(self.storage[0] - charge)
            if (
                not self._awaits_stores(moved, last_s - from_s)
                and self.watch.settled(waiting)
                and self._is_over()
            ):
                return True, lasting_mw, moved
        return False, lasting_mw, moved

    def _awaits_stores(self, moved: Floats, left_s: float) -> bool:
        """Whether it is worth going on until the state of charge stops moving, or hits a limit."""
        if not moved.any():
            return False
        if self._asked.shortened or not self._asked.lasts:
            return True
        charge = self.storage[0][moved != 0]
        room = np.where(moved[moved != 0] < 0, charge, 1 - charge)
        soonest_s = (room / np.abs(moved[moved != 0])).min() * WINDOW_S / 2
        return bool(soonest_s < left_s) and not self.all_have_stores

    @property
    def all_have_stores(self) -> bool:
        return bool(np.isfinite(self.storage[0][floats(self._asked.sizes) > 0]).all())

    def _is_over(self) -> bool:
        """Whether the verdict is final. A run that has already failed need not reach steady
        state."""
        return bool(self.judge.broken) or not self.judge.verdict().unsettled

    @property
    def storage(self) -> Floats:
        """The sized devices' state of charge, and when each ran empty or full, in the rows of
        `DeviceBank.storage`."""
        is_service = self._setup.scenario.control.scheme == "none"
        return self.plant.response_storage if is_service else self.plant.storage

    def row(self) -> Row:
        setup, band, broken = self._setup, self.judge.band, self.judge.broken
        holds, reason = not (self.over or broken), self.reason
        if broken and not reason:
            reason = _breach(self.judge)
        buses = np.array(setup.scenario.control.actuated)
        first_s = broken[0].first_s.min() if broken else inf
        for times_s, word in zip(self.storage[1:], ("empty", "full"), strict=True):
            # A plan spares storage that is nearly empty or full, so it lets go a little sooner.
            if not holds and (early := times_s <= first_s + _LOOK_S).any():
                at = f"bus {listing(buses[early])} runs {word}"
                reason = f"the storage at {at} at {times_s[early].min():.3g} s, and {reason}"
        worst = broken[0] if broken and band not in broken else band
        rocof = self.watch.rocof
        return {
            "status": self.status,
            "reason": reason,
            "holds": holds,
            "binding": broken[0].key if broken else "",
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
    duration_s, patience = scenario.simulation.duration_s, Patience.of(scenario)
    if asked.shortened:  # its storage runs out no later than the first run ended
        patience = patience._replace(last_s=patience.last_s + WINDOW_S)
    has_stores = scenario.device is not None and scenario.device.energy_mwh is not None
    longest_s = patience.last_s + (patience.settling_s if has_stores else 0)
    run = _Run(setup := resolve(lasting(scenario, longest_s)), asked)
    run.go_on(duration_s)
    delivered = run.delivered() | {"energy_s": duration_s}
    settled, lasting_mw, moved = run.settle(patience)
    row = run.row() | delivered | {"lasting_mw": lasting_mw, "ends": patience.ends}
    row["lasts"] = run.over or bool(run.watch.windows(0)[-1].room_hz < 0)
    idle = scenario.control.scheme == "none" and not scenario.response
    if asked.whole:
        row |= _hopeless(run, setup)
    if not row["holds"]:
        return row
    if failure := _unfinished(run, settled):
        return row | failure
    if moved.any() and (failure := _once_stores_end(scenario, asked, run, moved, row)):
        return row | failure
    if has_noise(scenario) or (is_noisy(scenario) and not idle):
        return row | _on_other_seeds(setup, asked, run.watch, row)
    return row


def _hopeless(run: _Run, setup: Setup) -> Row:
    """Mark an event that no rating can hold: it starts outside its bounds, or the grid is unstable.
    A device that acts only past a threshold cannot keep an unstable grid at rest."""
    unstable = setup.system.instabilities
    if run.watch.starts_outside:
        reason = "it starts outside its band or a limit; see simulation.initial_deviation_hz"
    elif unstable and not any(
        u.kind == "droop" and not u.start_hz for u in setup.response_units.units
    ):
        reason = unstable[0][0].lower() + unstable[0][1:-1]
    else:
        return {"unstable": unstable}
    return {"holds": False, "hopeless": reason, "unstable": unstable}


def _unfinished(run: _Run, settled: bool) -> Row:
    """Why a run that has broken nothing so far does not hold, if it does not."""
    verdict, time_s = run.judge.verdict(), run.plant.truth.time_s
    if verdict.unsettled:
        said = "; ".join(verdict.unsettled)
        reason = f"it is unsettled after {time_s:.3g} s: {said}"
        return {"holds": False, "reason": reason, "binding": "unsettled"}
    if not settled and creeps(run.watch.windows(0)):
        levels = (each for each in run.judge.criteria if each.is_level)
        nearest = min(levels, key=lambda each: each.room[-1])
        edge = "the band's edge" if nearest is run.judge.band else f"limits.{nearest.key}"
        reason = f"frequency still nears {edge} after {time_s:.3g} s"
        return {"holds": False, "reason": reason, "lasts": True, "binding": nearest.key}
    return {}


def _once_stores_end(scenario: Scenario, asked: Asked, run: _Run, moved: Floats, row: Row) -> Row:
    """Check that a run also holds once the storage that is still in use has run out.

    The run is repeated with that storage only as large as the energy used so far. Returns why it
    then fails, if it does."""
    stated = scenario.device
    assert stated
    if asked.lasts and run.all_have_stores:
        word = "empty" if row["falls"] else "full"
        said = (
            f"its storage runs {word}, as the band takes {power_text(row['lasting_mw'])} for good"
        )
        return {"holds": False, "reason": said, "binding": run.judge.band.key}
    if asked.shortened:
        return {}
    # The storage will run out on a grid in steady state, and not during the transient.
    run.go_on(Patience.of(scenario).last_s)
    energy_mwh = {}
    for bus, now, change in zip(scenario.control.actuated, run.storage[0], moved, strict=True):
        if np.isfinite(now):
            first = at_bus(stated.charge, bus, Device().charge)
            used = abs(now - first) / max(first if change < 0 else 1 - first, _LEAST_USED)
            share = max(min(used, 1.0), _LEAST_USED) if change else 1.0
            energy_mwh[bus] = share * at_bus(stated.energy_mwh, bus, inf)
    shortened = scenario.replace({"device.energy_mwh": energy_mwh})
    later = _for_good(shortened, asked._replace(shortened=True))
    if later["holds"]:
        return {}
    buses = listing(np.array(scenario.control.actuated)[moved != 0])
    reason = f"it does not hold once the storage at bus {buses} has run out"
    return {"holds": False, "reason": reason, "binding": later["binding"]}


def is_noisy(scenario: Scenario) -> bool:
    sensor = scenario.sensor
    metered = sensor and (sensor.noise_hz or (sensor.power and sensor.noise_mw != 0))
    return bool(metered) or has_noise(scenario)


def has_noise(scenario: Scenario) -> bool:
    return any(isinstance(each, Noise) and each.seed is None for each in scenario.disturbance)


def _on_other_seeds(setup: Setup, asked: Asked, watch: Watch, first: Row) -> Row:
    """Repeat a noisy trial on other seeds, and return the changes to the first seed's row. Each run
    goes past the time at which the first came closest to its bounds."""
    pasts = [_pasts(watch.judge)]
    energy_mwh, own = first["energy_mwh"], setup.scenario.simulation.seed
    for seed in range(own + 1, own + SEEDS):
        if has_noise(scenario := with_simulation(setup.scenario, seed=seed)):
            run = _Run(resolve(scenario), asked)
        else:  # only the meters draw anew, and a random step stays as it is
            run = _Run(replace(setup, scenario=scenario), asked)
        run.go_on(first["energy_s"])
        energy_mwh = max(energy_mwh, run.delivered()["energy_mwh"])
        run.go_on(max(first["energy_s"], watch.closest_s) + _LOOK_S)
        if not (row := run.row())["holds"]:
            return row | {"reason": f"with seed {seed}, {row['reason']}"}
        pasts.append(_pasts(run.judge))
    for criterion, rooms in zip(watch.judge.criteria, -np.transpose(pasts), strict=True):
        if np.isfinite(rooms).all() and rooms.mean() < SIGMAS * rooms.std(ddof=1) - ROUNDING_HZ:
            unit = "mHz" if criterion.is_level else "mHz/s"
            said = f"{1e3 * rooms.mean():.2g} ± {1e3 * rooms.std(ddof=1):.2g} {unit}"
            reason = f"over the seeds, it keeps only {said} from the edge"
            return {"holds": False, "reason": reason, "binding": criterion.key}
    return {"energy_mwh": energy_mwh}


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
