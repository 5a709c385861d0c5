"""What the regions did at one sample, as one block of numbers that is unpacked on demand."""

from collections.abc import Iterator, Sequence
from math import nan
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from pmpc.basics.arrays import Floats, Indices, Ints, Vector, ints
from pmpc.basics.jit import kernel
from pmpc.basics.loops import copy
from pmpc.control.guard import UNCUT
from pmpc.control.region import RegionState
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.metered import MeterView
from pmpc.models import Problem
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network

PLAN_COLUMNS = {
    **{"region": str, "bus": int, "time_s": float, "input_pu": float},
    **{"acts_s": float, "frequency_hz": float},
}
_COMMAND, _FORESEEN, _WATCHED, _BY_BUS = range(4)  # the block starts with these, each by bus


@kernel
def report(region: RegionState, devices: Indices, buses: int, first: int, block: Vector) -> bool:
    """Write a region's step into the block, with its own part from `first` on. Returns whether the
    guard has acted, or the region asks for another design."""
    memory, best, present = region.memory, region.work.best, region.design.posing.present
    for at in range(len(present)):
        device, bus = present[at], devices[present[at]]
        block[_COMMAND * buses + bus] = memory.command[device]
        block[_FORESEEN * buses + bus] = best.frequency[0, at]
        block[_WATCHED * buses + bus] = memory.estimate.watched[at]
        if memory.guard.is_backup:
            block[_FORESEEN * buses + bus] = memory.guard.masses[device].frequency
    moves, width = len(best.inputs), len(present)
    for k in range(moves):
        for at in range(width):
            block[first + k * width + at] = best.inputs[k, at]
            block[first + (moves + k) * width + at] = best.frequency[k, at]
    rest = block[first + 2 * moves * width :]
    copy(memory.devices.output, rest)
    copy(memory.filter.state, rest[len(devices) :])
    return memory.guard.cut != UNCUT or memory.timing.wanted != memory.timing.in_use


class _RegionPart(NamedTuple):
    """One region's part of a block."""

    inputs: Floats
    frequency: Floats  # at the time when each input starts to act
    output: Floats  # of its devices
    state: Floats  # of its filter


class OutcomeLayout:
    """Where each region's part lies in the block."""

    def __init__(
        self, network: Network, regions: Sequence[LocatedDesign], own: Sequence[Ints]
    ) -> None:
        """`own` are the places of each region's buses."""
        self.network, self.regions, self.own = network, list(regions), list(own)
        self.buses = len(network.buses)
        self._sizes: list[tuple[Any, ...]] = [
            (*[np.prod(each.strategy.compiled.shape)] * 2, len(each.devices), _states(each))
            for each in regions
        ]
        self.firsts = np.cumsum([_BY_BUS * self.buses, *map(sum, self._sizes)]).tolist()
        self.blank = np.full(self.firsts[-1], nan)
        self.blank[: self.buses] = 0.0

    def parts(self, block: Floats) -> Iterator[_RegionPart]:
        for first, sizes in zip(self.firsts, self._sizes, strict=False):
            yield _RegionPart(*np.split(block[first:], np.cumsum(sizes))[:-1])


def _states(region: LocatedDesign) -> int:
    return int(region.design.filter.matrix.shape[1])


class StepOutcome(NamedTuple):
    time_s: float
    layout: OutcomeLayout
    block: Floats
    has_plans: bool
    told: Measurement | list[Measurement] | None  # the exact state, or what users' estimators gave

    @property
    def command_pu(self) -> Floats:
        return self.block[: self.layout.buses]

    @property
    def foreseen_hz(self) -> Floats:
        return self.block[_FORESEEN * self.layout.buses : _WATCHED * self.layout.buses]

    @property
    def watched_hz(self) -> Floats:
        return self.block[_WATCHED * self.layout.buses : _BY_BUS * self.layout.buses]

    def plan(self) -> pd.DataFrame:
        parts = zip(self.layout.regions, self.layout.parts(self.block), strict=True)
        tables = [_plan_table(self.time_s, each.strategy.problem, part) for each, part in parts]
        return pd.concat(tables, ignore_index=True)

    def whole(self) -> Measurement:
        """One Measurement with each bus as its own region sees it, and NaN at buses in no
        region."""
        if isinstance(self.told, Measurement):
            return self.told
        layout = self.layout
        angle, frequency, injection = np.full((3, layout.buses), nan)
        output = np.zeros(layout.buses)
        for at, part in enumerate(layout.parts(self.block)):
            region, own = layout.regions[at], layout.own[at]
            seen = (
                self.told[at] if self.told else seen_by(region, layout.network, self.time_s, part)
            )
            angle[own] = seen.angle_rad[own]
            frequency[own] = seen.frequency_hz[own]
            injection[own] = seen.injection_pu[own]
            output[region.devices] = part.output
        state = angle, frequency, injection
        return Measurement(self.time_s, layout.network, *state, delivered_pu=output)

    def frequency_hz(self) -> Floats:
        return self.whole().frequency_hz


def seen_by(
    region: LocatedDesign, network: Network, time_s: float, part: Sequence[Floats]
) -> Measurement:
    """The whole network as a region's filter shows it. `part` ends with the output of the region's
    devices, and the filter's state."""
    *_, output, state = part
    power = np.zeros(len(network.buses))
    power[region.devices] = output
    shown = cast(MeterView, region.view).shown(state, output)
    return Measurement(float(time_s), network, *shown, delivered_pu=power)


def _plan_table(time_s: float, problem: Problem, part: _RegionPart) -> pd.DataFrame:
    starts = ints(list(problem.moves))[:, None]
    delays = [whole for whole, _ in problem.delays.values()]
    acts = np.minimum(starts + delays, problem.horizon_steps)
    columns = {
        "bus": np.tile([each.bus for each in problem.actuators], (len(starts), 1)),
        "time_s": (time_s + problem.step_s * np.broadcast_to(starts, acts.shape)).round(12),
        "input_pu": part.inputs.reshape(acts.shape),
        "acts_s": (time_s + problem.step_s * acts).round(12),
        "frequency_hz": part.frequency.reshape(acts.shape),
    }
    by_bus = {name: values.ravel("F") for name, values in columns.items()}
    return pd.DataFrame({"region": problem.region} | by_bus)
