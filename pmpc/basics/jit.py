"""Compilation of the few loops that run at every sample."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CodeType
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., object])


def kernel(function: F) -> F:
    """Compile at first use, and keep the result on disk where there is a place for it."""
    compiled: Any = njit(error_model="numpy")(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(F, compiled)


class _Cache(FunctionCache):
    """A disk cache for kernels. numba's own looks only at a kernel's file, though it compiles in
    the kernels and constants of other files too. numba's also fails on a damaged file."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _digest(self._py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling may raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # on a full disk, say; it is then compiled again next time
            super().save_overload(signature, compiled)


@cache
def _announce() -> None:
    said = "compiling for this machine. That takes up to half a minute, and is done once."
    print(f"pmpc: {said}", file=sys.stderr, flush=True)


@cache
def _digest(function: Any) -> str:
    """A hash of the function's code, and of all that it reads from its module."""
    parts = _parts(function.__code__, function.__globals__)
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()


def _parts(code: CodeType, module: dict[str, Any]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield list(_parts(constant, module)) if isinstance(constant, CodeType) else constant
    for value in (module[name] for name in code.co_names if name in module):
        if hasattr(value, "py_func"):
            yield _digest(value.py_func)
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, int | float | complex | str | tuple):
            yield value
        else:
            yield getattr(value, "_fields", None)
