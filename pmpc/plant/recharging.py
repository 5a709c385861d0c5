"""Storage that returns to its first state of charge. The controller sees that as a load."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Given, Matrix, Record, Table, Vector, records
from pmpc.basics.jit import kernel
from pmpc.basics.structs import EMPTY, Struct
from pmpc.devices.bank import Bank, Device, draw_energy
from pmpc.network.network import Network
from pmpc.plant.failures import Downtime, is_down
from pmpc.plant.settling import Settling, settle, settling_of
from pmpc.scenario.recharging import Charger
from pmpc.scenario.schedule import SLACK_S
from pmpc.scenario.system import PowerSystem


class Charging(NamedTuple):
    """Where one charger stands, and what it is doing."""

    place: int  # of its device in the bank
    column: int  # of its bus, among the controlled ones
    node: int
    is_live: bool = True  # whether no trip of the grid has taken it
    quiet_from_s: float = 0.0
    output_pu: float = 0.0  # into the grid


class Recharging(Struct):
    """The chargers of one bank of devices."""

    chargers: Table[Charger]
    states: Table[Charging]
    devices: Table[Device]
    bank: Bank
    downtimes: Table[Downtime]  # of the devices
    settling: Settling = EMPTY
    buses: tuple[int, ...] = ()

    def connect(self, system: PowerSystem, network: Network, lost: set[int]) -> None:
        """Go on with what a trip has left of the network, and of the devices."""
        self.settling = settling_of(system.divider(network, self.buses))
        self.states["is_live"] = [bus not in lost for bus in self.buses]


def recharging_for(
    chargers: dict[int, Charger],
    controlled: Sequence[int],
    network: Network,
    homes: Sequence[int],
    devices: Table[Device],
    bank: Bank,
    downtimes: Table[Downtime],
) -> Recharging:
    """For a bank whose devices stand at the buses `homes`."""
    has_storage = np.isfinite(devices["capacity"])
    places = [at for at, bus in enumerate(homes) if bus in chargers and has_storage[at]]
    buses = tuple(homes[at] for at in places)
    nodes = network.terminal[network.positions(buses)]
    states = map(Charging, places, map(controlled.index, buses), nodes)
    settings = records(Charger, (chargers[bus] for bus in buses))
    return Recharging(settings, records(Charging, states), devices, bank, downtimes, buses=buses)


@kernel
def recharge(
    own: Recharging,
    frequency_hz: Given,
    is_commanded: bool,
    from_s: float,
    until_s: float,
    power: Matrix,
    weight: float,
    given_pu: Vector,
) -> None:
    """Add the chargers' power between two times to that at each node, and this `weight` of it to
    what each controlled bus has given. Any command of the controller stops them all."""
    settle(own.settling, frequency_hz)
    for at in range(len(own.chargers)):
        charger, state, hertz = own.chargers[at], own.states[at], own.settling.settled_hz[at]
        is_quiet = charger.threshold_low_hz < hertz < charger.threshold_high_hz and not is_commanded
        if not (is_quiet and state.is_live) or is_down(own.downtimes, state.place, from_s, until_s):
            state.quiet_from_s = until_s
        state.output_pu = 0.0
        since_s, span_s = from_s - state.quiet_from_s - charger.after_s, until_s - from_s
        if since_s < -SLACK_S or span_s <= SLACK_S:
            continue
        device = own.devices[state.place]
        excess = own.bank.states[state.place].stored - device.capacity * device.charge
        energy = excess * device.efficiency if excess > 0 else excess / device.efficiency
        state.output_pu = _power_pu(charger, hertz, energy, since_s, span_s)
        draw_energy(own.devices, own.bank, state.place, state.output_pu * span_s)
        given_pu[state.column] += weight * state.output_pu
        for row in range(len(power)):
            power[row, state.node] += state.output_pu


@kernel
def _power_pu(
    charger: Record[Charger], hertz: float, energy: float, since_s: float, span_s: float
) -> float:
    """`energy` is what is left to give to the grid, or to take from it."""
    room_hz = charger.edge_high_hz - hertz if energy > 0 else hertz - charger.edge_low_hz
    rising = charger.first_pu + charger.ramp * since_s
    falling = sqrt(charger.last_pu**2 + 2 * charger.ramp * abs(energy))
    size = min(charger.power_pu, min(rising, falling))
    size = min(size, min(charger.gain * max(room_hz, 0.0), abs(energy) / span_s))
    return size if energy > 0 else -size


@kernel
def show_recharging(own: Recharging, injection_pu: Vector) -> None:
    """Add the chargers' present power to an injection."""
    for each in own.states:
        injection_pu[each.node] += each.output_pu
