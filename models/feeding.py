"""Data of an extension that change from sample to sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import identify_mutable_parameters, replace_expressions


class NotFeedable(ValueError):
    """`feed` was given something other than a mutable parameter and a function."""


class Feed(NamedTuple):
    name: str  # of the parameter
    keys: list[Any]  # its indices, or None alone if it has none
    function: Callable[[Any], Any]


def feed(param: Any, function: Callable[[Any], Any]) -> None:
    """Give a parameter of an extension a new value at every sample.

    Call it inside the function that you give as `control.extension`. The parameter may stand in
    bounds and right-hand sides. It may not multiply a variable.

    Args:
        param: A `pyo.Param` of the model, with `mutable=True`.
        function: It gets the sample's `Measurement`, and returns a number, or a dict by index.

    Returns:
        None.

    Example:
        Let bus 3 give no power until 2 s:

        >>> import pyomo.environ as pyo
        >>> def late(m):
        ...     m.most = pyo.Param(mutable=True, initialize=0)
        ...     pmpc.feed(m.most, lambda now: 0 if now.time_s < 2 else 10)
        ...     m.cap = pyo.Constraint(m.steps, rule=lambda m, k: m.input[3, k] <= m.most)
        >>> scenario = pmpc.load_scenario("ieee39-loss", {"simulation.duration_s": 3})
        >>> table = pmpc.run(scenario.replace({"control.extension": late})).trajectory
        >>> float(table.time_s[table.control_pu_3 > 1e-6].min())
        2.0
    """
    if not (isinstance(param, pyo.Param) and param.mutable and hasattr(param.model(), "feeds")):
        raise NotFeedable("feed needs a pyo.Param of the model, with mutable=True")
    if not callable(function):
        raise NotFeedable(f"'{param.name}' needs a function of the measurement to be fed from")
    feeds = param.model().feeds
    if any(each.name == param.name for each in feeds):
        raise NotFeedable(f"'{param.name}' is fed twice")
    feeds.append(Feed(param.name, list(param.index_set()), function))


def open_fed_parameters(m: pyo.ConcreteModel) -> None:
    """Replace each fed parameter by a variable that is fixed at each sample, as our own are."""
    params = [m.find_component(each.name)[key] for each in m.feeds for key in each.keys]
    if not params:
        return
    m.fed_value = pyo.Var(range(len(params)))
    m.fed_values = list(m.fed_value.values())
    variables = {id(param): each for param, each in zip(params, m.fed_values, strict=True)}

    def is_fed(expression: Any) -> bool:
        return any(id(each) in variables for each in identify_mutable_parameters(expression))

    def opened(expression: Any) -> Any:
        return replace_expressions(expression, variables)

    def add_side(member: Any, side: str, relation: Any) -> None:
        name = f"{member.parent_component().name.replace('.', '_')}_{side}"
        if not hasattr(m, name):
            m.add_component(name, pyo.Constraint(pyo.Any))
        m.component(name)[0 if member.index() is None else member.index()] = opened(relation)

    for row in list(m.component_data_objects(pyo.Constraint, active=True)):
        if not is_fed(row.expr):
            continue
        low, body, high = row.to_bounded_expression()
        if row.equality:
            row.set_value(opened(body) == opened(high))
        elif low is None or high is None:
            row.set_value(opened(row.expr))
        else:
            row.set_value(opened(low) <= opened(body))
            add_side(row, "ceiling", body <= high)
    for variable in list(m.component_data_objects(pyo.Var)):
        if is_fed(low := variable.lower):
            variable.setlb(None)
            add_side(variable, "lower", low <= variable)
        if is_fed(high := variable.upper):
            variable.setub(None)
            add_side(variable, "upper", variable <= high)
    for objective in m.component_data_objects(pyo.Objective, active=True):
        objective.expr = opened(objective.expr)


def unfed_parameters(m: pyo.ConcreteModel) -> list[str]:
    """The mutable parameters that are read only once."""
    fed = {each.name for each in m.feeds}
    return [p.name for p in m.component_objects(pyo.Param) if p.mutable and p.name not in fed]
