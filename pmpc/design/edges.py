"""How the edges of the bands move: to share the work, and to keep a limit on RoCoF."""

from collections.abc import Sequence
from math import inf

import numpy as np

from pmpc.basics.arrays import Floats, floats, records
from pmpc.control.constants import PRICE_S, SIGMAS
from pmpc.control.edges import Edge, Edges
from pmpc.control.sharing import Sharer, Sharing
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.guard import common_slopes
from pmpc.design.tuning import by_bus, effort_weight, rounded
from pmpc.models import Problem
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.kron import Kron
from pmpc.scenario.control import Control
from pmpc.scenario.limits import RocofLimit


def with_thresholds(control: Control, limit: RocofLimit, noise_hz: float) -> tuple[Control, str]:
    """The [control] table with thresholds that suit a limit on RoCoF, and a note for the user.

    RoCoF peaks as frequency starts to move, inside the usual thresholds. So thresholds that are
    unset come as near to nominal as the noise allows.
    """
    given = control.threshold_hz
    if given is not None and not (isinstance(given, dict) and "default" not in given):
        return control, ""
    size = rounded(max(k.ROCOF_THRESHOLD * limit.change_hz, SIGMAS * noise_hz))
    usual = {str(bus): control.thresholds_hz(bus) for bus in control.actuated}
    chosen = {bus: (max(low, -size), min(high, size)) for bus, (low, high) in usual.items()}
    if (chosen := chosen | (given or {})) == usual:
        return control, ""
    note = f"For the limit on RoCoF, the controller acts from {size:g} Hz."
    return control.model_copy(update={"threshold_hz": chosen}), note


def with_barrier_gains(control: Control, limit: RocofLimit, beliefs: Beliefs) -> Control:
    """The [control] table with barrier gains that suit a limit on RoCoF.

    Halfway to the band's edge, the barrier law then lets frequency move at the limit. The paper's 1
    pu would hold a large machine still, and its neighbours would swing back faster than the limit.
    """
    if control.barrier_gain is not None or beliefs.foresees:
        return control
    rate = limit.change_hz / (limit.window * control.step_s)
    slopes = common_slopes(beliefs, control.protected, control.acting)
    gains = by_bus({bus: rate / slope for bus, slope in slopes.items()})
    return control.model_copy(update={"barrier_gain": gains})


def edges_of(
    control: Control,
    beliefs: Beliefs,
    problem: Problem,
    buses: Sequence[int],
    limit: RocofLimit | None,
) -> Edges:
    """The fixed or moving edges of a region's bands. `buses` are the buses of its devices."""
    if not problem.moving_edges:
        return Edges()
    actuators = {each.bus: each for each in problem.actuators}
    edges = []
    for band in problem.bands:
        own, places = actuators[band.bus], (buses.index(band.bus), list(actuators).index(band.bus))
        ahead = round((band.approach_s and band.approach_s + own.lag_s) / problem.step_s)
        for way, safe_hz, threshold_hz in zip((1, -1), band.safe_hz, own.threshold_hz, strict=True):
            way_hz = abs(safe_hz - threshold_hz)
            most_hz = way_hz - (1 - k.MOST_INWARD) * min(way_hz, abs(threshold_hz))
            edges.append(Edge(*places, way, safe_hz, k.MOST_INWARD * way_hz, most_hz, ahead))
    return Edges(
        edges=records(Edge, edges),
        samples=problem.horizon_steps + 1,
        step_s=problem.step_s,
        window=limit.window if limit else 1,
        change_hz=_aimed_at(control, beliefs, limit) if limit else inf,
    )


def _aimed_at(control: Control, beliefs: Beliefs, limit: RocofLimit) -> float:
    """The change of frequency within a RoCoF window that the controller aims at.

    It is the limit less a reserve: for the overshoot between samples, for the user's margin, and
    for the part of the window that passes before the devices respond.
    """
    narrowest_hz = np.abs([control.band_hz(bus) for bus in control.protected]).min()
    late_s = max(map(beliefs.acting_s, control.actuated)) + (control.smoothing_s or 0.0)
    late_s += beliefs.meters.age_s
    late = late_s / (limit.window * control.step_s)
    reserve = k.ROCOF_RESERVE + control.margin_hz / narrowest_hz + k.ROCOF_DELAY_RESERVE * late
    return float(limit.change_hz * (1 - min(reserve, k.ROCOF_MOST_RESERVE)))


class Ties:
    """The electrical coupling of the protected buses to each other, and to the devices."""

    def __init__(self, control: Control, beliefs: Beliefs, looks_ahead: bool) -> None:
        """`looks_ahead` says that the bands apply to the frequency that each rotor is heading
        for."""
        self._control, self._beliefs, self._looks_ahead = control, beliefs, looks_ahead
        network, angle_rad = beliefs.network, beliefs.rest.angle_rad
        at, count = network.positions(control.protected), len(network.buses)
        others = ~np.isin(np.arange(count), at) & network.energized
        springs = Kron(network, beliefs.rest.line_angles, others).springs(at)
        # In pu/s, how fast a bus takes power over while its frequency is 1 Hz above the others'.
        self._taking = network.angle_rate * np.maximum(springs, 1e-9)
        watched = Divider(network, angle_rad, at)
        fed = Divider(network, angle_rad, network.terminal[network.positions(control.acting)])
        per_mass = watched.shares / network.inertia[watched.machines]
        self._masses = 1 / (per_mass * watched.shares).sum(axis=1)
        self._slopes = per_mass @ fed.shares.T  # of each protected bus, with each device's power

    def sharing(self, buses: Sequence[int], sharing_rate: float) -> Sharing:
        """The design of power sharing for the region with devices at these buses."""
        control, beliefs = self._control, self._beliefs
        counts_on = self._counts_on(buses)
        weights = floats([effort_weight(control, bus) for bus in buses])
        sharers = []
        for bus, shares in zip(buses, counts_on, strict=True):
            # Its price rises by this much with each pu that it takes over.
            steepness = shares @ weights / max(np.count_nonzero(shares), 1)
            has_storage = bus in beliefs.devices and beliefs.devices[bus].capacity < inf
            own = control.actuator(bus, beliefs.network.base_mva)
            gain, smoothing_s = self._law(bus, sharing_rate) if steepness else (0.0, 0.0)
            gain /= steepness or 1.0
            sharers.append(Sharer(gain, smoothing_s, own.effort_weight, *own.limit_pu, has_storage))
        return Sharing(records(Sharer, sharers), counts_on, control.message_s)

    def _law(self, bus: int, sharing_rate: float) -> tuple[float, float]:
        """A protected bus's sharing gain, in Hz per pu of shortfall, and its price's smoothing
        time.

        If the band applies to the frequency that a rotor is heading for, the bus follows its edge
        gradually, and any more lag would make it hunt. Any other bus follows at once, with the
        power that its inertia takes.
        """
        at = self._control.protected.index(bus)
        gain = float(1 / self._taking[at])
        if self._looks_ahead:
            return sharing_rate * gain, 0.0
        return sharing_rate * min(gain, k.MOST_AT_ONCE * PRICE_S / self._masses[at]), PRICE_S

    def _counts_on(self, buses: Sequence[int]) -> Floats:
        """The weight of each device (columns) in the price of each bus (rows).

        A protected bus relies on its own device. Any other device serves one of the protected buses
        that have no device: the one whose frequency it moves most.
        """
        protected, acting = self._control.protected, self._control.acting
        bare = [bus for bus in buses if bus in protected and bus not in acting]
        counts_on = np.zeros((len(buses), len(buses)))
        for at, bus in enumerate(buses):
            if bus in acting and bus in protected:
                counts_on[at, at] = 1
            elif bus in acting and bare:
                slopes = self._slopes[[protected.index(each) for each in bare], acting.index(bus)]
                counts_on[buses.index(bare[slopes.argmax()]), at] = 1
        return counts_on / np.maximum(counts_on.sum(axis=1, keepdims=True), 1)
