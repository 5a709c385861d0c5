"""The states of a closed-loop run at which open-loop problems are studied."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.control.controllers import Predictive
from pmpc.control.planner import Planner
from pmpc.models import Instant
from pmpc.network.measurement import Measurement
from pmpc.scenario.setup import Setup
from pmpc.simulation.equipped import plant_for
from pmpc.simulation.loop import Ending, close_loop
from pmpc.simulation.plant import Plant

_CANDIDATES = 8  # kept for each state that is asked for


@dataclass(frozen=True)
class State:
    time_s: float
    regions: list[tuple[Planner, Instant]]


def states_at(setup: Setup, times_s: Sequence[float], progress: bool) -> list[State]:
    """The state at the sample nearest to each time, in the order of time."""
    duration_s, step_s = setup.scenario.simulation.duration_s, setup.scenario.control.step_s
    for time_s in times_s:
        if not 0 <= time_s <= duration_s:
            raise InputError(f"the time {time_s:g} s is not within the run, 0 to {duration_s:g} s")
    wanted = {setup.time_s(round(time_s / step_s)) for time_s in times_s}
    taker, plant = _AtTimes(_controller(setup), wanted), plant_for(setup)
    end = plant.measure()
    if max(wanted) > 0:
        until = replace(
            setup, scenario=setup.scenario.replace({"simulation.duration_s": max(wanted)})
        )
        ending = _close(until, taker, plant, progress)
        if ending.status != "complete":
            raise PmpcError(f"the run does not reach {max(wanted):g} s: {ending.message}")
        end = ending.state
    taker.take(end)
    return taker.states


def active_states(setup: Setup, count: int, progress: bool, notes: list[str]) -> list[State]:
    """States spread evenly over the samples at which there is an input. Adds to `notes`."""
    taker = _WhileActive(_controller(setup), count)
    ending = _close(setup, taker, plant_for(setup), progress)
    if ending.status != "complete":
        notes.append(f"States are from the first part of the run only: {ending.message}.")
    if not taker.states:
        notes.append("The controller never acts, so the only state is the last one.")
        return [State(ending.state.time_s, taker.controller.open_loop(ending.state))]
    if len(taker.states) < count:
        notes.append(f"The controller acts at only {len(taker.states)} samples; all are taken.")
    middles = (np.arange(count) + 0.5) * len(taker.states) / count
    return [taker.states[at] for at in np.unique(middles.astype(int))]


def _controller(setup: Setup) -> Predictive:
    scheme = setup.scenario.control.scheme
    if scheme not in ("centralized", "distributed"):
        raise InputError(
            f"control.scheme is {scheme}, which has no problem to study; "
            "use centralized or distributed"
        )
    return Predictive(setup)


def _close(setup: Setup, taker: "_AtTimes | _WhileActive", plant: Plant, progress: bool) -> Ending:
    ending = close_loop(setup, taker, plant, (), "closed loop" if progress else None)
    if ending.status == "partial":
        raise KeyboardInterrupt
    return ending


class _AtTimes:
    def __init__(self, controller: Predictive, times_s: set[float]) -> None:
        self._controller, self._times_s = controller, times_s
        self.states: list[State] = []

    def take(self, now: Measurement) -> None:
        self.states.append(State(now.time_s, self._controller.open_loop(now)))

    def step(self, now: Measurement) -> Floats:
        if now.time_s in self._times_s:
            self.take(now)
        return self._controller.step(now)


class _WhileActive:
    """Keeps every n-th active sample, and doubles n whenever it has too many."""

    def __init__(self, controller: Predictive, count: int) -> None:
        self.controller, self._most = controller, 2 * _CANDIDATES * count
        self.states: list[State] = []
        self._active, self._stride = 0, 1

    def step(self, now: Measurement) -> Floats:
        due = self._active % self._stride == 0
        regions = self.controller.open_loop(now) if due else []
        input_pu = self.controller.step(now)
        if input_pu.any():
            self._active += 1
            if due:
                self.states.append(State(now.time_s, regions))
            if len(self.states) > self._most:
                self.states, self._stride = self.states[::2], 2 * self._stride
        return input_pu
