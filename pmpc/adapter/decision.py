"""What a controller gives at a sample, and what it must offer to be one."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from inspect import getattr_static
from math import inf
from types import MappingProxyType
from typing import Any, Protocol

import pandas as pd

from pmpc.adapter.outcome import PLAN_COLUMNS, StepOutcome
from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError
from pmpc.control.fallback import Fallback
from pmpc.network.measurement import Measurement

Timings = Mapping[int, tuple[float, float]]  # the delay and the lag, by bus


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
        estimate: Measurement | None = None,
        fallbacks: Sequence[Fallback] = (),
        foreseen_hz: Floats | None = None,
        _plan: Any = None,  # which `dataclasses.replace` hands on
    ) -> None:
        """`plan` may be a function that gives the table, and is called only if that is read."""
        vars(self).update(
            command_pu=command_pu,
            fallbacks=tuple(fallbacks),
            foreseen_hz=foreseen_hz,
            estimate=estimate,
            _plan=_plan if plan is None else plan,
        )

    @classmethod
    def of(cls, outcome: StepOutcome, fallbacks: tuple[Fallback, ...]) -> "Decision":
        """The decision of our own controller, whose plan and estimate are made only if read."""
        new = object.__new__(cls)
        vars(new).update(
            command_pu=outcome.command_pu,
            fallbacks=fallbacks,
            foreseen_hz=outcome.foreseen_hz,
            _plan=outcome.plan if outcome.has_plans else None,
            _deferred=outcome,
        )
        return new

    def __getattr__(self, name: str) -> Measurement:
        if name != "estimate" or "_deferred" not in vars(self):
            raise AttributeError(f"'Decision' object has no attribute '{name}'")
        estimate: Measurement = vars(self)["_deferred"].whole()
        vars(self)["estimate"] = estimate
        return estimate

    def __getstate__(self) -> dict[str, Any]:
        """The fields to pickle, without the controller's design that a deferred estimate refers
        to."""
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"_plan": self.plan}

    @property
    def estimate_hz(self) -> Floats | None:
        """The frequencies of `estimate`."""
        if (deferred := vars(self).get("_deferred")) is not None:
            frequency_hz: Floats = deferred.frequency_hz()
            return frequency_hz
        return self.estimate.frequency_hz if self.estimate else None

    @property
    def _watched_hz(self) -> Floats | None:
        """As `estimate_hz`, but quicker, as it need only be right at the controlled buses."""
        deferred = vars(self).get("_deferred")
        return self.estimate_hz if deferred is None else deferred.watched_hz

    @cached_property
    def plan(self) -> pd.DataFrame:
        """A row for each controlled bus and each time at which its planned input may change."""
        if self._plan is None:
            return pd.DataFrame(columns=list(PLAN_COLUMNS)).astype(PLAN_COLUMNS)
        return self._plan() if callable(self._plan) else self._plan


class Controller:
    """The base class of controllers. A subclass needs to define only one of `decide` and `step`."""

    fallbacks: Sequence[Fallback] = ()  # of all its steps so far
    warnings: Sequence[str] = ()
    missing_readings = 0
    capped_s = inf
    measured_timing: Timings = MappingProxyType({})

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
        self.measured_timing = dict(getattr(given, "measured_timing", {}))
        return decision
