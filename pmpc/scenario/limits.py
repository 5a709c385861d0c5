"""The [limits] table: what an operator asks of frequency, beside the band."""

from typing import Annotated, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from pmpc.basics.settings import NonNegative, Positive, Settings
from pmpc.scenario import values


class Limits(Settings):
    """The [limits] table of a scenario. docs/verdict.md explains each key."""

    deviation_hz: values.BandByBus = None
    rocof_hz_per_s: Positive | None = None
    steady_hz: Positive | None = None
    steady_after_s: NonNegative = 30.0
    angle_deg: Annotated[Positive, Field(le=90)] | None = None
    lost_mw: NonNegative = 0.0
    at: Literal["machines", "centre", "protected"] = "machines"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.at == "centre" and values.named_buses(self.deviation_hz):
            raise ValueError('with at = "centre", give one deviation_hz and none by bus')
        return self


class RocofLimit(NamedTuple):
    """The RoCoF limit for a controller to enforce, in the form that the verdict checks."""

    window: int  # in steps
    change_hz: float  # the largest change of frequency allowed within the window
