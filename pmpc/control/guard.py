"""The guard: a last defence, which trusts no model of the grid or of the devices' timing.

It watches the plan's commands for an oscillation that does not die away. If it finds one, it
switches to the backup controller. It returns to the plan once no input has been needed for a while,
or else after a long time. Both waits double at each repeat. Without any readings, it ramps the
commands down to zero.
"""

from math import inf, isnan, nan

from pmpc.basics.arrays import Indices, Table, Vector, blank_records
from pmpc.basics.jit import kernel
from pmpc.basics.loops import is_zero
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.backup import BackupLaw, Mass, backup_command, follow_mass, without_reversal
from pmpc.control.constants import BLIND_S, IDLE_S, RETRY_S, STANDING_BY
from pmpc.control.half_cycles import HalfCycles, oscillates

UNCUT, OSCILLATION, BLIND = range(3)  # why the guard has changed a command


class Guard(Struct):
    """With the paper's equipment it is empty, as the stability condition is guard enough."""

    laws: Table[BackupLaw] = EMPTY  # by device
    usual_pu: Vector = EMPTY  # the size of a command that does its work, and is more than noise
    columns: Indices = EMPTY  # the index of each device's bus among the watched frequencies


class GuardMemory(Struct):
    half_cycles: Table[HalfCycles]  # by device
    smooth_cycles: Table[HalfCycles]
    masses: Table[Mass]
    on_backup_s: float = nan  # when the backup took over; NaN while the plan is in control
    needed_s: float = -inf  # when an input was last asked for
    patience: float = 0.5  # the factor on the waits
    is_backup: bool = False  # whether the last command was the backup's
    cut: int = UNCUT  # at the last sample
    share: float = 1.0  # of the plan's command that it let through
    oscillation_s: float = nan  # when it first acted for each reason
    blind_s: float = nan


def start_guard(guard: Guard) -> GuardMemory:
    count = len(guard.laws)
    cycles, smooth = blank_records(HalfCycles, count), blank_records(HalfCycles, count)
    return GuardMemory(cycles, smooth, blank_records(Mass, count))


@kernel
def restrain(
    guard: Guard,
    memory: GuardMemory,
    time_s: float,
    span_s: float,
    watched_hz: Vector,
    output: Vector,
    blind_s: float,
    command: Vector,
) -> None:
    """Change the plan's command where that is called for. `output` is the devices' power, and
    `blind_s` for how long readings have been overdue."""
    faster = STANDING_BY if isnan(memory.on_backup_s) else 1.0
    for at in range(len(guard.laws)):
        law, mass, hertz = guard.laws[at], memory.masses[at], watched_hz[guard.columns[at]]
        follow_mass(law, mass, hertz, output[at], min(span_s, BLIND_S), faster)
        own, smooth = memory.half_cycles[at], memory.smooth_cycles[at]
        is_oscillating = oscillates(own, smooth, guard.usual_pu[at], command[at], time_s, span_s)
        if is_oscillating and isnan(memory.on_backup_s):
            memory.on_backup_s = time_s
            memory.needed_s = time_s
            memory.patience *= 2
        command[at] = without_reversal(law, mass, hertz, command[at])

    memory.cut = UNCUT
    memory.is_backup = not isnan(memory.on_backup_s)
    if memory.is_backup:
        _use_backup(guard, memory, time_s, command)
    if blind_s > BLIND_S:
        _run_down(memory, time_s, blind_s, command)


@kernel
def _use_backup(guard: Guard, memory: GuardMemory, time_s: float, command: Vector) -> None:
    for at in range(len(guard.laws)):
        command[at] = backup_command(guard.laws[at], memory.masses[at])
    if not is_zero(command):
        memory.needed_s = time_s
    is_idle = time_s - memory.needed_s >= IDLE_S * memory.patience
    if is_idle or time_s - memory.on_backup_s >= RETRY_S * memory.patience:
        memory.on_backup_s = nan
        for at in range(len(guard.laws)):
            memory.smooth_cycles[at].in_a_row = 0
    memory.cut = OSCILLATION
    memory.share = 0.0
    if isnan(memory.oscillation_s):
        memory.oscillation_s = time_s


@kernel
def _run_down(memory: GuardMemory, time_s: float, blind_s: float, command: Vector) -> None:
    share = max(1.5 - blind_s / BLIND_S / 2, 0.0)
    memory.cut = UNCUT if is_zero(command) else BLIND
    memory.share = 0.0 if memory.is_backup else share
    for at in range(len(command)):
        command[at] *= share
    if isnan(memory.blind_s):
        memory.blind_s = time_s
