"""The choices that turn a grid into a swing model."""

from typing import Literal

from pmpc.basics.settings import NonNegative, Positive, Settings, Whole


class ModelOptions(Settings):
    """The keys of a scenario's [network] table, apart from its files."""

    units: Literal["physical", "paper"] = "physical"
    nominal_hz: Positive | None = None
    island: Whole | None = None
    governors: Literal["linear"] | bool | None = None
    losses: bool = False
    loading: Positive = 1.0
    inertia_scale: Positive = 1.0
    damping_pu_per_hz: Positive | None = None
    load_damping: NonNegative = 1.0
    default_inertia_s: Positive = 4.0
    default_droop_pu: NonNegative = 0.05
    default_governor_lag_s: Positive = 5.0
