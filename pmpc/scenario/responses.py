"""The kinds of [[response]]: droop, fast frequency response and UFLS. They act in the plant."""

from math import inf
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from pmpc.basics import limits
from pmpc.basics.errors import InputError, listing
from pmpc.basics.settings import NonNegative, Number, Positive, Whole
from pmpc.devices.bank import Device
from pmpc.scenario.disturbances import AtBuses, Context, exactly_one


class Unit(NamedTuple):
    """One response at one bus."""

    response: int  # its place in the scenario
    kind: str
    bus: int
    meter: dict[int, float]  # buses of the network, and their shares of the reading
    power_pu: float
    start_hz: float  # the dead band, or the trigger, as a distance from nominal
    full_hz: float
    duration_s: float
    device: Device
    metered: bool
    pickup_s: float = 0.0
    damping: float = 0.0  # by which its power rises for each Hz, as a share


class _Response(AtBuses):
    meter_bus: Whole | None = None
    delay_s: NonNegative = 0.0
    lag_s: NonNegative = Field(0.0, le=60)
    device: bool = False  # whether it acts through its bus's [device], on readings as of [sensor]

    def _unit(self, index: int, bus: int, context: Context, ramp: float = inf, **own: Any) -> Unit:
        network, meter = context.network, bus if self.meter_bus is None else self.meter_bus
        shares = network.reduced.get(meter, {meter: 1.0})
        network.positions(shares, context.key)
        limits.require_at_most(
            self.delay_s, limits.RESPONSE_DELAY_S, f"{context.key}.delay_s", "shorten it"
        )
        if own["full_hz"] > network.nominal_hz / 2:
            raise InputError(f"{context.key}: {own['full_hz']:g} Hz is no deviation from nominal")
        device, kind = Device(self.delay_s, self.lag_s, ramp), vars(self)["kind"]
        return Unit(index, kind, bus, shares, device=device, metered=self.device, **own)


class Droop(_Response):
    """A response that opposes a deviation of either sign, in proportion from the dead band to
    `full_hz`."""

    kind: Literal["droop"] = "droop"
    power_mw: Positive
    dead_band_hz: NonNegative = 0.0
    full_hz: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.full_hz <= self.dead_band_hz:
            raise ValueError(f"full_hz ({self.full_hz:g}) must lie beyond dead_band_hz")
        return self

    def units(self, index: int, context: Context) -> tuple[list[Unit], list[str]]:
        """One droop unit for each chosen bus, and an empty list of notes."""
        own = {"start_hz": self.dead_band_hz, "full_hz": self.full_hz, "duration_s": inf}
        own["power_pu"] = self.power_mw / context.network.base_mva
        return [self._unit(index, bus, context, **own) for bus in self.chosen(context)], []


class _Triggered(_Response):
    trigger_hz: Number
    pickup_s: NonNegative = 0.0

    def _fired(self, power_mw: float, duration_s: float, context: Context) -> dict[str, float]:
        if self.trigger_hz == 0:
            raise InputError(f"{context.key}: a trigger_hz of 0 would fire at rest")
        distance_hz, power_pu = abs(self.trigger_hz), power_mw / context.network.base_mva
        return {
            "power_pu": power_pu,
            "start_hz": distance_hz,
            "full_hz": distance_hz,
            "duration_s": duration_s,
            "pickup_s": self.pickup_s,
        }


class Relay(_Triggered):
    """Fast frequency response (FFR), which triggers once. A positive power answers a fall of
    frequency, and a negative power a rise."""

    kind: Literal["relay"] = "relay"
    power_mw: Number
    ramp_s: NonNegative = 0.0
    duration_s: Positive | None = None

    def units(self, index: int, context: Context) -> tuple[list[Unit], list[str]]:
        own = self._fired(self.power_mw, self.duration_s or inf, context)
        said = f"{context.key} opposes the deviation, so it fires at {-self.trigger_hz:+g} Hz."
        ramp = abs(own["power_pu"]) / self.ramp_s if self.ramp_s and self.power_mw else inf
        units = [self._unit(index, bus, context, ramp, **own) for bus in self.chosen(context)]
        return units, [said] * (self.power_mw * self.trigger_hz > 0)


class Shedding(_Triggered):
    """One stage of under-frequency load shedding (UFLS). Load that is shed stays off, and takes its
    damping with it."""

    kind: Literal["shedding"] = "shedding"
    power_mw: Positive | None = None
    share: Positive | None = Field(None, le=1)

    @model_validator(mode="after")
    def _sized(self) -> Self:
        exactly_one(self, "power_mw", "share")
        return self

    def units(self, index: int, context: Context) -> tuple[list[Unit], list[str]]:
        load_mw, anywhere = context.sites.load_mw, self.share and self.bus is self.buses is None
        buses = list(load_mw) if anywhere else self.chosen(context)
        context.directions(buses)
        sizes = {bus: self.power_mw or (self.share or 0) * load_mw.get(bus, 0) for bus in buses}
        if not any(size > 0 for size in sizes.values()):
            raise InputError(f"{context.key}: there is no load to shed at bus {listing(buses)}")
        short = [bus for bus in buses if sizes[bus] > max(load_mw.get(bus, 0), 0)]
        notes = [f"{context.key} sheds more than the load at bus {listing(short)}."] * bool(short)
        units = [
            self._unit(index, bus, context, **self._fired(size, inf, context))
            for bus, size in sizes.items()
            if size > 0
        ]
        real = {u.bus: min(max(load_mw.get(u.bus, 0), 0) / sizes[u.bus], 1) for u in units}
        return [u._replace(damping=real[u.bus] * context.sites.load_damping) for u in units], notes
