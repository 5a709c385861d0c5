"""A region that models no network: only a few masses, and each device's share in moving them.

Its band applies to the frequency that a mass is heading for, so it acts as a low-gain feedback with
a prompt response to accelerating power. Regions with either kind of meter are designed this way.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.measurement_model import MeasurementModel
from pmpc.design.metered import MeterView, WholeState
from pmpc.design.tuning import by_bus, effort_weight, rounded
from pmpc.models import Problem, Region
from pmpc.network.linear.kron import to_machines
from pmpc.network.linear.rotors import Counting, Roles, Rotors
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.scenario.control import Control
from pmpc.scenario.values import at_bus


def rotors_of(
    control: Control,
    beliefs: Beliefs,
    regions: tuple[Region, ...],
    nodes_of: Callable[[Region], list[int]],
    counting: Counting,
    direct_of: Callable[[Region, list[int]], Floats | float] = lambda *_: 0.0,
) -> dict[str, Rotors]:
    """The masses that each region models, by the region's name. `nodes_of` gives the buses whose
    meters a region reads, each of which is one mass."""
    kron = to_machines(beliefs.network, beliefs.rest.line_angles)
    roles = Roles(control.actuated, control.acting, control.protected)
    found = {}
    for each in regions or [Region("all", frozenset(control.actuated))]:
        direct = direct_of(each, nodes := nodes_of(each))
        found[each.name] = Rotors(beliefs.network, kron, nodes, each, roles, counting, direct)
    return found


@dataclass(frozen=True, eq=False)
class RotorModel(MeasurementModel):
    SHARING_RATE = 2.0

    rotors: dict[str, Rotors]  # by region

    def level(self, control: Control, smoothing: float, slower: float) -> dict[str, Any]:
        """One tuning level: the accelerating power is smoothed over `smoothing` times θ, and T_c is
        `slower` times its least value."""
        beliefs, detection_s = self.beliefs, (self.beliefs.meters.stride + 1) * control.step_s / 2
        detection_s += beliefs.meters.age_s
        responses_s = {
            bus: max(beliefs.acting_s(bus) + detection_s, k.QUICKEST_S) for bus in control.protected
        }
        approach_s = {
            bus: rounded(at_bus(control.approach_s, bus, k.APPROACH * slower * response_s))
            for bus, response_s in responses_s.items()
        }
        smoothing_s = rounded(smoothing * max(responses_s.values()))
        times = {"smoothing_s": smoothing_s, "approach_s": by_bus(approach_s)}
        return times | self._weights(control, approach_s)

    def _weights(self, control: Control, approach_s: dict[int, float]) -> dict[str, Any]:
        gains = {bus: self._masses[bus] / time_s for bus, time_s in approach_s.items()}
        weights = {
            b: effort_weight(control, b) * (k.STIFF * gain) ** 2 for b, gain in gains.items()
        }
        # The reference law gets the same feedback. With the paper's 1 pu, it would throw a small
        # machine from one threshold to the other, and Q_cvx would have to follow.
        barrier = {
            bus: gain * np.abs(np.subtract(control.band_hz(bus), control.thresholds_hz(bus))).min()
            for bus, gain in gains.items()
        }
        return {
            "violation_weight": by_bus(weights),
            "barrier_gain": by_bus(barrier),
            "discretization": "midpoint",
            "softening": "paper",
        }

    @cached_property
    def _masses(self) -> dict[int, float]:
        """The effective inertia of each bus that a region models, against 1 pu from each of the
        region's devices."""
        network, masses = self.beliefs.network, dict[int, float]()
        for rotors in self.rotors.values():
            slopes = rotors.devices.sum(axis=1) / rotors.inertia
            own = rotors.follows[network.positions(rotors.buses)] @ slopes
            masses |= dict(zip(rotors.buses, 1 / np.where(own > 0, own, 1), strict=True))
        return masses

    def filter_size(self, control: Control) -> int:
        return 5 * sum(len(rotors.nodes) for rotors in self.rotors.values())

    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        bands = (replace(b, approach_s=at_bus(control.approach_s, b.bus, 0.0)) for b in whole.bands)
        whole = replace(whole, bands=tuple(bands))
        return [rotors.problem(whole) for rotors in self.rotors.values()]


class RotorView(MeterView):
    """The view of a region whose filter estimates no angle.

    The state of the whole network is shown with the equilibrium's angles. Each rotor's injection is
    the one that gives it the estimated accelerating power.
    """

    def __init__(self, rotors: Rotors, *common: Any) -> None:
        super().__init__(*common)
        self._rotors = rotors

    def gathered(self, powers: Floats) -> Floats:
        return powers @ self._rotors.shares.T

    def shown(self, state: Floats, output: Floats) -> WholeState:
        angle_rad, frequency = self.rest.angle_rad, self.frequency_hz(state)
        injection = self.rest.network.injection_pu.copy()
        taken = self._taken_off(angle_rad, frequency, output)
        injection[self.machines] = state[self.observer.accelerating] + taken
        return WholeState(angle_rad.copy(), frequency, injection)

    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        taken = self._taken_off(whole.angle_rad, whole.frequency_hz, output)
        accelerating = whole.injection_pu[self.machines] - taken
        return np.zeros(0), whole.frequency_hz[self.machines], accelerating

    def _taken_off(self, angle_rad: Floats, frequency_hz: Floats, output: Floats) -> Floats:
        """By how much each rotor's injection exceeds its accelerating power: its line flows and its
        damping, without what the devices put into those flows."""
        network = self.rest.network
        given_up = network.outflow(angle_rad) + network.friction @ frequency_hz
        return given_up[self.machines] + self._rotors.within_flows @ output
