"""Compiled kernels on disk, under a key made from all the code and constants that went in."""

import dis
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import CodeType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    """numba's own cache looks only at a kernel's file, though it compiles in the kernels and
    constants of other files too. It also fails on a damaged file."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _digest(self._py_func)

    def holds(self, signature: Any, context: Any) -> bool:
        with suppress(Exception):  # unpickling may raise anything
            return self._index_key(signature, context.codegen()) in self._cache_file._load_index()
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            print("pmpc: compiling a damaged kernel again", file=sys.stderr, flush=True)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # on a full disk, say; it is then compiled again next time
            super().save_overload(signature, compiled)


def called_by(function: Any) -> list[Any]:
    """The kernels that a function calls."""
    named = (function.__globals__.get(name) for name in _global_names(function.__code__))
    return [each for each in named if hasattr(each, "py_func")]


@cache
def _global_names(code: CodeType) -> tuple[str, ...]:
    loads = (each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    return tuple(dict.fromkeys(loads))


@cache
def _digest(function: Any) -> str:
    """A hash of the function's code, and of all that it reads from its module."""
    parts = _parts(function.__code__, function.__globals__)
    return hashlib.sha256(repr(list(parts)).encode()).hexdigest()


def _parts(code: CodeType, module: dict[str, Any]) -> Iterator[Any]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield list(_parts(constant, module)) if isinstance(constant, CodeType) else constant
    for value in (module[name] for name in _global_names(code) if name in module):
        if hasattr(value, "py_func"):
            yield _digest(value.py_func)
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, int | float | complex | str | tuple):
            yield value
