"""The predictive controller of one region, and its fallbacks."""

from functools import partial
from itertools import compress
from math import nan
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, floats, ints
from pmpc.control.decision import Fallback
from pmpc.control.design import Design
from pmpc.control.nonconvex import Nonconvex, proved
from pmpc.control.patterns import ANYWHERE
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.control.readers import reader_for
from pmpc.control.refinement import refine
from pmpc.control.solver_chain import STALLS, SolverChain
from pmpc.control.twin import DeviceTwin
from pmpc.models import Instant, Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.solvers.reader import Label
from pmpc.solvers.working_set import WorkingSet


class Answer(NamedTuple):
    """A region's plan at a sample. Its arrays are moves × actuators."""

    problem: Problem
    inputs: Floats
    frequency: Floats  # at the time when each input starts to act
    fallbacks: tuple[Fallback, ...]

    def table(self, time_s: float) -> pd.DataFrame:
        problem, moves = self.problem, len(self.inputs)
        starts = ints(list(problem.moves))[:, None]
        acts = np.minimum(
            starts + [whole for whole, _ in problem.delays.values()], problem.horizon_steps
        )
        columns = {
            "bus": np.tile([each.bus for each in problem.actuators], (moves, 1)),
            "time_s": (time_s + problem.step_s * (starts + 0 * acts)).round(12),
            "input_pu": self.inputs,
            "acts_s": (time_s + problem.step_s * acts).round(12),
            "frequency_hz": self.frequency,
        }
        by_bus = {name: values.ravel("F") for name, values in columns.items()}
        return pd.DataFrame({"region": problem.region} | by_bus)


class Regional:
    """Solves one problem at every sample. Each of its fallbacks keeps the stability condition."""

    def __init__(self, planner: Planner, network: Network, design: Design) -> None:
        self.planner, self._design, self._control = planner, design, design.control
        problem, self.name = planner.problem, planner.problem.region
        self._nonconvex: Nonconvex | None = None
        self._yields = any(band.miss_weight for band in problem.bands)
        # Where limits may bind, a band that yields is the controller at work, and no fallback.
        self._limited = self._yields and any(each.saturates for each in problem.actuators)
        place, sent = design.control.actuated.index, planner.compiled.givens["sent"]
        self._devices = ints([place(each.bus) for each in problem.actuators if each.device])
        self._back = (sent.stop - sent.start) // len(problem.actuators)
        self._chain = SolverChain(self._control)
        self.connect(network)
        self.restart()

    def restart(self) -> None:
        # The plant slips past a band that the model holds exactly. Softening the band for that
        # would let go of it, so a band that was hard at one sample is hard at the next.
        self._held = np.zeros(len(self.planner.problem.bands), dtype=bool)
        self._carried, self._ipopt_stalls = self.planner.compiled.carrying.start, 0
        self.active = False  # whether the last step planned an input, now or later, or fell back
        self._chain.restart()

    @property
    def warning(self) -> str:
        return self._nonconvex.warning if self._nonconvex else ""

    def prepare(self, rest: Measurement, twin: DeviceTwin) -> None:
        instant = self.read(rest, rest.injection_pu[None, :], rest.injection_pu, twin)
        self.planner.prepare(instant, self._chain.first)

    def connect(self, network: Network) -> None:
        """Read measurements of this network from now on."""
        self._reader = reader_for(self.planner.problem, network, self._design)
        self.controlled = self._reader.controlled

    def succeed(self, other: "Regional") -> None:
        """Go on from where the same region stood before a trip."""
        held = {band.bus for band in compress(other.planner.problem.bands, other._held)}
        self._held = np.array([band.bus in held for band in self.planner.problem.bands], dtype=bool)
        carrying = self.planner.compiled.carrying
        known: dict[Label, float] = dict(
            zip(other.planner.compiled.carrying.names, other._carried, strict=True)
        )
        self._carried = floats([*map(known.get, carrying.names, carrying.start)])

    def read(
        self, now: Measurement, forecast: Floats, previous: Floats, twin: DeviceTwin
    ) -> Instant:
        devices = twin.givens(self._devices, self._back) if self._back else {}
        return self._reader.read(now, forecast, previous, self._held, self._carried, devices)

    def pose(self, instant: Instant) -> Instant:
        """The data of the problem that `answer` solves, unless it falls back."""
        if self._limited:
            pattern = self.planner.start(instant)[1]
            if self._chain.solve(self.planner, pattern, may_be_infeasible=True)[0] is None:
                return instant._replace(yielding=True)
        return instant

    def answer(self, time_s: float, instant: Instant) -> Answer:
        planner, plan, rung, reasons = self.planner, None, "", list[str]()
        if self._control.scheme == "barrier":
            planner.start(instant)
        else:
            plan, rung, reasons = self._plan(instant)
        if plan is not None:
            inputs, decisions, frequency = plan.inputs, plan.decisions, plan.frequency
        else:
            inputs = decisions = planner.limited_reference()
            frequency = planner.foresee(inputs)[:-1].copy()
        fallbacks = (self._fallback(time_s, rung, reasons, inputs),) if reasons else ()
        self.active = plan is None or plan.cost != 0 or bool(reasons)
        if len(self._carried):
            planner.foresee(decisions)
            self._carried = planner.predictor.values[planner.compiled.carrying.following]
        return Answer(planner.problem, inputs, frequency, fallbacks)

    def _plan(self, instant: Instant) -> tuple[Plan | None, str, list[str]]:
        """The plan and, if it is a fallback, what it comes from and why."""
        planner, rung = self.planner, "other solver"
        plan, reasons = self._chain.solve(planner, planner.start(instant)[1], self._limited)
        if plan is None and (self._yields or not instant.softened.all()):
            if self._yields:
                instant = instant._replace(yielding=True)
            else:
                instant = instant._replace(softened=np.ones_like(instant.softened))
            rung = "soft band" if reasons else rung
            plan, more = self._chain.solve(planner, planner.start(instant)[1])
            reasons += more
            if plan is not None and instant.yielding:
                # The reference's pattern keeps ω past its threshold, even if that loses the band.
                plan = refine(planner, plan, WorkingSet, trials=0)
        self._held = ~instant.softened

        if plan is not None and plan.multipliers is not None and self._control.method != "convex":
            better = self._improve(plan, instant)
            if isinstance(better, Failure):
                rung = rung if reasons else "convex"
                reasons.append(f"Ipopt: {better.reason}")
            elif better.cost < plan.cost:
                plan = better
        return plan, "barrier law" if plan is None else rung, reasons

    def _improve(self, plan: Plan, instant: Instant) -> Plan | Failure:
        if self._control.method == "refined":
            return refine(self.planner, plan, WorkingSet)
        polish = partial(self.planner.solve, solver=WorkingSet)
        relaxed = polish(np.full_like(plan.pattern, ANYWHERE))
        bound = relaxed.cost if isinstance(relaxed, Plan) else nan
        if proved(plan.cost, bound):
            return plan  # Q_cvx has solved Q_disc
        if self._ipopt_stalls >= STALLS:
            return Failure(f"set aside after {STALLS} time-outs in a row")
        if self._nonconvex is None:
            self._nonconvex = Nonconvex(self.planner, instant, self._control.ipopt)
        self._nonconvex.move_to(instant)
        found = self._nonconvex.search([plan], polish, bound)
        self._ipopt_stalls = self._ipopt_stalls + 1 if self._nonconvex.timed_out else 0
        return found

    def _fallback(self, time_s: float, rung: str, reasons: list[str], inputs: Floats) -> Fallback:
        problem, bus, bound, amount = self.planner.problem, None, nan, nan
        if problem.bands:
            frequency = self.planner.foresee(inputs)[:, self.planner.reference.columns]
            bounds = floats([band.safe_hz for band in problem.bands])
            past = floats([bounds[:, 0] - frequency.min(0), frequency.max(0) - bounds[:, 1]])
            side, at = np.unravel_index(np.argmax(past), past.shape)
            bus, bound = problem.bands[at].bus, float(bounds[at, side])
            amount = max(0.0, float(past[side, at]))
        reason = "; ".join(dict.fromkeys(reasons))
        return Fallback(time_s, problem.region, rung, reason, bus, bound, amount)
