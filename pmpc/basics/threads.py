"""The matrices of a step are small, so a second BLAS thread costs more than it gives."""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> Any:
    """A context in which the libraries of numpy and scipy keep to one thread."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    """The controller of the BLAS libraries. Finding them takes longer than a short run does."""
    import scipy.linalg  # noqa: F401  which loads the second of them

    return ThreadpoolController()
