"""Applying a user's addition to a model, so that it means the same to every solver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import pyomo.environ as pyo

from pmpc.basics.errors import InputError
from pmpc.models.stability import COMPONENTS

Extension = Callable[[Any], object]

DYNAMICS = ("angle_step", "swing", "balance", "end_balance")
INITIAL = ("initial_angle", "initial_frequency")


def extend(model: Any, extension: Extension | None) -> Any:
    """It may add to the model, but the dynamics must stay."""
    if extension is None:
        return model
    before, reserved = _core(model), [name for name in COMPONENTS if not hasattr(model, name)]
    with _values_hidden(model):
        returned = extension(model)

    after = _core(model)
    if len(before) != len(after) or any(a is not b for a, b in zip(before, after, strict=True)):
        raise InputError(
            "control.extension changes the dynamics, which the reference trajectory must share; "
            "it may only add variables, constraints and costs"
        )
    if taken := [name for name in reserved if hasattr(model, name)]:
        raise InputError(f"control.extension: the stability set uses the name '{taken[0]}'")
    if _is_loose(returned, model):
        raise InputError(
            "control.extension returns something that is not part of the model; change the model "
            "that it is given, as in m.mine = pyo.Constraint(...)"
        )
    return model


def _core(model: Any) -> list[Any]:
    components = [model.component(name) for name in DYNAMICS + INITIAL]
    rows = (row for each in components if each is not None for row in each.values())
    return [row.expr for row in rows if row.active]


def _is_loose(returned: Any, model: Any) -> bool:
    if isinstance(returned, list | tuple):
        return any(_is_loose(each, model) for each in returned)
    if hasattr(returned, "parent_block"):
        return returned.model() is not model
    return hasattr(returned, "is_expression_type")


class _Hidden:
    """Stands for a value that changes from sample to sample. Any use of it is refused."""

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(
            "control.extension takes the value of a variable, which would freeze it for the whole "
            "run; use the variable itself in the expression"
        )

    __bool__ = __float__ = __int__ = __abs__ = __neg__ = __pow__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _refuse
    is_numeric_type = property(_refuse)  # what Pyomo asks first


@contextmanager
def _values_hidden(model: Any) -> Iterator[None]:
    """A variable with no value reads as None, which `if` would take for 0 without a word."""
    hidden = _Hidden()
    unset = [each for each in model.component_data_objects(pyo.Var) if each.value is None]
    for variable in unset:
        variable._value = hidden  # its setter takes only numbers
    yield
    for variable in unset:
        if variable.value is hidden:
            variable.set_value(None)
