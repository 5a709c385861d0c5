"""AMPL's .nl format, in which Ipopt and SCIP both take a Pyomo model."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter


def write_nl(model: Any, path: Path) -> list[Any]:
    """Write the model as it stands. Returns its variables in the file's order."""
    # casadi cannot read suffixes, and no solver here uses one.
    suffixes = [(each, each.direction) for each in model.component_objects(pyo.Suffix)]
    for suffix, _ in suffixes:
        suffix.direction = pyo.Suffix.LOCAL
    with path.open("w", newline="") as file:
        written = NLWriter().write(model, file, linear_presolve=False, scale_model=False)
    for suffix, direction in suffixes:
        suffix.direction = direction
    return list(written.variables)


def load_values(variables: Iterable[Any], values: Iterable[float]) -> None:
    """Give each variable that is not fixed its value."""
    for variable, value in zip(variables, values, strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
