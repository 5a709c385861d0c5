"""The measurement model with meters of the machines' electrical power.

That power shows all that the grid does to a rotor, so a region models its rotors alone.
"""

from collections.abc import Collection
from functools import partial
from math import inf
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pmpc.basics.arrays import Floats, Ints, floats, records
from pmpc.basics.structs import EMPTY
from pmpc.control.constants import TREND_S
from pmpc.control.filters import ROTOR_METERS, Filter
from pmpc.control.screening import Meter, Screen
from pmpc.control.strategy import Strategy
from pmpc.control.trend import Trend
from pmpc.design import constants as k
from pmpc.design.beliefs import Beliefs
from pmpc.design.guard import command_noise
from pmpc.design.measurement_model import LocatedDesign
from pmpc.design.metered import (
    FilterModel,
    every_s,
    frequency_meter,
    narrowest_band_hz,
)
from pmpc.design.rotors import RotorModel, RotorView, rotors_of
from pmpc.design.tuning import by_bus, effort_weight, rounded
from pmpc.devices.bank import Device
from pmpc.models import Problem, Region
from pmpc.network.linear.divider import Divider
from pmpc.network.linear.reduced import ReducedGrid
from pmpc.network.linear.rotors import Counting, Rotors
from pmpc.network.measurement import MACHINE, taps_of
from pmpc.network.network import Network
from pmpc.scenario.control import Control


class PowerMeterModel(RotorModel):
    CAUTIOUS = 6
    BARRIER = 3

    @classmethod
    def of(cls, control: Control, beliefs: Beliefs, regions: tuple[Region, ...]) -> Self:
        read = partial(_machines_read, control, beliefs)
        counting = Counting(power=k.SHARE_POWER)
        return cls(beliefs, regions, rotors_of(control, beliefs, regions, read, counting))

    def tuning_levels(self, control: Control) -> list[dict[str, Any]]:
        """From level to level, the look-ahead is shortened first. Then the accelerating power is
        smoothed, and the feedback is slowed."""
        longest_s = max(map(self.beliefs.acting_s, control.actuated)) + self.beliefs.meters.age_s
        always = {"move_weight": by_bus(self._move_weights(control))}
        return [
            {"look_ahead_s": rounded(ahead * longest_s)}
            | self.level(control, smoothing, slower)
            | always
            for ahead, smoothing, slower in k.POWER_LEVELS
        ]

    def _move_weights(self, control: Control) -> dict[int, float]:
        """The weight on changes of the input, for each controlled bus.

        A device that jumps reports its power some milliseconds before the machines feel it, and a
        reading in between shows a false accelerating power. So the commands of a device that is
        quicker than a step are spread over a few steps.
        """
        weights = {}
        for bus in control.actuated:
            lag_s = self.beliefs.devices.get(bus, Device()).lag_s
            steps = k.SPREAD_STEPS * max(1 - lag_s / control.step_s, 0)
            weights[bus] = effort_weight(control, bus) * (k.STIFF * steps) ** 2
        return weights

    def located(self, control: Control, strategy: Strategy, network: Network) -> LocatedDesign:
        problem, beliefs = strategy.problem, self.beliefs
        rotors, new_s = self.rotors[problem.region], every_s(control, beliefs)
        band_hz = narrowest_band_hz(control, problem)
        observer = self._observer(strategy, rotors, band_hz)
        noise_pu = floats([beliefs.meters.power[bus] for bus in rotors.nodes])
        meters = [frequency_meter(beliefs, band_hz)] * len(rotors.nodes)
        meters += self._power_meters(noise_pu, observer.observer.inertia, band_hz)
        trend = self._trend(control, problem, noise_pu)
        design = self.region_design(
            control,
            strategy,
            network,
            reports_every_s=new_s,
            screen=Screen(records(Meter, meters), len(rotors.nodes), new_s),
            filter=observer,
            trend=trend,
            guard=self.guard(control, problem, command_noise(strategy, observer, trend)),
        )
        view = PowerView(rotors, beliefs, problem, observer, rotors.nodes, rotors.follows)
        return LocatedDesign(design, strategy, view, view.devices)

    def _power_meters(self, noise_pu: Floats, inertia: Floats, band_hz: float) -> list[Meter]:
        network = self.beliefs.network
        most_pu = np.abs(network.injection_pu).sum() + np.abs(network.dispatch_pu).sum() or inf
        return [
            Meter(noise, most_pu, jump=mass * band_hz / k.CROSSING_S, rate=0.0)
            for noise, mass in zip(noise_pu, inertia, strict=True)
        ]

    def _trend(self, control: Control, problem: Problem, noise_pu: Floats) -> Trend:
        """`noise_pu` is that of each rotor's accelerating power."""
        devices = [each.device for each in problem.actuators if each.device]
        delay_s = max((each.delay_s for each in devices), default=0.0)
        lag_s = sum(each.lag_s for each in devices) / len(problem.actuators)
        ahead_s = np.minimum(problem.step_s * np.arange(problem.horizon_steps), delay_s) + lag_s
        longest_s = np.outer(ahead_s + self.beliefs.meters.age_s, np.ones(len(noise_pu)))
        first_s = control.first_look_ahead_s
        return Trend(
            np.minimum(longest_s, control.look_ahead_s or 0.0),
            noise_pu / TREND_S,
            control.smoothing_s or 0.0,
            EMPTY if first_s is None else np.minimum(longest_s, first_s),
            first_response_s(control, self.beliefs),
        )

    def _observer(self, strategy: Strategy, rotors: Rotors, band_hz: float) -> Filter:
        problem, meters, model = strategy.problem, self.beliefs.meters, FilterModel(strategy)
        count, size, inertia = len(rotors.nodes), len(model.step), model.inertia
        alone = model.kalman(np.eye(count), meters, band_hz)

        power = np.zeros((count, size + count))
        power[:, model.accelerating] = -np.eye(count)
        power[:, size:] = np.eye(count)
        moves = np.abs(power)  # what a turbine adds, it also adds to the accelerating power
        # Against the noise of the frequency, such a walk gives the filter its bandwidth.
        process_noise = (
            (k.TURBINE_RAD_PER_S**2 * inertia * problem.step_s) ** 2 * alone.noise * meters.stride
        )
        power_noise = floats([meters.power[bus] for bus in rotors.nodes]) ** 2
        kalman = alone.replace(
            step=block_diag(alone.step, np.eye(count)),
            driven=np.pad(alone.driven, ((0, count), (0, 0))),
            read=np.vstack([np.pad(alone.read, ((0, 0), (0, count))), power]),
            process_noise=np.pad(alone.process_noise, (0, count))
            + (moves.T * process_noise) @ moves,
            noise=np.append(alone.noise, power_noise + (k.MODEL_ERROR * band_hz * inertia) ** 2),
        )
        devices = self.beliefs.network.positions(each.bus for each in problem.actuators)
        matrix = model.to_estimate(rotors.follows[devices], size + count)
        observer = model.observer(
            kalman,
            count,
            first_turbine=size,
            through=rotors.devices,
            inertia=inertia,
            power_noise=power_noise,
            turbine_moves=moves,
        )
        return Filter(ROTOR_METERS, observer, offset=np.zeros(len(matrix)), matrix=matrix)


def first_response_s(control: Control, beliefs: Beliefs) -> float:
    """The time within which the first response to an event fades into the lasting one."""
    response_s = max(map(beliefs.acting_s, control.actuated)) + beliefs.meters.age_s
    return k.FIRST_RESPONSE * max(response_s, k.QUICKEST_S)


def _machines_read(control: Control, beliefs: Beliefs, region: Region) -> list[int]:
    """The region's controlled machines that have a power meter. For a protected bus without a
    machine, also those that make up most of its settled frequency, wherever they stand."""
    network, metered = beliefs.network, beliefs.meters.power
    own = [bus for bus in control.actuated if bus in region.buses]
    nodes = [bus for bus in own if bus in metered]
    bare = [bus for bus in own if bus not in metered and (bus in control.protected or not nodes)]
    divider = Divider(network, beliefs.rest.angle_rad, network.positions(bare))
    machines = network.buses[divider.machines]
    for shares in divider.shares:
        nodes += leading_machines(machines, shares, metered)
    return list(dict.fromkeys(nodes))


def leading_machines(machines: Ints, shares: Floats, metered: Collection[int]) -> list[int]:
    """The metered ones among these machines that make up most of a settled frequency."""
    order = [at for at in np.argsort(-shares).tolist() if machines[at] in metered]
    needed = np.searchsorted(np.cumsum(shares[order]), k.MOST_OF_IT) + 1
    return list(machines[order[: min(int(needed), k.MOST_MACHINES)]].tolist())


class PowerView(RotorView):
    @property
    def taps(self) -> sparse.csr_array:
        power = taps_of(self.rest.network, MACHINE, self.metered)
        return sparse.vstack([super().taps, power], "csr")

    @property
    def meter_names(self) -> list[str]:
        return [*super().meter_names, *(f"power meter at bus {bus}" for bus in self.meters)]

    def slopes(self, grid: ReducedGrid) -> Floats:
        return np.vstack([grid.frequency[self.metered], grid.machine_power[self.metered]])

    def shown_readings(self, readings: Floats) -> dict[str, Floats]:
        frequency, power = np.split(readings, 2)
        return {"frequency_hz": self._spread(frequency), "machine_pu": self._spread(power)}
