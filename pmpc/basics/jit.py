"""Kernels: the functions that run at every sample, compiled by numba at their first use.

No kernel can allocate. A *plain* one is annotated with numbers, the arrays of `arrays.py` and
`Struct`s alone, and is compiled once for exactly those types. With NUMBA_DISABLE_JIT=1, all kernels
run as Python, so that they can be debugged.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, wraps
from inspect import signature
from typing import Any, TypeVar, cast

import numpy as np
from numba import config
from numba.core.registry import CPUDispatcher

from pmpc.basics.kernel_cache import KernelCache, called_by
from pmpc.basics.struct_types import numba_type
from pmpc.basics.structs import kind_of

F = TypeVar("F", bound=Callable[..., object])

_REPORTS = 5  # of progress, within one long compilation
_FEW = 10  # kernels, which compile too soon for a report of progress


def kernel(function: F) -> F:
    """Compile at first use, and keep the result on disk where there is a place for it.

    A kernel whose name starts with an underscore can be called only from other kernels.
    """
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
    _has_spoken = False

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._kinds = [kind_of(each.annotation) for each in signature(function).parameters.values()]
        self._is_plain = all(self._kinds)
        options |= {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        options |= {"no_cpython_wrapper": function.__name__.startswith("_")}
        super().__init__(function, targetoptions=options | {"_nrt": False})
        with suppress(RuntimeError):
            self._cache = KernelCache(function)

    @cached_property
    def _types(self) -> tuple[Any, ...]:
        return tuple(map(numba_type, self._kinds))

    @property
    def is_ready(self) -> bool:
        """Whether this plain kernel is compiled, in this process or on disk."""
        return bool(self.overloads) or (
            isinstance(self._cache, KernelCache) and self._cache.holds(self._types, self.targetctx)
        )

    def load(self) -> None:
        """Make a plain kernel ready to run, so that its first call is as quick as the rest."""
        if not self._can_compile:
            return
        missing = [] if self.is_ready else [each for each in self._tree() if not each.is_ready]
        if missing and not Kernel._has_spoken:
            Kernel._has_spoken = True
            _say("compiling for this machine. That is done once, and may take a few minutes.")
        for done, each in enumerate(missing, 1):
            each._compile_plain()
            is_due = done * _REPORTS // len(missing) > (done - 1) * _REPORTS // len(missing)
            if is_due and len(missing) > _FEW:
                _say(f"compiled {done} of {len(missing)} kernels for {self.__name__}")
        self._compile_plain()

    def _compile_plain(self) -> None:
        if self._can_compile:
            self.compile(self._types)
            self.disable_compile()

    def _tree(self) -> list["Kernel"]:
        """The plain kernels that this one needs, each after those that it calls."""
        below = [each for callee in called_by(self.py_func) for each in callee._tree()]
        return list(dict.fromkeys([*below, *[self] * self._is_plain]))

    def _compile_for_args(self, *arguments: Any, **named: Any) -> Any:
        if not self._is_plain:
            return super()._compile_for_args(*arguments, **named)
        self.load()
        return self

    def get_call_template(self, arguments: Any, named: Any) -> Any:
        if self._is_plain:
            self._compile_plain()
        return super().get_call_template(arguments, named)


def load(*kernels: Any) -> None:
    """Make these plain kernels ready to run."""
    for each in kernels:
        if isinstance(each, Kernel):
            each.load()


def _say(said: str) -> None:
    print(f"pmpc: {said}", file=sys.stderr, flush=True)
