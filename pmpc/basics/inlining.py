"""Compiles a kernel that another one calls only as far as LLVM's intermediate form.

numba would optimize each function and generate its machine code, and then do both again within
every function above it. Here that is done once, for the kernel that Python calls. It makes the
first run about twice as fast.
"""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate


class _Unoptimized(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        self._finalized = True

    def with_all_it_needs(self) -> Iterator[Any]:
        yield self
        for each in self._linking_libraries:
            yield from each.with_all_it_needs() if isinstance(each, _Unoptimized) else [each]


class Callee:
    """A function as other kernels call it."""

    def __init__(
        self, function: Any, options: dict[str, Any], declared: tuple[Any, ...] | None
    ) -> None:
        """`declared` are the types of its arguments, or None if any may come."""
        self._function, self._options = function, options
        self._signatures: dict[tuple[Any, ...], Any] = {}

        def generic(template: Any, arguments: Any, named: Any) -> Any:
            signature = self.compiled(declared or tuple(map(types.unliteral, arguments)))
            return template.context.resolve_overload(self, [signature], arguments, named)

        name = f"{function.__module__}.{function.__qualname__}"
        self.type = types.Function(
            type(name, (AbstractTemplate,), {"key": self, "generic": generic})
        )

    def __repr__(self) -> str:
        return str(self._function.__qualname__)

    @property
    def is_compiled(self) -> bool:
        return bool(self._signatures)

    @global_compiler_lock
    def compiled(self, arguments: tuple[Any, ...]) -> Any:
        """Its signature for arguments of these types."""
        if arguments not in self._signatures:
            typing, target = cpu_target.typing_context, cpu_target.target_context
            flags = cpu_target.options.parse_as_flags(compiler.Flags(), self._options)
            flags.no_compile = flags.no_cpython_wrapper = True
            library = _Unoptimized(target.codegen(), self._function.__name__)
            done = compiler.compile_extra(
                typing, target, self._function, arguments, None, flags, {}, library=library
            )
            libraries = list(dict.fromkeys(library.with_all_it_needs()))
            target.insert_user_function(self, done.fndesc, libraries)
            self._signatures[arguments] = done.signature
        return self._signatures[arguments]
