"""What passes from a plant to a controller."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints
from pmpc.basics.errors import InputError
from pmpc.network.network import Network

# A measurement keeps its arrays in one block, in this order. All but the last are by bus.
ANGLE, FREQUENCY, INJECTION, MACHINE, DELIVERED, PHASE, CHARGE, AVAILABLE, GOVERNOR = range(9)
_ARRAYS = (
    *("angle_rad", "frequency_hz", "injection_pu"),
    *("machine_pu", "delivered_pu", "phase_rad", "charge", "available", "governor_pu"),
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
    # What each device says of itself, or NaN: its state of charge, and 0 if it has tripped, else 1.
    charge: Floats = None  # type: ignore[assignment]
    available: Floats = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        """Keep a frozen copy, of the type and length that the compiled kernels take on trust."""
        arrays, shape = [], self.network.buses.shape
        for name in _ARRAYS:
            given = vars(self)[name]
            values = self.network.unknown if given is None else np.asarray(given, np.float64)
            if values.shape != shape and name != "governor_pu":
                wanted = f"one value for each of {len(self.network.buses)} buses"
                raise InputError(f"Measurement.{name} has the shape {values.shape}; give {wanted}")
            arrays.append(values.ravel())
        vars(self).update(_fields(np.concatenate(arrays), shape[0]))

    def __reduce__(self) -> Any:
        return measurement_of, (self.time_s, self.network, block_of(self))


def measurement_of(time_s: float, network: Network, block: Floats) -> Measurement:
    """The measurement with this block of values, which it takes for its own."""
    new = object.__new__(Measurement)
    vars(new).update(_fields(block, len(network.buses)), time_s=time_s, network=network)
    return new


def block_of(now: Measurement) -> Floats:
    block: Floats = vars(now)["_block"]
    return block


def _fields(block: Floats, buses: int) -> dict[str, Floats]:
    block.setflags(write=False)
    return {
        "_block": block,
        "angle_rad": block[:buses],
        "frequency_hz": block[buses : 2 * buses],
        "injection_pu": block[2 * buses : 3 * buses],
        "machine_pu": block[3 * buses : 4 * buses],
        "delivered_pu": block[4 * buses : 5 * buses],
        "phase_rad": block[5 * buses : 6 * buses],
        "charge": block[6 * buses : 7 * buses],
        "available": block[7 * buses : 8 * buses],
        "governor_pu": block[8 * buses :],
    }


def taps_of(network: Network, array: int, places: Ints) -> sparse.csr_array:
    """The rows that pick these places of one array out of a measurement's block, which they take
    without its governors."""
    count, buses = len(places), len(network.buses)
    entries = np.ones(count), array * buses + places, np.arange(count + 1)
    return sparse.csr_array(entries, shape=(count, GOVERNOR * buses))
