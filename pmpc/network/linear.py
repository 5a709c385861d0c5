"""The linearized model of a problem's own buses and lines, as arrays."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Floats, Ints, floats, ints
from pmpc.models import Problem
from pmpc.network.network import incidence, laplacian


@dataclass(frozen=True, eq=False)
class Linear:
    """Lines keep the problem's order. The far end of a tie line has the position −1."""

    position: dict[int, int]
    inertia: Floats
    damping: Floats
    start: Ints
    end: Ints
    susceptance: Floats
    coupling: sparse.csc_array  # a Dᵀ Y D over the inner lines

    @classmethod
    def of(cls, problem: Problem) -> "Linear":
        position = {bus.number: at for at, bus in enumerate(problem.buses)}
        start = ints([position.get(line.start, -1) for line in problem.lines])
        end = ints([position.get(line.end, -1) for line in problem.lines])
        susceptance = floats([line.susceptance for line in problem.lines])
        inner = np.minimum(start, end) >= 0
        weights = problem.angle_rate * susceptance[inner]
        return cls(
            position,
            floats([bus.inertia for bus in problem.buses]),
            floats([bus.damping for bus in problem.buses]),
            start,
            end,
            susceptance,
            laplacian(incidence(start[inner], end[inner], len(position)), weights),
        )
