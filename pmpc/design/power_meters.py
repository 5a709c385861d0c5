"""Seeing the grid through the machines' power. That shows all that the grid does to a rotor, so a
region's model is its rotors alone."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from pmpc.basics.arrays import Floats, Ints, floats, one_hot
from pmpc.basics.jit import kernel
from pmpc.control.constants import TREND_S
from pmpc.control.filters import EstimateLayout, PowerObserver
from pmpc.control.kalman import LinearSystem
from pmpc.control.planning import Planning
from pmpc.control.region import RegionDesign
from pmpc.control.screening import Meter, Screen
from pmpc.control.trend import Trend
from pmpc.control.twin import ReportingTwin
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.metered import (
    FilterModel,
    MeterView,
    WholeState,
    every_s,
    frequency_meters,
    narrowest_band_hz,
)
from pmpc.design.sight import Placed, Sight, columns_of
from pmpc.design.tuning import by_bus, effort_weight
from pmpc.models import Problem, Region
from pmpc.network.divider import swing_rates
from pmpc.network.kron import to_machines
from pmpc.network.measurement import Measurement
from pmpc.network.network import Network
from pmpc.network.rotors import Rotors
from pmpc.scenario.control import Control


@dataclass(frozen=True, eq=False)
class PowerSight(Sight):
    rotors: dict[str, Rotors]  # by region

    @classmethod
    def of(cls, control: Control, beliefs: Beliefs, regions: tuple[Region, ...]) -> Self:
        network = beliefs.network
        machines = [bus for bus in control.actuated if bus in beliefs.meters.power]
        turned = one_hot(network.positions(machines), len(network.buses))
        reaching = to_machines(network, beliefs.rest.line_angles).followed(turned)
        shares = dict(zip(machines, reaching, strict=True))
        roles = control.actuated, control.protected
        every = regions or [Region("all", frozenset(control.actuated))]
        rotors = {each.name: Rotors(network, shares, each, *roles, k.SHARE_POWER) for each in every}
        return cls(beliefs, regions, rotors)

    def fitted(self, control: Control) -> dict[str, Any]:
        gains = self._gains(control)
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
            "discretization": "midpoint",
            "softening": "paper",
            "violation_weight": by_bus(weights),
            "barrier_gain": by_bus(barrier),
        }

    def _gains(self, control: Control) -> dict[int, float]:
        """Of the feedback on each protected bus's frequency, in pu/Hz."""
        network, shares = self.beliefs.network, dict[int, float]()
        for rotors in self.rotors.values():
            shares |= dict(zip(rotors.nodes, rotors.devices.sum(axis=1), strict=True))
        inertia = network.inertia[network.positions(control.protected)]
        return {
            bus: mass / shares[bus] / self._approach_s(control, bus)
            for bus, mass in zip(control.protected, inertia.tolist(), strict=True)
        }

    def _approach_s(self, control: Control, bus: int) -> float:
        """T_c."""
        seeing_s = (self.beliefs.meters.stride + 1) * control.step_s / 2
        return k.APPROACH * max(self.beliefs.acting_s(bus) + seeing_s, k.QUICKEST_S)

    def problems(self, control: Control, whole: Problem, network: Network) -> list[Problem]:
        bands = (replace(b, approach_s=self._approach_s(control, b.bus)) for b in whole.bands)
        whole = replace(whole, bands=tuple(bands))
        return [rotors.problem(whole) for rotors in self.rotors.values()]

    def placed(self, control: Control, planning: Planning, network: Network) -> Placed:
        problem, beliefs = planning.problem, self.beliefs
        buses, rotors = self.device_buses(control, problem.region), self.rotors[problem.region]
        band_hz, new_s = narrowest_band_hz(control, problem), every_s(control, beliefs)
        observer = self._observer(planning, rotors, band_hz)
        meters = frequency_meters(beliefs, rotors.nodes, band_hz)
        meters |= self._power_meters(rotors.nodes, observer.inertia, band_hz)
        places = {bus: at for at, bus in enumerate(rotors.nodes)}
        design = RegionDesign(
            ReportingTwin(len(buses), self.believed_devices(buses), control.step_s, new_s),
            Screen(meters, len(rotors.nodes), new_s),
            observer,
            self._trend(problem, rotors.nodes),
            planning,
            self.guard(control, problem.region, places, k.FEW_CYCLES["power"]),
            *columns_of(problem, buses),
        )
        view = RotorView(rotors, beliefs, problem, observer, rotors.nodes, rotors.follows)
        return Placed(design, view, view.devices)

    def _power_meters(self, buses: list[int], inertia: Floats, band_hz: float) -> dict[str, Meter]:
        network, noise_pu = self.beliefs.network, self.beliefs.meters.power
        most_pu = np.abs(network.injection_pu).sum() + np.abs(network.dispatch_pu).sum() or inf
        return {
            f"power meter at bus {bus}": Meter(
                noise_pu[bus], most_pu, jump=mass * band_hz / k.CROSSING_S, rate=0.0
            )
            for bus, mass in zip(buses, inertia.tolist(), strict=True)
        }

    def _trend(self, problem: Problem, buses: list[int]) -> Trend:
        devices = [each.device for each in problem.actuators if each.device]
        delay_s = max((each.delay_s for each in devices), default=0.0)
        lag_s = sum(each.lag_s for each in devices) / len(problem.actuators)
        ahead_s = np.minimum(problem.step_s * np.arange(problem.horizon_steps), delay_s) + lag_s
        longest_s = k.TREND_RAD / (swing_rates(self.beliefs.network, buses) + 1e-9)
        noise = floats([self.beliefs.meters.power[bus] / TREND_S for bus in buses])
        return Trend(np.minimum(ahead_s[:, None], longest_s), noise)

    def _observer(self, planning: Planning, rotors: Rotors, band_hz: float) -> PowerObserver:
        problem, meters, model = planning.problem, self.beliefs.meters, FilterModel(planning)
        count, size, inertia = len(rotors.nodes), len(model.step), model.inertia
        alone = model.system(np.eye(count), meters.noise_hz, band_hz)

        turbines = slice(size, size + count)
        power = np.zeros((count, size + count))
        power[:, model.pushes] = -np.eye(count)
        power[:, turbines] = np.eye(count)
        moves = np.abs(power)  # what a turbine adds, it also adds to the push
        # Against the noise of the frequency, such a walk gives the filter its bandwidth.
        walk = (
            (k.TURBINE_RAD_PER_S**2 * inertia * problem.step_s) ** 2 * alone.noise * meters.stride
        )
        power_noise = floats([meters.power[bus] for bus in rotors.nodes]) ** 2
        system = LinearSystem(
            step=block_diag(alone.step, np.eye(count)),
            driven=np.pad(alone.driven, ((0, count), (0, 0))),
            read=np.vstack([np.pad(alone.read, ((0, 0), (0, count))), power]),
            walk=np.pad(alone.walk, (0, count)) + (moves.T * walk) @ moves,
            noise=np.append(alone.noise, power_noise + (k.DOUBT * band_hz * inertia) ** 2),
        )
        devices = self.beliefs.network.positions(each.bus for each in problem.actuators)
        matrix = model.to_estimate(rotors.follows[devices], size + count)
        return PowerObserver(
            kalman=model.kalman(system, meters.stride),
            step_s=problem.step_s,
            frequencies=count,
            speeds=model.speeds,
            pushes=model.pushes,
            offset=np.zeros(len(matrix)),
            matrix=matrix,
            layout=EstimateLayout.of(problem),
            turbines=turbines,
            through=np.pad(rotors.devices, ((count, 0), (0, 0))),
            inertia=inertia,
            power_noise=power_noise,
            turbine_moves=moves,
        )


class RotorView(MeterView):
    """The filter knows no angle. So the whole state has those at rest, and each rotor's injection
    is the one that leaves it its push."""

    def __init__(self, rotors: Rotors, *common: Any) -> None:
        super().__init__(*common)
        self._rotors = rotors

    def readings(self, now: Measurement) -> Floats:
        return _readings(now.frequency_hz, now.machine_pu, self.metered)

    def shown_readings(self, readings: Floats) -> dict[str, Floats]:
        frequency, power = np.split(readings, 2)
        return {"frequency_hz": self._spread(frequency), "machine_pu": self._spread(power)}

    def gathered(self, powers: Floats) -> Floats:
        return powers @ self._rotors.shares.T

    def shown(self, state: Floats, output: Floats) -> WholeState:
        angle_rad, frequency = self.rest.angle_rad, self.frequency_hz(state)
        injection = self.rest.network.injection_pu.copy()
        taken = self._taken_off(angle_rad, frequency, output)
        injection[self.machines] = state[self.observer.pushes] + taken
        return WholeState(angle_rad.copy(), frequency, injection)

    def _taken(self, whole: Measurement, output: Floats) -> tuple[Floats, Floats, Floats]:
        taken = self._taken_off(whole.angle_rad, whole.frequency_hz, output)
        push = whole.injection_pu[self.machines] - taken
        return np.zeros(0), whole.frequency_hz[self.machines], push

    def _taken_off(self, angle_rad: Floats, frequency_hz: Floats, output: Floats) -> Floats:
        """By how much each rotor's injection passes its push: its flows and its friction, without
        what the devices put into them."""
        network = self.rest.network
        given_up = network.outflow(angle_rad) + network.friction @ frequency_hz
        return given_up[self.machines] + self._rotors.within_flows @ output


@kernel
def _readings(frequency_hz: Floats, machine_pu: Floats, metered: Ints) -> Floats:
    return np.concatenate((frequency_hz[metered], machine_pu[metered]))
