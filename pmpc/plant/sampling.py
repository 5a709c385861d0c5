"""The plant from sample to sample: devices and responses, then the grid, then the meters."""

from math import ceil

from pmpc.basics.arrays import Given, Indices, Matrix, Table, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy, is_zero, set_all
from pmpc.basics.structs import Struct
from pmpc.devices.bank import MEAN, Bank, Device, advance, charge_of, send, switch_off
from pmpc.network.measurement import ANGLE, AVAILABLE, CHARGE, FREQUENCY, GOVERNOR, INJECTION
from pmpc.plant.failures import Downtime, is_down
from pmpc.plant.meters import Meters, lack_noise, read_meters
from pmpc.plant.noise import runs_short
from pmpc.plant.recharging import Recharging, recharge, show_recharging
from pmpc.plant.responses import Responses, respond, show_responses
from pmpc.plant.state import COLLAPSED, DONE, DRIVE, SUPPLIES, GridState, Log
from pmpc.plant.swing_drive import SwingDrive, drive

_IDLE, _BEGUN, DRIVING, DRIVEN = range(4)  # how far a sample has come


class PlantState(Struct):
    """Every part is always there, and an ideal part passes its input through."""

    grid: GridState
    swing: SwingDrive
    is_compiled: bool  # whether the swing model is the grid model
    devices: Table[Device]
    is_ideal: bool  # whether they deliver each command at once
    bank: Bank
    controlled: Indices
    present: Vector  # by device: 1, or 0 once a trip has taken it
    tripped: Table[Downtime]  # of the devices
    output: Vector  # by device
    responses: Responses
    recharging: tuple[Recharging, ...]  # of the devices' bank and of the responses'
    meters: Meters
    terminal: Indices  # the node at which each bus's input goes in
    energized: Vector
    power: Matrix  # at each node, within the present part
    part_s: float  # at most. A device's power is a parabola within each part of a sample
    log: Log
    has_changed: bool = False  # whether a trip has changed the network since the log began
    stage: int = _IDLE
    part: int = 0
    parts: int = 0
    sample_s: float = 0.0  # when the present sample began
    from_s: float = 0.0  # and the present part
    until_s: float = 0.0


@kernel
def run_samples(plant: PlantState, command_pu: Given, ends_s: Given) -> int:
    """Hold a command, with one value for each bus, and log a sample up to each of these times that
    the log has not reached yet. It stops early after a trip. Returns a request."""
    grid, log, buses = plant.grid, plant.log, len(command_pu)
    while plant.stage != _IDLE or (log.count < len(ends_s) and not plant.has_changed):
        if plant.stage == _IDLE and grid.has_collapsed:
            return COLLAPSED
        if plant.stage < DRIVING and _lacks_supplies(plant):
            return SUPPLIES
        if plant.stage == _IDLE:
            _begin_sample(plant, command_pu, ends_s[log.count])
        if plant.stage == _BEGUN:
            _begin_part(plant, command_pu, ends_s[log.count])
        if plant.stage == DRIVING:
            if not plant.is_compiled:
                return DRIVE
            request = drive(plant.swing, grid, log, plant.power, plant.from_s, plant.until_s)
            if request != DONE:
                return request
        show_responses(plant.responses, grid.truth[INJECTION * buses :])
        for at in range(len(plant.recharging)):
            show_recharging(plant.recharging[at], grid.truth[INJECTION * buses :])
        plant.stage = _BEGUN
        if plant.part == plant.parts or grid.has_collapsed:
            plant.stage = _IDLE
            log.count += 1
            log.first_subsamples[log.count] = log.filled
            measure(plant)
    return DONE


@kernel
def measure(plant: PlantState) -> None:
    """Read the meters, and add what each device says of itself."""
    time_s, shown, buses = plant.grid.time_s, plant.meters.shown, len(plant.energized)
    for at in range(len(plant.output)):
        plant.output[at] = plant.bank.states[at].output * _availability(plant, at, time_s, time_s)
    read_meters(plant.meters, plant.grid, plant.energized, plant.output)
    for at in range(len(plant.controlled)):
        bus = int(plant.controlled[at])
        shown[CHARGE * buses + bus] = charge_of(plant.devices[at], plant.bank.states[at])
        shown[AVAILABLE * buses + bus] = _availability(plant, at, time_s, time_s)


@kernel
def _availability(plant: PlantState, at: int, from_s: float, until_s: float) -> float:
    """1 if a device is there and in service between these times, and otherwise 0."""
    return 0.0 if is_down(plant.tripped, at, from_s, until_s) else plant.present[at]


@kernel
def _lacks_supplies(plant: PlantState) -> bool:
    responses = plant.responses
    if lack_noise(plant.meters) or runs_short(responses.noise):
        return True
    is_full = plant.stage == _IDLE and is_bank_full(plant.devices, plant.bank)
    return is_full or is_bank_full(responses.devices, responses.bank)


@kernel
def is_bank_full(devices: Table[Device], bank: Bank) -> bool:
    """Whether another command would push out one that a device has yet to finish."""
    waiting = 0
    for at in range(len(devices)):
        waiting += bank.sent_s[len(bank.sent_s) - 2] + devices[at].delay_s > bank.time_s
    return waiting > 0


@kernel
def _begin_sample(plant: PlantState, command_pu: Given, end_s: float) -> None:
    """Log the state, and send the command."""
    grid, log, buses, row = plant.grid, plant.log, len(command_pu), plant.log.count
    log.time_s[row] = grid.time_s
    copy(grid.truth[ANGLE * buses : (ANGLE + 1) * buses], log.angle_rad[row])
    copy(grid.truth[INJECTION * buses : (INJECTION + 1) * buses], log.injection_pu[row])
    copy(grid.truth[GOVERNOR * buses :], log.governor_pu[row])
    for at in range(len(grid.governed)):
        log.injection_pu[row, grid.governed[at]] -= log.governor_pu[row, at]
    copy(plant.meters.shown[: log.readings.shape[1]], log.readings[row])
    set_all(log.response_pu[row], 0.0)
    set_all(log.recharge_pu[row], 0.0)
    stores = plant.swing.storage
    for at in range(len(stores.units)):
        log.unit_charge[row, at] = charge_of(stores.devices[at], stores.bank.states[at])
    for at in range(len(plant.controlled)):
        log.charge[row, at] = charge_of(plant.devices[at], plant.bank.states[at])
        log.delivered_pu[row, at] = 0.0
        plant.output[at] = command_pu[plant.controlled[at]]
    send(plant.bank, plant.output)
    plant.sample_s = grid.time_s
    plant.parts = max(1, ceil((end_s - grid.time_s) / plant.part_s - 1e-6))
    plant.part = 0
    plant.stage = _BEGUN


@kernel
def _begin_part(plant: PlantState, command_pu: Given, end_s: float) -> None:
    """Work out the power at each node. A command at a bus without a device goes in as it is."""
    log, power, buses = plant.log, plant.power, len(command_pu)
    plant.part += 1
    plant.from_s = plant.grid.time_s
    plant.until_s = plant.sample_s + (end_s - plant.sample_s) * plant.part / plant.parts
    if plant.part == plant.parts:
        plant.until_s = end_s
    for each in plant.tripped:
        if is_down(plant.tripped, each.place, plant.from_s, plant.until_s):
            switch_off(plant.bank, each.place)
    advance(plant.devices, plant.bank, plant.until_s)
    set_all(power[0], 0.0)
    for i in range(buses):
        power[0, plant.terminal[i]] += command_pu[i]
    copy(power[0], power[1])
    copy(power[0], power[2])
    for at in range(len(plant.controlled)):
        bus, share = plant.controlled[at], _availability(plant, at, plant.from_s, plant.until_s)
        for row in range(len(power)):
            delivered = command_pu[bus] if plant.is_ideal else plant.bank.power[row, at]
            power[row, plant.terminal[bus]] -= command_pu[bus]
            power[row, plant.terminal[bus]] += delivered * share
            if row == MEAN:
                log.delivered_pu[log.count, at] += delivered * share / plant.parts
    hertz, weight = plant.grid.truth[FREQUENCY * buses :], 1 / plant.parts
    if len(plant.responses.units) > 0:
        phases, given_pu = plant.grid.phases, log.response_pu[log.count]
        respond(plant.responses, phases, hertz, plant.until_s, power, weight, given_pu)
    for at in range(len(plant.recharging)):
        own, given_pu, acts = (
            plant.recharging[at],
            log.recharge_pu[log.count],
            not is_zero(command_pu),
        )
        recharge(own, hertz, acts, plant.from_s, plant.until_s, power, weight, given_pu)
    plant.stage = DRIVING
