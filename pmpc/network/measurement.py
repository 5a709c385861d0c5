"""What passes from a plant to a controller."""

from dataclasses import dataclass, field

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.basics.errors import InputError
from pmpc.network.network import Network

_ARRAYS = (
    "angle_rad",
    "frequency_hz",
    "injection_pu",
    "governor_pu",
    "machine_pu",
    "delivered_pu",
    "phase_rad",
)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state at one sample. Each array has one value for each of `network.buses`."""

    time_s: float
    network: Network  # as it is now; a trip makes it another object
    angle_rad: Floats
    frequency_hz: Floats  # deviation from nominal; controllers read it only where there is inertia
    injection_pu: Floats  # p, with the governors' output and without the control input
    governor_pu: Floats = field(default_factory=lambda: np.zeros(0))  # by governor, for the audit
    # The power meters' readings, into the grid. They are NaN wherever there is none.
    machine_pu: Floats = None  # type: ignore[assignment]
    delivered_pu: Floats = None  # type: ignore[assignment]
    # The PMUs' readings, against the nominal clock and wrapped to ±π. They are NaN unless new.
    phase_rad: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        """Keep frozen copies, of the type and length that the compiled kernels take on trust."""
        own, shape = vars(self), self.network.buses.shape
        for name in _ARRAYS:
            if own[name] is None:
                own[name] = self.network.unknown
                continue
            values = own[name] = np.array(own[name], np.float64, order="C")
            values.setflags(write=False)
            if values.shape != shape and name != "governor_pu":
                wanted = f"one value for each of {len(self.network.buses)} buses"
                raise InputError(f"Measurement.{name} has the shape {values.shape}; give {wanted}")


def changed(given: Measurement, time_s: float | None = None, **arrays: Floats) -> Measurement:
    """A quicker `dataclasses.replace`, for new arrays of the right type and length."""
    for values in arrays.values():
        values.setflags(write=False)
    new = object.__new__(Measurement)
    vars(new).update(vars(given), time_s=given.time_s if time_s is None else time_s, **arrays)
    return new
