"""A scenario's devices and meters, resolved against its network."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, inf

from pmpc.basics.errors import InputError
from pmpc.network.devices import Rating
from pmpc.network.network import Network
from pmpc.scenario.hardware import Belief, DeviceSettings
from pmpc.scenario.scenario import Scenario
from pmpc.scenario.sites import Sites


@dataclass(frozen=True, eq=False)
class Rig:
    """Ratings are by controlled bus. With no [device], [sensor] or [belief], all is ideal."""

    ratings: dict[int, Rating]  # empty without [device]
    believed: dict[int, Rating]  # empty where the controller takes its inputs to act at once
    belief: Belief
    meters: tuple[int, ...]  # empty without [sensor]
    noise_hz: float
    stride: int  # steps from one reading to the next

    @classmethod
    def of(cls, scenario: Scenario, network: Network, sites: Sites, notes: list[str]) -> "Rig":
        control, sensor, belief = scenario.control, scenario.sensor, scenario.belief or Belief()
        device, base = scenario.device or DeviceSettings(), network.base_mva
        ratings = {
            bus: device.rating(control.actuator(bus, base), base) for bus in control.actuated
        }
        believed = {bus: belief.about(rating, bus) for bus, rating in ratings.items()}
        if all(each[:4] == Rating()[:4] for each in believed.values()):
            believed = {}
        meters, stride = list[int](), 1
        if sensor is not None:
            meters = sites.chosen(sensor.buses, "sensor.buses")
            if isinstance(sensor.buses, str):
                meters = [bus for bus in meters if bus not in network.reduced]
            network.positions(meters, "sensor.buses")
            if not meters:
                raise InputError("sensor.buses: all of these were reduced away; name others")
            stride = max(1, ceil((sensor.interval_s or 0) / control.step_s - 1e-9))
            if sensor.interval_s and abs(stride * control.step_s / sensor.interval_s - 1) > 1e-6:
                every_s = stride * control.step_s
                notes.append(f"Meters are read at samples, so every {every_s:g} s.")
        elif control.scheme == "distributed" and any(map(_slow, believed.values())):
            meters = sorted({*sites.with_machine, *control.protected})
            notes.append("Late devices need a filter in each region; it reads exact frequencies.")
        if scenario.device and device.energy_mwh and device.charge is None:
            notes.append(f"No charge is given; each store starts {Rating().charge:.0%} full.")
        noise_hz = sensor.noise_hz if sensor else 0.0
        return cls(
            ratings if scenario.device else {}, believed, belief, tuple(meters), noise_hz, stride
        )

    @cached_property
    def foresees(self) -> bool:
        """Whether the controller acts on a frequency that it has to estimate or to predict."""
        return bool(self.meters) or any(map(_slow, self.believed.values()))

    @property
    def ideal(self) -> bool:
        return not (self.ratings or self.believed or self.meters)

    @property
    def late(self) -> bool:
        """Whether power comes later than its command."""
        return any(map(_slow, self.ratings.values()))

    def bare(self) -> "Rig":
        """With no devices and no meters, for a run without control."""
        return replace(self, ratings={}, believed={}, meters=())

    def acting_s(self, bus: int) -> float:
        """From a command until most of it is there, as the controller believes."""
        rating = self.believed.get(bus, Rating())
        return rating.delay_s + rating.lag_s

    def as_believed(self, network: Network) -> Network:
        inertia, damping = self.belief.inertia_scale, self.belief.damping_scale
        if inertia == damping == 1:
            return network
        return replace(
            network, inertia=network.inertia * inertia, damping=network.damping * damping
        )


def _slow(rating: Rating) -> bool:
    return rating.delay_s > 0 or rating.lag_s > 0 or rating.ramp < inf
