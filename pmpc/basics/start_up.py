"""A quick start for the processes that are pmpc's own: the command line and the workers."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quick_imports() -> Iterator[None]:
    """Imports leave no garbage, and to search them for it takes a sixth of their time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        _keep_pyomo_lazy()
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


def _keep_pyomo_lazy() -> None:
    """Pyomo watches for the import of scipy and of matplotlib, and then loads their statistics and
    pyplot, which takes most of a second. Without that watch, it loads them when it needs them."""
    if "pyomo" not in sys.modules:
        import numpy  # noqa: F401  whose types Pyomo must register

        import pyomo.common.dependencies  # noqa: F401  isort: skip

        sys.meta_path[:] = [f for f in sys.meta_path if not type(f).__module__.startswith("pyomo.")]
