"""Which ratings, capacities and outputs of a unit can be believed."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmpc.basics.arrays import Bools, Floats, floats

_LEAST_PLACEHOLDER = 9998  # some tools store 9999 in single precision, and write 9998.9998
_NO_OUTPUT_MW = (1e-3, 0.1)  # the least and the most that counts as none
_NO_OUTPUT = 1e-3  # of a unit's capacity


def is_placeholder(size: ArrayLike, output_mw: ArrayLike) -> Bools:
    """Whether each size is what files write when they do not know it: 9999, 10000, 99999 and so on,
    or as large a number beside a far smaller output. A whole area as one unit may truly be that
    large."""
    large = np.where(floats(size) >= _LEAST_PLACEHOLDER, floats(size), np.nan)
    round_ = np.abs(large / 10 ** np.log10(large).round() - 1) < 1e-3
    return np.asarray(round_ | (large > 10 * np.abs(floats(output_mw))))


def capacity_mw(machines: pd.DataFrame) -> pd.Series:
    """`max_mw` where it is credible, else NaN. A 0 is credible unless the unit gives power."""
    most = floats(machines.max_mw)
    credible = (
        (most > 0) | ((most == 0) & (floats(machines.generation_mw) <= 0))
    ) & ~is_placeholder(most, machines.generation_mw)
    return pd.Series(np.where(credible, most, np.nan), machines.index)


def is_no_output(output_mw: ArrayLike, size_mw: ArrayLike) -> Bools:
    """Whether each output is only what a solver leaves of 0, beside a unit of this size."""
    least_mw = np.clip(_NO_OUTPUT * np.nan_to_num(floats(size_mw)), *_NO_OUTPUT_MW)
    return np.asarray(np.abs(floats(output_mw)) < least_mw)


def without_dust(machines: pd.DataFrame) -> Floats:
    """The machines' outputs, with 0 for those that are none."""
    output_mw = floats(machines.generation_mw)
    return np.where(is_no_output(output_mw, capacity_mw(machines)), 0.0, output_mw)
