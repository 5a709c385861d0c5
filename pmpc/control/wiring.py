"""From a vector of signals to a region's inputs. In Python, that vector is a whole measurement."""

from math import inf, isfinite, nan, sin

from pmpc.basics.arrays import Flags, Given, Vector
from pmpc.basics.jit import kernel
from pmpc.basics.loops import Sums, row_sum
from pmpc.basics.structs import EMPTY, Struct
from pmpc.control.region import Inputs


class Wiring(Struct):
    """Each input is a weighted sum of signals."""

    readings: Sums
    shift_rad: Vector  # the first readings are the sines of their sums less these
    reports: Sums
    across: Sums
    is_open: Flags  # by watched line: whether it is known to be open
    charges: Sums = EMPTY
    available: Sums = EMPTY


@kernel
def read_inputs(wiring: Wiring, signals: Given, inputs: Inputs) -> bool:
    """Returns whether every reading is finite."""
    total = 0.0
    for at in range(len(inputs.readings)):
        value = row_sum(wiring.readings, at, signals)
        inputs.readings[at] = (
            sin(value - wiring.shift_rad[at]) if at < len(wiring.shift_rad) else value
        )
        total += inputs.readings[at]
    for at in range(len(inputs.reports)):
        inputs.reports[at] = row_sum(wiring.reports, at, signals)
    for at in range(len(inputs.charges)):
        inputs.charges[at] = row_sum(wiring.charges, at, signals)
    for at in range(len(inputs.available)):
        inputs.available[at] = row_sum(wiring.available, at, signals)
    for at in range(len(inputs.across_rad)):
        across_rad = row_sum(wiring.across, at, signals)
        reading = across_rad if isfinite(across_rad) else nan
        inputs.across_rad[at] = inf if wiring.is_open[at] else reading
    return isfinite(total)
