"""The design of the caps that keep the lines' angles, and where those angles are read."""

from collections.abc import Sequence
from math import ceil, cos, inf, sin
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Bools, Floats, Ints, floats, ints, records
from pmpc.control.line_caps import LineCaps, WatchedLine
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.devices.bank import Device
from pmpc.network.linear.loading import LineLoading
from pmpc.network.measurement import ANGLE, PHASE, taps_of
from pmpc.network.network import Network
from pmpc.scenario.control import Control


class LineView(NamedTuple):
    """Reads the angles across the watched lines."""

    places: Ints = ints([])  # among the network's lines
    ends: Ints = ints([[], []])  # the nodes at their starts and at their ends
    has_pmus: bool = False

    def taps(self, network: Network) -> sparse.csr_array:
        """The angles (rows) from the block of a measurement."""
        start, end = (taps_of(network, PHASE if self.has_pmus else ANGLE, at) for at in self.ends)
        return start - end

    def open_in(self, network: Network) -> Bools:
        """Which lines the controller knows to be open. With PMUs, it knows of none."""
        return ~((network.susceptance[self.places] > 0) | self.has_pmus)


class LineDesign:
    """The settings for each watched line. All regions share them."""

    def __init__(self, control: Control, beliefs: Beliefs) -> None:
        self._control, self._beliefs = control, beliefs
        self._places = places = ints(beliefs.lines.places)
        self._lines = list[WatchedLine]()
        if not len(places):
            return
        self._acting = acting = control.acting
        loading = LineLoading(beliefs.rest, acting, np.full(len(acting), inf))
        flows = loading.flows[places]
        self._loads = np.sign(flows) * (np.abs(flows) >= k.LOADS)
        by_device = flows, loading.angles_at_once()[places], loading.accelerations()[places]
        sums = (_larger_side(each, self._loads) for each in by_device)
        self._lines = list(map(self._line, places, *sums))

    def of_region(self, buses: Sequence[int]) -> tuple[LineCaps, LineView]:
        """For the devices at these buses."""
        if not self._lines:
            return LineCaps(), LineView()
        network = self._beliefs.network
        loads = self._loads @ np.equal.outer(self._acting, buses)
        own = np.flatnonzero(loads.any(axis=1))
        places = self._places[own]
        pmus = self._beliefs.line_pmus
        caps = LineCaps(
            records(WatchedLine, [self._lines[at] for at in own]),
            floats(loads[own]),
            ceil(2 * pmus.age_s / self._control.step_s) + pmus.stride,
        )
        ends = ints([network.start[places], network.end[places]])
        if pmus.is_pmu:  # which show a terminal's phase in the place of its bus
            ends = ints([network.positions(buses) for buses in network.homes[ends].tolist()])
        return caps, LineView(places, ends, pmus.is_pmu)

    def _line(self, at: int, flow: float, at_once: float, acceleration: float) -> WatchedLine:
        """The last three are what 1 pu from each device that loads the line does to it."""
        control, beliefs, network = self._control, self._beliefs, self._beliefs.network
        rest_rad, aim = beliefs.rest.line_angles[at], k.ANGLE_AIM * beliefs.lines.limit_rad
        threshold = k.ANGLE_THRESHOLD * aim
        spring = network.susceptance[at] * (sin(aim) - sin(threshold)) / (aim - threshold)
        gain = k.ANGLE_GAIN * spring / max(flow, k.LOADS)

        seeing_s = beliefs.line_pmus.age_s + beliefs.line_pmus.stride * control.step_s
        response_s = max(max(map(beliefs.acting_s, self._acting)) + seeing_s, k.QUICKEST_S)
        crossover = k.ANGLE_CROSSOVER / response_s
        ahead_s = min(k.ANGLE_AHEAD_S, crossover / (gain * acceleration) if acceleration else inf)
        # Power that turns the line at once comes back through the extrapolation. The smoothing
        # and the devices' lag keep the gain of that loop below a half, even at the aim's angle.
        lag_s = min(beliefs.devices.get(bus, Device()).lag_s for bus in self._acting)
        direct = at_once * cos(rest_rad)
        smoothing_s = max(2 * gain * ahead_s * direct / cos(aim) - lag_s, seeing_s)
        if control.devices_stay:  # without its machine, a device loads its lines at once in full
            direct = max(direct, k.WITHOUT_MACHINE * flow / network.susceptance[at])
        gain_at_once = 1 / direct if direct > 0 else inf
        settings = gain, gain_at_once, ahead_s, smoothing_s
        return WatchedLine(
            network.shift_rad[at], rest_rad, threshold, aim, beliefs.lines.limit_rad, *settings
        )


def _larger_side(effects: Floats, loads: Floats) -> Floats:
    """For each line, the summed effect of the devices on one side of it: the side with more."""
    sizes = np.abs(effects)
    return np.maximum((sizes * (loads > 0)).sum(axis=1), (sizes * (loads < 0)).sum(axis=1))
