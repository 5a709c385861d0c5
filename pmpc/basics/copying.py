"""True copies of objects that hold a user's functions."""

from copy import deepcopy
from typing import Any, Self

import cloudpickle


class Copyable:
    """Every copy is a deep one, and a pickle may hold local functions."""

    def __copy__(self) -> Self:
        return deepcopy(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(deepcopy(vars(self), memo))
        return duplicate

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
