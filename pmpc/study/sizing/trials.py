"""One run of a sizing, which stops as soon as it has clearly left the band."""

from math import inf

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.control.controllers import controller_for
from pmpc.control.decision import Controller, Decision
from pmpc.control.plans import Failure
from pmpc.network.measurement import Measurement
from pmpc.results.data import ROUNDING_HZ
from pmpc.scenario.scenario import Scenario
from pmpc.simulation.loop import close_loop
from pmpc.simulation.plant import Collapse, SimulatedPlant
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.foresight import foresight_of
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import RatingShares

_LOST = "left the band"


class _Watch(Controller):
    def __init__(self, controller: Controller, plant: SimulatedPlant, setup: Setup) -> None:
        control = setup.scenario.control
        self._controller, self._plant, self._out = controller, plant, False
        self._at = setup.system.network.positions(control.protected)
        self._low, self._high = floats([control.band_hz(bus) for bus in control.protected]).T

    def decide(self, now: Measurement) -> Decision:
        if self._out:
            raise Collapse(_LOST, f"it leaves the band at {now.time_s:g} s")
        true = self._plant.truth.frequency_hz[self._at]
        past = np.maximum(self._low - true, true - self._high) * (now.network.inertia[self._at] > 0)
        self._out = bool(past.max() > 10 * ROUNDING_HZ)
        return self._controller.decide(now)


def trial_rows(scenario: Scenario, study: Row) -> list[Row]:
    """Runs in a worker. `study` gives the number of the scenario's `own` responses, the `sizes` of
    the devices, and whether to run it `whole` or to find its `bound`."""
    try:
        setup = resolve(scenario)
        if study["bound"]:
            return [_bound(setup)]
        return [_run(setup, study["own"], study["whole"], floats(study["sizes"]))]
    except PmpcError as error:
        status = "refused" if isinstance(error, InputError) else "failed"
        return [{"status": status, "reason": str(error)}]


def _run(setup: Setup, own: int, whole: bool, sizes: Floats) -> Row:
    controller, plant, recorder = controller_for(setup.design), setup.plant(), setup.recorder()
    watched = controller if whole else _Watch(controller, plant, setup)
    ending = close_loop(setup.scenario.clock, setup.buses, watched, plant, (recorder.add,))
    recorder.close(ending.truth, plant.stores)
    figures, buses, responses = recorder.figures(), recorder.buses(), plant.responses()
    added = responses.energy_mwh[responses.response >= own].sum()
    protected = buses.dropna(subset="safe_low_hz")
    below = (protected.safe_low_hz - protected.nadir_hz).max()
    return {
        "status": ending.status,
        "reason": ending.message,
        "holds": ending.status == "complete" and figures["max_violation_hz"] <= ROUNDING_HZ,
        "max_violation_hz": figures["max_violation_hz"],
        "worst_bus": int(protected.bus[protected.violation_hz.fillna(0).idxmax()]),
        "falls": bool(below >= (protected.zenith_hz - protected.safe_high_hz).max()),
        "energy_mwh": figures["energy_mwh"] + float(added),
        "rating_used_mw": float((buses.peak_mw[sizes > 0] / sizes[sizes > 0]).max()),
        "lost": sorted(setup.system.lost(setup.system.network_at(inf), buses.bus)),
        "fallback_steps": len({each.time_s for each in recorder.fallbacks}),
    }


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
    return {"status": "complete", "reason": foresight.method, **figures}
