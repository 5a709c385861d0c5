"""Kernels: the functions that run at every sample, compiled by numba at their first use.

No kernel can allocate. One that Python calls is annotated with numbers, the arrays of `arrays.py`
and `Struct`s alone, and is compiled once for exactly those types. With NUMBA_DISABLE_JIT=1, all
kernels run as Python, so that they can be debugged.
"""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, wraps
from inspect import signature
from typing import Any, TypeVar, cast

import numpy as np
from numba import config
from numba.core.registry import CPUDispatcher

from pmpc.basics.inlining import Callee
from pmpc.basics.kernel_cache import KernelCache, called_by
from pmpc.basics.struct_types import numba_type
from pmpc.basics.structs import kind_of
from pmpc.basics.threads import cores

F = TypeVar("F", bound=Callable[..., object])

_REPORTS = 3  # of progress, within one long compilation
_FEW = 10  # kernels, which compile too soon for a report of progress


def kernel(function: F) -> F:
    """Compile at first use, and keep the result on disk where there is a place for it."""
    return _made(function, {})


def reordering_kernel(function: F) -> F:
    """A kernel that may add its terms in any order, so that the processor takes several at once."""
    return _made(function, {"fastmath": {"reassoc"}})


def _made(function: F, options: dict[str, Any]) -> F:
    if not config.DISABLE_JIT:
        return cast(F, Kernel(function, options))

    @wraps(function)
    def as_python(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # as compiled code, it divides by zero without a word
            return function(*(np.float64(a) if type(a) is float else a for a in arguments))

    cast(Any, as_python).py_func = function
    return cast(F, as_python)


class Kernel(CPUDispatcher):
    """Python calls it as numba's dispatcher, and other kernels call it as a `Callee`."""

    _has_spoken = _was_ready = False

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options |= {"nopython": True, "error_model": "numpy", "_nrt": False}
        super().__init__(function, targetoptions=options | {"no_cfunc_wrapper": True})
        with suppress(RuntimeError):
            self._cache = KernelCache(function)

    @cached_property
    def _types(self) -> tuple[Any, ...] | None:
        kinds = [kind_of(each.annotation) for each in signature(self.py_func).parameters.values()]
        return tuple(map(numba_type, kinds)) if all(kinds) else None

    @cached_property
    def _callee(self) -> Callee:
        return Callee(self.py_func, self.targetoptions, self._types)

    @property
    def _numba_type_(self) -> Any:
        return self._callee.type

    @property
    def is_ready(self) -> bool:
        """Whether Python can call it without compiling, as it is in this process or on disk."""
        if not self._was_ready and isinstance(cache := self._cache, KernelCache):
            self._was_ready = cache.holds(self._types, self.targetctx)
        return bool(self.overloads) or self._was_ready

    def load(self) -> None:
        """Make it ready to run, so that its first call is as quick as the rest."""
        if not self._can_compile:
            return
        if helper := _helpers.pop(self, None):
            helper.wait()
        if not self.is_ready:
            self._compile_callees()
        self.compile(self._types)
        self.disable_compile()

    def _compile_callees(self) -> None:
        if not Kernel._has_spoken:
            Kernel._has_spoken = True
            _say("compiling for this machine. That is done once, and may take a few minutes.")
        missing = [each for each in self._callees if each._types and not each._callee.is_compiled]
        for done, each in enumerate(missing, 1):
            each._callee.compiled(each._types)
            is_due = done * _REPORTS // len(missing) > (done - 1) * _REPORTS // len(missing)
            if is_due and len(missing) > _FEW:
                _say(f"compiled {done} of the {len(missing)} parts of '{self.__name__}'")

    @cached_property
    def _callees(self) -> list["Kernel"]:
        """All the kernels that this one needs, each after those that it calls."""
        below = (each for callee in called_by(self.py_func) for each in (*callee._callees, callee))
        return list(dict.fromkeys(below))

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        self.load()
        return self


_helpers: dict[Kernel, subprocess.Popen[bytes]] = {}


def load(*kernels: Any) -> None:
    """Make these kernels ready to run."""
    for each in kernels:
        if isinstance(each, Kernel):
            each.load()


def compile_on_another_core(*kernels: Any) -> None:
    """Start a process that puts these kernels on disk, unless they are there or it cannot help."""
    missing = [k for k in kernels if isinstance(k, Kernel) and not (k in _helpers or k.is_ready)]
    if not missing or cores() < 2 or not isinstance(missing[0]._cache, KernelCache):
        return
    lines = (f"from {k.__module__} import {k.__name__} as k; k.load()" for k in missing)
    with suppress(OSError):
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", "\n".join(lines)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        _helpers.update(dict.fromkeys(missing, helper))
        atexit.register(helper.kill)


def _say(said: str) -> None:
    print(f"pmpc: {said}", file=sys.stderr, flush=True)
