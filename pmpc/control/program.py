"""A region's compiled problem as records of fixed size, with the room to solve it in."""

from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import (
    Cube,
    Indices,
    IntegerMatrix,
    Integers,
    Matrix,
    Table,
    Vector,
    floats,
    records,
)
from pmpc.basics.loops import Sums, sums_of
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.barrier_design import barrier_law_of, law_bands
from pmpc.control.barrier_law import BarrierLaw
from pmpc.control.patterns import piece_bounds
from pmpc.models import Problem
from pmpc.solvers.active_set import ActiveSet, QpRows
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.condensed import Slots

# The number of a form of the QP is the sum of these. A form leaves out the slacks that are off.
SOFTENED, YIELDING = 1, 2
FORMS = 4


class ParameterPlaces(Struct):
    """Where each field of `Parameters` starts among the values, and where the decisions do."""

    angle: int
    frequency: int
    forecast: int
    previous_input: int
    softened: int
    yielding: int
    settled: int
    carried: int
    fed: int
    policy: int
    sent: int
    output: int
    room: int
    inward: int
    caps: int
    decisions: int


class InputRules(NamedTuple):
    """Of one actuator."""

    least_pu: float  # its hard limits
    most_pu: float
    threshold_low_hz: float
    threshold_high_hz: float
    hysteresis_hz: float


class Form(Struct):
    """A form of the QP, set up for the built-in solver."""

    slots: Slots
    rows: QpRows


class Program(Struct):
    """The fields are those of `Compiled`, unless they say otherwise."""

    places: ParameterPlaces
    dynamics: Sums
    rows: Sums
    lower: Vector
    upper: Vector
    switched_rows: Indices  # the row of each slack of a band
    switches: Indices  # and the place of the parameter that switches it on
    hessian: Sums
    gradient: Vector
    constant: float
    actuators: Table[InputRules]
    pieces: Cube  # `piece_bounds` of each actuator while it is busy, and then while it is idle
    law: BarrierLaw
    carried: Indices  # the places of an extension's states, one step on
    can_yield: bool  # whether the bands may be missed if no input can hold them
    is_limited: bool  # whether limits may bind, which makes a band that yields normal operation
    is_law_alone: bool = False  # whether the barrier law acts, and no QP is solved
    is_discrete: bool = False  # whether the law is solved on the discrete dynamics
    forms: tuple[Form, ...] = EMPTY  # none unless the built-in solver has the first turn
    form_places: Integers = EMPTY  # by the number of a form, its place in `forms`
    most_iterations: int = 0  # of that solver, in all the solves of one sample


class KeptPlan(Struct):
    """The best plan at this sample so far. Its matrices are moves × actuators."""

    decisions: Vector
    inputs: Matrix
    frequency: Matrix  # at the time when each input starts to act
    cost: float = inf
    exists: bool = False  # if not, the inputs are the barrier law's


class Workspace(Struct):
    """What is worked out within one sample. Only the solvers' active sets matter to the next."""

    values: Vector  # those of `Compiled`
    rows: Vector  # the value of each row under the decisions in `values`
    free: Vector  # and without any input
    lower: Vector  # the rows' bounds
    upper: Vector
    thresholds: Matrix
    seen: Vector  # by the reference law
    reference: Matrix  # its inputs
    pattern: IntegerMatrix
    prices: Vector  # the multipliers of the inputs' bounds, and then of their frequencies'
    best: KeptPlan
    solvers: tuple[ActiveSet, ...] = EMPTY  # one for each form
    form: int = 0
    cost: float = 0.0  # of the decisions in `values`
    iterations: int = 0  # at this sample
    has_softened: bool = False  # whether this sample's first problem had no solution


def places_of(compiled: Compiled) -> ParameterPlaces:
    starts = {name: place.start for name, place in compiled.parameters.items()}
    return ParameterPlaces(**starts, decisions=compiled.decisions.start)


def program_of(problem: Problem, compiled: Compiled, law: BarrierLaw | None = None) -> Program:
    """`law` is that of a problem which differs in no more than its limits and thresholds."""
    actuators = problem.actuators
    thresholds = floats([each.threshold_hz for each in actuators])
    widened = thresholds + np.outer([each.hysteresis_hz for each in actuators], [-1, 1])
    rules = [(*each.hard_limit_pu, *each.threshold_hz, each.hysteresis_hz) for each in actuators]
    can_yield = any(band.miss_weight for band in problem.bands)
    has_limits = problem.moving_limits or any(each.saturates for each in actuators)
    return Program(
        places=places_of(compiled),
        dynamics=compiled.dynamics.rows,
        rows=sums_of(compiled.rows),
        lower=compiled.lower,
        upper=compiled.upper,
        switched_rows=compiled.switches[:, 1],
        switches=compiled.switches[:, 2],
        hessian=sums_of(compiled.hessian),
        gradient=compiled.gradient,
        constant=compiled.constant,
        actuators=records(InputRules, rules),
        pieces=np.vstack([piece_bounds(problem, thresholds), piece_bounds(problem, widened)]),
        law=law.replace(bands=law_bands(problem)) if law else barrier_law_of(problem, compiled),
        carried=compiled.carrying.following,
        can_yield=can_yield,
        is_limited=can_yield and has_limits,
    )


def workspace_for(program: Program, compiled: Compiled) -> Workspace:
    shape, rows = compiled.shape, len(compiled.lower)
    values = np.zeros(compiled.rows.shape[1])
    values[0] = 1.0
    return Workspace(
        values=values,
        rows=np.zeros(rows),
        free=np.zeros(rows),
        lower=compiled.lower.copy(),
        upper=compiled.upper.copy(),
        thresholds=np.zeros((shape[1], 2)),
        seen=np.zeros(len(program.law.read.starts) - 1),
        reference=np.zeros(shape),
        pattern=np.zeros(shape, dtype=np.int64),
        prices=np.zeros(2 * shape[0] * shape[1]),
        best=KeptPlan(np.zeros(len(compiled.gradient)), np.zeros(shape), np.zeros(shape)),
    )
