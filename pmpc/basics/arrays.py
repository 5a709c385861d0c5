"""Names for the array types in use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def floats(values: Any) -> Floats:
    """A fresh array of the one layout for which the compiled kernels are built."""
    return np.array(values, dtype=np.float64, order="C")


def ints(values: Any) -> Ints:
    """As `floats`, for indices."""
    return np.array(values, dtype=np.int64, order="C")


def unsigned(values: Any) -> Any:
    """Indices for the hottest loops. Without a sign, none is tested for counting from the end."""
    return np.array(values, dtype=np.uint32, order="C")
