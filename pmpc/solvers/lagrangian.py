"""A lower bound on Q_disc from any multipliers at all, and the check that it is one."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from scipy import linalg

from pmpc.basics.arrays import Floats
from pmpc.models.stability import products

_ROUNDING = 2.0**-52


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Minimize ½ zᵀ hessian z + gradientᵀ z + constant subject to rows z ≤ limits and to Φ_disc.

    The inputs u are the first decisions, and their frequencies are ω = free + response z.
    """

    hessian: Floats
    gradient: Floats
    constant: float
    rows: Floats
    limits: Floats
    free: Floats
    response: Floats
    thresholds: Floats  # the low ones and the high ones, in two rows

    def constraints(self, z: Floats) -> Floats:
        """The constraints' values at z: the two products at each input, then the rows. Each is at
        most 0 at a point of Q_disc."""
        frequency = self.free + self.response @ z
        both = products(z[: len(frequency)], frequency, *self.thresholds)
        return np.concatenate([*both, self.rows @ z - self.limits])

    def lagrangian(self, multipliers: Floats) -> tuple[Floats, Floats, float]:
        """The Hessian, the gradient and the constant of cost + multipliers · constraints."""
        size = len(self.free)
        of_products, of_rows = multipliers[: 2 * size].reshape(2, size), multipliers[2 * size :]
        hessian, coupling = self.hessian.copy(), of_products.sum(axis=0)[:, None] * self.response
        hessian[:size] += coupling
        hessian[:, :size] += coupling.T
        gradient = self.gradient + of_rows @ self.rows
        gradient[:size] += (of_products * products(1.0, self.free, *self.thresholds)).sum(axis=0)
        return hessian, gradient, self.constant - float(of_rows @ self.limits)


def checked_bound(program: Quadratic, multipliers: Floats) -> float:
    """The Lagrangian's least value, which no point of Q_disc undercuts; or −∞ if a multiplier is
    negative or the Lagrangian is not convex. Every term is first moved against the bound by an
    allowance for rounding: 4 √n units of it, of the sum of the sizes of its n parts."""
    if not (np.isfinite(multipliers).all() and (multipliers >= 0).all()):
        return -inf
    hessian, gradient, constant = program.lagrangian(multipliers)
    if not (hessian.diagonal() > 0).all():
        return -inf
    # The same sums with every term's size, which is what their errors go by.
    parts = (np.abs(value) for value in vars(program).values())
    sizes = Quadratic(*parts)
    sizes = replace(sizes, limits=-sizes.limits, thresholds=-sizes.thresholds)
    error = 4 * (len(hessian) + len(multipliers)) ** 0.5 * _ROUNDING
    large, steep, high = sizes.lagrangian(multipliers)
    scale = hessian.diagonal() ** -0.5
    allowance = error * (large @ scale) / scale
    try:
        factors = linalg.cho_factor(hessian - np.diag(allowance))
    except linalg.LinAlgError:
        return -inf
    least = linalg.cho_solve(factors, gradient)
    return float(constant - gradient @ least / 2 - error * (high + steep @ np.abs(least)))
