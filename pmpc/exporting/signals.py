"""A region's inputs and outputs by name, and the cabinet that is wired to them."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmpc.adapter.controller import link_of
from pmpc.adapter.regions import RegionController, taps_by_input
from pmpc.basics.arrays import Floats, floats, unsigned
from pmpc.basics.loops import sums_of
from pmpc.control import cabinet
from pmpc.control.cabinet import Cabinet
from pmpc.control.link import Link
from pmpc.design.measurement_model import LocatedDesign
from pmpc.network.measurement import (
    AVAILABLE,
    CHARGE,
    DELIVERED,
    FREQUENCY,
    MACHINE,
    PHASE,
    Measurement,
    block_of,
)
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.schedule import SLACK_S

_INPUTS = {
    PHASE: ("phase_rad", "rad", "the PMU's phase at bus {} against the nominal clock, within ±π"),
    FREQUENCY: ("frequency_hz", "Hz", "the deviation from nominal of the frequency at bus {}"),
    MACHINE: ("machine_mw", "MW", "the electrical power of the machines at bus {}"),
    DELIVERED: ("delivered_mw", "MW", "what the device at bus {} reports that it gives the grid"),
    CHARGE: ("reported_charge", "1", "the state of charge from 0 to 1 that bus {} reports"),
    AVAILABLE: ("available", "1", "0 while the device at bus {} has tripped, and otherwise 1"),
}
_OUTPUTS = {
    cabinet.COMMAND: (
        "command_mw",
        "MW",
        "the power that the device at bus {} is to give the grid",
    ),
    cabinet.CHARGE: (
        "charge",
        "1",
        "the state of charge at bus {} from 0 to 1, or NaN without storage",
    ),
    cabinet.DELAY: (
        "measured_delay_s",
        "s",
        "the delay of the device at bus {}, or NaN until known",
    ),
    cabinet.LAG: ("measured_lag_s", "s", "the lag of the device at bus {}, or NaN until known"),
}
_MEAN = "mean_price", "pu", "the mean of all regions' last offers, or NaN if no message has come"
_OFFER = "offer_price", "pu", "this region's offer in reply to a message, or else NaN"


class Status(NamedTuple):
    name: str
    value: int
    meaning: str


STATUSES = [
    Status(name, getattr(cabinet, name), meaning)
    for name, meaning in {
        "SOFT_BAND": "No input holds the band, so the plan misses it by as little as it can.",
        "BARRIER_LAW": "The QP was not solved, so the command is that of the barrier law.",
        "BACKUP": "The commands have oscillated, and the backup controller has taken over.",
        "METERS_LOST": "No reading has counted for a while, so the commands run down to 0.",
        "CAPPED": "A command gives way to the limit on a line's angle.",
        "CLOCK_JUMP": "The time has stood still, gone back or leapt since the last step.",
        "OTHER_TIMING": "The design in use is for another timing than the believed one.",
    }.items()
]


class PortSignal(NamedTuple):
    """A row of signals.csv."""

    direction: str
    number: int
    name: str
    unit: str
    meaning: str


class Terminals:
    """All that passes between a region and the world outside."""

    def __init__(
        self, located: LocatedDesign, network: Network, control: Control, alone: bool
    ) -> None:
        """A region that is `alone` needs no link to share power."""
        self._network, self._control = network, control
        self.has_link = control.sharing and not alone
        buses = network.buses[located.devices]
        self._own = np.flatnonzero(np.isin(buses, control.with_device))
        self.devices, self.places = buses[self._own].tolist(), located.devices[self._own]
        of_own = taps_by_input(located._replace(devices=self.places), network)
        taps = sparse.vstack(list(of_own.values()), "csr")
        # The places of the inputs in a measurement's block:
        self._read = np.array(list(dict.fromkeys(taps.indices.tolist())))
        is_power = np.isin(self._read // len(network.buses), (MACHINE, DELIVERED))
        self._per_pu = np.where(is_power, network.base_mva, 1.0)
        self.inputs = [PortSignal("in", *each) for each in _numbered(self._inputs())]
        self.outputs = [PortSignal("out", *each) for each in _numbered(self._outputs())]

    def _inputs(self) -> Iterator[tuple[str, str, str]]:
        for array, at in zip(*np.divmod(self._read, len(self._network.buses)), strict=True):
            (name, unit, meaning), bus = _INPUTS[array], self._network.buses[at]
            yield f"{name}_{bus}", unit, meaning.format(bus)
        yield from [_MEAN] * self.has_link

    def _outputs(self) -> Iterator[tuple[str, str, str]]:
        for _, (name, unit, meaning) in sorted(_OUTPUTS.items()):
            yield from ((f"{name}_{bus}", unit, meaning.format(bus)) for bus in self.devices)
        yield from [_OFFER] * self.has_link

    def signals(self, now: Measurement, mean_price: float) -> Floats:
        """The inputs at a sample."""
        return floats([*block_of(now)[self._read] * self._per_pu, *[mean_price] * self.has_link])

    def cabinet(self, located: LocatedDesign) -> Cabinet:
        """With this design of the region, at the start of a run."""
        control, network = self._control, self._network
        region, scaling = RegionController(located, network, control, False), 1 / self._per_pu
        wired = {
            name: sums_of(rows[:, self._read] @ sparse.diags_array(scaling))
            for name, rows in taps_by_input(located, network).items()
        }
        link = Link(np.zeros(1)) if self.has_link else link_of(control).replace(offers=np.zeros(1))
        return Cabinet(
            region=region.state,
            wiring=region.wiring.replace(**wired),
            link=link,
            devices=unsigned(self._own),
            base_mva=network.base_mva,
            start_s=control.start_s - SLACK_S if control.start_s else -inf,
            mean_at=len(self._read) if self.has_link else -1,
        )


def _numbered(rows: Iterator[tuple[str, str, str]]) -> Iterator[tuple[int, str, str, str]]:
    return ((at, *row) for at, row in enumerate(rows))
