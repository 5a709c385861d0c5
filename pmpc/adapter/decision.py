"""What a controller gives at a sample, and what it must offer to be one."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from inspect import getattr_static
from math import inf
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pmpc.adapter.estimator import Estimates
from pmpc.basics.arrays import Floats, ints
from pmpc.basics.errors import InputError
from pmpc.control.fallback import Fallback
from pmpc.control.planning import Answer
from pmpc.network.measurement import Measurement

PLAN_COLUMNS = {
    **{"region": str, "bus": int, "time_s": float, "input_pu": float},
    **{"acts_s": float, "frequency_hz": float},
}


@dataclass(frozen=True, eq=False, init=False)
class Decision:
    """One step of a controller. Its arrays have a value for each of the network's buses."""

    command_pu: Floats  # to be held until the next sample
    estimate: Measurement | None  # the state that it took the grid to be in
    fallbacks: tuple[Fallback, ...]
    foreseen_hz: Floats | None = field(repr=False)  # for when each command starts to act
    _plan: pd.DataFrame | Callable[[], pd.DataFrame] | None = field(repr=False)

    def __init__(
        self,
        command_pu: Floats,
        plan: pd.DataFrame | Callable[[], pd.DataFrame] | None = None,
        estimate: Measurement | Estimates | None = None,
        fallbacks: Sequence[Fallback] = (),
        foreseen_hz: Floats | None = None,
        _plan: Any = None,  # which `dataclasses.replace` hands on
    ) -> None:
        """`plan` may be a function that gives the table, and is called only if that is read."""
        vars(self).update(
            command_pu=command_pu,
            fallbacks=tuple(fallbacks),
            foreseen_hz=foreseen_hz,
            _plan=_plan if plan is None else plan,
        )
        vars(self)["_deferred" if isinstance(estimate, Estimates) else "estimate"] = estimate

    def __getattr__(self, name: str) -> Measurement:
        if name != "estimate" or "_deferred" not in vars(self):
            raise AttributeError(f"'Decision' object has no attribute '{name}'")
        estimate: Measurement = vars(self)["_deferred"].whole()
        vars(self)["estimate"] = estimate
        return estimate

    def __getstate__(self) -> dict[str, Any]:
        """The fields to pickle, without the controller's design that a deferred estimate refers
        to."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def estimate_hz(self) -> Floats | None:
        """The frequencies of `estimate`."""
        if (deferred := vars(self).get("_deferred")) is not None:
            frequency_hz: Floats = deferred.frequency_hz()
            return frequency_hz
        return self.estimate.frequency_hz if self.estimate else None

    @cached_property
    def plan(self) -> pd.DataFrame:
        """A row for each controlled bus and each time at which its planned input may change."""
        if self._plan is None:
            return pd.DataFrame(columns=list(PLAN_COLUMNS)).astype(PLAN_COLUMNS)
        return self._plan() if callable(self._plan) else self._plan


def plan_table(time_s: float, answers: Sequence[Answer]) -> pd.DataFrame:
    return pd.concat([_of_region(time_s, answer) for answer in answers], ignore_index=True)


def _of_region(time_s: float, answer: Answer) -> pd.DataFrame:
    problem = answer.problem
    starts = ints(list(problem.moves))[:, None]
    delays = [whole for whole, _ in problem.delays.values()]
    acts = np.minimum(starts + delays, problem.horizon_steps)
    columns = {
        "bus": np.tile([each.bus for each in problem.actuators], (len(starts), 1)),
        "time_s": (time_s + problem.step_s * np.broadcast_to(starts, acts.shape)).round(12),
        "input_pu": answer.inputs,
        "acts_s": (time_s + problem.step_s * acts).round(12),
        "frequency_hz": answer.frequency,
    }
    by_bus = {name: values.ravel("F") for name, values in columns.items()}
    return pd.DataFrame({"region": problem.region} | by_bus)


class Controller:
    """The base class of controllers. A subclass needs to define only one of `decide` and `step`."""

    fallbacks: Sequence[Fallback] = ()  # of all its steps so far
    warnings: Sequence[str] = ()
    missing_readings = 0
    capped_s = inf
    measured_timing: Mapping[int, tuple[float, float]] = {}  # the delay and the lag, by bus

    def decide(self, now: Measurement) -> Decision:
        """Return the decision for this measurement. Call it, or `step`, once at every sample."""
        if type(self).step is Controller.step:
            raise InputError("a controller needs a method decide(now) or step(now)")
        return Decision(self.step(now))

    def step(self, now: Measurement) -> Floats:
        """Return only the command of the decision for this measurement, in pu by bus."""
        return self.decide(now).command_pu


class Deciding(Protocol):
    def decide(self, now: Measurement) -> Decision: ...


class Stepping(Protocol):
    def step(self, now: Measurement) -> Floats: ...


def as_controller(given: Deciding | Stepping) -> Controller:
    if isinstance(given, Controller) and "step" not in vars(given):
        return given
    return _UsersController(given)


class _UsersController(Controller):
    """A user's bare controller. One that has both methods is asked for its `step`, since a
    `decide` of its own may mean anything."""

    def __init__(self, given: Any) -> None:
        self._given = given
        has = [getattr_static(given, name, None) is not None for name in ("step", "decide")]
        self._steps = has[0] or (not has[1] and hasattr(given, "step"))
        if not (self._steps or hasattr(given, "decide")):
            raise InputError("a controller needs a method decide(now) or step(now)")

    def decide(self, now: Measurement) -> Decision:
        given = self._given
        if self._steps:
            known = len(getattr(given, "fallbacks", ()))
            command, estimate = given.step(now), getattr(given, "estimate_hz", None)
            if estimate is not None:
                estimate = replace(now, frequency_hz=estimate)
            fallbacks = list(getattr(given, "fallbacks", ())[known:])
            foreseen = getattr(given, "foreseen_hz", None)
            decision = Decision(command, None, estimate, fallbacks, copy(foreseen))
        elif not isinstance(decision := given.decide(now), Decision):
            raise InputError("the controller's decide must return a pmpc.Decision")
        self.warnings = getattr(given, "warnings", ())
        self.missing_readings = getattr(given, "missing_readings", 0)
        self.measured_timing = getattr(given, "measured_timing", {})
        return decision
