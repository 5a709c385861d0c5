"""The matrices of a step are small, so a second BLAS thread costs more than it gives."""

import os
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_thread() -> Any:
    """A context in which the libraries of numpy and scipy keep to one thread."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    """The controller of the BLAS libraries. Finding them takes longer than a short run does."""
    import scipy.linalg  # noqa: F401  which loads the second of them

    return ThreadpoolController()
