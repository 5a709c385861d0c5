"""The states of a closed-loop run at which open-loop problems are studied."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmpc.adapter.controller import Predictive
from pmpc.adapter.decision import Controller, Decision
from pmpc.basics.arrays import Floats, floats
from pmpc.basics.errors import InputError, PmpcError
from pmpc.control.references import Case
from pmpc.network.measurement import Measurement
from pmpc.scenario.clock import Clock
from pmpc.simulation.loop import Ending, close_loop
from pmpc.simulation.setup import Setup

_CANDIDATES = 8  # kept for each state that is asked for


State = list[Case]  # of every region


def states_at(setup: Setup, times_s: Sequence[float], progress: bool) -> list[State]:
    """The state at the sample nearest to each time, in the order of time."""
    duration_s, step_s = setup.scenario.simulation.duration_s, setup.scenario.control.step_s
    for time_s in times_s:
        if not 0 <= time_s <= duration_s:
            raise InputError(f"the time {time_s:g} s is not within the run, 0 to {duration_s:g} s")
    clock = setup.scenario.clock
    wanted = {clock.time_s(round(time_s / step_s)) for time_s in times_s}
    taker = _AtTimes(studied_controller(setup), wanted)
    if max(wanted) > 0:
        ending = follow(setup, clock._replace(duration_s=max(wanted)), taker, progress)
        if ending.status != "complete":
            raise PmpcError(f"the run does not reach {max(wanted):g} s: {ending.message}")
    taker.take(ending.state if max(wanted) > 0 else setup.plant().measure())
    return taker.states


def state_of(setup: Setup, now: Measurement) -> State:
    """Each region's problem at the user's own measurement, with no earlier input. A controller with
    meters takes the measurement as its state estimate."""
    network = setup.system.network
    if not np.array_equal(now.network.buses, network.buses):
        raise InputError("at: this Measurement is of another network than the scenario's")
    if setup.equipment.meters.buses:
        told = setup.design.asked.model_copy(update={"estimator": lambda _: _Told(now)})
        setup = replace(setup, design=replace(setup.design, asked=told))
    return studied_controller(setup).cases(now)


class _Told(NamedTuple):
    """An estimator that always returns the given state."""

    state: Measurement

    def step(self, now: Measurement, delivered_pu: Floats) -> Measurement:
        return self.state


def states_of(setup: Setup, at: Sequence[float | Measurement], progress: bool) -> list[State]:
    """The states at the given times of the run, followed by those of the given measurements."""
    times_s = [each for each in at if not isinstance(each, Measurement)]
    own = [state_of(setup, each) for each in at if isinstance(each, Measurement)]
    return [*(states_at(setup, times_s, progress) if times_s else ()), *own]


def studied_controller(setup: Setup) -> Predictive:
    scheme = setup.scenario.control.scheme
    if scheme not in ("centralized", "distributed"):
        raise InputError(
            f"control.scheme is {scheme}, which has no problem to study; "
            "use centralized or distributed"
        )
    return setup.predictive()


def follow(setup: Setup, clock: Clock, taker: Controller, progress: bool, *records: Any) -> Ending:
    label = "closed loop" if progress else None
    ending = close_loop(clock, setup.buses, taker, setup.plant(), records, label)
    if ending.status == "partial":
        raise KeyboardInterrupt
    return ending


class _AtTimes(Controller):
    def __init__(self, controller: Predictive, times_s: set[float]) -> None:
        self._controller, self._times_s = controller, times_s
        self.states: list[State] = []

    def take(self, now: Measurement) -> None:
        self.states.append(self._controller.cases(now))

    def decide(self, now: Measurement) -> Decision:
        if now.time_s in self._times_s:
            self.take(now)
        return self._controller.decide(now)


class Spread:
    """Keeps every n-th of the states that it is given, and doubles n whenever it has too many."""

    def __init__(self, count: int) -> None:
        self._count, self._states = count, list[State]()
        self._given, self._stride = 0, 1

    def add(self, state: State) -> None:
        if self._given % self._stride == 0:
            self._states.append(state)
        self._given += 1
        if len(self._states) > 2 * _CANDIDATES * self._count:
            self._states, self._stride = self._states[::2], 2 * self._stride

    def states(self) -> list[State]:
        """At most `count` states, evenly spaced over all that were added."""
        middles = (np.arange(self._count) + 0.5) * len(self._states) / self._count
        return [self._states[at] for at in np.unique(middles.astype(int)) if self._states]


def listed_states(at: Any) -> list[float | Measurement]:
    given = [] if at is None else at if isinstance(at, list | tuple) else [at]
    try:
        return [
            state
            for each in given
            for state in (
                [each] if isinstance(each, Measurement) else floats(each).ravel().tolist()
            )
        ]
    except (TypeError, ValueError):
        what = "a time in seconds or a pmpc.Measurement, or a list of them"
        raise InputError(f"at is {at!r}; give {what}") from None
