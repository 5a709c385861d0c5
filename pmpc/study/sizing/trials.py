"""One trial of a sizing: whether a scenario holds its band, and with what energy."""

from math import ceil, inf
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import floats
from pmpc.basics.errors import InputError, PmpcError, listing
from pmpc.control.controllers import controller_for
from pmpc.control.plans import Failure
from pmpc.scenario.clock import Clock
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario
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
        (run := _Run(scenario, asked)).go_on(scenario.simulation.duration_s)
        return [run.row() | run.delivered()]
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]


class _Run:
    """A run that can be paused."""

    def __init__(self, scenario: Scenario, asked: Asked) -> None:
        self._setup = setup = resolve(scenario)
        self._controller, self.plant = controller_for(setup.design, compile_or_reuse), setup.plant()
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
        responses, used_pu = (
            self.plant.responses(),
            self.watch.peak_pu[sizes > 0] / sizes[sizes > 0],
        )
        added = float(responses.energy_mwh[responses.response >= self._asked.own].sum())
        return {
            "energy_mwh": self.watch.energy_pu_s * base_mva / 3600 + added,
            "rating_used_mw": float(used_pu.max() * base_mva),
        }


def _for_good(scenario: Scenario, asked: Asked) -> Row:
    duration_s, patience = (
        scenario.simulation.duration_s,
        Patience.of(scenario, system_of(scenario)),
    )
    run = _Run(_changed(scenario, duration_s=patience.last_s), asked)
    run.go_on(duration_s)
    delivered, settled, lasting_mw = run.delivered() | {"energy_s": duration_s}, False, 0.0
    while not (run.over or settled) and (from_s := run.plant.truth.time_s) < patience.last_s - 1e-6:
        before_mwh = run.delivered()["energy_mwh"]
        run.go_on(from_s + WINDOW_S / 2)
        if not run.over:
            span_s = run.plant.truth.time_s - from_s
            lasting_mw = (run.delivered()["energy_mwh"] - before_mwh) * 3600 / span_s
            settled = run.watch.settled(patience)
    row = run.row() | delivered | {"lasting_mw": lasting_mw, "ends": patience.ends}
    if run.over:
        return row | {"lasts": True}
    windows = run.watch.windows(0)
    row["lasts"] = bool(windows[-1].room_hz < 0)
    if row["holds"] and not settled and creeps(windows):
        said = f"frequency still nears the band's edge after {patience.last_s:.3g} s"
        return row | {"holds": False, "reason": said, "lasts": True}
    if row["holds"] and asked.lasts and np.isfinite(run.plant.stores[0]).all():
        word = "empty" if row["falls"] else "full"
        said = f"its store runs {word}, as the band takes {lasting_mw:.3g} MW for good"
        return row | {
            "holds": False,
            "reason": said,
        }
    if row["holds"] and is_noisy(scenario):
        until_s = min(max(duration_s, run.watch.closest_s) + _LOOK_S, patience.last_s)
        return row | _on_other_seeds(scenario, asked, until_s, run.watch.room_hz, row)
    return row


def is_noisy(scenario: Scenario) -> bool:
    drawn = any(isinstance(each, Noise) and each.seed is None for each in scenario.disturbance)
    sensor = scenario.sensor
    return drawn or bool(sensor and (sensor.noise_hz or (sensor.power and sensor.noise_mw != 0)))


def _on_other_seeds(
    scenario: Scenario, asked: Asked, until_s: float, room_hz: float, first: Row
) -> Row:
    """What they change in the row of the first."""
    rooms_hz, energy_mwh = [room_hz], first["energy_mwh"]
    for seed in range(scenario.simulation.seed + 1, scenario.simulation.seed + SEEDS):
        run = _Run(_changed(scenario, duration_s=until_s, seed=seed), asked)
        run.go_on(scenario.simulation.duration_s)
        energy_mwh = max(energy_mwh, run.delivered()["energy_mwh"])
        run.go_on(until_s)
        if not (row := run.row())["holds"]:
            return row | {"reason": f"with seed {seed}, {row['reason']}"}
        rooms_hz.append(run.watch.room_hz)
    mean_hz, spread_hz = np.mean(rooms_hz), np.std(rooms_hz, ddof=1)
    if mean_hz < SIGMAS * spread_hz - 1e-6:
        said = f"{1e3 * mean_hz:.2g} ± {1e3 * spread_hz:.2g} mHz"
        return {"holds": False, "reason": f"it keeps only {said} from the edge, as the noise falls"}
    return {"energy_mwh": energy_mwh, "seeds": SEEDS}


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
