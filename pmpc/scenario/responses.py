"""The kinds of [[response]]: droop, fast frequency response, UFLS and secondary control. They act
in the plant."""

from collections import defaultdict
from itertools import compress
from math import inf
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from pmpc.basics import limits
from pmpc.basics.errors import InputError, listing
from pmpc.basics.settings import NonNegative, Number, Positive, Whole
from pmpc.devices.bank import Device
from pmpc.network.network import Network
from pmpc.scenario.disturbances import AtBuses, Context, exactly_one

SAMPLE_S = 0.01  # at most, between two readings of a response or a charger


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
    integral_gain: float = 0.0  # of secondary control, in pu/s for each Hz
    integral_ramp: float = inf

    def node_in(self, network: Network) -> int:
        """The node of its bus, or of a neighbour if that was reduced away."""
        return int(network.positions(network.reduced.get(self.bus, [self.bus]))[0])

    def meter_in(self, network: Network) -> dict[int, float]:
        """Its meter after any split of the grid: of several buses, it reads those of its island."""
        is_near = (
            network.island[network.positions(self.meter)] == network.island[self.node_in(network)]
        )
        if is_near.all() or not is_near.any():
            return self.meter
        near = dict(compress(self.meter.items(), is_near))
        return {bus: share / sum(near.values()) for bus, share in near.items()}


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


class Secondary(_Response):
    """Secondary control, or automatic generation control: dP/dt = −β ω / `time_constant_s` in all,
    where β is the grid's response. It is split evenly over its buses, and reads their mean."""

    kind: Literal["secondary"] = "secondary"
    time_constant_s: Positive
    power_mw: Positive | None = None
    ramp_mw_per_s: Positive | None = None

    def units(self, index: int, context: Context) -> tuple[list[Unit], list[str]]:
        buses, network = self.chosen(context), context.network
        own = {
            "power_pu": (self.power_mw or inf) / network.base_mva,
            "integral_gain": network.response_to_a_fall / self.time_constant_s / len(buses),
            "integral_ramp": (self.ramp_mw_per_s or inf) / network.base_mva,
        }
        own |= {"start_hz": 0.0, "full_hz": 0.0, "duration_s": inf}
        units = [self._unit(index, bus, context, **own) for bus in buses]
        mean = defaultdict[int, float](float)
        for bus, share in (pair for unit in units for pair in unit.meter.items()):
            mean[bus] += share / len(units)
        response = f"{network.response_to_a_fall * network.base_mva:,.4g} MW/Hz"
        notes = [f"The secondary control of {context.key} takes the grid's response as {response}."]
        if self.power_mw is None:
            notes.append(f"No power_mw is given for {context.key}; took no limit.")
        meter = dict(mean)
        return [unit._replace(meter=meter) for unit in units], notes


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
