"""Which ratings and capacities of a unit can be believed."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmpc.basics.arrays import Bools, floats

_LEAST_PLACEHOLDER = 9998  # some tools store 9999 in single precision, and write 9998.9998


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
