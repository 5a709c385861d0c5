"""From the [control] table and the beliefs to each region's design."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pmpc.basics.arrays import Bools
from pmpc.basics.errors import listing
from pmpc.control.planner import Solver
from pmpc.control.sharing import Sharing
from pmpc.control.solver_chain import SolverChain
from pmpc.control.strategy import Strategy
from pmpc.control.watchdog import watched
from pmpc.design.beliefs import Beliefs
from pmpc.design.check import Margins
from pmpc.design.edges import Ties, edges_of, with_barrier_gains, with_thresholds
from pmpc.design.euler import require_stable_step
from pmpc.design.exact_state import ExactState
from pmpc.design.frequency_meters import frequency_model
from pmpc.design.line_caps import LineDesign
from pmpc.design.measurement_model import LocatedDesign, MeasurementModel
from pmpc.design.pmus import PmuModel
from pmpc.design.power_meters import PowerMeterModel
from pmpc.design.problems import problem_of, require_small, settling_buses
from pmpc.design.regions import regions_of
from pmpc.design.rotors import RotorModel
from pmpc.design.timing import slower_timings, timing_finder, with_slower_devices
from pmpc.design.tuning import with_defaults
from pmpc.devices.bank import commands_within
from pmpc.models import Problem, Region
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.limits import RocofLimit
from pmpc.solvers.built_in import BuiltIn
from pmpc.solvers.compiler import Compiled, compile_problem
from pmpc.solvers.extension import Extension
from pmpc.solvers.highs import Highs
from pmpc.solvers.ipopt import require_working
from pmpc.solvers.working_set import WorkingSet

Compiler = Callable[[Problem, Extension | None], Compiled]

_MOST_BUILT_IN = 1_000  # inputs, past which DAQP on a working set is faster


@dataclass(frozen=True, eq=False)
class Design:
    """The choices, before anything is compiled."""

    asked: Control  # without the defaults
    measurement_model: MeasurementModel
    tuning_levels: list[
        dict[str, Any]
    ]  # the defaults that may suit the equipment, the most aggressive first
    level: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    rocof: RocofLimit | None
    sharing_rate: float  # of power sharing, in 1/s
    margins: Margins | None = None  # on the believed grid, once it is checked
    compiled: dict[Problem, Compiled] = field(default_factory=dict)  # by the stability check
    timing: int = 0  # its number among the designs for each timing
    first_beliefs: Beliefs | None = (
        None  # those of the design with the number 0, if that is another
    )

    @cached_property
    def _filled(self) -> tuple[Control, list[str]]:
        return with_defaults(self.asked, self.beliefs.network, self.tuning_levels[self.level])

    @property
    def control(self) -> Control:
        """The [control] table, with this tuning level's defaults filled in."""
        return self._filled[0]

    @property
    def policy(self) -> Callable[[Any], Any] | None:
        return None if self.asked.scheme == "barrier" else self.asked.policy

    @property
    def assumptions(self) -> list[str]:
        return [*self._filled[1], *self.notes]

    def at_level(self, level: int) -> "Design":
        return replace(self, level=level)

    @property
    def beliefs(self) -> Beliefs:
        return self.measurement_model.beliefs

    @property
    def regions(self) -> tuple[Region, ...]:
        """The regions of a distributed scheme. Empty for any other scheme."""
        return self.measurement_model.regions

    def settling(self, network: Network) -> Bools:
        """For each controlled bus, whether its settled frequency is the one that counts."""
        return np.isin(self.control.actuated, settling_buses(self.control, self.beliefs, network))

    def without_power(self) -> "Design":
        return design_of(self.asked, self.beliefs.without_power(), self.rocof)

    @property
    def slower_s(self) -> list[float]:
        """For each timing that it has a design for, by how much that is slower than believed."""
        return slower_timings(self.asked, self.first_beliefs or self.beliefs)

    def for_timing(self, number: int) -> "Design":
        """The design for another of those timings, before its stability check."""
        beliefs = with_slower_devices(self.asked, self.beliefs, self.slower_s[number])
        other = design_of(self.asked, beliefs, self.rocof)
        return replace(other, timing=number, first_beliefs=self.beliefs)

    def problem(self, network: Network) -> Problem:
        """The control problem of the whole of a believed network."""
        whole = problem_of(self.control, self.beliefs, network)
        return replace(
            whole,
            moving_edges=self.control.sharing or self.rocof is not None,
            moving_limits=bool(self.beliefs.lines.places) or self.beliefs.reports_status,
            has_stability_set=self.control.stability or self.control.scheme == "barrier",
            has_policy=self.policy is not None,
        )

    def problems(self, network: Network) -> list[Problem]:
        """One problem for each region that has a controller, or one for the whole network."""
        return self.measurement_model.problems(self.control, self.problem(network), network)


def design_of(control: Control, beliefs: Beliefs, rocof: RocofLimit | None = None) -> Design:
    network, notes, warnings = beliefs.network, list[str](), list[str]()
    if rocof:
        control, note = with_thresholds(control, rocof, beliefs.meters.noise_hz)
        control = with_barrier_gains(control, rocof, beliefs)
        notes += filter(None, [note])
    widest_hz = np.abs([control.band_hz(bus) for bus in control.protected]).max(initial=0)
    if widest_hz > network.nominal_hz / 2:
        warnings.append(f"control.safe_hz allows a deviation of {widest_hz:g} Hz from nominal.")
    for key in ("extension", "reference", "policy", "stability"):
        is_set = getattr(control, key) != Control.model_fields[key].default
        if is_set and control.scheme in ("barrier", "none"):
            notes.append(f"control.{key} is not used: scheme {control.scheme} solves no model.")
    regions, of_regions = regions_of(control, network)
    measurement_model, of_meters = _measurement_model(control, beliefs, regions)
    tuning_levels = measurement_model.tuning_levels(control)
    level = (
        measurement_model.BARRIER
        if control.scheme == "barrier"
        else min(measurement_model.CAUTIOUS, len(tuning_levels) - 1)
    )
    notes += [*of_regions, *of_meters]
    return Design(
        control,
        measurement_model,
        tuning_levels,
        level,
        tuple(notes),
        tuple(warnings),
        rocof,
        measurement_model.SHARING_RATE,
    )


def _measurement_model(
    control: Control, beliefs: Beliefs, regions: tuple[Region, ...]
) -> tuple[MeasurementModel, list[str]]:
    """The best measurement model that the meters allow, and notes for the user."""
    metered = beliefs.meters.power
    if not beliefs.meters.buses or control.scheme == "none":
        return ExactState(beliefs, regions), []
    if beliefs.meters.is_pmu:
        return PmuModel.of(control, beliefs, regions), []
    if not metered:
        return frequency_model(control, beliefs, regions), []
    heavy = beliefs.network.has_machine[beliefs.network.positions(control.protected)]
    unmetered = [bus for bus in compress(control.protected, heavy) if bus not in metered]
    if not unmetered:
        return PowerMeterModel.of(control, beliefs, regions), []
    note = (
        f"The protected machine at bus {listing(unmetered)} has no power meter, so the controller "
        "plans on frequency alone."
    )
    return frequency_model(control, beliefs.without_power(), regions), [note]


class Designer:
    """Compiles a design for one network after another. A region that a trip leaves as it was
    keeps its compiled problem."""

    def __init__(self, design: Design, compiler: Compiler = compile_problem) -> None:
        self.design, self._compiler = design, compiler
        self.strategies: dict[Problem, Strategy] = {}
        if design.control.method == "nonconvex":
            require_working(design.control.ipopt)

    def for_same_problems(self, design: Design) -> "Designer":
        """A designer for another design, which reuses the problems that this one has compiled."""
        other = Designer(design, self._compiler)
        other.strategies = self.strategies
        return other

    def regions(self, network: Network) -> list[LocatedDesign]:
        """Each region's design, for the believed network or for what a trip has left of it."""
        control = self.design.control
        problems = self.design.problems(network)
        require_small(problems)
        new = [self._strategy(each) for each in problems if each not in self.strategies]
        if new and control.scheme != "barrier" and control.discretization == "euler":
            require_stable_step({each.problem: each.compiled for each in new})
        self.strategies |= {each.problem: each for each in new}
        return [self._located(self.strategies[each], network) for each in problems]

    def sharing(self, region: str, sharing_rate: float) -> Sharing:
        control = self.design.control
        buses = self.design.measurement_model.device_buses(control, region)
        return self._ties.sharing(buses, sharing_rate) if control.sharing else Sharing()

    @cached_property
    def _ties(self) -> Ties:
        design = self.design
        return Ties(
            design.control, design.beliefs, isinstance(design.measurement_model, RotorModel)
        )

    @cached_property
    def _lines(self) -> LineDesign:
        return LineDesign(self.design.control, self.design.beliefs)

    def _located(self, strategy: Strategy, network: Network) -> LocatedDesign:
        design, problem = self.design, strategy.problem
        located = design.measurement_model.located(design.control, strategy, network)
        buses = design.measurement_model.device_buses(design.control, problem.region)
        edges = edges_of(design.control, design.beliefs, problem, buses, design.rocof)
        sharing = self.sharing(problem.region, design.sharing_rate)
        caps, lines = self._lines.of_region(buses)
        first = design.first_beliefs or design.beliefs
        timing = timing_finder(
            design.control, first, design.beliefs, buses, design.margins, design.timing
        )
        longest_s = max(map(first.acting_s, buses)) + max(design.slower_s)
        whole = located.design.replace(
            sharing=sharing,
            edges=edges,
            caps=caps,
            timing=timing,
            commands_kept=commands_within(longest_s, design.control.step_s),
        )
        return located._replace(design=whole, lines=lines)

    def _strategy(self, problem: Problem) -> Strategy:
        control = self.design.control
        extension = None if control.scheme == "barrier" else control.extension
        known = None if extension else self.design.compiled.get(problem)
        return Strategy(
            problem=problem,
            compiled=known or self._compiler(problem, extension),
            extension=extension,
            solvers=SolverChain(_solvers(control, problem)),
            limit_s=control.solver_limit_s,
            method=control.method,
            reference="barrier" if control.scheme == "barrier" else control.reference,
            ipopt=control.ipopt,
        )


def _solvers(control: Control, problem: Problem) -> dict[str, Solver]:
    if control.scheme == "barrier":
        return {}
    if callable(control.solver):
        return {"control.solver": watched(control.solver), "DAQP": WorkingSet, "HiGHS": Highs}
    if control.solver == "highs":
        return {"HiGHS": Highs, "DAQP": WorkingSet}
    if control.solver == "daqp" or len(problem.moves) * len(problem.actuators) > _MOST_BUILT_IN:
        return {"DAQP": WorkingSet, "HiGHS": Highs}
    return {"the built-in solver": BuiltIn, "DAQP": WorkingSet, "HiGHS": Highs}
