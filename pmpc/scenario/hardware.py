"""The [device], [sensor] and [belief] tables: the equipment, and what the controller assumes."""

from dataclasses import replace
from math import inf
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictStr, model_validator

from pmpc.basics import limits
from pmpc.basics.settings import NonNegative, Positive, Settings, Whole
from pmpc.devices.bank import Device
from pmpc.models import Actuator
from pmpc.network.network import Network
from pmpc.scenario import values
from pmpc.scenario.values import at_bus


class DeviceSettings(Settings):
    delay_s: values.DelayByBus = 0.0
    lag_s: values.DelayByBus = 0.0
    ramp_mw_per_s: values.PositiveByBus = None
    energy_mwh: values.PositiveByBus = None
    charge: values.ShareByBus = None
    efficiency: values.PositiveShareByBus = 1.0
    recharge_mw: values.PositiveByBus = None
    recharge_after_s: values.PositiveByBus = None

    def device(self, actuator: Actuator, base_mva: float) -> Device:
        bus = actuator.bus
        return Device(
            at_bus(self.delay_s, bus, 0.0),
            at_bus(self.lag_s, bus, 0.0),
            at_bus(self.ramp_mw_per_s, bus, inf) / base_mva,
            at_bus(self.energy_mwh, bus, inf) * 3600 / base_mva,
            at_bus(self.efficiency, bus, 1.0),
            *(actuator.limit_pu if actuator.saturates else (-inf, inf)),
            at_bus(self.charge, bus, Device().charge),
        )


def _usual_buses(given: dict[str, Any]) -> str | None:
    """PMUs stand at the protected and the controlled buses, which another table gives."""
    return None if given.get("kind") == "pmu" else "generator"


class SensorSettings(Settings):
    kind: Literal["rotor", "pmu"] = "rotor"
    buses: values.BusChoice | None = Field(default_factory=_usual_buses)
    interval_s: Positive | None = None
    noise_hz: NonNegative = 0.0
    power: bool = False
    noise_mw: NonNegative | None = None
    noise_deg: Annotated[NonNegative, Field(le=10)] | None = None
    latency_s: Annotated[NonNegative, Field(le=limits.DELAY_S)] | None = None
    lines: tuple[StrictStr | tuple[Whole, Whole], ...] | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if (self.interval_s or 0) > limits.DELAY_S:
            raise ValueError(f"interval_s is {self.interval_s:g}; at most {limits.DELAY_S:g} s")
        return self


class Belief(Settings):
    delay_s: values.DelayByBus = None
    lag_s: values.DelayByBus = None
    inertia_scale: Positive = 1.0
    damping_scale: Positive = 1.0
    reactance_scale: Positive = 1.0
    adapt: bool = True

    def about_grid(self, network: Network) -> Network:
        if self.inertia_scale == self.damping_scale == self.reactance_scale == 1:
            return network
        return replace(
            network,
            inertia=network.inertia * self.inertia_scale,
            damping=network.damping * self.damping_scale,
            susceptance=network.susceptance / self.reactance_scale,
            damper=network.damper / self.reactance_scale,
            injection_pu=network.injection_pu / self.reactance_scale,  # which keeps its angles
        )

    def about(self, device: Device, bus: int) -> Device:
        return device._replace(
            delay_s=at_bus(self.delay_s, bus, device.delay_s),
            lag_s=at_bus(self.lag_s, bus, device.lag_s),
        )
