"""The choices that turn a grid into a swing model."""

from typing import Annotated, Literal

from pydantic import Field, StrictStr

from pmpc.basics.settings import NonNegative, Number, Positive, Settings, Whole

# The limits on a machine's reactance and damper. Real ones have 0.2 to 0.8 pu and up to 0.15 s. The
# lower limit leaves room for a whole area as one machine on the system's base. A value past an
# upper limit is in per cent or in milliseconds.
REACTANCE_PU = (1e-5, 10.0)
LONGEST_DAMPER_S = 1.0


class ModelOptions(Settings):
    """The keys of a scenario's [network] table, apart from its files."""

    units: Literal["physical", "paper"] = "physical"
    nominal_hz: Positive | None = None
    island: Whole | StrictStr | None = None
    governors: Literal["linear"] | bool | None = None
    losses: bool = False
    machine_reactance: bool = False
    idle_machines: Literal["spin", "off"] = "spin"
    loading: Positive = 1.0
    inertia_scale: Positive = 1.0
    inverter_share: Annotated[Number, Field(ge=0, le=1)] = 0.0
    forming_share: Annotated[Number, Field(ge=0, le=1)] = 0.0
    damping_pu_per_hz: Positive | None = None
    load_damping: NonNegative = 1.0
    default_inertia_s: Positive = 4.0
    default_reactance_pu: Annotated[Number, Field(ge=REACTANCE_PU[0], le=REACTANCE_PU[1])] = 0.45
    default_damper_s: Annotated[NonNegative, Field(le=LONGEST_DAMPER_S)] = 0.05
    added_damper_s: Annotated[NonNegative, Field(le=LONGEST_DAMPER_S)] = 0.0
    default_droop_pu: NonNegative = 0.05
    default_governor_lag_s: Positive = 5.0
