"""Does a run hold for good? `run`, `sweep` and `size` all ask that here.

The judge's outlook answers at once where it is sure. Otherwise the closed loop runs on past its
end, unrecorded, until the outlook is sure, something is broken, or the time for that is up.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from pmpc.adapter.controller import Idle
from pmpc.adapter.decision import Controller
from pmpc.assessment.steps import StepTable
from pmpc.assessment.verdict.judge import Judge, Verdict
from pmpc.assessment.verdict.outlook import WINDOW_S, Outlook
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import listing
from pmpc.devices.bank import Device
from pmpc.plant.plant import RecordingPlant, SimulatedPlant
from pmpc.scenario.clock import Clock
from pmpc.scenario.disturbances import Noise
from pmpc.scenario.scenario import Scenario, with_simulation
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import system_of
from pmpc.scenario.trips import Trip
from pmpc.scenario.values import at_bus
from pmpc.simulation.loop import close_loop
from pmpc.simulation.setup import Setup, resolve
from pmpc.solvers.reuse import compile_or_reuse

TIMES_AS_LONG = 10  # the most that `run` and `sweep` follow a loop for, against its duration
LONGEST_S = 600.0  # and the most that they follow it for past its end
PART_S = 0.5  # by which a plan may let go of a storage before that runs out
_CHECK_S = 2.0  # between two checks of whether a run has broken anything
ADVICE = ". To see it, set"  # with which the words for a run of `pmpc run` end
_STRIDE = 0.25  # of the time since the end, by which the loop goes on before it is asked again
_HANDOVER_S = 30.0  # that a loop is followed for once a storage has been made to run out
_LEAST_USED = 1e-6  # of a storage


class Coming(NamedTuple):
    """What will go wrong after the end of a run."""

    kind: str  # as in `unsettled`
    said: str
    key: str = ""  # of the criterion that it breaks


@dataclass
class ResumableRun:
    """A closed loop that can be paused and continued."""

    setup: Setup
    controller: Controller
    plant: RecordingPlant
    judge: Judge
    records: Sequence[Callable[[StepTable], object]]  # one of them hands the steps to the judge
    step: int = 0
    status: str = "complete"
    message: str = ""

    @classmethod
    def start(cls, setup: Setup, controller: Controller | None = None) -> "ResumableRun":
        """`controller` is that of an earlier run of the same design, which starts anew at 0 s."""
        judge, controller = setup.judge(), controller or setup.controller(compile_or_reuse)
        return cls(setup, controller, setup.plant(), judge, [judge.add])

    @property
    def time_s(self) -> float:
        return self.plant.truth.time_s

    @property
    def storage(self) -> Floats:
        """The storage at each of `storage_buses`, laid out as by `storage_of`. Without a
        controller, that of a controlled bus belongs to the responses behind its device."""
        plant, own = self.plant, self.plant.storage
        if isinstance(plant, SimulatedPlant) and isinstance(self.controller, Idle):
            own = plant.response_storage
        return np.hstack([own, plant.unit_storage])

    @property
    def storage_buses(self) -> list[int]:
        """The controlled buses, and then the bus of each grid-forming unit with storage."""
        units = self.setup.system.stored_units[: self.plant.unit_storage.shape[1]]
        return [*self.setup.scenario.control.actuated, *(each.bus for each in units)]

    def go_on(self, until_s: float, whatever_breaks: bool = False) -> None:
        """It stops early if the grid collapses, or if the band or a limit is broken."""
        step_s = self.setup.scenario.control.step_s
        last = Clock(step_s, until_s).steps
        part = last if whatever_breaks else ceil(_CHECK_S / step_s)
        while self.step < last and self.status == "complete":
            if self.judge.broken and not whatever_breaks:
                return
            first, self.step = self.step, min(self.step + part, last)
            clock = Clock(step_s, Clock(step_s, inf).time_s(self.step), first)
            ending = close_loop(clock, self.setup.buses, self.controller, self.plant, self.records)
            if ending.status == "partial":
                raise KeyboardInterrupt
            self.status, self.message = ending.status, ending.message


def can_be_followed(scenario: Scenario) -> bool:
    """A user's function is never called for a time past the end of the run."""
    tables = scenario.control, *scenario.disturbance
    return not any(callable(value) for table in tables for _, value in table)


def for_good(verdict: Verdict, run: ResumableRun, last_s: float) -> Verdict:
    """The verdict on a run so far, with what is still to come. The loop is followed until `last_s`
    at most, and only if it has been safe so far. A `last_s` of 0 says that it cannot be."""
    if run.status != "complete":
        return verdict._replace(summary=verdict.summary | {"heading_hz": np.nan})
    outlook = run.judge.outlook(run.plant.truth, run.plant.inner)
    verdict = verdict._replace(summary=verdict.summary | {"heading_hz": outlook.heading_hz})
    if not verdict.summary["safe"]:
        return verdict
    coming = _coming(run, outlook, last_s, may_shorten=True)
    return verdict.with_coming(*coming) if coming else verdict


def _coming(run: ResumableRun, outlook: Outlook, last_s: float, may_shorten: bool) -> Coming | None:
    """None if the run holds for good."""
    end_s = run.time_s
    while outlook.breach or outlook.doubt:
        is_over = outlook.due_s <= run.time_s
        if outlook.breach and outlook.breach.is_clear and is_over:
            break
        if max(outlook.due_s, run.time_s + SLACK_S) > last_s:
            break
        if _lacks_later_events(run.setup, last_s):
            run = _restarted(run, with_simulation(run.setup.scenario, duration_s=last_s))
        time_s = max(run.time_s, end_s)
        run.go_on(
            min(max(outlook.due_s, time_s + max(WINDOW_S, _STRIDE * (time_s - end_s))), last_s)
        )
        if failure := _failure(run, outlook):
            return failure
        outlook = run.judge.outlook(run.plant.truth, run.plant.inner)

    if breach := outlook.breach:
        return _on_breach(breach.key, breach.time_s, breach.exhausted_s, outlook, "about ")
    if outlook.doubt and (outlook.due_s > run.time_s or not last_s):
        kind = "storage" if outlook.exhausted_s else "drift"
        needed_s = max(outlook.due_s, end_s + WINDOW_S, *outlook.exhausted_s.values())
        return Coming(kind, f"it is too short to tell, as {outlook.doubt}{_advice(needed_s)}")
    if outlook.is_tight and outlook.doubt:
        said = "it is too short to tell, as a storage may just last until it is relieved"
        return Coming("storage", said + _advice(TIMES_AS_LONG * run.time_s))
    if outlook.exhausted_s and may_shorten:
        return _once_storage_ends(run, outlook)
    return None


def _lacks_later_events(setup: Setup, last_s: float) -> bool:
    """Trips and noise are worked out only up to the end of a run."""
    duration_s = setup.scenario.simulation.duration_s
    return duration_s < last_s and any(
        duration_s <= each.start_s if isinstance(each, Trip) else duration_s < (each.end_s or inf)
        for each in setup.scenario.disturbance
        if isinstance(each, Trip | Noise)
    )


def _restarted(run: ResumableRun, scenario: Scenario) -> ResumableRun:
    """The same loop from 0 s, with the events of a longer scenario."""
    setup = replace(run.setup, scenario=scenario, system=system_of(scenario))
    judge = setup.judge()
    controller = Idle() if isinstance(run.controller, Idle) else setup.controller(compile_or_reuse)
    return ResumableRun(setup, controller, setup.plant(), judge, [judge.add])


def _failure(run: ResumableRun, outlook: Outlook) -> Coming | None:
    """What has gone wrong since the end of the run."""
    if broken := run.judge.broken:
        time_s = float(broken[0].first_s.min())
        # A plan spares a storage that is nearly at its end, and so lets go a little sooner.
        ends_s = zip(run.storage_buses, np.fmin.reduce(run.storage[1:]).tolist(), strict=True)
        ended_s = {bus: end_s for bus, end_s in ends_s if end_s <= time_s + PART_S}
        return _on_breach(broken[0].key, time_s, ended_s, outlook, "")
    if run.status != "complete":
        kind = "angle" if run.status == "out of step" else "drift"
        return Coming(kind, f"a longer run ends with {run.message}{_advice(run.time_s)}")
    return None


def _on_breach(
    key: str, time_s: float, exhausted_s: dict[int, float], outlook: Outlook, about: str
) -> Coming | None:
    what = "frequency will leave the band" if key == "band" else f"limits.{key} will be broken"
    said = f"{what} at {about}{time_s:.3g} s{_advice(time_s)}"
    if not exhausted_s:
        return Coming("drift", said, key)
    return Coming("storage", f"{_on_storage(exhausted_s, outlook)}, and {said}", key)


def _on_storage(exhausted_s: dict[int, float], outlook: Outlook) -> str:
    state, first_s = "empty" if outlook.heading_hz < 0 else "full", min(exhausted_s.values())
    return f"the storage at bus {listing(exhausted_s)} runs {state} at about {first_s:.3g} s"


def _advice(time_s: float) -> str:
    return f"{ADVICE} simulation.duration_s = {ceil(1.1 * time_s + WINDOW_S)}"


def _once_storage_ends(run: ResumableRun, outlook: Outlook) -> Coming | None:
    """Some storage will run out much later, and the other devices may or may not take over in time.
    So the loop is run again, with that storage only as large as it has been used so far."""
    exhausted_s, last_s = outlook.exhausted_s, run.time_s + _HANDOVER_S
    smaller = _with_storage_as_used(run, exhausted_s)
    again = ResumableRun.start(resolve(with_simulation(smaller, duration_s=last_s)))
    again.go_on(run.time_s + WINDOW_S)
    if not _failure(again, outlook):
        later = again.judge.outlook(again.plant.truth, again.plant.inner)
        if not _coming(again, later, last_s, may_shorten=False):
            return None
    said = f"{_on_storage(exhausted_s, outlook)}, and the other devices cannot take over in time"
    return Coming("storage", said + _advice(min(exhausted_s.values())), "band")


def _with_storage_as_used(run: ResumableRun, buses: Container[int]) -> Scenario:
    """The scenario in which the storage at these buses ends where the run has left it."""
    scenario, actuated = run.setup.scenario, run.setup.scenario.control.actuated
    device, units, charges = scenario.device, list(scenario.unit), run.storage[0]

    def used(bus: int, first: float, charge: float) -> float:
        share = abs(charge - first) / max(first if charge < first else 1 - first, _LEAST_USED)
        return float(np.clip(share, _LEAST_USED, 1.0)) if bus in buses else 1.0

    if device:
        energy_mwh = {
            str(bus): at_bus(device.energy_mwh, bus, inf)
            * used(bus, at_bus(device.charge, bus, Device().charge), charge)
            for bus, charge in zip(actuated, charges, strict=False)
            if np.isfinite(charge)
        }
        device = device.model_copy(update={"energy_mwh": energy_mwh})
    for each, charge in zip(run.setup.system.stored_units, charges[len(actuated) :], strict=True):
        unit = units[each.table]
        own_mwh = (unit.energy_mwh or inf) * used(each.bus, each.device.charge, charge)
        units[each.table] = unit.model_copy(update={"energy_mwh": own_mwh})
    return scenario.model_copy(update={"device": device, "unit": tuple(units)})
