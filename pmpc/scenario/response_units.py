"""A scenario's [[response]] tables, resolved into units at buses."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np
from scipy import sparse

from pmpc.basics.errors import listing
from pmpc.devices.bank import Device
from pmpc.scenario.disturbances import Context
from pmpc.scenario.responses import Unit
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.secondary import SecondaryControl
from pmpc.scenario.system import PowerSystem


@dataclass(frozen=True, eq=False)
class ResponseUnits:
    units: tuple[Unit, ...]
    directions: sparse.csr_array  # of one pu from each unit, by bus
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @cached_property
    def secondary(self) -> SecondaryControl:
        return SecondaryControl(self.units, self.directions)


def response_units_of(
    scenario: Scenario, system: PowerSystem, devices: dict[int, Device]
) -> ResponseUnits:
    """Resolve each [[response]] into units. A unit may act through its bus's entry in `devices`."""
    context = Context(system.network, system.sites, 0, np.random.default_rng(0), "response")
    units, notes = list[Unit](), list[str]()
    for index, each in enumerate(scenario.response):
        own, said = each.units(index, replace(context, key=f"response.{index}"))
        units += (_behind(unit, devices.get(unit.bus)) if unit.metered else unit for unit in own)
        notes += said
    if scenario.simulation.plant == "andes":  # whose loads do not change with frequency
        units = [unit._replace(damping=0.0) for unit in units]
    directions = context.directions([unit.bus for unit in units])
    return ResponseUnits(tuple(units), directions, tuple(notes), _on_trips(units, system))


def _on_trips(units: list[Unit], system: PowerSystem) -> tuple[str, ...]:
    """A response outlives the machine at its bus, which secondary control seldom does."""
    first, last = system.network, system.network_at(inf)
    nodes = {unit.bus: unit.node_in(first) for unit in units if unit.integral_gain}
    gone = [
        bus
        for bus, at in nodes.items()
        if first.has_machine[at] and last.energized[at] and not last.has_machine[at]
    ]
    said = (
        f"Secondary control goes on giving power at bus {listing(gone)}, whose machine trips. If "
        "that machine provides it, leave the bus out."
    )
    return (said,) * bool(gone)


def _behind(unit: Unit, device: Device | None) -> Unit:
    if device is None:
        return unit
    own = unit.device
    delay_s, lag_s = device.delay_s + own.delay_s, device.lag_s + own.lag_s
    both = device._replace(delay_s=delay_s, lag_s=lag_s, ramp=min(device.ramp, own.ramp))
    return unit._replace(device=both)
