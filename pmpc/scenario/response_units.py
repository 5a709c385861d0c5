"""A scenario's [[response]] tables, resolved into units at buses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pmpc.devices.bank import Device
from pmpc.scenario.disturbances import Context
from pmpc.scenario.responses import Unit
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.system import PowerSystem


@dataclass(frozen=True, eq=False)
class ResponseUnits:
    units: tuple[Unit, ...]
    directions: sparse.csr_array  # of one pu from each unit, by bus
    notes: tuple[str, ...]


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
    return ResponseUnits(
        tuple(units), context.directions([unit.bus for unit in units]), tuple(notes)
    )


def _behind(unit: Unit, device: Device | None) -> Unit:
    if device is None:
        return unit
    own = unit.device
    delay_s, lag_s = device.delay_s + own.delay_s, device.lag_s + own.lag_s
    both = device._replace(delay_s=delay_s, lag_s=lag_s, ramp=min(device.ramp, own.ramp))
    return unit._replace(device=both)
