"""The storage of grid-forming units, which narrows their limits as it runs empty or full."""

from collections.abc import Sequence
from math import isnan

import numpy as np

from pmpc.basics.arrays import Flags, Indices, Table, Vector, unsigned
from pmpc.basics.jit import kernel
from pmpc.basics.loops import clip
from pmpc.basics.structs import Struct
from pmpc.devices.bank import (
    GIVE,
    TAKE,
    Bank,
    Device,
    charge_of,
    draw_energy,
    new_bank,
    table_of_devices,
)
from pmpc.network.network import Network
from pmpc.plant.swing import SINE, SwingTables
from pmpc.scenario.units import StoredUnit

_SPENT = 1e-9  # of its capacity, that storage has left once it is empty or full


class UnitStorage(Struct):
    """Arrays are by unit with storage. The limits of a device are on the unit's whole output."""

    units: Indices  # among the grid-forming units
    devices: Table[Device]
    bank: Bank
    dispatch_pu: Vector
    first_pu: Vector  # the output at the start of the interval
    is_running: Flags

    def connect(self, network: Network) -> None:
        self.is_running = network.has_machine[network.forming_nodes[self.units]]


def unit_storage_for(stored: Sequence[StoredUnit], network: Network) -> UnitStorage:
    units = unsigned([each.place for each in stored])
    devices = table_of_devices(each.device for each in stored)
    dispatch_pu = network.forming.start_pu[units]
    first_pu, is_running = np.zeros(len(units)), np.ones(len(units), dtype=bool)
    return UnitStorage(units, devices, new_bank(devices, 0), dispatch_pu, first_pu, is_running)


@kernel
def limit_by_storage(net: SwingTables, own: UnitStorage, span_s: float) -> None:
    """Set the links' limits for an interval, so that no unit uses more energy than it has."""
    for at in range(len(own.units)):
        if own.is_running[at]:
            device, room, unit = own.devices[at], own.bank.room, own.units[at]
            high = min(device.high, room[GIVE, at] / span_s)
            low = min(max(device.low, -room[TAKE, at] / span_s), high)
            net.limits[0, unit] = low - own.dispatch_pu[at]
            net.limits[1, unit] = high - own.dispatch_pu[at]
            own.first_pu[at] = _output_pu(net, own, at)


@kernel
def draw_storage(
    net: SwingTables, own: UnitStorage, is_held: Flags, from_s: float, until_s: float
) -> None:
    """Take the energy of an interval from each storage. `is_held` is by grid-forming unit."""
    for at in range(len(own.units)):
        if not own.is_running[at]:
            continue
        mean_pu = (own.first_pu[at] + _output_pu(net, own, at)) / 2
        draw_energy(own.devices, own.bank, at, mean_pu * (until_s - from_s))
        state = own.bank.states[at]
        charge = charge_of(own.devices[at], state)
        if is_held[own.units[at]] and charge < _SPENT and isnan(state.emptied_s):
            state.emptied_s = until_s
        if is_held[own.units[at]] and charge > 1 - _SPENT and isnan(state.filled_s):
            state.filled_s = until_s


@kernel
def _output_pu(net: SwingTables, own: UnitStorage, at: int) -> float:
    unit = int(own.units[at])
    pull = net.lines[SINE, len(net.start) - net.limits.shape[1] + unit]
    return own.dispatch_pu[at] + clip(pull, net.limits[0, unit], net.limits[1, unit])
