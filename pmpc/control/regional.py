"""The predictive controller of one region, and its ladder of fallbacks."""

from dataclasses import replace
from functools import partial
from itertools import compress
from math import nan
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.control.guard import Guard
from pmpc.control.ladder import STALLS, Ladder
from pmpc.control.nonconvex import Nonconvex, proved
from pmpc.control.observer import observer_for
from pmpc.control.patterns import ANYWHERE
from pmpc.control.planner import Planner
from pmpc.control.plans import Failure, Plan
from pmpc.control.refinement import refine
from pmpc.models import Instant
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.setup import Setup
from pmpc.solvers.reader import Label
from pmpc.solvers.working_set import WorkingSet


class Fallback(NamedTuple):
    """A step at which a region did not apply the answer of its first choice.

    Under the input that it applied instead, `bus` is predicted to come nearest to `bound_hz`, or
    furthest past it, and to pass it by `amount_hz`.
    """

    time_s: float
    region: str
    rung: str  # "other solver", "soft band", "barrier law", "cut back", or "convex" if Ipopt failed
    reason: str
    bus: int | None
    bound_hz: float
    amount_hz: float


class Regional:
    """Solves one problem at every sample. Each rung of its ladder keeps the stability condition."""

    def __init__(self, planner: Planner, network: Network, setup: Setup) -> None:
        self.planner, self._setup, self._control = planner, setup, setup.scenario.control
        self.fallbacks: list[Fallback] = []
        self._ladder = Ladder(self._control)
        self._nonconvex: Nonconvex | None = None
        self._ipopt_stalls, self.active = 0, False
        # The plant slips past a band that the model holds exactly. Softening the band for that
        # would let go of it, so a band that was hard at one sample is hard at the next.
        self._held = np.zeros(len(planner.problem.bands), dtype=bool)
        self._carried = planner.compiled.carrying.start
        self._yields = any(band.miss_weight for band in planner.problem.bands)
        # Where limits may bind, a band that yields is the controller at work, and no fallback.
        self._limited = self._yields and any(each.saturates for each in planner.problem.actuators)
        self._settling = np.array([bool(each.follows) for each in planner.problem.actuators])
        self._guard = Guard(planner.problem) if setup.rig.foresees and setup.rig.believed else None
        self.connect(network)
        self.foreseen_hz = np.zeros(len(self.controlled))  # when the last command starts to act

    @property
    def warning(self) -> str:
        return self._nonconvex.warning if self._nonconvex else ""

    def prepare(self, rest: Measurement, devices: dict[str, Floats]) -> None:
        instant = self.observe(rest, rest.injection_pu[None, :], rest.injection_pu, devices)
        self.planner.prepare(instant, self._ladder.first)

    def connect(self, network: Network) -> None:
        """Read measurements of this network from now on."""
        self._observer = observer_for(self.planner.problem, network, self._setup)
        self.controlled = self._observer.controlled

    def succeed(self, other: "Regional") -> None:
        """Go on from where the same region stood before a trip."""
        held = {band.bus for band in compress(other.planner.problem.bands, other._held)}
        self._held = np.array([band.bus in held for band in self.planner.problem.bands], dtype=bool)
        carrying = self.planner.compiled.carrying
        known: dict[Label, float] = dict(
            zip(other.planner.compiled.carrying.names, other._carried, strict=True)
        )
        self._carried = floats([*map(known.get, carrying.names, carrying.start)])

    def observe(
        self, now: Measurement, forecast: Floats, previous: Floats, devices: dict[str, Floats]
    ) -> Instant:
        return self._observer.observe(now, forecast, previous, self._held, self._carried, devices)

    def watched_now(self, now: Measurement, instant: Instant) -> Floats:
        """The frequency of each controlled bus, without any jump."""
        frequency = now.frequency_hz[self.controlled]
        frequency[self._settling] = instant.settled
        return frequency

    def pose(self, instant: Instant) -> Instant:
        """The data of the problem that `step` solves, unless it falls back."""
        if self._limited:
            pattern = self.planner.start(instant)[1]
            if self._ladder.solve(self.planner, pattern, [], may_be_infeasible=True) is None:
                return replace(instant, yielding=True)
        return instant

    def step(self, time_s: float, instant: Instant) -> Floats:
        """u(0) of each of the region's actuators."""
        planner, plan, rung, reasons = self.planner, None, "", list[str]()
        if self._control.scheme == "barrier":
            planner.start(instant)
        else:
            plan, rung = self._plan(instant, reasons)
        if plan is not None:
            inputs, decisions, self.foreseen_hz = plan.inputs, plan.decisions, plan.frequency[0]
        else:
            inputs = decisions = planner.limited_reference()
            self.foreseen_hz = planner.foresee(inputs)[0].copy()
        self.active = plan is None or plan.cost != 0 or bool(reasons)
        if reasons:
            self._record(time_s, rung, reasons, inputs)
        if len(self._carried):
            planner.foresee(decisions)
            self._carried = planner.predictor.values[planner.compiled.carrying.following]
        return inputs[0]

    def caution(self, time_s: float, delivered_pu: Floats, estimate_hz: Floats) -> float:
        """The share of this step's commands that may be sent. The arrays are by bus."""
        if self._guard is None:
            return 1.0
        self._guard.watch(delivered_pu[self.controlled], estimate_hz[self.controlled])
        if self._guard.share < 1:
            reason = "the inputs have fed a swing"
            region = self.planner.problem.region
            self.fallbacks.append(Fallback(time_s, region, "cut back", reason, None, nan, nan))
        return self._guard.share

    def _plan(self, instant: Instant, reasons: list[str]) -> tuple[Plan | None, str]:
        """The plan, and the rung that it comes from if there are `reasons` for a fallback."""
        planner, rung = self.planner, "other solver"
        plan = self._ladder.solve(planner, planner.start(instant)[1], reasons, self._limited)
        if plan is None and (self._yields or not instant.softened.all()):
            if self._yields:
                instant = replace(instant, yielding=True)
            else:
                instant = replace(instant, softened=np.ones_like(instant.softened))
            rung = "soft band" if reasons else rung
            plan = self._ladder.solve(planner, planner.start(instant)[1], reasons)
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
        return plan, "barrier law" if plan is None else rung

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

    def _record(self, time_s: float, rung: str, reasons: list[str], inputs: Floats) -> None:
        problem, bus, bound, amount = self.planner.problem, None, nan, nan
        if problem.bands:
            frequency = self.planner.foresee(inputs)[:, self.planner.reference.columns]
            bounds = floats([band.safe_hz for band in problem.bands])
            past = floats([bounds[:, 0] - frequency.min(0), frequency.max(0) - bounds[:, 1]])
            side, at = np.unravel_index(np.argmax(past), past.shape)
            bus, bound = problem.bands[at].bus, float(bounds[at, side])
            amount = max(0.0, float(past[side, at]))
        reason = "; ".join(dict.fromkeys(reasons))
        self.fallbacks.append(Fallback(time_s, problem.region, rung, reason, bus, bound, amount))
