"""The receding-horizon loop: measure, decide, hold, and again."""

from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np

from pmpc.adapter.controller import Idle
from pmpc.adapter.decision import Controller
from pmpc.assessment.steps import ControlledBuses, Ending, StepRecord, StepTable
from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.errors import InputError, explanation, listing
from pmpc.basics.interrupt import deferred_interrupt
from pmpc.basics.jit import kernel
from pmpc.basics.progress import progress_bar
from pmpc.basics.threads import one_thread
from pmpc.network.measurement import Measurement
from pmpc.plant.plant import Collapse, RecordingPlant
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
    steps, network = list[StepRecord](), buses.system.network
    most = min(max(1, _HELD_VALUES // len(network.buses)), _HELD_STEPS)
    idle = ~np.isin(network.buses, buses.control.with_device)

    def record_all(table: StepTable) -> None:
        for record in records:
            record(table)

    def hand_over(end_s: float) -> None:
        if steps:
            record_all(StepTable.of(steps, end_s, buses))
            steps.clear()

    k, coasts = clock.first, isinstance(controller, Idle)
    status, message, now = "complete", "", plant.measure()
    if now.time_s != 0 and not clock.first:
        raise InputError(f"the plant is already at {now.time_s:g} s; a run needs a new one, at 0 s")
    with (
        one_thread(),
        progress_bar(clock.steps, bar_label or "", "step", bar_label is not None) as bar,
        deferred_interrupt() as interrupt,
    ):
        try:
            while k < clock.steps:
                interrupt.check()
                if coasts and (samples := plant.coast(clock.times_s(k, most))):
                    hand_over(now.time_s)
                    now = plant.measure()
                    record_all(StepTable.coasted(samples, plant.storage[0], now.time_s, buses))
                    k += len(samples.time_s)
                    bar.update(len(samples.time_s))
                    continue
                started, decision = perf_counter(), controller.decide(now)
                seconds = perf_counter() - started
                command = _checked_input(decision.command_pu, now, idle)
                done = plant.run(command, clock.time_s(k + 1))
                steps.append(StepRecord.of(decision, command, done, seconds))
                now = plant.measure()
                if len(steps) >= most or plant.truth.network is not done.truth.network:
                    hand_over(now.time_s)
                k += 1
                bar.update()
        except KeyboardInterrupt:
            status, message = "partial", f"interrupted at {now.time_s:g} s"
        except Collapse as collapse:
            status, message = collapse.status, str(collapse)
        except Exception as error:  # a user's function may raise anything
            if now.time_s == 0:
                raise
            status, message = "failed", f"stopped at {now.time_s:g} s: {explanation(error)}"
        hand_over(now.time_s)
    return Ending(now, plant.truth, status, message)


def _checked_input(given: Floats, now: Measurement, idle: Bools) -> Floats:
    input_pu = floats(given)
    if input_pu.shape == idle.shape and _fit_to_apply(input_pu, idle):
        return input_pu
    if input_pu.shape != idle.shape or not np.isfinite(input_pu).all():
        raise InputError(f"the controller must give one finite input for each of {len(idle)} buses")
    # An input anywhere else would act on the plant, unseen by the record and the audit.
    buses = listing(now.network.buses[idle & (input_pu != 0)])
    raise InputError(f"the controller acts at bus {buses}; add it to control.controlled")


@kernel
def _fit_to_apply(input_pu: Floats, idle: Bools) -> bool:
    unfit = 0
    for i in range(len(idle)):
        unfit += not np.isfinite(input_pu[i]) or (idle[i] and input_pu[i] != 0)
    return unfit == 0
