"""The receding-horizon loop: measure, decide, hold, and again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from pmpc.basics.arrays import Bools, Floats, floats
from pmpc.basics.errors import InputError, explanation, listing
from pmpc.basics.interrupt import deferred_interrupt
from pmpc.basics.jit import kernel
from pmpc.basics.progress import progress_bar
from pmpc.control.controllers import Controller
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup
from pmpc.simulation.equipped import Equipped
from pmpc.simulation.insight import Insight
from pmpc.simulation.plant import Collapse, Plant
from pmpc.simulation.stretch import Step, Stretch

_STRETCH_VALUES = 100_000  # steps × buses that are held before they are recorded


@dataclass(frozen=True)
class Ending:
    state: Measurement  # after the last finished step
    truth: Measurement  # the same without the meters' noise
    status: str  # "complete", "partial", "islanded", "out of step", "failed"
    message: str


def close_loop(
    setup: Setup,
    controller: Controller,
    plant: Plant,
    records: Sequence[Callable[[Stretch], None]],
    bar_label: str | None,
) -> Ending:
    """Run to the end, or as far as it goes. Each of `records` gets every finished step."""
    steps: list[Step] = []
    most = max(1, _STRETCH_VALUES // len(setup.network.buses))
    idle = ~np.isin(setup.network.buses, setup.scenario.control.actuated)

    def hand_over(end_s: float) -> None:
        if steps:
            stretch = Stretch.of(steps, end_s, setup)
            for record in records:
                record(stretch)
            steps.clear()

    status, message, now = "complete", "", plant.measure()
    if now.time_s != 0:
        raise InputError(f"the plant is already at {now.time_s:g} s; a run needs a new one, at 0 s")
    truth = plant.truth if isinstance(plant, Equipped) else now
    insight = None if setup.rig.ideal else Insight(setup, controller, plant)
    # The matrices of a step are small: a second BLAS thread costs more than it gives.
    with (
        threadpool_limits(1),
        progress_bar(setup.steps, bar_label or "", "step", bar_label is not None) as bar,
        deferred_interrupt() as interrupt,
    ):
        try:
            for k in range(setup.steps):
                interrupt.check()
                started, given = perf_counter(), controller.step(now)
                seconds, input_pu = perf_counter() - started, _checked_input(given, now, idle)
                looks = _checked_looks(plant.advance(input_pu, setup.time_s(k + 1)), now)
                inner = insight.take(input_pu) if insight else None
                steps.append(Step(truth, input_pu, looks, inner, seconds))
                now = plant.measure()
                truth = plant.truth if isinstance(plant, Equipped) else now
                if len(steps) >= most or truth.network is not steps[-1].now.network:
                    hand_over(now.time_s)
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
    return Ending(now, truth, status, message)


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
    return bool(np.isfinite(input_pu).all() and not input_pu[idle].any())


def _checked_looks(given: Floats, now: Measurement) -> Floats:
    looks, count = floats(given), len(now.frequency_hz)
    if looks.shape[1:] != (count,) or not looks.size or not isfinite(np.vdot(looks, looks)):
        raise InputError(f"the plant must give one or more rows of {count} finite frequencies")
    return looks
