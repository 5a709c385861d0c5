"""Drives the swing model from one time to the next, in intervals that hold no event."""

from math import ceil, nan

from pmpc.basics.arrays import Indices, Matrix, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy
from pmpc.basics.structs import Struct
from pmpc.network import measurement
from pmpc.plant.governors import Diagrams, advance_diagrams
from pmpc.plant.grid_forming import HeldUnits, find_held, hold_limits
from pmpc.plant.integrators.fixed_step import FixedStep, integrate
from pmpc.plant.pmu import add_phases
from pmpc.plant.state import (
    DIVERGED,
    DIVIDER,
    DONE,
    EVENT,
    FIT,
    INTEGRATE,
    SUPPLIES,
    GridState,
    Log,
)
from pmpc.plant.swing import (
    ANGLE,
    FREQUENCY,
    INERTIA,
    LOSS,
    OUTFLOW,
    OUTPUT,
    POWER,
    SUBSAMPLES,
    SwingTables,
    derivative,
    finish,
)
from pmpc.plant.unit_storage import UnitStorage, draw_storage, limit_by_storage
from pmpc.scenario.schedule import SLACK_S

_ANGLES, _FREQUENCIES = measurement.ANGLE, measurement.FREQUENCY
_INJECTIONS, _GOVERNORS = measurement.INJECTION, measurement.GOVERNOR
_STILL_PU = 1e-12
_BEFORE, _INTEGRATED, _FINISHED = range(3)  # how far an interval has come


class SwingDrive(Struct):
    """The swing model of one network within a run."""

    tables: SwingTables
    state: Vector
    integrator: FixedStep
    diagrams: Diagrams
    held: HeldUnits
    storage: UnitStorage
    governor_pu: Vector  # the output of every governor
    lags: Indices  # those that have no diagram
    energized: Vector  # 1 or 0 by node
    dispatch_pu: Vector
    acceleration: Vector  # of each node's frequency, at the end of the last interval
    given: Matrix  # p, as a parabola
    fitted_from_s: float
    fitted_until_s: float
    next_break_s: float
    longest_s: float  # of an interval
    adapts: bool  # whether scipy's adaptive solver takes every interval
    reference_rad: float = 0.0  # the angle that the others count from
    stage: int = _BEFORE
    end_s: float = 0.0  # of the present interval
    has_moved: bool = False  # whether the present drive has finished an interval
    slipped: int = -1  # a line whose angle is past 180°


@kernel
def drive(
    swing: SwingDrive, grid: GridState, log: Log, power_pu: Matrix, from_s: float, until_s: float
) -> int:
    """Apply a power at each node from one time until another, and log the sub-samples. The power
    has three rows: at the start, on average and at the end. Returns a request."""
    while not grid.has_collapsed and (not swing.has_moved or grid.time_s < until_s - SLACK_S):
        if swing.stage == _BEFORE:
            request = _begin_interval(swing, grid, log, power_pu, from_s, until_s)
            if request != DONE:
                return request
        if swing.stage == _BEFORE:  # the interval has no length
            break
        subsamples = log.subsamples[log.filled : log.filled + SUBSAMPLES + 1]
        if swing.stage == _INTEGRATED:
            swing.stage = _FINISHED
            swing.reference_rad += swing.state[0]
            swing.slipped = finish(swing.tables, swing.state, subsamples[SUBSAMPLES])
            angle = swing.tables.nodes[ANGLE]
            add_phases(
                grid.phases, grid.time_s, swing.end_s, angle, swing.reference_rad, subsamples
            )
            if find_held(swing.tables, swing.held):
                return DIVIDER
        is_overloaded = hold_limits(swing.tables, swing.held, swing.state, subsamples)
        draw_storage(swing.tables, swing.storage, swing.held.is_held, grid.time_s, swing.end_s)
        _end_interval(swing, grid, subsamples)
        log.filled += SUBSAMPLES + 1
        if is_overloaded or swing.slipped >= 0 or grid.time_s >= swing.next_break_s - SLACK_S:
            return EVENT
    if grid.time_s > swing.fitted_until_s - SLACK_S:  # the next parabola may start with a jump
        swing.end_s = grid.time_s
        return FIT
    swing.has_moved = False
    show(swing, grid)
    return DONE


@kernel
def _begin_interval(
    swing: SwingDrive, grid: GridState, log: Log, power_pu: Matrix, from_s: float, until_s: float
) -> int:
    """Choose where the next interval ends, and integrate it."""
    now_s, net = grid.time_s, swing.tables
    end_s = swing.next_break_s if swing.next_break_s <= until_s - SLACK_S else until_s
    pieces = ceil((end_s - now_s) / swing.longest_s - 1e-9)
    swing.end_s = now_s + (end_s - now_s) / pieces if pieces > 1 else end_s
    if swing.end_s > swing.fitted_until_s + SLACK_S or now_s > swing.fitted_until_s - SLACK_S:
        return FIT
    lacks_pieces = grid.phases.count + SUBSAMPLES > len(grid.phases.pieces)
    if log.filled + SUBSAMPLES >= len(log.subsamples) or (len(grid.phases.nodes) and lacks_pieces):
        return SUPPLIES

    _set_power(swing, now_s - swing.fitted_from_s, power_pu, now_s - from_s, until_s - from_s)
    subsamples, span_s = (
        log.subsamples[log.filled : log.filled + SUBSAMPLES + 1],
        swing.end_s - now_s,
    )
    if span_s <= SLACK_S:
        rates = swing.integrator.vectors[0]
        derivative(net, 0.0, swing.state, rates)
        for i in range(subsamples.shape[1]):
            subsamples[0, i] = rates[i] / net.angle_rate
        log.filled += 1
        swing.has_moved = True
        return DONE
    limit_by_storage(net, swing.storage, span_s)
    speeds, power = net.nodes[FREQUENCY], net.nodes[POWER]
    if not advance_diagrams(swing.diagrams, speeds, span_s, swing.governor_pu, power):
        return DIVERGED
    swing.stage = _INTEGRATED
    if swing.adapts or not integrate(net, swing.integrator, span_s, swing.state, subsamples):
        return INTEGRATE
    return DONE


@kernel
def _end_interval(swing: SwingDrive, grid: GridState, subsamples: Matrix) -> None:
    # Of the parabola through the last three sub-samples:
    per_rise = SUBSAMPLES / 2 / (swing.end_s - grid.time_s)
    for i in range(len(swing.acceleration)):
        rise = 3 * subsamples[SUBSAMPLES, i] - 4 * subsamples[SUBSAMPLES - 1, i]
        swing.acceleration[i] = (rise + subsamples[SUBSAMPLES - 2, i]) * per_rise
    for at in range(len(swing.lags)):
        swing.governor_pu[swing.lags[at]] = swing.tables.governors[OUTPUT, at]
    grid.time_s = swing.end_s
    swing.stage = _BEFORE
    swing.has_moved = True


@kernel
def _set_power(
    swing: SwingDrive, given_since: float, sent: Matrix, sent_since: float, span: float
) -> None:
    """Write p + u less the present flows into the nodes, as a parabola in the time from now.

    The parabola of u has the start, the mean and the end in `sent`, over `span`. Where it would
    overshoot, the mean is held.
    """
    nodes, given = swing.tables.nodes, swing.given
    for i in range(nodes.shape[1]):
        first, slope, bend = sent[1, i] * swing.energized[i], 0.0, 0.0
        rise, bulge = sent[2, i] - sent[0, i], 6 * (sent[1, i] - (sent[0, i] + sent[2, i]) / 2)
        is_smooth = abs(bulge) <= abs(rise) and span > SLACK_S and swing.energized[i] > 0
        if abs(rise) > _STILL_PU and is_smooth:
            first, slope, bend = sent[0, i], (rise + bulge) / span, -bulge / span**2
        now = given[0, i] + given_since * (given[1, i] + given_since * given[2, i])
        now += first + sent_since * (slope + sent_since * bend)
        nodes[POWER, i] = now - nodes[OUTFLOW, i] - nodes[LOSS, i]
        slope += given[1, i] + 2 * (given_since * given[2, i] + sent_since * bend)
        nodes[POWER + 1, i] = slope
        nodes[POWER + 2, i] = given[2, i] + bend


@kernel
def show(swing: SwingDrive, grid: GridState) -> None:
    """Write the present state into the grid's. A machine's electrical power is what its turbine
    gives, less what accelerates its rotor."""
    nodes, given, since = swing.tables.nodes, swing.given, grid.time_s - swing.fitted_from_s
    count = nodes.shape[1]
    copy(nodes[ANGLE], grid.truth[_ANGLES * count :])
    copy(nodes[FREQUENCY], grid.truth[_FREQUENCIES * count :])
    copy(swing.governor_pu, grid.truth[_GOVERNORS * count :])
    injection = grid.truth[_INJECTIONS * count :]
    for i in range(count):
        injection[i] = given[0, i] + since * (given[1, i] + since * given[2, i]) - nodes[LOSS, i]
        electrical = swing.dispatch_pu[i] - nodes[INERTIA, i] * swing.acceleration[i]
        grid.machine_pu[i] = electrical if nodes[INERTIA, i] > 0 else nan
    for at in range(len(grid.governed)):
        injection[grid.governed[at]] += swing.governor_pu[at]
        grid.machine_pu[grid.governed[at]] += swing.governor_pu[at]
