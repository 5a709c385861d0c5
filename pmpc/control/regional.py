"""The predictive controller of one region, and its ladder of fallbacks."""

from collections import Counter
from dataclasses import replace
from functools import partial
from math import nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.control.nonconvex import Nonconvex, proved
from pmpc.control.observer import Observer
from pmpc.control.planner import ANYWHERE, Failure, Plan, Planner
from pmpc.control.refinement import refine
from pmpc.control.watchdog import watched
from pmpc.models import Instant, Problem
from pmpc.models.data import Pattern
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.solvers.daqp import Daqp
from pmpc.solvers.highs import Highs
from pmpc.solvers.qp import DenseQp, QpFactory
from pmpc.solvers.screened import Screened

_STALLS = 3  # in a row, after which a solver gets no more turns, so that the run ends
_WORTH_SCREENING = 200_000  # entries of the QP; fewer save too little for a second workspace


class Fallback(NamedTuple):
    """A step at which a region did not apply the answer of its first choice.

    Under the input that it applied instead, `bus` is predicted to come nearest to `bound_hz`, or
    furthest past it, and to pass it by `amount_hz`.
    """

    time_s: float
    region: str
    rung: str  # "other solver", "soft band", "barrier law", or "convex" where Ipopt failed
    reason: str
    bus: int | None
    bound_hz: float
    amount_hz: float


class Regional:
    """Solves one problem at every sample. Each rung of its ladder keeps the stability condition."""

    def __init__(self, problem: Problem, network: Network, control: Control) -> None:
        self.planner = Planner(problem, control.extension, control.solver_limit_s)
        self.fallbacks: list[Fallback] = []
        self._control = control
        self._solvers = _solvers(control)
        self._stalls: Counter[str] = Counter()
        self._nonconvex: Nonconvex | None = None
        # The plant slips past a band that the model holds exactly. Softening the band for that
        # would let go of it, so a band that was hard at one sample is hard at the next.
        self._held = np.zeros(len(problem.bands), dtype=bool)
        self.connect(network)
        first = next(iter(self._solvers.values()))
        self.planner.prepare(first)
        self._shortcut = _shortcut(self.planner) if first is Daqp else None

    def connect(self, network: Network) -> None:
        """Read measurements of this network from now on."""
        self._observer = Observer(self.planner.problem, network, self._control.margin_hz)
        self.controlled = self._observer.controlled

    def observe(self, now: Measurement, forecast: Floats, previous_input: Floats) -> Instant:
        return self._observer.observe(now, forecast, previous_input, self._held)

    def step(self, now: Measurement, forecast: Floats, previous_input: Floats) -> Floats:
        """u(0) of each of the region's actuators."""
        instant = self.observe(now, forecast, previous_input)
        reference, pattern = self.planner.start(instant)
        rung, reasons = "other solver", list[str]()
        plan = self._solve(pattern, reasons)
        if plan is None and not instant.softened.all():
            instant = replace(instant, softened=np.ones_like(instant.softened))
            self.planner.start(instant)
            rung, plan = "soft band", self._solve(pattern, reasons)
        self._held = ~instant.softened
        if plan is None:
            self._record(now.time_s, "barrier law", reasons, reference)
            return reference[0]

        if plan.multipliers is not None and self._control.method != "convex":
            better = self._improve(plan, instant)
            if isinstance(better, Failure):
                rung = rung if reasons else "convex"
                reasons.append(f"Ipopt: {better.reason}")
            elif better.cost < plan.cost:
                plan = better
        if reasons:
            self._record(now.time_s, rung, reasons, plan.inputs)
        return plan.inputs[0]

    def _solve(self, pattern: Pattern, reasons: list[str]) -> Plan | None:
        if self._shortcut is not None:
            if isinstance(found := self.planner.solve(pattern, self._shortcut), Plan):
                return found
            self._shortcut = None  # where a threshold binds once, it tends to bind again
        for name, solver in self._solvers.items():
            if self._stalls[name] >= _STALLS:
                reasons.append(f"{name}: set aside after {_STALLS} stalls in a row")
                continue
            found = self.planner.solve(pattern, solver)
            if isinstance(found, Plan):
                self._stalls[name] = 0
                return found
            self._stalls[name] += found.reason == "time limit reached"
            reasons.append(f"{name}: {found.reason}")
        return None

    def _improve(self, plan: Plan, instant: Instant) -> Plan | Failure:
        if self._control.method == "refined":
            return refine(self.planner, plan, Daqp)
        polish = partial(self.planner.solve, solver=Daqp)
        relaxed = polish(np.full_like(plan.pattern, ANYWHERE))
        bound = relaxed.cost if isinstance(relaxed, Plan) else nan
        if proved(plan.cost, bound):
            return plan  # Q_cvx has solved Q_disc
        if self._nonconvex is None:
            self._nonconvex = Nonconvex(self.planner, instant, self._control.ipopt)
        self._nonconvex.move_to(instant)
        return self._nonconvex.search([plan], polish, bound)

    def _record(self, time_s: float, rung: str, reasons: list[str], inputs: Floats) -> None:
        problem, predictor = self.planner.problem, self.planner.predictor
        bus, bound, amount = None, nan, nan
        if problem.bands:
            predictor.respond(inputs)
            frequency = predictor.signals.frequency[:, predictor.protected]
            bounds = floats([band.safe_hz for band in problem.bands])
            past = floats([bounds[:, 0] - frequency.min(0), frequency.max(0) - bounds[:, 1]])
            side, at = np.unravel_index(np.argmax(past), past.shape)
            bus, bound = problem.bands[at].bus, float(bounds[at, side])
            amount = max(0.0, float(past[side, at]))
        reason = "; ".join(dict.fromkeys(reasons))
        self.fallbacks.append(Fallback(time_s, problem.region, rung, reason, bus, bound, amount))


def _shortcut(planner: Planner) -> QpFactory | None:
    """A solver that leaves out the thresholds of buses with no band, which seldom bind."""

    def screened(qp: DenseQp, limit_s: float) -> Screened:
        return Screened(qp, limit_s, planner.standing_rows)

    rows, columns = planner.condensed.qp.rows.shape
    if (rows - len(planner.standing_rows)) * columns < _WORTH_SCREENING:
        return None
    planner.prepare(screened)
    return screened


def _solvers(control: Control) -> dict[str, QpFactory]:
    """By name, in the order of their turns."""
    if callable(control.solver):
        return {"control.solver": watched(control.solver), "DAQP": Daqp, "HiGHS": Highs}
    if control.solver == "highs":
        return {"HiGHS": Highs, "DAQP": Daqp}
    return {"DAQP": Daqp, "HiGHS": Highs}
