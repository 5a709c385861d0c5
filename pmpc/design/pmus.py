"""Control on PMUs. A virtual rotor turns each PMU's phase into what power meters would show, so the
plan and its tuning levels are those of power meters.

At a substation, the phase also jumps with the device's own power. That part is subtracted, and what
may be left of it counts as if it accelerated the rotor, which is the safe side.
"""

from functools import partial
from math import ceil, pi
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from pmpc.basics.arrays import Floats, floats, one_hot, records
from pmpc.basics.errors import listing
from pmpc.control.filters import PMUS, EstimateLayout, Filter
from pmpc.control.phase_screening import PhaseScreen
from pmpc.control.strategy import Strategy
from pmpc.control.virtual_rotor import PmuObserver, VirtualRotor
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.frequency_meters import meters_read
from pmpc.design.guard import command_noise
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.metered import every_s, narrowest_band_hz
from pmpc.design.power_meters import PowerMeterModel, leading_machines
from pmpc.design.probing import variance_of
from pmpc.design.rotors import RotorView, rotors_of
from pmpc.models import Problem, Region
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.kron import to_machines
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.linear.rotors import Counting, Rotors
from pmpc.network.measurement import PHASE, taps_of
from pmpc.network.network import Network
from pmpc.scenario.control import Control

_PARTS = 64  # of a step, over which the PMU's window is summed up


class PmuModel(PowerMeterModel):
    @classmethod
    def of(cls, control: Control, beliefs: Beliefs, regions: tuple[Region, ...]) -> Self:
        read = partial(_pmus_read, control, beliefs)
        direct = partial(_direct_acceleration, control, beliefs)
        counting = Counting(power=k.SHARE_POWER)
        return cls(beliefs, regions, rotors_of(control, beliefs, regions, read, counting, direct))

    def filter_size(self, control: Control) -> int:
        past = _steps_back(self.beliefs, control.step_s)
        return sum((7 + past) * len(r.nodes) + past * len(r.buses) for r in self.rotors.values())

    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
        problem, beliefs = strategy.problem, self.beliefs
        rotors = self.rotors[problem.region]
        observer = _observer_of(beliefs, problem, rotors)
        rates, _ = _tuning(beliefs.network, rotors.nodes)
        sudden_rad = 2 * pi * k.SUDDEN * narrowest_band_hz(control, problem) / rates
        if beliefs.meters.stride * control.step_s * beliefs.network.nominal_hz > k.SLOW_FRAME:
            sudden_rad = np.maximum(sudden_rad, k.LARGEST_JUMP_RAD)
        of_power = np.eye(observer.pmus.size)[observer.accelerating]
        trend = self._trend(control, problem, np.sqrt(variance_of(observer, of_power)))
        design = self.region_design(
            control,
            strategy,
            network,
            reports_every_s=control.step_s / 2,
            phase_screen=PhaseScreen(
                sudden_rad, beliefs.meters.noise_rad, every_s(control, beliefs)
            ),
            filter=observer,
            trend=trend,
            guard=self.guard(control, problem, command_noise(strategy, observer, trend)),
        )
        view = PmuView(rotors, beliefs, problem, observer, rotors.nodes, rotors.follows)
        view.window = _window_on_samples(beliefs, control.step_s)
        return LocatedDesign(design, strategy, view, view.devices)


def _pmus_read(control: Control, beliefs: Beliefs, region: Region) -> list[int]:
    """The PMUs at the region's controlled machines. A protected bus without a machine is observed
    through the PMUs of the machines near it, if it has those, and otherwise through its own or the
    region's most alike."""
    network, metered = beliefs.network, beliefs.meters.buses
    machines = set(network.buses[network.rotors[network.has_machine[network.rotors]]].tolist())
    at_machines = machines.intersection(metered)
    own = [bus for bus in control.actuated if bus in region.buses]
    nodes = [bus for bus in own if bus in at_machines]
    bare = [bus for bus in own if bus not in at_machines and bus in control.protected]
    divider = Divider(network, beliefs.rest.angle_rad, network.positions(bare))
    followed = network.buses[divider.machines]
    for bus, shares in zip(bare, divider.shares, strict=True):
        if shares[np.isin(followed, list(at_machines))].sum() >= k.NEARBY:
            nodes += leading_machines(followed, shares, at_machines)
        elif bus in metered:
            nodes.append(bus)
        else:
            nodes += meters_read(control.model_copy(update={"protected": (bus,)}), beliefs, region)
    return list(dict.fromkeys(nodes or meters_read(control, beliefs, region)))


def _tuning(network: Network, buses: list[int]) -> tuple[Floats, Floats]:
    """Each virtual rotor's natural frequency √(2π b / M) in rad/s, and its damper τ."""
    usual = 2 * pi * network.nominal_hz / (2 * k.USUAL_INERTIA_S * k.USUAL_REACTANCE_PU)
    squares, dampers_s = np.full(len(buses), usual), np.full(len(buses), k.USUAL_DAMPER_S)
    for at, node in enumerate(network.positions(buses)):
        if node in network.rotors and network.has_machine[node]:
            link = network.line_count + network.rotors.searchsorted(node)
            squares[at] = 2 * pi * network.susceptance[link] / network.inertia[node]
            own_s = network.damper[link] / (2 * pi * network.susceptance[link])
            dampers_s[at] = max(own_s, 2 * k.LEAST_DAMPING / np.sqrt(squares[at]))
    return np.sqrt(squares), dampers_s


def _impedances(beliefs: Beliefs, nodes: list[int], devices: list[int]) -> Floats:
    """The radians by which a pu from each device (columns) turns each substation's phase (rows) at
    once. It is 0 at a machine, whose virtual rotor is meant to feel that as the true one does."""
    network = beliefs.network
    at = network.positions(nodes)
    fed = one_hot(network.terminal[network.positions(devices)], len(network.buses))
    angles = to_machines(network, beliefs.rest.line_angles).deflected(fed)
    return floats(angles[:, at].T)


def _direct_acceleration(
    control: Control, beliefs: Beliefs, region: Region, nodes: list[int]
) -> Floats:
    """Only the region's own devices can be subtracted from its phases."""
    left = np.where(np.isin(control.actuated, list(region.buses)), k.IMPEDANCE_ERROR, 1.0)
    rates, _ = _tuning(beliefs.network, nodes)
    impedances = np.abs(_impedances(beliefs, nodes, list(control.actuated)))
    return floats(rates[:, None] ** 2 / (2 * pi) * impedances * left)


def _observer_of(beliefs: Beliefs, problem: Problem, rotors: Rotors) -> Filter:
    meters, count = beliefs.meters, len(rotors.nodes)
    frame_s = meters.stride * problem.step_s
    tuned = zip(rotors.inertia, *_tuning(beliefs.network, rotors.nodes), strict=True)
    in_phase, in_frame, since = _windows_on_steps(beliefs, problem.step_s)
    pmus = PmuObserver(
        rotors=records(VirtualRotor, (_virtual_rotor(*each, frame_s) for each in tuned)),
        shares=rotors.devices,
        impedance=_impedances(beliefs, rotors.nodes, rotors.buses),
        in_phase=in_phase,
        in_frame=in_frame,
        since=since,
        age_s=since.sum(),
        step_s=problem.step_s,
        frame_s=frame_s,
        noise_rad=meters.noise_rad,
    )
    layout = EstimateLayout.of(problem)
    watched = rotors.follows[beliefs.network.positions(each.bus for each in problem.actuators)]
    matrix = np.zeros((layout.watched.stop, pmus.size))
    matrix[layout.frequency, :count] = np.eye(count)
    matrix[layout.injection, count : 2 * count] = np.eye(count)
    matrix[layout.watched, :count] = watched
    return Filter(PMUS, pmus=pmus, offset=np.zeros(len(matrix)), matrix=matrix)


def _virtual_rotor(inertia: float, rate: float, damper_s: float, frame_s: float) -> VirtualRotor:
    """Solved exactly over a frame, in which the PMU's phase moves in a straight line."""
    spring, drag = rate**2 / (2 * pi), rate**2 * damper_s
    rates = floats([[0, 2 * pi, -2 * pi], [-spring, -drag, drag], [0, 0, 0]])
    return VirtualRotor(inertia, *expm(rates * frame_s)[:2].ravel())


def _steps_back(beliefs: Beliefs, step_s: float) -> int:
    """The past steps that two frames in a row depend on."""
    meters = beliefs.meters
    return ceil((2 * meters.age_s - meters.latency_s) / step_s - 1e-9) + meters.stride


def _window(beliefs: Beliefs, step_s: float) -> tuple[Floats, Floats]:
    """Ages, and the weight of each in a PMU's reading."""
    meters, count = beliefs.meters, _PARTS * _steps_back(beliefs, step_s)
    ages_s = (np.arange(count) + 0.5) * step_s / _PARTS
    weights = np.maximum(1 - np.abs(ages_s - meters.age_s) / (meters.age_s - meters.latency_s), 0)
    return ages_s, weights / weights.sum()


def _windows_on_steps(beliefs: Beliefs, step_s: float) -> list[Floats]:
    """The weights `in_phase`, `in_frame` and `since` of a `PmuObserver`."""
    _, weights = _window(beliefs, step_s)
    frame = _PARTS * beliefs.meters.stride
    in_frame = np.convolve(weights, np.ones(frame) / frame)[: len(weights)]
    since_s = (1 - np.cumsum(weights) + weights / 2) * step_s / _PARTS
    return [each.reshape(-1, _PARTS).sum(axis=1) for each in (weights, in_frame, since_s)]


def _window_on_samples(beliefs: Beliefs, step_s: float) -> Floats:
    """For a phase that moves in a straight line from one sample to the next."""
    ages_s, weights = _window(beliefs, step_s)
    samples = np.arange(_steps_back(beliefs, step_s) + 1)[:, None]
    return np.trim_zeros(np.maximum(1 - np.abs(ages_s / step_s - samples), 0) @ weights, "b")


class PmuView(RotorView):
    @property
    def taps(self) -> sparse.csr_array:
        return taps_of(self.rest.network, PHASE, self.metered)

    @property
    def meter_names(self) -> list[str]:
        return [f"PMU at bus {bus}" for bus in self.meters]

    def slopes(self, grid: ReducedGrid) -> Floats:
        return grid.angle[grid.network.terminal[self.metered]]

    def shown_readings(self, readings: Floats) -> dict[str, Floats]:
        return {"phase_rad": self._spread(readings)}

    def warnings(self, control: Control) -> list[str]:
        network = self.rest.network
        unseen = (b.bus for b in self.problem.bands if b.bus not in self.meters)
        return [
            f"The protected machine at bus {bus} has no PMU, so its region uses that at bus "
            f"{listing(self.meters)}. Add it to sensor.buses."
            for bus in unseen
            if network.has_machine[network.positions([bus])[0]]
        ]
