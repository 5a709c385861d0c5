"""The [control] table, and the problem that it states for a network."""

from collections.abc import Callable
from math import ceil, inf
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from pmpc.basics import limits
from pmpc.basics.errors import suggestion
from pmpc.basics.settings import Count, NonNegative, Positive, Settings, Whole
from pmpc.models import Actuator, Band
from pmpc.scenario import values
from pmpc.scenario.values import at_bus, interval

_SAFE_HZ = 0.2
_RECOVERY = 0.01  # δ as a part of the band's width


def _word_or_callable(*words: str) -> PlainValidator:
    def validate(value: Any) -> Any:
        word = str(value).strip().lower()
        if not callable(value) and word not in words:
            raise ValueError(suggestion(word, words))
        return value if callable(value) else word

    return PlainValidator(validate)


class Control(Settings):
    """The [control] table of a scenario. docs/scenarios.md explains each key."""

    scheme: Literal["centralized", "distributed", "barrier", "none"] = "centralized"
    protected: values.BusList = ()
    controlled: values.BusList | None = None
    devices_stay: bool = False
    start_s: NonNegative = 0.0

    safe_hz: values.BandByBus = _SAFE_HZ
    threshold_hz: values.BandByBus = None
    margin_hz: NonNegative = 0.0
    recovery_hz: values.PositiveByBus = None
    barrier_gain: values.GainByBus = None

    limit_pu: values.LimitByBus = None
    limit_mw: values.LimitByBus = None
    soft_limit: values.FlagByBus = False

    effort_weight: values.PositiveByBus = Actuator.effort_weight
    excess_weight: values.PositiveByBus = Actuator.excess_weight
    violation_weight: values.PositiveByBus = None
    move_weight: values.WeightByBus = None
    look_ahead_s: Annotated[NonNegative, Field(le=2 * limits.DELAY_S)] | None = None
    first_look_ahead_s: Annotated[NonNegative, Field(le=2 * limits.DELAY_S)] | None = None
    smoothing_s: Annotated[NonNegative, Field(le=60)] | None = None
    approach_s: values.PositiveByBus = None
    softening: Literal["when-needed", "paper"] | None = None

    regions: values.Regions | None = None
    region_hops: Whole | None = None
    sharing: bool = False
    sharing_delay_s: Annotated[NonNegative, Field(le=limits.LINK_S)] = 0.2
    sharing_lost_s: NonNegative | None = None

    step_s: Annotated[Positive, Field(ge=1e-6)] = 0.01
    horizon_steps: Count = 15
    horizon_s: Positive | None = None
    discretization: Literal["implicit", "euler", "midpoint"] | None = None
    forecast: Annotated[Any, _word_or_callable("hold", "perfect", "growing-error")] = "hold"

    method: Literal["convex", "refined", "nonconvex"] = "convex"
    reference: Annotated[Any, _word_or_callable("barrier", "discrete", "previous", "relaxed")] = (
        "barrier"
    )
    stability: bool = True
    solver: Annotated[Any, _word_or_callable("auto", "daqp", "highs")] = "auto"
    solver_limit_s: Positive = 30.0
    ipopt: str | None = None
    extension: Callable[[Any], object] | None = None
    policy: Callable[[Any], Any] | None = None
    estimator: Callable[[Any], Any] | None = None

    @property
    def actuated(self) -> tuple[int, ...]:
        """The buses of a controller: those with a device, and the protected ones without."""
        devices = self.with_device
        if self.controlled is None:
            return devices
        return (*devices, *sorted(set(self.protected) - set(devices), key=self.protected.index))

    @property
    def with_device(self) -> tuple[int, ...]:
        """The buses that have a device: `controlled`, or by default the protected buses."""
        return self.controlled or self.protected

    @property
    def without_device(self) -> tuple[int, ...]:
        return self.actuated[len(self.with_device) :]

    def band_hz(self, bus: int) -> tuple[float, float]:
        return interval(at_bus(self.safe_hz, bus, _SAFE_HZ))

    def thresholds_hz(self, bus: int) -> tuple[float, float]:
        low, high = self.band_hz(bus)
        return interval(at_bus(self.threshold_hz, bus, (low / 2, high / 2)))

    @property
    def message_s(self) -> float:
        """The time between two messages of the link, in whole steps."""
        return self.step_s * max(ceil(self.sharing_delay_s / self.step_s - 1e-9), 1)

    @property
    def has_long_moves(self) -> bool:
        further = (self.horizon_s or 0) > self.horizon_steps * self.step_s + 1e-9
        return further and self.scheme != "barrier"

    @field_validator("scheme", mode="before")
    @classmethod
    def _no_row_of_a_sizing(cls, scheme: Any) -> Any:
        if scheme in ("droop", "relay"):
            raise ValueError(f'for that, write "none" and add a [[response]] of kind "{scheme}"')
        if scheme == "tuned":
            raise ValueError('for that, write "centralized", with the settings that `size` found')
        return scheme

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.protected and self.scheme != "none":
            raise ValueError('control.protected is missing; only scheme = "none" needs none')
        if self.scheme == "barrier" and self.without_device:
            raise ValueError(
                f"the barrier law needs a device at protected bus {self.without_device[0]}; add "
                "it to control.controlled, or use another scheme"
            )
        if self.limit_pu is not None and self.limit_mw is not None:
            raise ValueError("give limit_pu or limit_mw, not both")
        limits.require_at_most(
            self.horizon_steps, limits.HORIZON_STEPS, "control.horizon_steps", "use longer steps"
        )
        steps, what = (self.horizon_s or 0) / self.step_s, "control.horizon_s / control.step_s"
        limits.require_at_most(steps, limits.HORIZON_STEPS, what, "use longer steps")
        for key, value in self:
            buses, role = self.actuated, "controlled"
            if key in ("recovery_hz", "barrier_gain", "violation_weight", "approach_s"):
                buses, role = self.protected, "protected"
            elif key in ("limit_pu", "limit_mw", "soft_limit"):
                buses = self.with_device
            values.require_among(value, buses, f"control.{key}", role)
        for bus in self.protected:
            self._check_band(bus)
        return self

    def _check_band(self, bus: int) -> None:
        (low, high), (inner_low, inner_high) = self.band_hz(bus), self.thresholds_hz(bus)
        if not (low + self.margin_hz < inner_low and inner_high < high - self.margin_hz):
            raise ValueError(
                f"at bus {bus}, threshold_hz [{inner_low:g}, {inner_high:g}] must lie strictly "
                f"inside safe_hz [{low:g}, {high:g}]" + " less margin_hz" * bool(self.margin_hz)
            )
        if at_bus(self.recovery_hz, bus, 0.0) >= (high - low) / 2:
            raise ValueError(f"at bus {bus}, recovery_hz must be under half the width of safe_hz")

    @property
    def acting(self) -> list[int]:
        """The buses whose limits allow any input."""
        return [bus for bus in self.with_device if self.actuator(bus, 1.0).can_act]

    def actuator(self, bus: int, base_mva: float) -> Actuator:
        limit, unit = (self.limit_pu, 1.0) if self.limit_mw is None else (self.limit_mw, base_mva)
        has_device = self.controlled is None or bus in self.controlled
        low, high = interval(at_bus(limit, bus, inf)) if has_device else (0.0, 0.0)
        return Actuator(
            bus=bus,
            threshold_hz=self.thresholds_hz(bus),
            effort_weight=at_bus(self.effort_weight, bus, Actuator.effort_weight),
            limit_pu=(low / unit, high / unit),
            soft_limit=has_device and at_bus(self.soft_limit, bus, False),
            excess_weight=at_bus(self.excess_weight, bus, Actuator.excess_weight),
            move_weight=at_bus(self.move_weight, bus, 0.0),
        )

    def band(self, bus: int) -> Band:
        low, high = self.band_hz(bus)
        gain = at_bus(self.barrier_gain, bus, 1.0)
        return Band(
            bus=bus,
            safe_hz=(low + self.margin_hz, high - self.margin_hz),
            recovery_hz=at_bus(self.recovery_hz, bus, _RECOVERY * (high - low)),
            violation_weight=at_bus(self.violation_weight, bus, Band.violation_weight),
            barrier_gain=gain if isinstance(gain, tuple) else (gain, gain),
        )
