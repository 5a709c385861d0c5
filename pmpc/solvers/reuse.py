"""Compiling once for problems that differ in little: in their limits, or in their weights."""

from dataclasses import replace
from functools import lru_cache
from math import copysign, inf

import numpy as np
from scipy import sparse

from pmpc.models import Actuator, Problem
from pmpc.solvers.compiler import Compiled, compile_problem
from pmpc.solvers.extension import Extension

_SIDES = {"input_floor": 0, "input_ceiling": 1}  # the constraints that hold the limits

_remembered = lru_cache(maxsize=64)(compile_problem)


def compile_or_reuse(problem: Problem, extension: Extension | None) -> Compiled:
    """Like `compile_problem`, but compiles for input limits of 1 and scales their rows' bounds."""
    if extension is not None:  # an extension may do anything with the limits
        return compile_problem(problem, extension)
    compiled = _remembered(replace(problem, actuators=tuple(map(_unit, problem.actuators))))
    limits = {each.bus: each.limit_pu for each in problem.actuators}
    lower, upper = compiled.lower.copy(), compiled.upper.copy()
    for row, (name, key) in enumerate(compiled.sources):
        for bounds in (lower, upper) if name in _SIDES else ():
            if abs(bounds[row]) < inf:
                bounds[row] *= abs(limits[key[0]][_SIDES[name]])
    return replace(compiled, lower=lower, upper=upper)


def _unit(actuator: Actuator) -> Actuator:
    """The actuator with limits of ±1 and no thresholds. The thresholds belong to the stability set,
    which is not compiled."""
    low, high = (each if abs(each) == inf else copysign(1, each) for each in actuator.limit_pu)
    return replace(actuator, limit_pu=(low, high), threshold_hz=(0, 0))


class Reweighing:
    """Compiles once for problems that differ only in the weights on passing their bands."""

    def __init__(self) -> None:
        self.compiled: dict[Problem, Compiled] = {}
        self._firsts: dict[Problem, Problem] = {}

    def __call__(self, problem: Problem, extension: Extension | None = None) -> Compiled:
        """Compile the problem, or reuse an earlier compilation. The extension is ignored."""
        if problem not in self.compiled:
            bands = tuple(
                replace(b, violation_weight=1, barrier_gain=(1, 1)) for b in problem.bands
            )
            first = self._firsts.setdefault(replace(problem, bands=bands), problem)
            self.compiled[problem] = (
                compile_problem(problem) if first is problem else self._scaled(first, problem)
            )
        return self.compiled[problem]

    def _scaled(self, first: Problem, problem: Problem) -> Compiled:
        compiled = self.compiled[first]
        factors = np.ones(len(compiled.gradient))
        slacks, _, switches = compiled.switches.T
        for at, (old, new) in enumerate(zip(first.bands, problem.bands, strict=True)):
            own = slacks[switches == compiled.parameters["softened"].start + at]
            factors[own] = new.violation_weight / old.violation_weight
        return replace(
            compiled, hessian=sparse.csr_array(sparse.diags_array(factors) @ compiled.hessian)
        )
