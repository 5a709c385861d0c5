"""One flat array for all that a model is given or predicts, so that its rows are one product."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from pmpc.basics.arrays import Floats
from pmpc.models import Problem


class Signals:
    """`values` holds the givens and the states. The other attributes are views of it, with steps
    in rows and buses or lines in columns, and have the names of the model's variables."""

    def __init__(self, problem: Problem) -> None:
        steps = problem.horizon_steps
        buses = [bus.number for bus in problem.buses]
        lines = [line.name for line in problem.lines]
        self._layout: dict[str, tuple[list[Any], tuple[int, ...]]] = {
            "angle": (lines, (steps + 1,)),
            "frequency": (buses, (steps + 1,)),
            "end_frequency": (buses, (steps,)),
            "forecast": (buses, (steps,)),
            "previous_input": ([each.bus for each in problem.actuators], ()),
            "softened": ([band.bus for band in problem.bands], ()),
        }
        sizes = [len(keys) * prod(rows) for keys, rows in self._layout.values()]
        self._offsets = dict(zip(self._layout, np.cumsum([0, *sizes]).tolist(), strict=False))
        self.values = np.zeros(sum(sizes))
        self.angle = self._view("angle")
        self.frequency = self._view("frequency")
        self.end_frequency = self._view("end_frequency")
        self.forecast = self._view("forecast")
        self.previous_input = self._view("previous_input")
        self.softened = self._view("softened")

    def _view(self, name: str) -> Floats:
        keys, rows = self._layout[name]
        start = self._offsets[name]
        return self.values[start : start + len(keys) * prod(rows)].reshape(*rows, len(keys))

    def variables(self, model: Any, *names: str) -> Iterator[tuple[Any, int]]:
        """Each variable of these components of a model, with its place in `values`."""
        for name in names:
            # What is measured is the first row of the state that it starts.
            home = name.removeprefix("measured_")
            keys, offset = self._layout[home][0], self._offsets[home]
            column = {key: at for at, key in enumerate(keys)}
            for index, variable in model.component(name).items():
                key, k = index if isinstance(index, tuple) else (index, 0)
                yield variable, offset + k * len(keys) + column[key]


STATES = ("angle", "frequency", "end_frequency")
GIVENS = ("measured_angle", "measured_frequency", "forecast", "previous_input", "softened")
