"""A trial that follows its event until secondary control has relieved the devices."""

from collections import deque
from math import ceil

import numpy as np

from pmpc.assessment.verdict.projection import LONGEST_RELIEF_S
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.units import power_text
from pmpc.scenario.responses import Secondary
from pmpc.scenario.scenario import Scenario, with_simulation
from pmpc.scenario.values import at_bus
from pmpc.simulation.setup import Setup, resolve
from pmpc.study.points import Row
from pmpc.study.sizing.candidates import SIZED
from pmpc.study.sizing.trial_run import Asked, TrialRun, is_noisy, later_failure
from pmpc.study.sizing.watch import TrialTimes

_SEEDS = 3  # of the noise, which a long event averages out
_STRETCH_S = 5.0  # over which the devices' power is averaged
_IDLE_S = 30.0  # without an input, after which that has ended and not only paused
_NONE = 0.002  # of the devices' peak power, below which a power or its change is none
_TIME_CONSTANTS = 20  # of secondary control, for which a disturbance without an end is followed


def whole_event(scenario: Scenario, asked: Asked) -> Row:
    """The trial's row, with the most that any storage falls below its first state of charge
    (`given_mwh`) and rises above it (`taken_mwh`), or with the reason why the input never ends."""
    rows, first = [], scenario.simulation.seed
    for seed in range(first, first + (_SEEDS if is_noisy(scenario) else 1)):
        rows.append(_followed(with_simulation(scenario, seed=seed), asked))
        if not rows[-1]["holds"] or rows[-1]["lasts"]:
            return rows[-1]
    return rows[0] | {key: max(row[key] for row in rows) for key in ("given_mwh", "taken_mwh")}


def _followed(scenario: Scenario, asked: Asked) -> Row:
    times = TrialTimes.of(scenario)
    relief_s = max(
        each.time_constant_s for each in scenario.response if isinstance(each, Secondary)
    )
    last_s = times.quiet_s + (LONGEST_RELIEF_S if times.ends else _TIME_CONSTANTS * relief_s)
    settling_s = times.last_s - times.quiet_s
    setup = resolve(with_simulation(scenario, duration_s=last_s + settling_s))
    run, sizes_mwh = TrialRun(setup, asked), _sizes_mwh(setup)
    progress = _Progress(run, setup, max(relief_s, settling_s), times.quiet_s)
    first = run.loop.storage[0]
    used_mwh = np.zeros((2, len(first)))
    while not (run.is_over or progress.has_ended or progress.is_stuck or run.loop.time_s >= last_s):
        progress.go_on()
        used_mwh = np.fmax(used_mwh, np.outer([1, -1], first - run.loop.storage[0]) * sizes_mwh)

    given_mwh, taken_mwh = used_mwh.max(axis=1).tolist()
    row = run.row() | {"given_mwh": given_mwh, "taken_mwh": taken_mwh, "lasts": ""}
    if row["holds"] and not progress.has_ended:
        still = (
            f"the devices still give {power_text(progress.power_mw)} at {run.loop.time_s:,.0f} s"
        )
        why = ", and secondary control takes over no more" * progress.is_stuck
        return row | {"lasts": f"the input never ends: {still}{why}"}
    if row["holds"]:
        row |= later_failure(run, run.loop.time_s + settling_s)
    return row | {"ended_s": progress.active_s}


def _sizes_mwh(setup: Setup) -> Floats:
    """The capacity of each storage of the run that is being sized, and 0 for any other."""
    scenario, units = setup.scenario, setup.system.stored_units
    own = [scenario.unit[each.table] for each in units]
    of_devices = scenario.device and scenario.device.energy_mwh
    return floats(
        [at_bus(of_devices, bus, 0.0) for bus in scenario.control.actuated]
        + [unit.energy_mwh if unit.id == SIZED else 0.0 for unit in own]
    )


class _Progress:
    """How the devices' power falls, and that of secondary control rises."""

    def __init__(self, run: TrialRun, setup: Setup, patience_s: float, quiet_s: float) -> None:
        """Events last until `quiet_s`. What does not move within `patience_s` never will."""
        self._run, self._setup, self._quiet_s = run, setup, quiet_s
        self._relief_mw = deque[float](maxlen=1 + ceil(patience_s / _STRETCH_S))
        self._peak_mw = self.power_mw = self.active_s = 0.0

    def go_on(self) -> None:
        run, setup = self._run, self._setup
        self.power_mw = run.mean_mw(_STRETCH_S)
        self._peak_mw = max(self._peak_mw, self.power_mw)
        if self.power_mw > _NONE * self._peak_mw:
            self.active_s = run.loop.time_s
        if run.loop.time_s > self._quiet_s and (inner := run.plant.inner):
            relief_pu = inner.responses[0, setup.response_units.secondary.places].sum()
            self._relief_mw.append(relief_pu * setup.system.network.base_mva)

    @property
    def has_ended(self) -> bool:
        return self._run.loop.time_s >= max(self.active_s, self._quiet_s) + _IDLE_S

    @property
    def is_stuck(self) -> bool:
        is_full = len(self._relief_mw) == self._relief_mw.maxlen
        return is_full and bool(np.ptp(self._relief_mw) < _NONE * self.power_mw)
