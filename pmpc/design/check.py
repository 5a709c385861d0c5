"""Whether a design's linear loop is stable on a grid, and by how much."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from pmpc.basics.arrays import Floats, floats
from pmpc.design.beliefs import Beliefs
from pmpc.design.constants import DELAY_ERROR_S, MOST_TRIPS, REACTANCE_ERRORS
from pmpc.design.linear_step import LinearRegion
from pmpc.design.loop import STILL_PER_S, Hardware, LinearLoop, Modes, SampledGrid
from pmpc.devices.bank import Device
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.modes import Mode
from pmpc.network.linear.reduced import reduced_grid, reduced_size, without_largest_machine
from pmpc.network.linear.secondary import SecondaryLoop
from pmpc.network.network import Network, lost_devices
from pmpc.scenario.control import Control
from pmpc.scenario.hardware import Belief

LONGEST_S = 0.5  # the most extra delay that is tried
MOST_GAIN = 10.0
_LATER_S = (0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.25, 0.32, 0.4, LONGEST_S)
_GAINS = (1.1, 1.25, 1.5, 2, 3, 5, MOST_GAIN)


class Margins(NamedTuple):
    stable: bool
    growth_per_s: float  # of the least damped mode
    frequency_hz: float
    later_s: float  # the delay margin: by how much the delay may be longer
    sooner_s: float
    gain: float  # the gain margin, as a factor on the devices' power


def hardware_of(devices: dict[int, Device], buses: Sequence[int]) -> Hardware:
    own = [devices.get(bus, Device()) for bus in buses]
    return Hardware(floats([each.delay_s for each in own]), floats([each.lag_s for each in own]))


def sampled_grid(
    control: Control,
    first: Network,
    network: Network,
    angle_rad: Floats,
    diagrams: bool = False,
    secondary: Sequence[SecondaryLoop] = (),
) -> SampledGrid:
    """The sampled linear model of `network`, which is what trips have left of the `first`."""
    lost = lost_devices(first, network, control.actuated, control.devices_stay)
    places, present = network.positions(control.actuated), ~np.isin(control.actuated, list(lost))
    grid = reduced_grid(network, angle_rad, places, diagrams, secondary)
    return SampledGrid(grid, places, present, control.step_s)


def least_damped(modes: Modes) -> complex:
    return complex(modes[modes.real.argmax()]) if len(modes) else complex(-inf)


def is_stable(loop: LinearLoop, hardware: Hardware) -> bool:
    return least_damped(loop.modes(hardware)).real < STILL_PER_S


def margins_of(loop: LinearLoop, hardware: Hardware, halvings: int) -> Margins:
    """The loop's least damped mode, and its delay and gain margins.

    Each margin is bracketed on a fixed list of values, and then refined by `halvings` bisections.
    """

    def furthest(change: Callable[[float], Hardware], good: float, steps: Sequence[float]) -> float:
        for bad in steps:
            if not is_stable(loop, change(bad)):
                for _ in range(halvings):
                    middle = (good + bad) / 2
                    good, bad = (middle, bad) if is_stable(loop, change(middle)) else (good, middle)
                break
            good = bad
        return round(good, 4)

    mode = least_damped(loop.modes(hardware))
    figures = Mode.of(mode)
    if not mode.real < STILL_PER_S:
        return Margins(False, *figures, 0.0, 0.0, np.nan)
    longest_s = float(hardware.delay_s.max())
    sooner_s = [*(each for each in _LATER_S if each < longest_s), longest_s]
    return Margins(
        True,
        *figures,
        later_s=furthest(hardware.later, 0.0, _LATER_S),
        sooner_s=furthest(lambda seconds: hardware.later(-seconds), 0.0, sooner_s),
        gain=furthest(lambda gain: hardware._replace(gain=gain), 1.0, _GAINS),
    )


class UnstableCase(NamedTuple):
    """A case in which the loop is unstable."""

    case: str
    mode: Mode

    def __str__(self) -> str:
        return f"{self.case}, {self.mode}"


class StabilityCase(NamedTuple):
    """How the true grid and devices may differ from the believed ones."""

    name: str
    more_delay_s: float = 0.0
    tripped: int | None = None  # the place of the bus whose largest machine is lost
    reactance_scale: float = 1.0


AS_BELIEVED = StabilityCase("as believed")


class StabilityCases:
    """The cases in which a design must be stable: on the believed grid with the delay right and
    off either way, and after the loss of a machine."""

    def __init__(self, control: Control, beliefs: Beliefs) -> None:
        self._control, self._beliefs = control, beliefs
        self.hardware = hardware_of(beliefs.devices, control.actuated)
        self._plants: dict[tuple[int | None, float], SampledGrid] = {}

    @property
    def size(self) -> int:
        """The approximate number of states of the largest loop, without its filters."""
        steps = (self.hardware.delay_s.max() + DELAY_ERROR_S) / self._control.step_s + 3
        return reduced_size(self._beliefs.network) + int(steps * len(self._control.acting))

    def loop(
        self, regions: Sequence[LinearRegion], case: StabilityCase = AS_BELIEVED
    ) -> LinearLoop:
        if (key := (case.tripped, case.reactance_scale)) not in self._plants:
            first = self._beliefs.network
            left = Belief(reactance_scale=case.reactance_scale).about_grid(first)
            left = left if case.tripped is None else without_largest_machine(left, case.tripped)
            self._plants[key] = sampled_grid(
                self._control, first, left, self._beliefs.rest.angle_rad
            )
        return LinearLoop(self._plants[key], regions, self._beliefs.meters.stride)

    def unstable_case(
        self,
        regions: Sequence[LinearRegion],
        unless: Sequence[LinearRegion] = (),
        from_per_s: float = STILL_PER_S,
    ) -> UnstableCase | None:
        """The first case in which these regions are unstable, `unless` those other regions are
        unstable in it too. A mode counts from the growth rate `from_per_s`. The case that is found
        is tried first the next time."""
        for at, case in enumerate(self._cases):
            hardware = self.hardware.later(case.more_delay_s)
            mode = least_damped(self.loop(regions, case).modes(hardware))
            if mode.real < from_per_s:
                continue
            if not unless or is_stable(self.loop(unless, case), hardware):
                self._cases.insert(0, self._cases.pop(at))
                return UnstableCase(case.name, Mode.of(mode))
        return None

    @cached_property
    def _cases(self) -> list[StabilityCase]:
        cases, error = [AS_BELIEVED], f"{1e3 * DELAY_ERROR_S:g} ms"
        if self._beliefs.has_devices:
            cases.append(StabilityCase(f"with {error} more delay", DELAY_ERROR_S))
        if self.hardware.delay_s.any():
            cases.append(StabilityCase(f"with {error} less delay", -DELAY_ERROR_S))
        for scale in REACTANCE_ERRORS if self._beliefs.meters.is_pmu else ():
            name = f"with {scale:g} times the believed reactances"
            cases.append(StabilityCase(name, reactance_scale=scale))
        buses = self._beliefs.network.buses
        trips = ((f"without the machine at bus {buses[at]}", at) for at in self._trips())
        return cases + [StabilityCase(name, tripped=at) for name, at in trips]

    def _trips(self) -> Iterator[int]:
        """The positions of the machines whose loss is checked. There are none with the exact state,
        since that controller is told of a trip and has another design for it."""
        network = self._beliefs.network
        if not self._beliefs.meters.buses:
            return
        fed = network.terminal[network.positions(self._control.acting)]
        divider = Divider(network, self._beliefs.rest.angle_rad, fed)
        taken = divider.shares.sum(axis=0) * network.largest_share[divider.machines]
        for at in divider.machines[np.argsort(-taken)[:MOST_TRIPS]].tolist():
            if len(divider.machines) > 1 or network.largest_share[at] < 1:
                yield at
