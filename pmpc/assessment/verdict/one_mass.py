"""Each island as one mass, to see cheaply where its frequency goes after a run has ended.

The model has the island's inertia and load damping, every governor with its limits, the frequency
responses and the grid-forming units. In the controller's place it has an ideal one, which gives
just the power that keeps frequency in the band, as far as its limits and its storage allow.
"""

from math import exp, inf
from typing import NamedTuple

from pmpc.basics.arrays import Matrix, Record, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, sign
from pmpc.basics.structs import Struct
from pmpc.plant.governors import Diagrams, advance_diagrams


class IslandMass(NamedTuple):
    inertia: float  # 0 if the island is lost
    damping: float
    low_hz: float  # the edges that the controller holds
    high_hz: float
    frequency_hz: float
    surplus_pu: float = 0.0  # the net power of one step, while that is summed up
    slope: float = 0.0  # its fall for each Hz, within that step
    virtual_inertia: float = 0.0  # of the grid-forming units that are off their limits


class LagGovernor(NamedTuple):
    island: float
    gain: float
    lag_s: float
    low_pu: float
    high_pu: float
    output_pu: float


class Reserve(NamedTuple):
    """A source that answers to frequency: a controller's device, a response, or a grid-forming
    unit. A triggered response has `full_hz` equal to `start_hz`."""

    island: float
    low_pu: float
    high_pu: float
    output_pu: float
    can_take: float = inf  # in pu·s
    can_give: float = inf
    share: float = 0.0  # of a controller's device in the input, before any reaches a limit
    power_pu: float = 0.0
    start_hz: float = inf
    full_hz: float = inf
    lag_s: float = 0.0
    duration_s: float = inf
    fired_s: float = inf
    inertia: float = 0.0
    dispatch_pu: float = 0.0  # the part of its output that the injection already holds
    integral_gain: float = 0.0  # of secondary control
    integral_ramp: float = inf
    integral_pu: float = 0.0
    exhausted_s: float = inf  # when its storage first ran empty or full


class Masses(Struct):
    islands: Table[IslandMass]
    governors: Table[LagGovernor]
    reserves: Table[Reserve]
    diagrams: Diagrams  # with an island in the place of each node
    speeds: Vector  # by island
    governed: Vector  # by island, with one more value that takes the governors' own outputs


@kernel
def project(
    masses: Masses,
    from_s: float,
    step_s: float,
    injection: Matrix,
    frequency: Matrix,
    inputs: Matrix,
) -> None:
    """Take a step for each row of `injection`, which has the net power of each island without the
    sources in the tables. Fills in each step's frequency, and the ideal controller's input."""
    islands, governors, reserves = masses.islands, masses.governors, masses.reserves
    speeds, governed = masses.speeds, masses.governed
    for k in range(len(injection)):
        time_s = from_s + (k + 1) * step_s
        for i in range(len(islands)):
            speeds[i] = islands[i].frequency_hz
            governed[i] = 0.0
        advance_diagrams(masses.diagrams, speeds, step_s, governed[len(islands) :], governed)
        for i in range(len(islands)):
            islands[i].surplus_pu = injection[k, i] + governed[i] - islands[i].damping * speeds[i]
            islands[i].slope = islands[i].damping
            islands[i].virtual_inertia = 0.0
        for each in governors:
            demand = -each.gain * speeds[int(each.island)]
            output = each.output_pu + step_s / (each.lag_s + step_s / 2) * (demand - each.output_pu)
            each.output_pu = min(max(output, each.low_pu), each.high_pu)
            islands[int(each.island)].surplus_pu += each.output_pu
        for each in reserves:
            if each.share == 0:
                _respond(each, islands[int(each.island)], time_s, step_s)
        for i in range(len(islands)):
            inputs[k, i] = _move(islands[i], i, reserves, time_s, step_s)
            frequency[k, i] = islands[i].frequency_hz


@kernel
def _respond(
    unit: Record[Reserve], island: Record[IslandMass], time_s: float, step_s: float
) -> None:
    hertz, wanted = island.frequency_hz, 0.0
    if unit.integral_gain > 0:
        rate = clip(-unit.integral_gain * hertz, -unit.integral_ramp, unit.integral_ramp)
        wanted = clip(unit.integral_pu + rate * step_s, -unit.power_pu, unit.power_pu)
        unit.integral_pu = wanted
    elif unit.full_hz > unit.start_hz:
        beyond = (abs(hertz) - unit.start_hz) / (unit.full_hz - unit.start_hz)
        wanted = unit.dispatch_pu - sign(hertz) * min(max(beyond, 0.0), 1.0) * unit.power_pu
        has_energy = unit.inertia == 0 or -unit.can_take <= wanted * step_s <= unit.can_give
        if 0 <= beyond < 1 and unit.low_pu < wanted < unit.high_pu and has_energy:
            island.slope += unit.power_pu / (unit.full_hz - unit.start_hz)
            island.virtual_inertia += unit.inertia
    else:
        if -sign(unit.power_pu) * hertz >= unit.start_hz:
            unit.fired_s = min(unit.fired_s, time_s)
        if unit.fired_s <= time_s < unit.fired_s + unit.duration_s:
            wanted = unit.power_pu
    kept = exp(-step_s / unit.lag_s) if unit.lag_s else 0.0
    _deliver(unit, wanted + kept * (unit.output_pu - wanted), time_s, step_s)
    island.surplus_pu += unit.output_pu - unit.dispatch_pu


@kernel
def _move(
    island: Record[IslandMass], number: int, reserves: Table[Reserve], time_s: float, step_s: float
) -> float:
    """One step of an island's frequency. Returns the input that the ideal controller gives."""
    if island.inertia + island.virtual_inertia + island.slope == 0:
        return 0.0
    hertz_per_pu = step_s / (island.inertia + island.virtual_inertia + step_s * island.slope / 2)
    free_hz = island.frequency_hz + hertz_per_pu * island.surplus_pu
    needed = (min(max(free_hz, island.low_hz), island.high_hz) - free_hz) / hertz_per_pu
    # Each device is asked for its share of what the devices before it have left.
    shares, given = 0.0, 0.0
    for each in reserves:
        shares += each.share * (each.island == number)
    for each in reserves:
        if each.share and each.island == number:
            _deliver(each, (needed - given) * each.share / shares, time_s, step_s)
            given += each.output_pu
            shares = max(shares - each.share, 1e-300)
    # Those with room then make up for any that have reached a limit.
    for each in reserves:
        if each.share and each.island == number and abs(needed - given) > 1e-12:
            first = each.output_pu
            each.can_give += first * step_s * (first > 0)
            each.can_take -= first * step_s * (first < 0)
            _deliver(each, first + needed - given, time_s, step_s)
            given += each.output_pu - first
    island.frequency_hz = free_hz + hertz_per_pu * given
    return given


@kernel
def _deliver(unit: Record[Reserve], wanted: float, time_s: float, step_s: float) -> None:
    """Set a reserve's output within its limits and its storage, and draw on that storage."""
    wanted = min(max(wanted, unit.low_pu), unit.high_pu)
    unit.output_pu = min(max(wanted, -unit.can_take / step_s), unit.can_give / step_s)
    if unit.output_pu != wanted:
        unit.exhausted_s = min(unit.exhausted_s, time_s)
    unit.can_give = max(unit.can_give - max(unit.output_pu, 0.0) * step_s, 0.0)
    unit.can_take = max(unit.can_take + min(unit.output_pu, 0.0) * step_s, 0.0)
