"""Plain numpy code, recorded once as a list of operations that one compiled loop plays back."""

from collections.abc import Sequence
from math import expm1
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pmpc.basics.arrays import Floats, IntegerMatrix, Ints, Vector, floats, ints
from pmpc.basics.jit import kernel

_OPERATIONS = (
    *(np.add, np.subtract, np.multiply, np.divide, np.minimum, np.maximum, np.where),
    *(np.less, np.equal, np.absolute, np.expm1, np.positive),  # the last one only copies
)
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _MIN, _MAX, _WHERE, _LESS, _EQUAL, _ABS, _EXPM1 = range(11)
_SPELT: dict[Any, Any] = {
    np.negative: lambda a: 0 - a,
    np.greater: lambda a, b: b < a,
    np.bitwise_and: lambda a, b: a * b,
    np.square: lambda a: a * a,
    np.clip: lambda a, low, high: np.minimum(np.maximum(a, low), high),
}


class Tape:
    """A recording of numpy operations. Its memory is one vector, with a slice for each signal."""

    def __init__(self) -> None:
        self._values: list[Floats] = []
        self._size, self._steps = 0, list[list[int]]()

    def signal(self, values: Any) -> "Traced":
        """A new slice, which starts with these values."""
        self._values.append(floats(values))
        self._size += len(values)
        return Traced(self, self._size - len(values), len(values))

    def record(self, operation: Any, arguments: Sequence[Any], into: "Traced | None" = None) -> Any:
        if operation is np.power and np.isscalar(arguments[1]) and arguments[1] == 2:
            operation, arguments = np.square, arguments[:1]
        if operation in _SPELT:
            return _SPELT[operation](*arguments)
        if operation not in _OPERATIONS:
            raise TypeError(f"a tape cannot record {operation.__name__}")
        size = next(each.size for each in (*arguments, into) if isinstance(each, Traced))
        places = [
            (each if isinstance(each, Traced) else self.signal(np.broadcast_to(each, size))).start
            for each in arguments
        ]
        into = self.signal(np.zeros(size)) if into is None else into
        self._steps.append([_OPERATIONS.index(operation), size, into.start, *(places * 3)[:3]])
        return into

    def assign(self, pairs: Sequence[tuple["Traced", Any]]) -> None:
        """Give each of some signals a new value, all at once."""
        copies = [
            self.record(np.positive, [new], self.signal(np.zeros(old.size))) for old, new in pairs
        ]
        for (old, _), copy in zip(pairs, copies, strict=True):
            self.record(np.positive, [copy], old)

    def finished(self) -> tuple[Ints, Floats]:
        """The recorded operations and the initial memory, as `play` takes them."""
        return ints(self._steps).reshape(-1, 6), np.concatenate([[], *self._values])


class Traced(NDArrayOperatorsMixin):
    """Stands for a vector. Whatever numpy does with it is recorded."""

    def __init__(self, tape: Tape, start: int, size: int) -> None:
        self.tape, self.start, self.size = tape, start, size

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **_: Any) -> Any:
        return self.tape.record(ufunc, arguments)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keys: Any) -> Any:
        return self.tape.record(function, arguments)

    def __bool__(self) -> bool:
        raise TypeError("a recorded signal has no value to branch on; use np.where")


@kernel
def play(steps: IntegerMatrix, memory: Vector) -> None:
    for step in range(len(steps)):
        code = steps[step, 0]
        for at in range(np.uint64(steps[step, 1])):
            a, b = memory[np.uint64(steps[step, 3]) + at], memory[np.uint64(steps[step, 4]) + at]
            if code == _ADD:
                a += b
            elif code == _SUBTRACT:
                a -= b
            elif code == _MULTIPLY:
                a *= b
            elif code == _DIVIDE:
                a /= b
            elif code == _MIN:
                a = np.minimum(a, b)
            elif code == _MAX:
                a = np.maximum(a, b)
            elif code == _WHERE:
                a = b if a else memory[np.uint64(steps[step, 5]) + at]
            elif code == _LESS:
                a = 1.0 if a < b else 0.0
            elif code == _EQUAL:
                a = 1.0 if a == b else 0.0
            elif code == _ABS:
                a = abs(a)
            elif code == _EXPM1:
                a = expm1(a)
            memory[np.uint64(steps[step, 2]) + at] = a
