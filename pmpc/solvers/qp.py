"""What a QP solver is given and gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from scipy import sparse

from pmpc.basics.arrays import Floats

OPTIMAL, INFEASIBLE, TIME_OUT = "optimal", "infeasible", "time limit reached"  # statuses
LARGEST_DECISION = 1e6  # past which a QP with a linear cost counts as unbounded


def are_crossed(lower: Floats, upper: Floats) -> bool:
    """Whether some lower bound is above its upper one, by more than rounding."""
    return bool((lower > upper + 1e-9).any())


@dataclass(frozen=True, eq=False)
class DenseQp:
    """Minimize ½ zᵀ hessian z + gradientᵀ z subject to lower ≤ (z, rows z) ≤ upper."""

    hessian: sparse.csr_array
    gradient: Floats
    rows: Floats


class QpAnswer(NamedTuple):
    """`status` is "optimal", "infeasible" or any other reason why there is no solution.
    A multiplier is positive at an upper bound and negative at a lower one."""

    status: str
    solution: Floats | None = None
    multipliers: Floats | None = None


class QpSolver(Protocol):
    """Solves one DenseQp again and again. Bounds may be infinite, or equal."""

    def solve(self, lower: Floats, upper: Floats) -> QpAnswer: ...


# Makes a solver from a QP and the seconds that one solve may take.
QpFactory = Callable[[DenseQp, float], QpSolver]
