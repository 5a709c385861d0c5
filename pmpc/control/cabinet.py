"""A region's controller as it runs by itself: signals in, one step, and signals out.

`pmpc export` translates `run_step`, and all that it calls, to C.
"""

from math import isfinite, nan

from pmpc.basics.arrays import Given, Indices, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import set_all
from pmpc.basics.structs import Struct
from pmpc.control.constants import BLIND_S
from pmpc.control.link import Link, is_due, pass_on
from pmpc.control.region import RegionState
from pmpc.control.sharing import exchange
from pmpc.control.step import decide, observe, send_command
from pmpc.control.wiring import Wiring, read_inputs
from pmpc.devices.bank import charge_of

# The status of a step is the sum of those of these that apply.
SOFT_BAND, BARRIER_LAW, BACKUP, METERS_LOST, CAPPED, CLOCK_JUMP, OTHER_TIMING = (
    2**bit for bit in range(7)
)
# Each of these outputs has a value for each device. The region's offer follows them.
COMMAND, CHARGE, DELAY, LAG, OFFER = range(5)


class Cabinet(Struct):
    region: RegionState
    wiring: Wiring
    link: Link  # which is used only if the region shares with no other
    devices: Indices  # those of the region's buses that have a device
    base_mva: float
    start_s: float  # before which it stands by
    mean_at: int  # the place of the mean price among the inputs, or −1 if none comes


@kernel
def run_step(cabinet: Cabinet, time_s: float, inputs: Given, outputs: Vector) -> int:
    """Take one sample. Returns its status."""
    region, count = cabinet.region, len(cabinet.devices)
    design, memory = region.design, region.memory
    read_inputs(cabinet.wiring, inputs, region.inputs)
    observe(region, time_s)
    offer = _communicate(cabinet, inputs)
    if cabinet.mean_at >= 0:
        outputs[OFFER * count] = offer
    has_started = not memory.time_s < cabinet.start_s
    if has_started:
        decide(region, True)
    else:
        set_all(memory.command, 0.0)
        send_command(design, memory)
    for at in range(count):
        device = cabinet.devices[at]
        state = memory.devices.simulated.states[device]
        outputs[COMMAND * count + at] = cabinet.base_mva * memory.command[device]
        outputs[CHARGE * count + at] = charge_of(design.devices.devices[device], state)
        outputs[DELAY * count + at] = memory.timing.fits[device].delay_s
        outputs[LAG * count + at] = memory.timing.fits[device].lag_s
    return _status(region, has_started)


@kernel
def _communicate(cabinet: Cabinet, inputs: Given) -> float:
    """Take in a message if one has come. Returns the offer in reply, or NaN."""
    sharing, memory, link = cabinet.region.design.sharing, cabinet.region.memory, cabinet.link
    if is_due(link, memory.time_s):
        link.offers[0] = exchange(sharing, memory.sharing, link.on_its_way)
        pass_on(link, memory.time_s)
    if cabinet.mean_at >= 0 and isfinite(inputs[cabinet.mean_at]):
        return exchange(sharing, memory.sharing, inputs[cabinet.mean_at])
    return nan


@kernel
def _status(region: RegionState, has_started: bool) -> int:
    memory, work = region.memory, region.work
    status = CLOCK_JUMP if memory.has_jumped else 0
    status += OTHER_TIMING if memory.timing.in_use != 0 else 0
    if not has_started:
        return status
    status += SOFT_BAND if work.has_softened and work.best.exists else 0
    status += 0 if work.best.exists or region.program.is_law_alone else BARRIER_LAW
    status += BACKUP if memory.guard.is_backup else 0
    status += METERS_LOST if memory.log.blind_s > BLIND_S else 0
    return status + (CAPPED if memory.caps.is_capped else 0)
