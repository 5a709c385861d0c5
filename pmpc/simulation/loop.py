"""The receding-horizon loop: measure, decide, hold, and again."""

from collections.abc import Callable, Sequence
from math import isfinite
from time import perf_counter

import numpy as np

from pmpc.adapter.controller import Idle
from pmpc.adapter.decision import Controller
from pmpc.assessment.steps import ControlledBuses, Ending, StepRecord, StepTable
from pmpc.basics.arrays import Bools, Flags, Floats, Vector, floats
from pmpc.basics.errors import InputError, explanation, listing
from pmpc.basics.interrupt import Interrupt, deferred_interrupt
from pmpc.basics.jit import kernel
from pmpc.basics.progress import progress_bar
from pmpc.basics.threads import one_thread
from pmpc.network.measurement import Measurement
from pmpc.plant.plant import RecordingPlant
from pmpc.plant.state import Collapse
from pmpc.scenario.clock import Clock

_HELD_VALUES = 100_000  # steps × buses that are held before they are recorded
_HELD_STEPS = 1_000  # more would wake Python's garbage collector in the middle of a step


def close_loop(
    clock: Clock,
    buses: ControlledBuses,
    controller: Controller,
    plant: RecordingPlant,
    records: Sequence[Callable[[StepTable], object]],
    bar_label: str | None = None,
) -> Ending:
    """Run the loop to its end, or until it stops early. Each of `records` gets every step."""
    network = buses.system.network
    most = min(max(1, _HELD_VALUES // len(network.buses)), _HELD_STEPS)
    idle = ~np.isin(network.buses, buses.control.with_device)
    k, status, message = clock.first, "complete", ""
    if (first_s := plant.measure().time_s) != 0 and not clock.first:
        raise InputError(f"the plant is already at {first_s:g} s; a run needs a new one, at 0 s")
    with (
        one_thread(),
        progress_bar(clock.steps, bar_label or "", "step", bar_label is not None) as bar,
        deferred_interrupt() as interrupt,
    ):
        while k < clock.steps and status == "complete":
            times_s, steps = clock.times_s(k, most), list[StepRecord]()
            plant.begin_log(len(times_s) - 1)
            stop = None
            try:
                interrupt.check()
                if isinstance(controller, Idle):
                    plant.run(np.zeros(len(idle)), times_s[1:])
                else:
                    _control(controller, plant, times_s[1:], idle, steps, interrupt)
            except (KeyboardInterrupt, Exception) as error:  # a user's function may raise anything
                stop = error
            samples = plant.samples()
            k += (done := len(samples.time_s))
            end_s = min(plant.truth.time_s, times_s[done])
            if stop:
                status, message = _reason(stop, end_s)
            if done:
                table = StepTable.of(samples, steps[:done], end_s, buses)
                for record in records:
                    record(table)
                bar.update(done)
    return Ending(plant.measure(), plant.truth, status, message)


def _control(
    controller: Controller,
    plant: RecordingPlant,
    ends_s: Floats,
    idle: Bools,
    steps: list[StepRecord],
    interrupt: Interrupt,
) -> None:
    """Take a step up to each of these times, or until a trip changes the network."""
    for count in range(1, len(ends_s) + 1):
        interrupt.check()
        now = plant.measure()
        started = perf_counter()
        decision = controller.decide(now)
        seconds = perf_counter() - started
        command = _checked_input(decision.command_pu, now, idle)
        shown = decision._watched_hz, decision.foreseen_hz
        steps.append(StepRecord(command, *shown, decision.fallbacks, seconds))
        if not plant.run(command, ends_s[:count]):
            return


def _reason(stop: BaseException, time_s: float) -> tuple[str, str]:
    """The status and the message of a run that this has stopped."""
    if isinstance(stop, KeyboardInterrupt):
        return "partial", f"interrupted at {time_s:g} s"
    if isinstance(stop, Collapse):
        return stop.status, str(stop)
    if time_s == 0:
        raise stop
    return "failed", f"stopped at {time_s:g} s: {explanation(stop)}"


def _checked_input(given: Floats, now: Measurement, idle: Bools) -> Floats:
    input_pu = floats(given)
    if input_pu.shape == idle.shape and is_fit_to_apply(input_pu, idle):
        return input_pu
    if input_pu.shape != idle.shape or not np.isfinite(input_pu).all():
        raise InputError(f"the controller must give one finite input for each of {len(idle)} buses")
    # An input anywhere else would act on the plant, unseen by the record and the audit.
    buses = listing(now.network.buses[idle & (input_pu != 0)])
    raise InputError(f"the controller acts at bus {buses}; add it to control.controlled")


@kernel
def is_fit_to_apply(input_pu: Vector, idle: Flags) -> bool:
    unfit = 0
    for i in range(len(idle)):
        unfit += not isfinite(input_pu[i]) or (idle[i] and input_pu[i] != 0)
    return unfit == 0
