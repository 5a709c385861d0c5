"""One trial of a sizing: whether a scenario holds its band, and with what energy."""

from dataclasses import replace
from math import ceil, inf
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, PmpcError, listing
from pmpc.control.plans import Failure
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.clock import Clock
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import system_of
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers.reuse import compile_or_reuse
from pmpc.study.foresight import foresight_of
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import RatingShares
from pmpc.study.sizing.watch import WINDOW_S, Patience, Watch, creeps

SEEDS = 8
SIGMAS = 3.5  # of the closest approach over those seeds, by which its mean is inside the band
_LOOK_S = 0.5  # between two looks at whether it has left the band


class Asked(NamedTuple):
    """What a trial is to find out."""

    own: int  # the number of the scenario's own responses, which are not being sized
    sizes: list[float]  # of the devices
    bound: bool = False  # the least rating with foresight, and no run
    whole: bool = False  # a run that goes on outside the band
    for_good: bool = False  # a run that goes on until it settles, and on more seeds if it has noise
    lasts: bool = False  # whether the grid alone would settle outside its band


def trial_rows(scenario: Scenario, study: Row) -> list[Row]:
    """Runs in a worker. `study` holds the fields of `Asked`."""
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
        self._setup = setup
        self._controller, self.plant = setup.controller(compile_or_reuse), setup.plant()
        self._asked, self._step, self.watch = asked, 0, Watch(setup.buses)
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
            if self.watch.left_s < inf and not (self.over or self._asked.whole):
                self.status = "left the band"
                self.reason = f"it leaves the band at {self.watch.left_s:g} s"

    def settle(self, patience: Patience) -> tuple[bool, float]:
        """Go on until nothing more can happen. Returns whether it came to that, and the MW that the
        devices still deliver."""
        lasting_mw = 0.0
        while not self.over and (from_s := self.plant.truth.time_s) < patience.last_s - SLACK_S:
            before_mwh = self.delivered()["energy_mwh"]
            self.go_on(from_s + WINDOW_S / 2)
            if not self.over:
                span_h = (self.plant.truth.time_s - from_s) / 3600
                lasting_mw = (self.delivered()["energy_mwh"] - before_mwh) / span_h
                # The end of a store is one more disturbance.
                drains = self.has_stores and lasting_mw > 0 and not self._asked.lasts
                if not drains and self.watch.settled(patience):
                    return True, lasting_mw
        return False, lasting_mw

    @property
    def has_stores(self) -> bool:
        return bool(np.isfinite(self.plant.stores[0]).all())

    def row(self) -> Row:
        setup, watch = self._setup, self.watch
        buses, past_hz = setup.scenario.control.actuated, np.maximum(watch.below_hz, watch.above_hz)
        holds, reason = not self.over and watch.left_s == inf, self.reason
        if not (holds or reason):
            reason = f"it passes the band by {-watch.room_hz:.2g} Hz"
        _, emptied_s, filled_s = self.plant.stores
        for times_s, word in ((emptied_s, "empty"), (filled_s, "full")):
            if not holds and (early := times_s <= watch.left_s).any():
                at = f"bus {listing(np.array(buses)[early])} runs {word}"
                reason = f"the store at {at} at {times_s[early].min():.3g} s, and {reason}"
        return {
            "status": self.status,
            "reason": reason,
            "holds": holds,
            "starts_outside": watch.left_s == 0,
            "max_violation_hz": max(-watch.room_hz, 0.0),
            "worst_bus": buses[past_hz.argmax()],
            "falls": bool(watch.below_hz.max() >= watch.above_hz.max()),
            "lost": sorted(setup.system.lost(setup.system.network_at(inf), buses)),
            "fallback_steps": watch.fallback_steps,
            "followed_s": self.plant.truth.time_s,
        }

    def delivered(self) -> Row:
        """So far, by the devices that are being sized."""
        base_mva, sizes = self._setup.system.network.base_mva, floats(self._asked.sizes)
        responses = self.plant.responses()
        used_pu = self.watch.peak_pu[sizes > 0] / sizes[sizes > 0]
        added = float(responses.energy_mwh[responses.response >= self._asked.own].sum())
        return {
            "energy_mwh": self.watch.energy_pu_s * base_mva / 3600 + added,
            "rating_used_mw": float(used_pu.max() * base_mva),
        }


def _for_good(scenario: Scenario, asked: Asked) -> Row:
    duration_s = scenario.simulation.duration_s
    patience = Patience.of(scenario, system_of(scenario))
    run = _Run(setup := resolve(_changed(scenario, duration_s=patience.last_s)), asked)
    run.go_on(duration_s)
    delivered = run.delivered() | {"energy_s": duration_s}
    settled, lasting_mw = run.settle(patience)
    row = run.row() | delivered | {"lasting_mw": lasting_mw, "ends": patience.ends}
    row["lasts"] = run.over or bool(run.watch.windows(0)[-1].room_hz < 0)
    if not row["holds"]:
        return row
    if not settled and creeps(run.watch.windows(0)):
        said = f"frequency still nears the band's edge after {patience.last_s:.3g} s"
        return row | {"holds": False, "reason": said, "lasts": True}
    if asked.lasts and run.has_stores:
        word = "empty" if row["falls"] else "full"
        said = f"its store runs {word}, as the band takes {lasting_mw:.3g} MW for good"
        return row | {"holds": False, "reason": said}
    idle = scenario.control.scheme == "none" and not scenario.response
    if _has_noise(scenario) or (is_noisy(scenario) and not idle):
        return row | _on_other_seeds(setup, asked, run.watch, row)
    return row


def is_noisy(scenario: Scenario) -> bool:
    sensor = scenario.sensor
    metered = sensor and (sensor.noise_hz or (sensor.power and sensor.noise_mw != 0))
    return bool(metered) or _has_noise(scenario)


def _has_noise(scenario: Scenario) -> bool:
    return any(isinstance(each, Noise) and each.seed is None for each in scenario.disturbance)


def _on_other_seeds(setup: Setup, asked: Asked, watch: Watch, first: Row) -> Row:
    """What they change in the row of the first. Each runs past the first's closest approach."""
    rooms_hz, energy_mwh, own = [watch.room_hz], first["energy_mwh"], setup.scenario.simulation.seed
    for seed in range(own + 1, own + SEEDS):
        if _has_noise(scenario := _changed(setup.scenario, seed=seed)):
            run = _Run(resolve(scenario), asked)
        else:  # only the meters draw anew, and a random step stays as it is
            run = _Run(replace(setup, scenario=scenario), asked)
        run.go_on(first["energy_s"])
        energy_mwh = max(energy_mwh, run.delivered()["energy_mwh"])
        run.go_on(max(first["energy_s"], watch.closest_s) + _LOOK_S)
        if not (row := run.row())["holds"]:
            return row | {"reason": f"with seed {seed}, {row['reason']}"}
        rooms_hz.append(run.watch.room_hz)
    mean_hz, spread_hz = np.mean(rooms_hz), np.std(rooms_hz, ddof=1)
    if mean_hz < SIGMAS * spread_hz - ROUNDING_HZ:
        said = f"{1e3 * mean_hz:.2g} ± {1e3 * spread_hz:.2g} mHz"
        return {"holds": False, "reason": f"over the seeds, it keeps only {said} from the edge"}
    return {"energy_mwh": energy_mwh}


def _changed(scenario: Scenario, **simulation: float) -> Scenario:
    """Unchecked, since the limits on a run's length are there for its record."""
    changed = scenario.simulation.model_copy(update=simulation)
    return scenario.model_copy(update={"simulation": changed})


def _bound(setup: Setup) -> Row:
    """The least rating, and the energy of the cheapest plan within it."""
    network, foresight = setup.system.network, foresight_of(setup)
    shares, base_mva = RatingShares(setup.scenario, network).shares, network.base_mva
    if isinstance(foresight, Failure):
        return {"status": "skipped", "reason": foresight.reason}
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
    return {"status": "complete", "reason": foresight.method, **figures}
