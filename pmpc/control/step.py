"""One step of a region's controller: `observe`, and then `decide`.

These kernels and all that they call allocate nothing, and keep to what `pmpc export` can translate
to C. A user's estimator runs between the parts of `observe`. Another solver, reference or method
runs between the parts of `decide`.
"""

from math import inf, isfinite, isnan

from pmpc.basics.arrays import Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip, copy, set_all
from pmpc.control.constants import LONGEST_GAP_S, SHORTEST_SPAN
from pmpc.control.device_model import follow_devices, follow_status
from pmpc.control.edges import follow_edges, move_edges
from pmpc.control.filters import EXACT_STATE, PMUS, ROTOR_METERS, run_filter
from pmpc.control.guard import restrain
from pmpc.control.line_caps import HIGH, LOW, enforce_caps, follow_lines
from pmpc.control.phase_screening import screen_phases
from pmpc.control.planning import plan, predict_rows
from pmpc.control.region import Inputs, Memory, RegionDesign, RegionState
from pmpc.control.screening import screen_meters
from pmpc.control.sharing import follow_prices
from pmpc.control.timing import follow_timing, note_command
from pmpc.control.trend import extrapolate, follow_trend
from pmpc.devices.bank import GIVE, TAKE, send

_EPOCH_S = 1e6  # a clock that starts past this shows the date, and time is counted from its start


@kernel
def observe(region: RegionState, clock_s: float) -> None:
    """Take in the inputs of a sample."""
    design, memory, inputs = region.design, region.memory, region.inputs
    screen(design, memory, inputs, clock_s)
    is_exact = design.filter.reads == EXACT_STATE
    estimate_state(design, memory, inputs.readings if is_exact else memory.log.counted)
    follow_estimate(design, memory, inputs.across_rad)


@kernel
def decide(region: RegionState, stands_alone: bool) -> bool:
    """Work out the command. Unless it `stands_alone`, it returns False where a solve fails, with
    no change to the memory."""
    set_parameters(region.design, region.memory, region.inputs, region.work.values)
    if not plan(region.program, region.work, stands_alone):
        return False
    apply_plan(region)
    return True


@kernel
def screen(design: RegionDesign, memory: Memory, inputs: Inputs, clock_s: float) -> None:
    """Move on to the time of the sample, follow the devices, and screen the readings."""
    _keep_time(design, memory, clock_s)
    if memory.timing.in_use != design.timing.design:
        _adopt_design(design, memory)
    follow_devices(design.devices, memory.devices, memory.span_s, inputs.reports)
    follow_status(design.devices, memory.devices, inputs.charges, inputs.available)
    elapsed_s = memory.devices.simulated.time_s
    follow_timing(design.timing, memory.timing, elapsed_s, memory.span_s, inputs.reports)
    time_s, output = memory.time_s, memory.devices.output
    if design.filter.reads == PMUS:
        screen_phases(design.phase_screen, memory.pmus, memory.log, time_s, inputs.readings)
    if design.filter.reads == ROTOR_METERS:
        screen_meters(design.screen, memory.meters, memory.log, time_s, inputs.readings, output)


@kernel
def _keep_time(design: RegionDesign, memory: Memory, clock_s: float) -> None:
    """A clock that stands still, goes back or leaps far ahead is taken to have moved one step."""
    span_s = clock_s - memory.clock_s
    memory.clock_s = clock_s
    if memory.time_s == -inf:
        memory.time_s = clock_s if abs(clock_s) < _EPOCH_S else 0.0
        return
    memory.has_jumped = not SHORTEST_SPAN * design.step_s <= span_s <= LONGEST_GAP_S
    memory.span_s = design.step_s if memory.has_jumped else span_s
    memory.time_s += memory.span_s
    if memory.has_jumped and isnan(memory.first_jump_s):
        memory.first_jump_s = memory.time_s


@kernel
def _adopt_design(design: RegionDesign, memory: Memory) -> None:
    """This is the first step of a design for another timing. Its devices start where their reports
    show them, and its Kalman filter moves to its own gain."""
    memory.timing.in_use = design.timing.design
    for i in range(len(memory.timing.fits)):
        if not isnan(memory.timing.fits[i].delay_s) and isfinite(memory.timing.fits[i].report):
            memory.devices.simulated.states[i].output = memory.timing.fits[i].report
            memory.devices.reports[i].apart = 0.0
    if design.filter.reads == ROTOR_METERS:
        memory.filter.observer.kalman.regular = 0


@kernel
def estimate_state(design: RegionDesign, memory: Memory, readings: Vector) -> None:
    """Run the filter on the readings that count."""
    run_filter(
        design.filter,
        memory.filter,
        memory.time_s,
        memory.span_s,
        readings,
        memory.devices.delivered,
        memory.devices.output,
        memory.estimate,
    )


@kernel
def follow_estimate(design: RegionDesign, memory: Memory, across_rad: Vector) -> None:
    """Update all that shapes the problem: the trend, the prices, the edges and the caps."""
    estimate, devices, span_s = memory.estimate, memory.devices, memory.span_s
    follow_trend(design.trend, memory.trend, span_s, estimate.injection, memory.command)
    follow_prices(design.sharing, memory.sharing, span_s, devices)
    follow_edges(design.edges, memory.past_hz, span_s, estimate.watched)
    follow_lines(design.caps, memory.caps, memory.time_s, span_s, across_rad, devices.output)


@kernel
def set_parameters(design: RegionDesign, memory: Memory, inputs: Inputs, values: Vector) -> None:
    """Write the data of the problem into the model's values, in the order of `Parameters`."""
    posing, estimate, places = design.posing, memory.estimate, design.posing.places
    copy(estimate.angle, values[places.angle :])
    copy(estimate.frequency, values[places.frequency :])
    forecast, buses = values[places.forecast : places.previous_input], len(estimate.injection)
    for k in range(len(forecast) // buses):
        foreseen = inputs.forecast[k] if len(inputs.forecast) > 0 else estimate.injection
        copy(foreseen, forecast[k * buses :])
    extrapolate(design.trend, memory.trend, estimate, forecast)
    for at in range(len(posing.bands)):
        band = posing.bands[at]
        is_outside = not band.below_hz <= estimate.watched[band.column] <= band.above_hz
        values[places.softened + at] = band.is_always or (is_outside and not memory.held[at])
    values[places.yielding] = 0.0
    for at in range(len(posing.settling)):
        values[places.settled + at] = estimate.watched[posing.settling[at]]
    copy(memory.carried, values[places.carried :])
    inward = values[places.inward : places.caps]
    move_edges(design.edges, memory.past_hz, memory.sharing.inward_hz, inward)
    _set_devices(design, memory, values)


@kernel
def _set_devices(design: RegionDesign, memory: Memory, values: Vector) -> None:
    posing, places, bank = design.posing, design.posing.places, memory.devices.simulated
    for at in range(len(posing.present)):
        device = posing.present[at]
        values[places.previous_input + at] = memory.command[device]
        if places.caps < places.decisions:
            works = not memory.devices.reports[device].has_tripped
            values[places.caps + 2 * at] = memory.caps.caps[device, LOW] if works else 0.0
            values[places.caps + 2 * at + 1] = memory.caps.caps[device, HIGH] if works else 0.0
    count = len(posing.modelled)
    for at in range(count):
        device = posing.modelled[at]
        for age in range((places.output - places.sent) // count):
            values[places.sent + age * count + at] = bank.sent[age, device]
        values[places.output + at] = memory.devices.output[device]
        values[places.room + at] = bank.room[TAKE, device]
        values[places.room + count + at] = bank.room[GIVE, device]


@kernel
def apply_plan(region: RegionState) -> None:
    """Pass the first input of the workspace's best plan through the guard, and send it."""
    design, memory, program, work = region.design, region.memory, region.program, region.work
    for at in range(len(memory.held)):
        memory.held[at] = work.values[program.places.softened + at] == 0
    if len(memory.carried) > 0:
        copy(work.best.decisions, work.values[program.places.decisions :])
        predict_rows(program, work)
    for at in range(len(memory.carried)):
        memory.carried[at] = work.values[program.carried[at]]

    command = memory.command
    set_all(command, 0.0)
    for at in range(len(design.posing.present)):
        first = work.best.inputs[0, at]
        command[design.posing.present[at]] = first if isfinite(first) else 0.0
    restrain(
        design.guard,
        memory.guard,
        memory.time_s,
        memory.span_s,
        memory.estimate.watched,
        memory.devices.output,
        memory.log.blind_s,
        command,
    )
    enforce_caps(design.caps, memory.caps, memory.time_s, command)
    for at in range(len(design.posing.present)):
        device, own = design.posing.present[at], program.actuators[at]
        is_sent = isfinite(command[device]) and not memory.devices.reports[device].has_tripped
        wanted = command[device] if is_sent else 0.0
        command[device] = clip(wanted, own.least_pu, own.most_pu)
    send_command(design, memory)


@kernel
def send_command(design: RegionDesign, memory: Memory) -> None:
    """Take note that the memory's command goes to the devices now."""
    bank = memory.devices.simulated
    send(bank, memory.command)
    note_command(design.timing, memory.timing, bank.time_s, memory.command)
