"""One step of a compiled model, as matrices."""

from collections.abc import Iterable
from typing import NamedTuple

from scipy import sparse

from pmpc.basics.arrays import Ints, ints
from pmpc.models import Problem
from pmpc.solvers.compiler import Compiled, picking
from pmpc.solvers.reader import Label


class States(NamedTuple):
    """The grid's state: the angles of the inner lines, the machines' frequencies, and what an
    extension carries."""

    now: Ints  # their positions among the parameters
    following: sparse.csr_array  # picks them out of the values, one step on
    lines: int
    machines: int


def states_of(problem: Problem, compiled: Compiled) -> States:
    parameters, places = compiled.parameters, compiled.variables

    def pairs(state: str, keys: Iterable[object]) -> list[tuple[int, int]]:
        later = enumerate((Label(state, (key, 1)) for key in keys), parameters[state].start)
        return [(start, places[label]) for start, label in later if label in places]

    angles = pairs("angle", (line.name for line in problem.lines))
    speeds = pairs("frequency", (bus.number if bus.has_machine else None for bus in problem.buses))
    carried = list(enumerate(compiled.carrying.following.tolist(), parameters["carried"].start))
    now, following = ints(angles + speeds + carried).reshape(-1, 2).T
    return States(now, picking(following, compiled.rows.shape[1]), len(angles), len(speeds))
