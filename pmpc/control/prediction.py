"""The compiled model's trajectory from a sample's data, under any decisions."""

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats
from pmpc.models import Parameters
from pmpc.solvers.compiler import Compiled
from pmpc.solvers.recurrence import Recurrence, fill


class Predictor:
    """Predicts the trajectory of the compiled model.

    `values` holds the values of `Compiled`, and `rows` the value of each of its rows. Both are
    overwritten by every prediction.
    """

    def __init__(self, compiled: Compiled) -> None:
        sums = sparse.vstack([compiled.dynamics.sums, compiled.rows], "csr")
        width = sums.shape[1]
        sums.resize((sums.shape[0], width + compiled.rows.shape[0]))
        self._arrays = Recurrence(sums).arrays
        self._all = np.zeros(sums.shape[1])
        self.values, self.rows = self._all[:width], self._all[width:]
        self.values[0] = 1.0
        self._decisions = self.values[compiled.decisions]
        views = {name: self.values[place] for name, place in compiled.parameters.items()}
        views["forecast"] = views["forecast"].reshape(-1, max(len(views["frequency"]), 1))
        views["room"] = views["room"].reshape(2, -1)
        views["sent"] = views["sent"].reshape(-1, compiled.shape[1])
        self._parameters = [
            (Parameters._fields.index(name), v) for name, v in views.items() if v.size
        ]

    def load(self, parameters: Parameters) -> None:
        for field, view in self._parameters:
            view[...] = parameters[field]

    def respond(self, decisions: Floats | float) -> Floats:
        """Predict under these decisions, and return the value of each row of the model."""
        self._decisions[:] = decisions
        fill(*self._arrays, self._all)
        return self.rows
