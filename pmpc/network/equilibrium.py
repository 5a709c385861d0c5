"""The synchronous equilibrium, its energy function and its region of attraction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, pi

import numpy as np
from scipy import sparse

from pmpc.basics.arrays import Bools, Floats
from pmpc.basics.errors import InputError
from pmpc.basics.factorization import factorize
from pmpc.network.network import Network

_NEWTON_STEPS = 40
_SAME_SLOPES_RAD = 1e-4  # a smaller step leaves the last factors as good as new
_MOST_LOST = 0.5  # of a line's flow
_MISMATCH = 1e-10  # relative to the largest injection


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """(λ^∞, ω^∞) of a network under a constant injection."""

    network: Network
    angle_rad: Floats  # θ of each bus
    frequency_hz: float

    @cached_property
    def line_angles(self) -> Floats:
        return self.network.line_angles(self.angle_rad)

    @cached_property
    def _sine_cosine(self) -> tuple[Floats, Floats]:
        return np.sin(self.line_angles), np.cos(self.line_angles)

    def energy(self, angle_rad: Floats, frequency_hz: Floats, governor_pu: Floats) -> Floats:
        """V = ½ Σ M (ω − ω^∞)² + Σ b a(λ, λ^∞) / angle_rate, for one state or one in each row.

        Governors add ½ Σ τ (g − g^∞)² / K, with which V still cannot rise.
        """
        net = self.network
        line_angles = angle_rad[..., net.start] - angle_rad[..., net.end] - net.shift_rad
        kinetic = (frequency_hz - self.frequency_hz) ** 2 @ net.inertia / 2
        surplus = governor_pu + net.governor_gain * self.frequency_hz
        stored = surplus**2 @ (net.governor_lag_s / net.governor_gain) / 2
        return kinetic + self._potential(line_angles).sum(axis=-1) + stored

    @property
    def critical_energy(self) -> float:
        """r̄: from any state within |λ| < π/2 with less energy, the network comes to rest here."""
        if (self.network.susceptance < 0).any():
            return 0.0  # the estimate needs every line to store energy
        edges = np.outer([-pi / 2, pi / 2], np.ones_like(self.line_angles))
        return float(self._potential(edges).min(initial=inf))

    def _potential(self, line_angles: Floats) -> Floats:
        # a(λ, λ^∞) = cos λ^∞ − cos λ − (λ − λ^∞) sin λ^∞, arranged to stay exact near λ^∞.
        away = line_angles - self.line_angles
        sine, cosine = self._sine_cosine
        a = 2 * cosine * np.sin(away / 2) ** 2 + sine * (np.sin(away) - away)
        return self.network.susceptance * a / self.network.angle_rate


def settled_frequency(network: Network, injection_pu: Floats) -> float:
    """ω^∞ = Σ p / Σ E, with the governors' gains counted as damping."""
    return float(injection_pu.sum() / network.stiffness.sum())


def synchronization_margin(network: Network, injection_pu: Floats) -> float:
    """‖L† p̃‖_{E,∞}, the largest line angle of the linearized flow. Below 1 it is the paper's
    sufficient condition for an equilibrium."""
    angles = network.line_angles(_linear_angles(network, _balanced(network, injection_pu)))
    return float(np.abs(angles).max(initial=0))


def find_equilibrium(network: Network, injection_pu: Floats) -> Equilibrium:
    """The equilibrium with every |λ| < π/2, by Newton's method from the linearized flow."""
    power = _balanced(network, injection_pu)
    angle = _linear_angles(network, power)
    linear = np.abs(network.line_angles(angle))
    angle *= min(1.0, 1.2 / linear.max(initial=1))
    best, least, moved_rad = angle, inf, inf
    for _ in range(_NEWTON_STEPS):
        mismatch = power - network.outflow(angle)
        size = np.abs(mismatch).max()
        # Go on to the last digit: where damping is small, so is the mismatch that shows as Hz.
        if size >= least and least < _MISMATCH * max(1.0, np.abs(power).max()):
            _require_modest_losses(network, best)
            return Equilibrium(network, best, settled_frequency(network, injection_pu))
        if size < least:
            best, least = angle, size
        if moved_rad > _SAME_SLOPES_RAD:
            solve = _flow_solver(network, network.susceptance * np.cos(network.line_angles(angle)))
        step = solve(mismatch)
        moved_rad = np.abs(step).max()
        for _ in range(30):
            if np.abs(network.line_angles(angle + step)).max(initial=0) < pi / 2:
                angle = angle + step
                break
            step /= 2
        else:
            break
    raise InputError(
        f"{network.name} has no synchronous equilibrium: without losses and at 1 pu voltage, line "
        f"{network.line_names[linear.argmax()]} would carry {linear.max():.0%} of the most it can; "
        "check its reactance and the dispatch, or scale all power down with network.loading"
    )


def _require_modest_losses(network: Network, angle_rad: Floats) -> None:
    """Refuse a line that loses too much of its flow f. As r f nears 1, more angle brings the far
    end less power, and the model diverges."""
    flows = network.susceptance * np.sin(network.line_angles(angle_rad))
    shares = np.abs(network.resistance * flows)
    if shares.max(initial=0) > _MOST_LOST:
        raise InputError(
            f"{network.name}: line {network.line_names[shares.argmax()]} would lose "
            f"{shares.max():.0%} of what it carries; check that its resistance is in pu, or set "
            "network.losses = false"
        )


def _balanced(network: Network, injection_pu: Floats) -> Floats:
    """p̃ = p − ω^∞ E 1."""
    return injection_pu - settled_frequency(network, injection_pu) * network.stiffness


def _linear_angles(network: Network, power: Floats) -> Floats:
    shifted = power + network.leaving(network.susceptance * network.shift_rad)
    return _flow_solver(network, network.susceptance)(shifted)


def _flow_solver(network: Network, weights: Floats) -> Callable[[Floats], Floats]:
    """Solves Dᵀ diag(weights) D θ = power. The best-damped bus of each island is its reference,
    since it takes the rounding error of the total."""
    by_damping = np.argsort(-network.damping, kind="stable")
    references = by_damping[np.unique(network.island[by_damping], return_index=True)[1]]
    is_free = network.energized.copy()
    is_free[references] = False
    if not is_free.any():
        return np.zeros_like
    try:
        factors = factorize(_grounded(network, weights, is_free), 0.01)
    except RuntimeError:
        raise InputError(
            f"{network.name} has no equilibrium: parallel reactances cancel and split it"
        ) from None

    def solve(power: Floats) -> Floats:
        angle = np.zeros_like(power)
        angle[is_free] = factors.solve(power[is_free])
        return angle

    return solve


def _grounded(network: Network, weights: Floats, is_free: Bools) -> sparse.csc_array:
    """Dᵀ diag(weights) D on the free nodes."""
    a, b, place = network.start, network.end, np.cumsum(is_free) - 1
    rows, columns = np.concatenate([a, b, a, b]), np.concatenate([a, b, b, a])
    values, kept = (
        np.concatenate([weights, weights, -weights, -weights]),
        is_free[rows] & is_free[columns],
    )
    entries = values[kept], (place[rows[kept]], place[columns[kept]])
    return sparse.csc_array(entries, shape=(place[-1] + 1, place[-1] + 1))
