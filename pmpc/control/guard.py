"""A last defence against a model so wrong that late inputs feed the swings they should damp."""

from collections.abc import Sequence
from math import exp, nan

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.control.decision import Fallback
from pmpc.control.regional import Regional
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement

_SWING = 1.0  # of the half-band: a swing that the inputs may feed before they are cut back
_TREND_S = 0.3  # what changes more slowly than this is no swing
_MEMORY_S = 2.0  # after which a grid has damped a swing by itself
_CUT_S = 2.0  # from the whole command to none
_RECOVERY_S = 20.0
_LEAST = 1e-3

Seen = Sequence[tuple[Regional, Measurement, Instant]]


class NoGuard:
    """With the paper's equipment, the stability condition is guard enough."""

    def restrain(self, seen: Seen, delivered_pu: Floats, command_pu: Floats) -> list[Fallback]:
        return []


class Guards:
    def __init__(self) -> None:
        self._guards: dict[Problem, _Guard] = {}

    def restrain(self, seen: Seen, delivered_pu: Floats, command_pu: Floats) -> list[Fallback]:
        """Cut the commands back where that is called for, and say so."""
        cuts = []
        for region, state, instant in seen:
            if (problem := region.planner.problem) not in self._guards:
                self._guards[problem] = _Guard(problem)
            guard, at = self._guards[problem], region.controlled
            guard.watch(delivered_pu[at], region.watched_now(state, instant))
            if guard.share < 1:
                command_pu[at] *= guard.share
                reason = "the inputs have fed a swing"
                cuts.append(Fallback(state.time_s, region.name, "cut back", reason, None, nan, nan))
        return cuts


class _Guard:
    """Adds up the work of a region's devices on the swings, ∫ p̃ ω̃ dt, in which ~ takes the trend
    off. Sound control takes energy out. Whenever too much has gone in, commands are halved."""

    def __init__(self, problem: Problem) -> None:
        inertia = {bus.number: bus.inertia for bus in problem.buses}
        follows = {each.bus: each.follows or ((each.bus, 1.0),) for each in problem.actuators}
        self._most = 0.0
        for band in problem.bands:
            mass = 1 / sum(share**2 / inertia[bus] for bus, share in follows[band.bus])
            self._most += mass * (_SWING * min(map(abs, band.safe_hz))) ** 2 / 2
        self._step_s, self._trend, self._work = problem.step_s, np.zeros((2, len(follows))), 0.0
        self.share = self._aim = 1.0  # of each command that is sent

    def watch(self, delivered_pu: Floats, frequency_hz: Floats) -> None:
        swing = np.array([delivered_pu, frequency_hz]) - self._trend
        self._trend += (1 - exp(-self._step_s / _TREND_S)) * swing
        rate = float(swing[0] @ swing[1]) - self._work / _MEMORY_S
        self._work = max(self._work + self._step_s * rate, 0.0)
        self._aim = min(self._aim + self._step_s / _RECOVERY_S, 1.0)
        if self._work > self._most > 0:
            self._aim, self._work = max(self._aim / 2, _LEAST), self._work / 2
        # A sudden cut would itself start a swing. It gets quicker only if halving has not helped.
        haste = max(self.share / self._aim - 1, 1.0) ** 2
        self.share = max(self._aim, self.share - haste * self._step_s / _CUT_S)
