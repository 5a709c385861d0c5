"""Applying a user's addition to a model, so that it means the same to every solver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NoReturn

import numpy as np
import pyomo.environ as pyo

from pmpc.basics.errors import InputError
from pmpc.models import Actuator, Bus, Problem
from pmpc.models.feeding import NotFeedable, open_fed_parameters
from pmpc.models.problems import q_cvx, q_disc, q_disc_binary, shared_model
from pmpc.models.stability import Reach
from pmpc.models.variables import NotAState

Extension = Callable[[Any], object]


def extend(model: Any, extension: Extension | None) -> Any:
    """Apply the user's extension. Call this before the model's parameters are fixed."""
    if extension is None:
        return model
    reserved = [name for name in _stability_names() if not hasattr(model, name)]
    with _values_hidden(model):
        try:
            returned = extension(model)
        except (NotAState, NotFeedable) as error:
            raise InputError(f"control.extension: {error}") from None
    if taken := [name for name in reserved if hasattr(model, name)]:
        raise InputError(f"control.extension: the stability set uses the name '{taken[0]}'")
    if _is_loose(returned, model):
        raise InputError(
            "control.extension returns something that is not part of the model; change the model "
            "that it is given, as in m.mine = pyo.Constraint(...)"
        )
    open_fed_parameters(model)
    return model


@cache
def _stability_names() -> list[str]:
    """What any form of the stability set adds to a model, going by the smallest problem."""
    problem = Problem((Bus(1, 1.0, 1.0),), (), (Actuator(1, (-1.0, 1.0)),), (), 1.0, 1, 1.0)
    forms = (
        q_cvx(problem, None, np.zeros((1, 1), dtype=np.int64)),
        q_disc(problem, None),
        q_disc_binary(problem, None, Reach(*np.ones((2, 1, 1, 2)))),
    )
    shared = shared_model("shared", problem)
    return [name for form in forms for name in form.component_map() if not hasattr(shared, name)]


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
    """Make any use of an unset variable's value an error. It would otherwise read as None, which
    `if` would silently take for 0."""
    hidden = _Hidden()
    unset = [each for each in model.component_data_objects(pyo.Var) if each.value is None]
    for variable in unset:
        variable._value = hidden  # its setter takes only numbers
    yield
    for variable in unset:
        if variable.value is hidden:
            variable.set_value(None)
